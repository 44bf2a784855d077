"""Which granules a new file replaces."""

import shutil

import numpy as np
import pandas as pd
import pytest

from streamnngp import InputError, Store
from streamnngp.storage.time_order import BY_TIME
from tests.archives import FIRST
from tests.fields import table

GIVEN = {"phi": 5, "delta2": 0.1, "draws": 0}
TIMED = {"value": "v", "time": "time"}


@pytest.fixture
def store(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    return Store("store.zarr", scheduler="synchronous")


def days(*numbers, seed=0):
    parts = (table(20, [seed, x]).assign(time=FIRST + pd.Timedelta(days=x)) for x in numbers)
    return pd.concat(parts, ignore_index=True)


def written(frame, name):
    frame.to_csv(name, index=False)
    return name


def assert_holds(store, *frames):
    expected = np.sort(pd.concat(frames).v)
    np.testing.assert_allclose(np.sort(store.observations().value), expected, rtol=1e-14)


@pytest.mark.parametrize("reading", [TIMED, {"value": "v"}])
@pytest.mark.parametrize("later", [(0, 1, 2), (0, 1, 2, 3), (0, 1), (1,)])
def test_a_file_that_is_corrected_grown_or_cut_replaces_its_old_self(store, reading, later):
    store.ingest(written(days(0, 1, 2), "a.csv"), **reading)
    new = days(*later, seed=1)
    assert store.ingest(written(new, "a.csv")).removed == ["a.csv"]
    assert_holds(store, new)


def test_a_rolling_file_keeps_the_times_that_it_has_lost(store):
    store.update(written(days(0, 1, 2), "last3.csv"), **TIMED, **GIVEN, time_scale=0.1)
    for _ in range(2):
        store.update(written(days(1, 2, 3, seed=1), "last3.csv"))
        assert_holds(store, days(0), days(1, 2, 3, seed=1))
    updated = store.predict(grid=0.5, method="neighbors")["mean"]
    store.fit(**GIVEN, time_scale=0.1)
    np.testing.assert_allclose(updated, store.predict(grid=0.5, method="neighbors")["mean"], 1e-5)


def test_an_overcast_day_in_a_feed_replaces_only_that_day(store):
    for day in range(2):
        store.ingest(written(days(day), "latest.csv"), **TIMED)
    store.ingest(written(days(2).assign(v=np.nan), "latest.csv"))
    store.ingest(written(days(1)[:0], "latest.csv"))
    assert_holds(store, days(0, 1))
    store.ingest(written(days(1).assign(v=np.nan), "latest.csv"))
    assert_holds(store, days(0))


def test_other_rows_of_a_file_are_added_and_the_same_rows_are_not(store):
    rows = days(0)
    for where in ("x < 0.5", "x >= 0.5"):
        store.ingest(written(rows, "a.csv"), value="v", where=where)
    assert_holds(store, rows)
    store.ingest("a.csv", where="y < 0.7")
    assert_holds(store, rows[rows.y < 0.7])


def test_each_sheet_is_a_granule(store):
    with pd.ExcelWriter("a.xlsx") as book:
        for seed in range(2):
            days(0, seed=seed).to_excel(book, sheet_name=f"s{seed}", index=False)
    for seed in range(2):
        store.ingest("a.xlsx", value="v", sheet=f"s{seed}")
    assert store.info().granules == 2


def test_replace_knows_a_file_whose_date_was_corrected(store):
    store.update(written(days(0), "a.csv"), **TIMED, **GIVEN, time_scale=1)
    moved = days(0).assign(time=FIRST + pd.Timedelta(days=9))
    assert store.update(written(moved, "a.csv"), replace=True).time[0].startswith("2024-06-10")


@pytest.mark.parametrize("moved", ["the store", "both"])
def test_a_file_is_known_after_a_move(store, tmp_path, moved):
    store.ingest(written(days(0), "a.csv"), value="v")
    file = written(new := days(0, seed=1), store.path.with_name("a.csv"))
    if moved == "both":
        shutil.copytree(store.path.parent, tmp_path / "elsewhere")
        file = tmp_path / "elsewhere/a.csv"
    else:
        shutil.copytree(store.path, tmp_path / "elsewhere/store.zarr")
    (store := Store(tmp_path / "elsewhere/store.zarr", scheduler="synchronous")).ingest(file)
    assert_holds(store, new)


@pytest.mark.parametrize("order", [(9, 10, 2), (10, 2, 9)])
@pytest.mark.parametrize("together", [True, False])
def test_the_greatest_name_with_a_key_wins(store, order, together):
    store.ingest(written(days(1), "b_v1.csv"), **TIMED, replace_key=r"(.*)_v\d")
    files = [written(days(0, seed=each), f"a_v{each}.csv") for each in order]
    for batch in [files] if together else files:
        last = store.ingest(batch).files[-1]
    assert last["status"] == "superseded"
    assert_holds(store, days(1), days(0, seed=10))


@pytest.mark.parametrize(("key", "message"), [("a_v", "brackets"), ("(a", "regular expression")])
def test_a_key_must_have_a_group(store, key, message):
    with pytest.raises(InputError, match=message):
        store.ingest(written(days(0), "a.csv"), value="v", replace_key=key)


@pytest.mark.parametrize("rows", [1, 20])
def test_a_stray_date_moves_neither_the_window_nor_the_latest_map(store, rows):
    stray = days(3)
    stray.loc[: rows - 1, "time"] = pd.Timestamp("2026-06-04" if rows == 1 else "2204-06-04")
    files = [written(days(day), f"{day}.csv") for day in range(3)] + [written(stray, "3.csv")]
    assert store.update(files, **TIMED, **GIVEN, time_scale=1, window="5d").granules == 4
    assert store.predict(grid=1).attrs["time"].startswith(f"2024-06-0{3 + (rows == 1)}")


def test_the_fit_keeps_a_replaced_granule_until_the_next(store):
    files = [written(days(day), f"{day}.csv") for day in range(3)]
    store.update(files, **TIMED, **GIVEN, patterns="auto")
    before = store.predict(grid=0.5)["mean"]
    store.ingest(written(days(2).assign(v=lambda rows: rows.v + 9), files[2]))
    np.testing.assert_array_equal(store.predict(grid=0.5)["mean"], before)
    store.update()
    assert float((store.predict(grid=0.5)["mean"] - before).mean()) == pytest.approx(9, abs=0.5)
    assert len(list(store.path.glob("observations/*/"))) == 3


def test_a_table_in_order_of_station_gets_a_copy_in_order_of_time(tmp_path):
    places, dates = table(1500)[["x", "y"]], pd.date_range(FIRST, periods=100, name="time")
    rows = places.merge(dates.to_frame(), how="cross")
    rows["v"] = np.random.default_rng(0).normal(rows.x + rows.time.dt.day)
    maps = []
    for name, frame in {"station": rows, "day": rows.sort_values("time", kind="stable")}.items():
        frame.to_parquet(file := tmp_path / f"{name}.parquet")
        store = Store(tmp_path / f"{name}.zarr", scheduler="synchronous")
        store.update(file, **TIMED, **GIVEN, time_scale=1, nearby_steps=1)
        assert len(list(store.path.glob(f"observations/*/{BY_TIME}"))) == (name == "station")
        np.testing.assert_array_equal(store.observations().value, frame.v)
        maps.append(store.predict(grid=0.5, when="2024-06-01/2024-09-08/33d")["mean"])
    np.testing.assert_allclose(*maps, atol=1e-9)
