"""Units, errors, times and covariates."""

import numpy as np
import pytest

from streamnngp.errors import InputError
from streamnngp.readers.observations import describe
from streamnngp.readers.options import Reading
from streamnngp.records.frames import Schema
from streamnngp.records.plain import as_read_back, typed


@pytest.mark.parametrize(
    ("stored", "later", "expected"),
    [
        ("kelvin", "K", 10),
        ("Degrees Kelvin", "degree_C", 283.15),
        ("°C", "K", -263.15),
        ("C", "deg F", -110 / 9),
        ("m s-1", "m/s", 10),
        ("m s**-1", "cm.s^-1", 0.1),
        ("m/s", "knots", 1852 / 360),
        ("mg m^-3", "ug/L", 10),
        ("Pa", "mb", 1000),
        ("1e-9", "ppm", 10_000),
        ("PSU", "1e-3", 10),
        ("fish per net", "fish per net", 10),
    ],
)
def test_later_units_are_converted(track, read, stored, later, expected):
    first = track([0.0], {"units": stored}, "first.nc")
    assert read(track([10.0], {"units": later}), first=first).value == pytest.approx([expected])


@pytest.mark.parametrize(
    ("stored", "later"), [("K", "m"), ("1", "1e-3"), ("m", "fish"), ("mW", "dBm"), ("m", "m**9**9")]
)
def test_other_units_are_refused(track, refusal, stored, later):
    first = track([0.0], {"units": stored}, "first.nc")
    assert "cannot be converted" in refusal(track([1.0], {"units": later}), first=first)


def test_absent_units_get_a_warning(track, read, caplog):
    assert read(track([1.0]), first=track([0.0], {"units": "K"}, "first.nc")).value == [1]
    assert "no units here and K in the store" in caplog.text


@pytest.mark.parametrize(
    ("stored", "level", "units", "value", "expected"),
    [
        ("K", 290, None, 17, 290.15),
        ("K", 290, None, 275, 275),
        ("degC", 17, None, 290.15, 17),
        (None, 17, "K", 290.15, 17),
        (None, 290, "degC", 17, 290.15),
        ("degC", 17, None, 30, 30),
        ("K", 0.3, None, -1, -1),
        ("m", 290, None, 17, 17),
    ],
)
def test_values_show_a_scale_of_temperature(track, read, stored, level, units, value, expected):
    first = track([1.0], {"units": stored} if stored else {}, "first.nc")
    later = track([float(value)], {"units": units} if units else {})
    assert read(later, first=first, level=level).value == pytest.approx([expected])


@pytest.mark.parametrize(("stored", "level"), [("K", 290), ("degC", 17)])
def test_what_may_be_fahrenheit_is_refused(track, refusal, stored, level):
    first = track([1.0], {"units": stored}, "first.nc")
    assert "--add-offset" in refusal(track([62.0]), first=first, level=level)


def test_the_cool_skin_is_allowed_for(track, read):
    skin, subskin = (
        track([290.0], {"units": "K", "standard_name": f"sea_surface_{x}_temperature"}, f"{x}.nc")
        for x in ("skin", "subskin")
    )
    assert read(subskin, first=skin).value == pytest.approx([289.83])
    assert read(skin, first=subskin).value == pytest.approx([290.17])


def test_targets_have_their_own_column_of_dates(text_file, targets):
    first = text_file("x,y,v,time\n0,0,1,1970-01-09\n", "first.csv")
    sites = text_file("x,y,installed,date\n0,0,1960-01-01,1970-01-02\n")
    assert targets(sites, first, time="time").time.tolist() == [86_400]


def test_a_zone_of_several_meanings_is_refused(text_file, refusal):
    path = text_file("x,y,v,time (LST)\n0,0,1,2024-06-01 08:00\n")
    assert "write an offset" in refusal(path, time="time")


def test_an_anomaly_is_not_shifted(track, read):
    first = track([0.0], {"units": "K", "long_name": "SST anomaly"}, "first.nc")
    assert read(track([1.5], {"units": "degC"}), first=first).value == [1.5]


def test_bias_and_noise_are_scaled_but_not_shifted(track, read):
    first = track([0.0], {"units": "K"}, "first.nc", b=([0.0],), sd=([1.0],))
    later = track([50.0], {"units": "degF"}, b=([0.5], {"units": "degC"}), sd=([1.8],))
    found = read(later, first=first, bias="b", noise_sd="sd")
    assert (found.value[0], found.noise_sd[0]) == pytest.approx((282.65, 1))


@pytest.mark.parametrize("option", ["dtime", "time+dtime"])
def test_a_pixels_time_is_the_granules_plus_its_offset(netcdf, read, option):
    variables = {
        "lon": ("n", [0, 1, 2]),
        "lat": ("n", [0, 1, 2]),
        "time": ("time", [2], {"units": "hours since 1970-01-02 01:00:00 +01:00"}),
        "dtime": ("time n", [[0, 500, -1]], {"units": "milliseconds", "_FillValue": -1}),
        "v": ("time n", [[1, 2, 3]]),
    }
    found = read(netcdf(variables), time=option)
    assert found.time.tolist() == [93600, 93600.5]
    assert found.dropped == {"no time": 1}


def test_time_from_the_coverage_attribute(netcdf, read):
    variables = dict.fromkeys(["lon", "lat", "v"], ("n", [1, 2]))
    path = netcdf(variables, attrs={"time_coverage_start": "19700101T000130Z"})
    assert read(path, time="time_coverage_start").time.tolist() == [90, 90]


def test_times_that_are_not_real_are_refused(track, refusal):
    model = {"units": "days since 2000-01-01", "calendar": "360_day"}
    assert "360_day" in refusal(track([1.0], t=([1.0], model)), time="t")
    assert "cannot be read as time" in refusal(track([1.0], t=([1.0],)), time="t")


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2024-02-01", "2024-02-13"], {}),
        (["2024-02-01T02:00+02:00", "2024-02-13 00:00:00Z"], {}),
        (["2024/02/01", "20240213"], {}),
        (["01/02/2024", "13/02/2024"], {}),
        (["2/1/24 12:00 AM", "2/13/24 0:00"], {}),
        (["01.02.2024", "13.02.2024"], {}),
        (["1 Feb 2024", "February 13, 2024"], {}),
        (["01-Feb-24", "13-FEB-2024"], {}),
        (["01/02/2024"], {"date_order": "dmy"}),
        (["02/01/2024"], {"date_order": "mdy"}),
    ],
)
def test_written_dates(text_file, read, dates, options):
    path = text_file("x;y;v;t\n" + "".join(f"0;0;0;{date}\n" for date in dates))
    expected = np.array(["2024-02-01", "2024-02-13"], "datetime64[s]").astype(float)
    assert read(path, time="t", rows=1, **options).time.tolist() == expected[: len(dates)].tolist()


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2024"], "--date-order"),
        (["13/02/2024", "02/13/2024"], "line 3"),
        (["2024-02-30"], "not a date"),
        (["45294"], "not a date"),
        (["2024-01-01", "today"], "not a date"),
    ],
)
def test_doubtful_dates(text_file, refusal, dates, message):
    path = text_file("x,y,v,t\n" + "".join(f"0,0,0,{date}\n" for date in dates))
    assert message in refusal(path, time="t")


def test_a_date_and_a_time_of_day(text_file, read):
    path = text_file("x,y,v,day,clock\n0,0,0,1970-01-02,1:30\n")
    assert read(path, time="day+clock").time.tolist() == [91800]


SOILS = "x,y,v,soil,z (m)\n0,0,1,Sand,5\n0,0,2,clay,6\n0,0,3,none,7\n0,0,,peat,8\n0,0,4,NA,9\n"


def test_categories_become_indicators(text_file, read):
    found = read(text_file(SOILS), covariates=("soil", "z"))
    assert [column.name for column in found.schema.covariates] == ["soil=none", "soil=Sand", "z"]
    assert found.covariates.tolist() == [[0, 1, 5], [0, 0, 6], [1, 0, 7]]
    assert found.dropped == {"no value": 1, "missing covariate": 1}


def test_later_files_keep_the_first_ones_columns(text_file, read, refusal):
    options = {"first": text_file(SOILS, "first.csv"), "covariates": ("soil", "z")}
    later = text_file("z (km),soil,x,y,v\n2, SAND. ,0,0,1\n")
    assert read(later, **options).covariates.tolist() == [[0, 1, 2000]]
    assert "category 'silt'" in refusal(text_file("z,soil,x,y,v\n2,silt,0,0,1\n"), **options)


def test_cf_classes_are_categories(track, read):
    classes = {"flag_values": [10, 20, 30], "flag_meanings": "crop forest ice"}
    found = read(track([1.0, 2, 3], cover=([20, 10, 20], classes)), covariates=("cover",))
    assert found.schema.covariates[0].name == "cover=forest"
    assert found.covariates.tolist() == [[1], [0], [1]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "n.d."], "line 4 has 'n.d.'"),
        (["a", "a"], "fewer than two"),
        ([f"site{number}" for number in range(101)], "limit of 100"),
    ],
)
def test_unusable_covariates(text_file, refusal, cells, message):
    path = text_file("x,y,v,c\n" + "".join(f"0,0,0,{cell}\n" for cell in cells))
    assert message in refusal(path, covariates=("c",))


def test_options_and_schema_survive_json(text_file):
    reading = Reading("v", ("x", "y"), ("soil",), where="z > 0", geographic=False, missing=("-9",))
    schema = describe(text_file(SOILS), reading)
    assert typed(as_read_back(reading.to_json()), Reading) == reading
    assert typed(as_read_back(schema), Schema) == schema
    assert typed({"value": "v"}, Reading) == Reading("v")


@pytest.mark.parametrize("option", ["decimal", "date_order", "encoding", "where"])
def test_impossible_options(option):
    with pytest.raises(InputError, match="--" + option.replace("_", "-")):
        Reading(**{option: "?"})
