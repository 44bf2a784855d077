import compileall
import gc
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# The tests already keep every core busy, and BLAS's threads would spin beside them.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
gc.set_threshold(50_000, 20, 100)  # each full collection visits all the libraries' objects


def pytest_configure(config):
    # Many tests start Python, which may have been told not to keep its bytecode.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ROOT / "streamnngp", quiet=2)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files and reference answers, which is not part of the project."""
    folder = Path(os.environ.get("STREAMNNGP_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set STREAMNNGP_TEST_DATA to its folder")
    return folder
