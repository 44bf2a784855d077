"""Flags among measurements, undeclared codes, default fills, and valid ranges in xarray."""

import numpy as np
import pytest
import xarray as xr

from streamnngp import fill, notices
from streamnngp.readers.files.origins import Labelled

MODEL = {"phi": 0.005, "delta2": 0.001}
PERCENT = np.arange(0, 100, 2)


@pytest.fixture
def image(netcdf):
    def image(numbers, dtype="u1", **attrs):
        numbers = np.array([numbers, numbers]).astype(dtype)
        axes = {"lat": ("lat", [0.0, 1.0]), "lon": ("lon", np.arange(numbers.shape[1]) / 10)}
        return netcdf(axes | {"v": ("lat lon", numbers, attrs)})

    return image


def slope(low, high, **attrs):
    numbers = np.linspace(low, high, 12) + np.linspace(0, 0.01 * (high - low), 10)[:, None]
    axes = {"lat": np.arange(10) / 10, "lon": np.arange(12) / 10}
    return xr.DataArray(numbers, axes, name="v", attrs=attrs)


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize(
    ("attrs", "data", "expected"),
    [
        ({"units": "%"}, [7], [7]),
        ({"units": "%"}, [], []),
        ({"units": "1", "scale_factor": np.float32(0.004)}, [250], [1]),
        ({"valid_range": np.array([0, 100], "u1")}, [7], [7]),
        ({}, [3, 5, 8, 13], [3, 5, 8, 13]),
    ],
)
def test_flags_among_measurements_are_dropped(image, read, attrs, data, expected, through_xarray):
    codes = np.array([251, 254], "u1")
    path = image([*data, *codes], flag_values=codes, flag_meanings="pole land", **attrs)
    found = read(Labelled(xr.load_dataarray(path)) if through_xarray else path)
    np.testing.assert_allclose(found.value, expected * 2, rtol=1e-6)


@pytest.mark.parametrize("units", ["1", "class", "n/a"])
def test_a_variable_of_classes_keeps_them(image, read, units):
    path = image([10, 20, 30], flag_values=[10, 20, 30], flag_meanings="a b c", units=units)
    assert read(path).value.tolist() == [10, 20, 30] * 2
    assert read(path, where="v != b").value.tolist() == [10, 30] * 2


def test_a_covariate_with_flags_is_an_amount(track, read):
    attrs = {"units": "m", "flag_values": [-1.0], "flag_meanings": "land"}
    path = track([1.0, 2, 3], depth=([4.0, -1, 6], attrs))
    assert read(path, covariates=("depth",)).covariates.tolist() == [[4], [6]]
    assert read(path, where="depth.land").value.tolist() == [2]


@pytest.mark.parametrize(
    ("data", "codes", "dtype"),
    [
        (PERCENT, [254], "u1"),
        (PERCENT, [110, 120], "u1"),
        (PERCENT, [200, 201, 211, 237, 239, 250, 255], "u1"),
        (range(251), [255], "u1"),
        ([0, 1], [255], "u1"),
        (range(-20, 20), [-128, 127], "i1"),
        (range(256), [], "u1"),
        (np.minimum(np.arange(0, 400, 7), 255), [], "u1"),
        ([0, 255], [], "u1"),
        ([*range(30), 45, 80, 130, 255], [], "u1"),
        ([*range(20, 60), *range(200, 206)], [], "u1"),
        (range(-3, 20), [], "i1"),
    ],
)
def test_bytes_that_stand_apart_are_codes(image, read, caplog, data, codes, dtype):
    path = image([*data, *codes], dtype)
    assert read(path).value.tolist() == [*data] * 2
    assert (f"only {', '.join(map(str, codes))}, which" in caplog.text) == bool(codes)
    assert read(path, missing=("none",)).value.tolist() == [*data, *codes] * 2


@pytest.mark.parametrize("rows", [2, 1000])
@pytest.mark.parametrize(
    ("data", "codes"),
    [
        ([14.5, 15, 16], [-9999]),
        ([14.5, 15, 16], [-999, 99.9, 1e35]),
        ([0, 120, 359], [999]),
        ([0, 20_000, 50_000], [-999]),
        ([-7708, -3000, -9], [-9999] * 3),
        ([], [-9999] * 2),
        ([-999, -800, -40], []),
        ([999, 1008, 1012], []),
        ([99, 99, 99, 96, 40], []),
        ([3e19, 4e20, 6e21], []),
    ],
)
def test_a_usual_code_is_dropped_only_where_it_stands_apart(text_file, read, data, codes, rows):
    lines = [f"{x},0,{each}" for x, each in enumerate([*data[:1], *codes, *data[1:]])]
    assert read(text_file("\n".join(["x,y,v", *lines])), rows=rows).value.tolist() == data


def test_codes_in_packed_numbers_but_not_a_packed_extreme(image, track, read):
    path = image([100, 250, -9999, -9999], "i2", scale_factor=0.01, add_offset=273.0)
    assert read(path).value.tolist() == [274, 275.5] * 2
    assert len(read(track(np.int16([-32000, -31000, 32767]), {"scale_factor": 0.5})).value) == 3


def test_a_covariates_code_is_dropped_from_observations_and_targets(text_file, read, targets):
    path = text_file("x,y,v,z\n0,0,1,120\n1,0,2,-9999\n2,0,3,340\n")
    assert read(path, covariates=("z",)).value.tolist() == [1, 3]
    found = targets(path, path, covariates=("z",)).covariates
    np.testing.assert_array_equal(found.ravel(), [120, np.nan, 340])


@pytest.mark.parametrize(("code", "dtype"), [(254, "u1"), (-9999, "f4")])
def test_a_covariate_raster_has_codes_too(image, netcdf, read, code, dtype):
    raster = f"cover={image([10, 11, 12, code], dtype)}"
    places = {"lon": ("n", [0.1, 0.3]), "lat": ("n", [0.0, 0.0]), "v": ("n", [1.0, 2.0])}
    found = read(netcdf(places, "points.nc"), covariate_raster=(raster,))
    assert (found.covariates.tolist(), found.dropped) == ([[11]], {"missing covariate": 1})


@pytest.mark.parametrize(
    ("dtype", "unwritten", "attrs"),
    [("f4", 9.969209968386869e36, {}), ("i2", -32767, {"scale_factor": np.float32(0.1)})],
)
def test_the_default_fill_is_no_data_in_xarray(image, read, dtype, unwritten, attrs):
    array = xr.load_dataarray(image([0, unwritten], dtype, **attrs))
    assert read(Labelled(array)).value.tolist() == [0, 0]


def shifted_in_place(array):
    array -= 500
    return array


@pytest.mark.parametrize(
    "change", [np.log10, lambda a: a - a.mean(), lambda a: 3 * a, lambda a: a - 1, shifted_in_place]
)
def test_a_range_from_before_arithmetic_drops_nothing(tmp_path, read, caplog, change):
    notices.forget()
    slope(0.5, 40, valid_min=0.01, valid_max=100.0).to_netcdf(tmp_path / "a.nc")
    with xr.set_options(keep_attrs=True):
        array = change(xr.load_dataarray(tmp_path / "a.nc"))
    assert read(Labelled(array)).value.tolist() == array.values.ravel().tolist()
    assert "not applied" in caplog.text


def test_an_overcast_image_from_a_file_keeps_its_range(tmp_path, read):
    slope(230, 260, valid_range=[268.0, 318.0]).to_netcdf(tmp_path / "a.nc")
    assert read(Labelled(xr.load_dataarray(tmp_path / "a.nc"))).table == []


def test_longitudes_may_be_moved_past_their_range(read):
    array = slope(1, 2)
    array["lon"] = "lon", array.lon.values + 179.55, {"valid_range": [-180.0, 180.0]}
    assert len(read(Labelled(array)).value) == 120


@pytest.mark.parametrize(("from_file", "outside"), [(True, 100.5), (False, 254), (False, -999.9)])
def test_fill_fills_what_is_outside_a_range_that_applies(tmp_path, from_file, outside):
    truth = slope(60, 90, valid_range=[0.0, 100.0])
    array = truth.copy()
    array[4:6, 5] = outside
    if from_file:
        array.to_netcdf(tmp_path / "a.nc")
        array = xr.load_dataarray(tmp_path / "a.nc")
    np.testing.assert_allclose(fill(array, **MODEL), truth, atol=0.5)
