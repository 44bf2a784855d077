import json
import threading

import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, Store
from streamnngp.storage import granules, repository
from tests.fields import saved, snapshot, store_of, table

MODEL = {"phi": 5, "delta2": 0.1, "draws": 0}


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_granule_in_chunks(tmp_path):
    data = table(granules.CHUNK_ROWS + 5)
    store = store_of(data, tmp_path, covariates="c")
    (file,) = store.info().attrs["files"]
    opened = xr.open_zarr(store.path / "observations" / file["id"])
    assert opened.value.chunks == ((granules.CHUNK_ROWS, 5),)
    for name, column in {"x": "x", "y": "y", "c": "c", "value": "v"}.items():
        assert np.array_equal(opened[name], data[column])


def test_the_store_remembers_how_to_read_and_what_it_has_read(tmp_path):
    first, second = table(100), table(60, seed=1)
    store = store_of(first, tmp_path, where="c > 5")
    files = saved(second, tmp_path / "b.parquet"), saved(first, tmp_path / "again.parquet")
    summary = store.ingest(*files)
    kept = np.r_[first.v[first.c > 5], second.v[second.c > 5]]
    assert [file["status"] for file in summary.attrs["files"]] == ["added", "duplicate"]
    assert (summary.observations, summary.granules) == (len(kept), 2)
    np.testing.assert_allclose(summary.value, [kept.min(), kept.mean(), kept.max()])
    assert np.array_equal(store.observations().value, kept)


def test_one_bad_file_adds_none(tmp_path):
    store = store_of(table(50), tmp_path)
    before = snapshot(store.path)
    good, bad = saved(table(50, 1), tmp_path / "b.parquet"), tmp_path / "c.parquet"
    bad.write_bytes(good.read_bytes()[:900])
    with pytest.raises(InputError, match=r"c\.parquet"):
        store.ingest(good, bad)
    assert snapshot(store.path) == before


def test_a_failed_first_ingest_leaves_no_store(tmp_path):
    with pytest.raises(InputError, match="no valid observations"):
        store_of(table(50), tmp_path, where="c > 99")
    assert not (tmp_path / "store.zarr").exists()


def test_a_folder_that_is_not_a_store_is_left_alone(tmp_path):
    file = saved(table(50), tmp_path / "a.parquet")
    (tmp_path / "manifest.json").write_text("{}")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="not a streamnngp store"):
        Store(tmp_path).ingest(file, value="v")
    assert snapshot(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    store = store_of(table(50), tmp_path)
    manifest = store.path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"streamnngp_format": 99}))
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        store.info()


def test_a_lost_chunk_never_reads_as_data(tmp_path):
    store = store_of(table(50), tmp_path)
    next(store.path.glob("observations/*/value/c/0")).unlink()
    with pytest.raises(InputError, match="damaged"):
        store.fit(**MODEL)


def test_a_replaced_fit_is_deleted_once_no_one_reads_it(tmp_path):
    store = store_of(table(50), tmp_path)
    store.fit(**MODEL)
    with repository.reading(store.path):
        store.fit(**MODEL)
        assert len(list((store.path / "fits").iterdir())) == 2
    store.fit(**MODEL)
    assert len(list((store.path / "fits").iterdir())) == 1
    assert not list((store.path / "scratch").iterdir())


def test_a_second_writer_waits(tmp_path):
    store = store_of(table(50), tmp_path)
    writer = threading.Thread(
        target=store.ingest, args=[saved(table(9, 1), tmp_path / "b.parquet")]
    )
    with repository.writing(store.path):
        writer.start()
        writer.join(0.5)
        assert store.info().observations == 50
    writer.join()
    assert store.info().observations == 59
