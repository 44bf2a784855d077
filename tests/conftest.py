import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files and reference answers, which is not part of the project."""
    folder = Path(os.environ.get("STREAMNNGP_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set STREAMNNGP_TEST_DATA to its folder")
    return folder
