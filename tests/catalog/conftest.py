import pytest

from streamnngp import Store


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store.zarr", scheduler="synchronous")


@pytest.fixture
def folder(tmp_path):
    """Two tables, in a folder whose name looks like a pattern."""
    folder = tmp_path / "data [1]"
    folder.mkdir()
    (folder / "a.csv").write_text("x,y,no,q\n0,0,1,5\n1,0,2,5\n0,1,3,1\n")
    (folder / "b.csv").write_text("x,y,no,q\n2,2,4,5\n3,2,-099,5\n")
    return folder
