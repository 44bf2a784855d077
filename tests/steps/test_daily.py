"""Adding a day, and dropping one."""

import shutil

import numpy as np
import pytest

from streamnngp import InputError, Store
from streamnngp.spatial.tiling import Tiling
from streamnngp.storage import granules
from streamnngp.storage.shelves import DiskShelf
from tests.archives import Archive
from tests.fields import predictions, saved

ARCHIVE = Archive(16)
GIVEN = {"kernel": "matern32", "phi": 0.3, "delta2": 0.03, "draws": 16, "sigma2_prior": (2, 1)}
PATTERNS, NEARBY = GIVEN | {"patterns": "auto"}, GIVEN | {"time_scale": 3, "nearby_steps": 1}


def fitted(folder, days, name="store", options=PATTERNS):
    store = ARCHIVE.store(folder, days, name)
    store.fit(**options)
    return store


def map_of(store, day):
    return predictions(store, ARCHIVE.day(day))[["mean", "sd"]].to_dataarray().values


def spoiled(folder, day, name=None):
    rows = ARCHIVE.rows([day])
    return saved(rows.assign(v=rows.v + 20 * np.sin(3 * rows.x)), folder / (name or "bad.parquet"))


@pytest.mark.parametrize("options", [PATTERNS, NEARBY])
def test_an_update_equals_a_fresh_fit(tmp_path, options):
    store = fitted(tmp_path, range(7), options=options)
    assert store.update(ARCHIVE.files(tmp_path, [7])).refit == "incremental"
    updated = map_of(store, 6)
    store.fit(**options)
    np.testing.assert_allclose(map_of(store, 6), updated, rtol=1e-9)
    np.testing.assert_allclose(
        map_of(fitted(tmp_path, range(8), "new", options), 6), updated, rtol=0.05
    )


@pytest.mark.parametrize("options", [PATTERNS, NEARBY])
def test_an_update_reads_no_more_as_the_archive_grows(tmp_path, monkeypatch, options):
    store, read = fitted(tmp_path, range(12), options=options), []
    plain = granules.read_arrays
    monkeypatch.setattr(granules, "read_arrays", lambda *args: read.append(args[0]) or plain(*args))
    store.update(ARCHIVE.files(tmp_path, [12]), grid=4, out=tmp_path / "latest.nc")
    assert len(set(read)) == 1 + options.get("nearby_steps", 0)


def test_the_images_grow_to_new_ground(tmp_path):
    store = fitted(tmp_path, range(5))
    before, east = map_of(store, 2), ARCHIVE.rows(range(5, 11)).eval("x = x + 100")
    store.update(saved(east, tmp_path / "east.parquet"))
    hidden = ARCHIVE.rows([10], clear=False).eval("x = x + 100")
    assert np.std(predictions(store, hidden)["mean"].values - hidden.v) < 0.5
    assert np.std(map_of(store, 2)[0] - before[0]) < 0.2


def test_remove_and_replace_unlearn(tmp_path):
    store = fitted(tmp_path, range(6))
    clean = map_of(store, 2)
    store.update(spoiled(tmp_path, 6))
    assert np.abs(map_of(store, 2) - clean).max() > 0.01
    store.update(remove="bad.parquet")
    np.testing.assert_allclose(map_of(store, 2), clean, rtol=1e-6)
    store.update(spoiled(tmp_path, 5, "0-5.parquet"), replace=True)
    store.update(ARCHIVE.files(tmp_path, [5]), replace=True)
    np.testing.assert_allclose(map_of(store, 2), clean, rtol=1e-6)


def test_a_window_keeps_what_dropped_days_taught_until_they_are_removed(tmp_path):
    files = [spoiled(tmp_path, 0), *ARCHIVE.files(tmp_path, range(1, 8))]
    whole, windowed = (Store(tmp_path / f"{name}.zarr", scheduler="synchronous") for name in "ab")
    for store, window in ((whole, None), (windowed, "36h")):
        store.update(files[:6], value="v", time="time", window=window, **PATTERNS)
        for file in files[6:]:
            result = store.update(file, window=window)
    assert int(result.granules) == len(list(windowed.path.glob("observations/*/"))) == 2
    np.testing.assert_allclose(map_of(windowed, 7), map_of(whole, 7), rtol=1e-5)
    taught = map_of(windowed, 7)
    for store in (whole, windowed):
        store.update(remove="bad.parquet")
    assert np.abs(map_of(windowed, 7) - taught).max() > 0.01
    np.testing.assert_allclose(map_of(windowed, 7)[0], map_of(whole, 7)[0], atol=0.05)
    assert windowed.verify().ok


@pytest.mark.parametrize(
    ("options", "reach"), [(PATTERNS, 0), (NEARBY, 1), (GIVEN | {"time_scale": 9}, 2)]
)
def test_only_the_maps_near_a_change_are_written_again(tmp_path, options, reach):
    store = fitted(tmp_path, [0, 1, 2, 3, 5, 6], options=options)
    maps = {"grid": 4, "out": tmp_path / "maps" / "{time}.nc"}

    def written(*files, **change):
        return [int(name[-5:-3]) - 1 for name in store.update(*files, **maps, **change).written]

    assert written() == [0, 1, 2, 3, 5, 6]
    assert written() == []
    near = [day for day in range(7) if abs(day - 4) <= reach]
    assert written(ARCHIVE.files(tmp_path, [4])) == near
    store.update(remove="0-4.parquet")  # as if it were killed before it wrote the maps
    assert written() == near
    assert written(ARCHIVE.files(tmp_path, [7]), window="5d")[0] == 7 - reach


def test_watch_retunes_as_the_days_arrive_and_leaves_its_own_maps_alone(tmp_path, caplog):
    (inbox := tmp_path / "inbox").mkdir()
    store = Store(tmp_path / "store.zarr", scheduler="synchronous")
    quick = {"kernel": "exponential", "variance": "constant", "noise": "gaussian", "draws": 16}
    options = {"value": "v", "time": "time", "once": True, "settle": 0, "window": "36h", **quick}
    caplog.set_level("INFO", "streamnngp")
    for days in ([0], [1], [2], [3, 4, 5], [6]):
        for file in ARCHIVE.files(tmp_path, days):
            shutil.move(file, inbox)
        assert not store.watch(inbox, grid=4, out=inbox / "{time}.csv", **options).set_aside
    assert caplog.text.count("Tuning again") == 2
    assert store.info().fit["patterns"] == "auto"
    assert len(list(inbox.glob("*.csv"))) == 6  # the fourth day left the window as it arrived


def test_swaths_that_join_a_grid_do_not_get_a_node_for_each_pixel(tmp_path):
    store, swaths = fitted(tmp_path, range(5)), Archive(16, jittered=True)
    store.update(swaths.files(tmp_path, range(5, 11)))
    (library,) = store.path.glob("fits/*/library")
    assert Tiling.on(DiskShelf(library)).counts.sum() < 2 * 16**2
    hidden = swaths.rows([10], clear=False)
    assert np.std(predictions(store, hidden)["mean"].values - hidden.v) < 0.5


@pytest.mark.parametrize("is_lost", [True, False])
def test_fit_mends_a_damaged_image(tmp_path, is_lost):
    store = fitted(tmp_path, range(4))
    before, image = map_of(store, 2), sorted(store.path.glob("fits/*/library/images/*"))[0]
    if is_lost:
        image.unlink()
        with pytest.raises(InputError, match="missing; run `streamnngp fit`"):
            map_of(store, 2)
    else:
        image.write_bytes(image.read_bytes()[:-200] + bytes(200))
    assert not store.verify().ok
    store.fit(**PATTERNS)
    assert store.verify().ok
    np.testing.assert_allclose(map_of(store, 2), before, rtol=1e-9)
