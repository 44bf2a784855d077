"""What counts as one time, and ranges of times."""

import numpy as np
import pandas as pd
import pytest

from streamnngp import InputError
from streamnngp.models.calendar import Calendar
from streamnngp.options import checks, instants
from tests.archives import Archive
from tests.fields import saved, store_of


def seconds(stamps):
    return (pd.DatetimeIndex(stamps) - pd.Timestamp(0)).total_seconds().values


def every(step, count=12, start="2023-01-01T12:00"):
    return pd.date_range(start, periods=count, freq=step)


@pytest.mark.parametrize(
    ("stamps", "span"),
    [
        (every("1D").delete([3, 7]), "1d"),
        (every("6h"), "6h"),
        (every("10min"), "10min"),
        (every("7D"), "7d"),
        (every("MS") + pd.Timedelta(days=15), "1mo"),
        (every("101min"), "1d"),  # orbits
        (every("1D").append(every("1D") + pd.Timedelta(hours=3)).sort_values(), "1d"),
        (every("1D")[[0, 2, 5, 9]], "1d"),
    ],
)
def test_discrete_times_give_their_own_step(stamps, span):
    assert Calendar.for_times(seconds(stamps), same_ground=True).span == span


def test_pieces_of_an_orbit_are_not_steps():
    assert Calendar.for_times(seconds(every("5min")), same_ground=False).span == "1d"


@pytest.mark.parametrize(("span", "unit"), [("1d", "D"), ("1h", "h"), ("1mo", "M")])
def test_steps_start_where_numpy_says(span, unit):
    times = np.random.default_rng(0).integers(-3e9, 3e9, 200)
    starts = times.astype("M8[s]").astype(f"M8[{unit}]").astype("M8[s]").astype(int)
    calendar = Calendar(span)
    assert [calendar.start_of(int(step)) for step in calendar.step_of(times)] == list(starts)


def test_a_range_includes_both_ends_and_labels_its_steps():
    days = instants.checked("--when", "2024-06-29/2024-07-01/1d")
    assert days.labels == ("2024-06-29", "2024-06-30", "2024-07-01")
    np.testing.assert_array_equal(days.times, seconds(days.labels))
    hours = instants.checked("--when", "2024-06-01/2024-06-01T13:00/6h")
    assert hours.labels == ("2024-06-01T0000", "2024-06-01T0600", "2024-06-01T1200")
    months = instants.checked("--when", "2024-01-31/2024-03-31/1mo")
    assert months.labels == ("2024-01-31", "2024-02-29", "2024-03-31")
    assert checks.time_step("--time-step", "48h") == "2d"


@pytest.mark.parametrize(
    "text",
    [
        "2024-06-02/2024-06-01/1d",
        "2024-06-01/2024-06-02/0d",
        "2024-06-01/soon/1d",
        "1/6/24",
        "2024-06-01/2024-06-02",
        "1900-01-01/2024-01-01/1s",
    ],
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match="--when"):
        instants.checked("--when", text)


def test_a_shuffled_table_gives_the_maps_that_daily_files_give(tmp_path):
    archive, given = Archive(16), {"phi": 0.2, "delta2": 0.05, "patterns": "auto", "draws": 16}
    rows = archive.rows(range(5)).sample(frac=1, random_state=0)
    stores = archive.store(tmp_path, range(5)), store_of(rows, tmp_path, "table", time="time")
    hidden, maps = saved(archive.rows([1, 3], clear=False), tmp_path / "hidden.parquet"), []
    for store in stores:
        assert int(store.fit(**given).steps) == 5
        maps.append(store.predict(at=hidden)[["mean", "sd"]].to_array())
    np.testing.assert_allclose(*maps, rtol=1e-5)
