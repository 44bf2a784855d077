"""What counts as one time, and ranges of times."""

import numpy as np
import pandas as pd
import pytest

from streamnngp import InputError
from streamnngp.model.calendar import Calendar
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
        (every("7D"), "7d@1970-01-04"),
        (every("MS") + pd.Timedelta(days=15), "1mo"),
        (every("101min"), "1d"),  # orbits
        (every("1D").append(every("1D") + pd.Timedelta(hours=3)).sort_values(), "1d"),
        (every("1D")[[0, 2, 5, 9]], "1d"),
    ],
)
def test_discrete_times_give_their_own_step(stamps, span):
    assert Calendar.for_times(seconds(stamps), same_ground=True).span == span


def restarting(days, cycle):
    starts = pd.date_range("2019-01-01", "2021-12-31", freq=cycle)
    return pd.DatetimeIndex([start + pd.Timedelta(days=day) for start in starts for day in days])


COMPOSITES = {
    "years": every("YS", start="2013-01-01"),
    "water years": every("YS-OCT", start="2013-10-01"),
    "five years": every("5YS", start="1961-01-01"),
    "quarters": every("QS", start="2023-01-01"),
    "seasons": every("QS-DEC", start="2022-12-01"),
    "weeks": every("W-MON", 70, "2024-01-01"),
    "eight days": restarting(range(0, 365, 8), "YS"),
    "sixteen days": restarting(range(0, 365, 16), "YS"),
    "pentads": restarting(range(0, 30, 5), "MS"),
    "dekads": restarting([0, 10, 20], "MS"),
    "half months": restarting([0, 15], "MS"),
}


@pytest.mark.parametrize("kind", COMPOSITES)
@pytest.mark.parametrize("stamp", ["start", "bounds", "one file"])
def test_composites_get_their_own_steps(kind, stamp):
    edges = seconds(COMPOSITES[kind])
    middles = (edges[:-1] + edges[1:]) / 2
    times = {"start": np.delete(edges, 4), "bounds": middles, "one file": middles[:1]}[stamp]
    if stamp != "start" and kind == "pentads":
        edges = edges[: len(times) + 1]  # One pentad does not show whether they start again.
    calendar = Calendar.for_times(times, True, None if stamp == "start" else list(edges[:2]))
    steps = calendar.step_of(edges[0]) + np.arange(len(edges))
    np.testing.assert_array_equal(calendar.start_of(steps), edges)
    np.testing.assert_array_equal(calendar.step_of(edges - 1), steps - 1)
    assert checks.time_step("--time-step", calendar.span) == calendar.span


@pytest.mark.parametrize(
    ("stamps", "start"),
    [
        (every("YE", start="2015-12-31"), "2015-01-01"),
        (every("YS", start="2015-01-01") + pd.Timedelta(days=182), "2015-01-01"),
        (every("YS-JUN", start="2015-06-01") + pd.Timedelta(days=29), "2015-01-01"),
        (every("QE", start="2015-03-31"), "2015-01-01"),
        (every("QS", start="2015-01-01") + pd.Timedelta(days=14), "2014-12-01"),
    ],
)
def test_a_composite_of_months_may_be_dated_by_its_middle_or_end(stamps, start):
    calendar = Calendar.for_times(times := seconds(stamps), same_ground=True)
    assert calendar.start_of(calendar.step_of(times[0])) == seconds([start])[0]


@pytest.mark.parametrize("span", ["3mo@2024-01-15", "1y@year", "20d@month", "7d@monday", "0y"])
def test_a_step_that_cannot_start_so_is_refused(span):
    with pytest.raises(InputError, match="--time-step"):
        checks.time_step("--time-step", span)


def test_pieces_of_an_orbit_are_not_steps():
    assert Calendar.for_times(seconds(every("5min")), same_ground=False).span == "1d"


@pytest.mark.parametrize(("span", "unit"), [("1d", "D"), ("1h", "h"), ("1mo", "M")])
def test_steps_start_where_numpy_says(span, unit):
    times = np.random.default_rng(0).integers(-3e9, 3e9, 200)
    starts = times.astype("M8[s]").astype(f"M8[{unit}]").astype("M8[s]").astype(int)
    calendar = Calendar(span)
    assert [calendar.start_of(int(step)) for step in calendar.step_of(times)] == list(starts)


def test_a_range_includes_both_ends_and_tells_days_from_instants():
    for text, stamps, are_days in [
        ("2024-06-29/2024-07-01/1d", ["2024-06-29", "2024-06-30", "2024-07-01"], True),
        ("2024-06-29T00:00/2024-06-30/1d", ["2024-06-29", "2024-06-30"], False),
        ("2024-06-01/2024-06-01T07:00/6h", ["2024-06-01T00:00", "2024-06-01T06:00"], False),
        ("2024-01-31/2024-03-31/1mo", ["2024-01-31", "2024-02-29", "2024-03-31"], True),
        ("1 Jan 2015/2016-01-01/1y", ["2015-01-01", "2016-01-01"], True),
    ]:
        times = instants.checked("--when", text).times
        np.testing.assert_array_equal(times, seconds(stamps))
        assert {isinstance(time, instants.Day) for time in times} == {are_days}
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
        maps.append(store.predict(at=hidden)[["mean", "sd"]].to_dataarray())
    np.testing.assert_allclose(*maps, rtol=1e-5)
