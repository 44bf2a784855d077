"""Written dates, and times that come from a file's metadata, name or cells."""

from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
import rasterio
import xarray as xr

from streamnngp import Store, notices
from streamnngp.options.checks import as_time
from streamnngp.readers.files.origins import Labelled
from streamnngp.readers.observations import describe, time_span
from streamnngp.readers.options import Reading

GRID = {"lon": ("lon", [1.0, 2.0]), "lat": ("lat", [5.0])}
IMAGE = GRID | {"v": ("lat lon", [[1.0, 2.0]])}
DAYS = {"units": "days since 2022-03-01"}


def instants(seconds):
    """The different ones, to the minute."""
    assert not np.any(np.asarray(seconds) % 60)
    return [str(each) for each in np.unique(seconds).astype("M8[s]").astype("M8[m]")]


@pytest.mark.parametrize(
    "written",
    [
        "2022-03-15T08:30+05:30",
        "2022-03-15 13:00 UTC+10",
        "2022-03-14 23:30 GMT-3:30",
        "Tue Mar 15 2022 13:00:00 GMT+1000 (Australian Eastern Standard Time)",
        "Tue Mar 15 04:00:00 CET 2022",
        "15 March 2022, 12:00 PM JST",
        "2022-03-14 24:00 -03",
        "2022 03 15 03:00 UTC",
        "2022:03:15 03:00:00",
        "2022-074T03:00Z",
        "20220315030000",
        "15-Mar-22 3am",
    ],
)
def test_one_grammar_serves_cells_and_options(text_file, read, written):
    found = read(text_file(f"x;y;v;t\n0;0;1;{written}\n"), time="t").time
    assert instants(found) == instants([as_time(written)]) == ["2022-03-15T03:00"]


@pytest.mark.parametrize(("zone", "message"), [("CST", "UTC-6 or UTC-5 or UTC+8"), ("QQT", "line")])
def test_a_zone_is_never_ignored(text_file, refusal, zone, message):
    assert message in refusal(text_file(f"x,y,v,t\n0,0,1,2022-03-15 03:00 {zone}\n"), time="t")


@pytest.mark.parametrize(
    ("titles", "row", "option"),
    [
        ("day,clock", "2022-03-01,24:00", "day+clock"),
        ("t (yyyymmddhh)", "2022030124", "t"),
        ("day(dd:mm:yyyy)", "02:03:2022", "day"),
        ("day (mm:dd:yy)", "03:02:22", "day"),
        ("day [yy/mm/dd]", "22/03/02", "day"),
        ("t (UTC+10)", "2022-03-02 10:00", "t (UTC+10)"),
        ("day (JST),clock (JST)", "2022-03-02,9:00", "day+clock"),
        ("t,zone", "2022-03-01 20:00,EDT", "t+zone"),
    ],
)
def test_headings_and_further_columns(text_file, read, titles, row, option):
    found = read(text_file(f"x,y,v,{titles}\n0,0,1,{row}\n"), time=option)
    assert instants(found.time) == ["2022-03-02T00:00"]


def test_the_end_of_a_day_in_a_workbook(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "v", "day", "clock"])
    for clock in (time(23), timedelta(days=1)):
        book.active.append([0, 0, 1, datetime(2022, 3, 1), clock])
    book.save(tmp_path / "a.xlsx")
    found = read(tmp_path / "a.xlsx", time="day+clock")
    assert instants(found.time) == ["2022-03-01T23:00", "2022-03-02T00:00"]


@pytest.mark.parametrize("opened", [str, lambda path: Labelled(xr.load_dataset(path))])
def test_single_precision_gives_round_instants(track, read, opened):
    days = np.float32(19_052 + np.arange(144) / 144)
    path = track(np.ones(144), time=(days, {"units": "days since 1970-01-01"}))
    assert (read(opened(path), time="time").time == 19_052 * 86_400 + 600 * np.arange(144)).all()


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"time_coverage_start": "20220301T060000Z"}, "03-01T06:00"),
        (
            {"time_coverage_start": "2022-02-28T21:00", "stop_time": "2022-03-01T21:00"},
            "03-01T09:00",
        ),
        ({"RangeBeginningTime": "10:05:00.000", "RangeBeginningDate": "2022-03-01"}, "03-01T10:05"),
        ({"DATE_ACQUIRED": "2022-03-01", "SCENE_CENTER_TIME": "09:41:00Z"}, "03-01T09:41"),
        ({"FileHeader": "Id=1;\nStartGranuleDateTime=2022-03-01T01:30Z;\n"}, "03-01T01:30"),
        ({"date_created": "2022-03-01", "ProductionDateTime": "2022-03-01"}, "07-09T00:00"),
    ],
)
def test_metadata_comes_before_the_name(netcdf, read, caplog, attrs, expected):
    notices.forget()
    found = read(netcdf(IMAGE, "a_20220709.nc", attrs=attrs), time="time")
    assert instants(found.time) == [f"2022-{expected}"]
    assert ("its name" if "date_created" in attrs else "its metadata") in caplog.text


def test_any_tag_may_be_named(tmp_path, read, refusal):
    place = {
        "crs": "EPSG:4326",
        "transform": rasterio.Affine(1, 0, 5, 0, -1, 5),
        "dtype": "float32",
    }
    with rasterio.open(path := tmp_path / "a.tif", "w", "GTiff", 2, 2, 1, **place) as file:
        file.write(np.ones((1, 2, 2), "f4"))
        file.update_tags(TIFFTAG_DATETIME="2022:03:01 10:00:00", flown="2 Feb 2022", at="7:15")
    assert instants(read(path, "1", time="tifftag_datetime").time) == ["2022-03-01T10:00"]
    assert instants(read(path, "1", time="flown+at").time) == ["2022-02-02T07:15"]
    assert "TIFFTAG_DATETIME" in refusal(path, "1", time="time")


@pytest.mark.parametrize(
    ("name", "pattern", "expected"),
    [
        ("sst_20220315", None, "15T00:00"),
        ("sst_20220315_1000m", None, "15T00:00"),
        ("20220315090000-producer-v02.0", None, "15T09:00"),
        ("rain.2022-03-15T06-30", None, "15T06:30"),
        ("rain_2022_03_15", None, "15T00:00"),
        ("rain2022031518", None, "15T18:00"),
        ("pass_20220315T0610_20220315T0750", None, "15T06:10"),
        ("ABC06.A2022074.1355.061.2022076021500", None, "15T13:55"),
        ("ice_20220315_v20230101", None, "15T00:00"),
        ("15032022", None, "15T00:00"),
        ("survey 15Mar2022", None, "15T00:00"),
        ("mean_202203", None, "01T00:00"),
        ("scene_190026_20220315_20220322", "%Y%m%d", "15T00:00"),
        ("scene_20220301_20220315_T1", "%Y%m%d_T1", "15T00:00"),
        ("d3-15-22", "d%m-%d-%y", "15T00:00"),
    ],
)
def test_names(text_file, read, name, pattern, expected):
    path = text_file("x,y,v\n0,0,1\n", f"{name}.csv")
    found = read(path, time="time", time_from_name=pattern)
    assert instants(found.time) == [f"2022-03-{expected}"]
    reading = Reading("v", time_from_name=pattern)
    assert time_span(path, reading, found.schema, 10)[1] == found.time[0]


@pytest.mark.parametrize("name", ["a_20220301_20220322", "a_01032022", "a_220301", "a"])
def test_names_that_do_not_settle_it(text_file, refusal, name):
    path = text_file("x,y,v\n0,0,1\n", f"{name}.csv")
    message = refusal(path, time="time")
    assert "--time-from-name" in message or "--date-order" in message
    assert time_span(path, Reading("v"), describe(path, Reading("v")), 10) is None


def test_a_pattern_alone_gives_a_store_times(text_file, tmp_path):
    path = text_file("x,y,v,time\n0,0,1,6:30\n", "a_220301.csv")
    store = Store(tmp_path / "s.zarr", scheduler="synchronous")
    store.ingest(path, value="v", time_from_name="_%y%m%d")
    assert store.observations().time == np.datetime64("2022-03-01T06:30")


def test_a_files_own_times_come_before_its_name(text_file, netcdf, read, refusal):
    path = text_file("date,x,y,v\n2022-03-01,0,0,1\n", "export_20230101.csv")
    assert instants(read(path, time="time").time) == ["2022-03-01T00:00"]
    path = text_file("# start: 2020-01-01\nx,y,v,fecha\n0,0,1,2022-03-01\n", "export_20230101.csv")
    assert "fecha" in refusal(path, time="time")
    path = netcdf(GRID | {"v": ("time lat lon", np.ones((3, 1, 2)))}, "a_20220301.nc")
    assert "one date for 3 steps" in refusal(path, time="time")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("x,y,v,date,time\n0,0,1,2022-03-02,6:00\n", "03-02T00:00"),
        ("# start date: 2020-01-01\nx,y,v,time\n0,0,1,2022-03-02\n", "03-02T00:00"),
        ("# start date: 2022-03-01\n# end date: 2022-03-05\nx,y,v\n0,0,1\n", "03-05T00:00"),
    ],
)
def test_when_a_file_ends(text_file, written, expected):
    path, reading = text_file(written, "a_20220709.csv"), Reading("v")
    assert instants(time_span(path, reading, describe(path, reading), 10)[1:]) == [
        f"2022-{expected}"
    ]


def test_targets_take_no_time_from_their_name(text_file, targets):
    path = text_file("x,y,v\n0,0,1\n", "a_20220301.csv")
    assert targets(path, path, time="time").time is None


@pytest.mark.parametrize(
    "opened",
    [
        str,
        lambda path: Labelled(xr.load_dataset(path)),
        lambda path: Labelled(xr.load_dataset(path, decode_coords="all").transpose()),
    ],
)
@pytest.mark.parametrize(
    ("link", "bounds", "method", "expected"),
    [
        ("bounds", [0, 1], "mean", "03-01T12:00"),
        ("bounds", [0, 1], "point", "03-02T00:00"),
        ("bounds", [0, 0], "mean", "03-02T00:00"),
        ("climatology", [-3652 - 9, 1], "mean within years time: mean over years", "02-26T00:00"),
    ],
)
def test_a_value_is_at_the_middle_of_its_cell(netcdf, read, opened, link, bounds, method, expected):
    path = netcdf(
        GRID
        | {"time": ("time", [1.0], DAYS | {link: "ends"}), "ends": ("time two", [bounds], DAYS)}
        | {"v": ("time lat lon", [[[1.0, 2.0]]], {"cell_methods": f"time: {method}"})}
    )
    assert instants(read(opened(path), time="time").time) == [f"2022-{expected}"]


@pytest.mark.parametrize("option", ["time", "time+sst_dtime"])
def test_a_ghrsst_pixel_has_its_own_time(netcdf, read, option):
    variables = {"time": ("time", [1], DAYS), "v": ("time lat lon", [[[1.0, 2.0]]])}
    delays = {"sst_dtime": ("time lat lon", [[[-60, 120]]], {"units": "second"})}
    found = read(netcdf(GRID | variables | delays), time=option)
    assert instants(found.time) == ["2022-03-01T23:59", "2022-03-02T00:02"]
