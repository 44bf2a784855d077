"""What stored numbers and characters mean, in every format that can hold them."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamnngp import InputError, Store
from streamnngp.readers.files.origins import Labelled
from tests.readers.rasters import inventory, write_hdf4, write_raster

FORMATS = ["netcdf3", "netcdf4", "hdf5", "hdf4", "zarr2", "zarr3", "geotiff", "xarray", "undecoded"]


def written(form, folder, netcdf, stored, attrs):
    """One row of a grid. `attrs` are CF's, and are put as each format has them."""
    place = {"lon": ("x", np.arange(len(stored), dtype=float), {}), "lat": ("y", np.zeros(1), {})}
    arrays = place | {"v": ("y x", stored[None], attrs)}
    if form == "geotiff":
        tags = {"valid_range": ", ".join(map(str, attrs["valid_range"]))}
        packing = {"scales": [attrs["scale_factor"]], "offsets": [attrs["add_offset"]]}
        own = packing | {"nodata": attrs["_FillValue"], "descriptions": ["v"]}
        return write_raster(folder / "a.tif", stored[None], step=0.1, tags=tags, **own)
    if form == "hdf4":
        offset = -float(str(attrs["add_offset"])) / float(str(attrs["scale_factor"]))
        arrays["v"] = ("y x", stored[None], attrs | {"add_offset": offset})
        return write_hdf4(folder / "a.hdf", arrays)
    if form == "hdf5":
        with h5py.File(folder / "a.h5", "w") as file:
            for name, (_, numbers, own) in arrays.items():
                file.create_dataset(name, data=numbers).attrs.update(own)
        return folder / "a.h5"
    if form.startswith("zarr"):
        group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format=int(form[-1]))
        for name, (_, numbers, own) in arrays.items():
            own = {key: np.asarray(each).tolist() for key, each in own.items()}
            group.create_array(
                name, data=numbers, attributes=own, fill_value=own.get("_FillValue", 0)
            )
        return folder / "a.zarr"
    if form != "netcdf4" and stored.dtype.kind == "u":
        signed = stored.dtype.str.replace("u", "i")
        wrapped = {key: np.array(attrs[key]).view(signed) for key in ("_FillValue", "valid_range")}
        arrays["v"] = ("y x", stored[None].view(signed), attrs | wrapped | {"_Unsigned": "true"})
    path = netcdf(arrays, form="NETCDF4" if form == "netcdf4" else "NETCDF3_CLASSIC")
    if form.startswith("netcdf"):
        return path
    return Labelled(xr.load_dataset(path, mask_and_scale=form == "xarray"))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4"])
@settings(max_examples=4, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from([0.01, 0.0025, 2.0, -0.5]),
    st.sampled_from([0.0, 273.15, -65.0]),
    st.sampled_from([np.float32, np.float64]),
    st.lists(st.floats(0, 1), min_size=3, max_size=8),
)
def test_packing_over_types_and_formats(
    tmp_path, netcdf, read, form, kind, scale, offset, real, shares
):
    limits = np.iinfo(kind)
    low, high = limits.min + 5, limits.max - 5
    good = [low, high, *(round(low + share * (high - low)) for share in shares)]
    stored = np.array([*good, low - 1, high + 1, limits.max], kind)
    attrs = {
        "scale_factor": real(scale),
        "add_offset": real(offset),
        "_FillValue": stored[-1],
        "valid_range": np.array([low, high], kind),
    }
    if form == "xarray" and limits.bits == 32:  # whose unpacking cannot tell its steps apart
        attrs |= {"scale_factor": scale, "add_offset": offset}
    found = read(written(form, tmp_path, netcdf, stored, attrs))
    single = np.finfo("f4").eps * (abs(high * scale) + abs(offset))  # xarray may unpack in that
    exactness = single if form == "xarray" and limits.bits < 32 else 1e-9
    np.testing.assert_allclose(found.value, np.array(good) * scale + offset, 1e-12, exactness)
    assert found.dropped == {"no value": 1, "outside the valid range": 2}


def swath(tmp_path, attrs, product="", name="a.hdf"):
    arrays = {key: ("n", np.float32([0, 1]), {}) for key in ("Longitude", "Latitude")}
    arrays["v"] = ("n", np.int16([200, 5000]), attrs)
    return write_hdf4(tmp_path / name, arrays, CoreMetadata_0=inventory(product))


@pytest.mark.parametrize(
    ("product", "attrs", "expected", "is_doubted"),
    [
        ("MOD09GA", {"scale_factor": 10000.0}, [0.02, 0.5], False),
        ("MYD13A2", {"scale_factor": 10.0}, [20, 500], False),
        ("MOD09GA", {"scale_factor": 25.0}, [5000, 125_000], False),
        ("MOD09A1", {"scale_factor": 0.0001}, [0.02, 0.5], False),
        ("MOD11A1", {"scale_factor": 0.002, "add_offset": 0.49}, [0.89, 10.49], False),
        ("MYD06_L2", {"scale_factor": 0.01, "add_offset": -15000.0}, [152, 200], False),
        (
            "",
            {"scale_factor": 2.0, "add_offset": 1.0, "how": "v * scale_factor + add_offset"},
            [401, 10001],
            False,
        ),
        ("", {"scale_factor": 2.0, "add_offset": 1.0}, [398, 9998], True),
        ("", {"scale_factor": 100.0}, [20_000, 500_000], True),
        ("", {"Slope": 2.0, "Intercept": 1.0}, [401, 10001], False),
        ("", {"display_scale": "linear"}, [200, 5000], False),
        ("MOD021KM", {"radiance_scales": 0.5}, [100, 2500], False),
        ("", {"scaling_factor": 0.01, "offset": 270.0}, [272, 320], False),
        ("", {"Scale": "0.1"}, [20, 500], False),
    ],
)
def test_each_product_has_its_own_rule(
    tmp_path, read, caplog, product, attrs, expected, is_doubted
):
    path = swath(tmp_path, attrs, product)
    assert read(path, scale="3", add_offset="-1").value.tolist() == [599, 14999]
    assert not caplog.text
    assert read(path).value.tolist() == expected
    assert ("--scale and --add-offset" in caplog.text) == is_doubted


@pytest.mark.parametrize("attrs", [{"scaling_factor": 100}, {"gain": 0.5, "count_offset": 3.0}])
def test_packing_whose_rule_is_unknown_is_refused(track, read, refusal, attrs):
    path = track(np.int16([200, 5000]), attrs)
    assert "give --scale and --add-offset" in refusal(path)
    assert read(path, scale="0.01").value.tolist() == [2, 50]


def test_a_converted_product_keeps_its_rule(tmp_path, read):
    stored = np.int16([[200, 5000]])
    divides = write_raster(tmp_path / "MOD13A2.A2020001.tif", stored, scales=[1e4])
    assert read(divides, "1").value.tolist() == [0.02, 0.5]
    tags = {"scale_factor": 0.002, "add_offset": 0.49}
    adds = write_raster(
        tmp_path / "MOD11A1.tif", stored, tags=tags, scales=[0.002], offsets=[-0.00098]
    )
    assert read(adds, "1").value.tolist() == [0.89, 10.49]
    assert read(write_raster(tmp_path / "b.tif", stored, scales=[1e4]), "1").value[0] == 2e6


def test_the_given_packing_is_remembered_and_applies_to_tables(tmp_path, text_file):
    store = Store(tmp_path / "s.zarr", scheduler="synchronous")
    store.ingest(text_file("x,y,v\n0,0,10\n"), value="v", scale=0.5)
    held = store.ingest(text_file("x,y,v\n3,3,30\n", "b.csv"))
    assert held["value"].values.tolist() == [5, 10, 15]
    assert held.attrs["region"] == [0, 3, 0, 3]
    with pytest.raises(InputError, match="--scale cannot be 0"):
        store.ingest(text_file("x,y,v\n0,0,10\n"), scale=0)


def test_a_range_in_text_may_be_physical(tmp_path, read):
    stored, tags = np.int16([[-300, 2000, 4600]]), {"valid_range": "{-2,45}"}
    assert read(write_raster(tmp_path / "a.tif", stored, tags=tags, scales=[0.01]), "1").value == [
        20
    ]


def test_values_are_checked_against_the_stated_ranges(track, read, caplog):
    read(track([1.0, 2, 3], {"actual_range": [1.0, 3]}))
    assert not caplog.text
    read(track([100.0, 200, 300], {"actual_range": [1.0, 3]}))
    assert "outside its stated actual_range, 1 to 3" in caplog.text
    read(track(np.arange(30.0), {"valid_max": 1.0}))
    assert "nearly all of v lies outside its valid range" in caplog.text


@pytest.mark.parametrize("rows", [7, 1000])
@pytest.mark.parametrize(
    ("rest", "codes", "named"),
    [
        (np.linspace(285.1, 295.1, 50), [-100, -100, 0, 0, -200, -200], {-100, 0, -200}),
        (np.arange(50) % 13 + 20, [255, 255], {255}),
        (np.linspace(0.1, 40.1, 50), [0, 0, 0], set()),
        (np.arange(50) % 2, [], set()),
        (np.linspace(0.1, 1.1, 50), [70], set()),
    ],
)
def test_gap_codes_are_noticed_and_data_is_not(track, read, caplog, rest, codes, named, rows):
    read(track(np.r_[rest, codes].astype(float)), rows=rows)
    assert {int(each.rpartition("=")[2][:-1]) for each in caplog.messages} == named


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("sst_bias_corrected", {}, 20),
        ("sst_unbiased", {}, 20),
        ("heat_exchanger", {}, 20),
        ("sst_bias", {"standard_name": "sea_surface_temperature"}, 20),
        ("sst_bias", {}, 293.15),
        ("t", {"standard_name": "air_temperature_anomaly"}, 293.15),
        ("t", {"standard_name": "air_temperature standard_error"}, 293.15),
        ("t", {"units_metadata": "temperature: difference"}, 293.15),
    ],
)
def test_only_differences_are_converted_without_the_offset(netcdf, read, name, attrs, expected):
    place = {"lon": ("n", [0.0]), "lat": ("n", [0.0])}
    first, later = (
        netcdf(place | {name: ("n", [293.15], attrs | {"units": unit})}, f"{unit}.nc")
        for unit in ("degC", "K")
    )
    assert read(later, name, first=first).value == pytest.approx([expected])


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize("codes", [np.int8([1, -56]), np.int16([1, 200]), "0x01 0xC8"])
def test_unsigned_flags(track, read, codes, through_xarray):
    attrs = {"_Unsigned": "true", "_FillValue": -1, "flag_values": codes, "flag_meanings": "a b"}
    path = track([1.0, 2, 3], sky=(np.int8([1, -56, -1]), attrs))
    source = Labelled(xr.load_dataset(path)) if through_xarray else path
    assert read(source, where="sky == b").value.tolist() == [2]


def test_an_unsigned_value_is_not_the_default_fill(track, read):
    assert read(track(np.int16([-32767]), {"_Unsigned": "true"})).value == [32769]


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize(
    ("where", "kept"),
    [("qc != '4'", [1, 3]), ("qc <= 2", [1, 3]), ("mode == 'D'", [1]), ("name == 'bc'", [3, 5])],
)
def test_a_character_may_be_a_flag_or_a_letter(netcdf, read, where, kept, through_xarray):
    def letters(*words):
        return np.array([list(each) for each in words], "S1")

    path = netcdf(
        {
            "lon": ("profile", [0.0, 1, 2, 3]),
            "lat": ("profile", [0.0, 1, 2, 3]),
            "v": ("profile level", np.arange(8.0).reshape(4, 2)),
            "qc": ("profile level", letters("41", "42", "14", "1 "), {"_FillValue": b" "}),
            "mode": ("profile", letters("DRRA")[0]),
            "name": ("profile string2", letters("ab", "bc", "bc", "cd")),
        },
        form="NETCDF3_CLASSIC",
    )
    source = Labelled(xr.load_dataset(path)) if through_xarray else path
    assert read(source, where=where, select=("level=1",)).value.tolist() == kept
