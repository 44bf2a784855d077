"""Formats that ecCodes and GDAL read, in files that those libraries write."""

import json
import shutil
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import rasterio.shutil
import xarray as xr

from tests.readers.rasters import write_raster

RAMP = np.arange(12.0).reshape(3, 4)
LON_LAT = {
    "Ni": 4,
    "Nj": 3,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 10,
    "longitudeOfLastGridPointInDegrees": 13,
}
PLACED = [[10 + k % 4, 52 - k // 4, k] for k in range(12)]


@pytest.fixture
def grib(tmp_path):
    """Each message is a sample's name, keys and values."""
    eccodes = pytest.importorskip("eccodes")

    def grib(*messages, heading=b""):
        with (tmp_path / "a.grib").open("wb") as file:
            file.write(heading)
            for sample, keys, values in messages:
                handle = eccodes.codes_grib_new_from_samples(sample)
                for key, each in ({"bitsPerValue": 16} | keys).items():
                    eccodes.codes_set(handle, key, each)
                eccodes.codes_set_values(handle, np.ravel(values).astype(float))
                file.write(eccodes.codes_get_message(handle))
                eccodes.codes_release(handle)
        return tmp_path / "a.grib"

    return grib


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_levels_times_and_gaps(grib, read, refusal, edition):
    def message(level, hour, values, **keys):
        own = {"shortName": "t", "level": level, "dataDate": 19700102, "dataTime": 0, "step": hour}
        return f"regular_ll_pl_grib{edition}", LON_LAT | own | keys, values

    path = grib(
        message(500, 0, RAMP + 100),
        (f"regular_ll_sfc_grib{edition}", LON_LAT | {"shortName": "2t"}, RAMP),
        message(850, 6, np.where(RAMP == 1, 9999, RAMP), bitmapPresent=1),
        message(500, 6, RAMP + 9990),
        heading=b"HTXA50 EGRR 020000\r\r\n",
    )
    assert read(path, "t2m").table == read(path, "2t", rows=5).table == PLACED
    found = read(path, "t", time="time", select=("level=850",), rows=5)
    assert found.table == PLACED[:1] + PLACED[2:]
    assert (set(found.time), found.schema.value.attrs["units"]) == ({30 * 3600}, "K")
    assert max(map(len, found.batches)) <= 5
    assert 9999 in read(path, "t", select=("level=500",)).value
    assert "--select level" in refusal(path, "t")


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ({"jPointsAreConsecutive": 1}, RAMP.T),
        ({"alternativeRowScanning": 1}, [RAMP[0], RAMP[1, ::-1], RAMP[2]]),
        (
            {
                "jScansPositively": 1,
                "latitudeOfFirstGridPointInDegrees": 50,
                "latitudeOfLastGridPointInDegrees": 52,
            },
            RAMP[::-1],
        ),
    ],
)
def test_grib_scanning_modes(grib, read, keys, values):
    path = grib(("regular_ll_sfc_grib2", LON_LAT | {"shortName": "2t"} | keys, values))
    assert sorted(read(path, "2t").table) == sorted(PLACED)


@pytest.mark.parametrize("alternates", [0, 1])
def test_grib_on_a_cone(grib, read, alternates):
    keys = {"gridDefinitionTemplateNumber": 30, "shapeOfTheEarth": 6, "Nx": 4, "Ny": 3}
    keys |= {"latitudeOfFirstGridPointInDegrees": 30, "longitudeOfFirstGridPointInDegrees": 250}
    keys |= dict.fromkeys(("LaDInDegrees", "Latin1InDegrees", "Latin2InDegrees"), 25)
    keys |= {"LoVInDegrees": 265, "DxInMetres": 5e4, "DyInMetres": 5e4, "jScansPositively": 1}
    values = [RAMP[0], RAMP[1, :: 1 - 2 * alternates], RAMP[2]]
    keys |= {"shortName": "2t", "alternativeRowScanning": alternates}
    found = read(grib(("GRIB2", keys, values)), "2t")
    cone = pyproj.Proj("+proj=lcc +lat_1=25 +lat_0=25 +lon_0=265 +R=6371229")
    steps = (np.array(cone(*found.coordinates.T)).T - cone(250, 30)) / 5e4
    np.testing.assert_allclose(steps @ [1, 4], found.value, atol=1e-3)


CONE = {"Latin1InDegrees": 40, "Latin2InDegrees": 55, "LoVInDegrees": 10, "LaDInDegrees": 40}
STEPS = {"Nx": 4, "Ny": 3, "DxInMetres": 5e4, "DyInMetres": 4e4}
POLAR = STEPS | {"orientationOfTheGridInDegrees": 10}


@pytest.mark.parametrize("scanning", range(0, 256, 16))
@pytest.mark.parametrize(
    ("template", "keys", "projection"),
    [
        (
            10,
            {"Ni": 4, "Nj": 3, "DiInMetres": 5e4, "DjInMetres": 4e4, "LaDInDegrees": 20},
            "merc +lat_ts=20",
        ),
        (20, POLAR | {"LaDInDegrees": 70}, "stere +lat_0=90 +lat_ts=70 +lon_0=10"),
        (
            20,
            POLAR | {"LaDInDegrees": -70, "projectionCentreFlag": 128},
            "stere +lat_0=-90 +lat_ts=-70 +lon_0=10",
        ),
        (30, STEPS | CONE, "lcc +lat_1=40 +lat_2=55 +lon_0=10"),
        (31, STEPS | CONE, "aea +lat_1=40 +lat_2=55 +lon_0=10"),
        (
            140,
            {"Nx": 4, "Ny": 3, "Dx": 5e7, "Dy": 4e7, "standardParallelInDegrees": 52},
            "laea +lat_0=52",
        ),
    ],
)
def test_a_projected_grib_runs_as_its_flags_say(grib, read, scanning, template, keys, projection):
    westward, northward, by_columns, alternates = (scanning >> bit & 1 for bit in (7, 6, 5, 4))
    first = {"longitudeOfFirstGridPointInDegrees": 20, "latitudeOfFirstGridPointInDegrees": 30}
    keys = {"gridDefinitionTemplateNumber": template, "shapeOfTheEarth": 5} | keys | first
    lines = np.array(RAMP.T if by_columns else RAMP)
    lines[1::2] = lines[1::2, :: 1 - 2 * alternates].copy()
    found = read(grib(("GRIB2", keys | {"scanningMode": scanning, "shortName": "2t"}, lines)), "2t")
    plane = pyproj.Proj(f"+proj={projection} +ellps=WGS84")
    steps = np.array(plane(*found.coordinates.T)).T - plane(20, 30)
    steps /= [5e4 * (1 - 2 * westward), 4e4 * (2 * northward - 1)]
    np.testing.assert_allclose(steps.T[::-1], np.divmod(found.value.round(), 4), atol=1e-4)


@pytest.mark.parametrize(
    ("template", "keys"),
    [
        (1, {"Ni": 4, "Nj": 3, "DiInMetres": 50000, "DjInMetres": 40000, "LaDInDegrees": 20}),
        (3, STEPS | {"Latin1InDegrees": 40, "Latin2InDegrees": 55, "LoVInDegrees": 10}),
        (5, POLAR),
    ],
)
def test_a_projected_grib_1_lies_where_eccodes_puts_it(grib, read, template, keys):
    import eccodes

    first = {"longitudeOfFirstGridPointInDegrees": 20, "latitudeOfFirstGridPointInDegrees": 30}
    keys = {"dataRepresentationType": template} | keys | first | {"scanningMode": 64}
    path = grib(("regular_ll_sfc_grib1", keys | {"shortName": "2t"}, RAMP))
    handle = eccodes.codes_new_from_message(path.read_bytes())
    places = [eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes")]
    np.testing.assert_allclose(read(path, "2t").coordinates.T, places, atol=1e-6)


def test_grib_with_two_fields_in_a_message(grib, read):
    import eccodes

    both = [("regular_ll_pl_grib2", LON_LAT | {"shortName": x}, RAMP + (x == "v")) for x in "uv"]
    with (path := grib(*both)).open("rb") as file:
        multi = eccodes.codes_grib_multi_new()
        for handle in [eccodes.codes_grib_new_from_file(file) for _ in both]:
            eccodes.codes_grib_multi_append(handle, 4, multi)
    with path.open("wb") as file:
        eccodes.codes_grib_multi_write(multi, file)
    assert path.read_bytes().count(b"GRIB") == 1
    assert read(path, "u").table == PLACED
    assert read(path, "v").value.tolist() == list(range(1, 13))


def test_grib_on_a_reduced_grid(grib, read):
    found = read(grib(("reduced_gg_pl_32_grib2", {}, np.arange(6114))), "t", rows=1000)
    assert found.value.tolist() == list(range(6114))
    np.testing.assert_allclose(found.coordinates[[1, 20]], [[18, 87.86], [0, 85.1]], atol=0.01)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("AAIGrid", "a.asc"),
        ("ENVI", "a.bin"),
        ("EHdr", "a.bil"),
        ("HFA", "a.img"),
        ("VRT", "a.vrt"),
        ("PNG", "a.png"),
        ("GPKG", "a.gpkg"),
        ("COG", "a.tif"),
        ("JP2OpenJPEG", "a.jp2"),
    ],
)
def test_any_raster(tmp_path, read, driver, name):
    source = write_raster(tmp_path / "source.tif", RAMP.astype("u2"), corner=(9.5, 52.5))
    options = {"reversible": "yes", "quality": 100} if "JP2" in driver else {}
    rasterio.shutil.copy(source, tmp_path / name, driver, **options)
    found = read(tmp_path / name, "1", rows=5)
    np.testing.assert_allclose(found.table, PLACED, atol=1e-9)
    assert found.schema.geographic and max(map(len, found.batches)) <= 5


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inner", [".", "a.zarr"])
def test_zipped_zarr(tmp_path, read, version, inner):
    grid = xr.DataArray(RAMP, {"lat": [52, 51, 50], "lon": [10, 11, 12, 13]}, name="v")
    grid.to_zarr(tmp_path / "in" / inner, zarr_format=version, consolidated=False)
    path = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in")
    assert read(path, rows=5).table == PLACED


@pytest.fixture
def features(tmp_path):
    pyogrio, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")

    def features(name, shapes, crs="EPSG:4326", **options):
        binary, path = shapely.to_wkb(shapely.from_wkt(shapes)), tmp_path / name
        values = np.arange(len(shapes), dtype=float)
        if name.endswith(".parquet"):
            column = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
            geo = json.dumps({"version": "1.1.0", "primary_column": "g", "columns": {"g": column}})
            pq.write_table(pa.table({"v": values, "g": binary}, metadata={"geo": geo}), path)
        else:
            kind = shapely.from_wkt(shapes[0]).geom_type
            pyogrio.write(path, binary, [values], ["v"], geometry_type=kind, crs=crs, **options)
        return path

    return features


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.shp.zip"])
def test_points(features, read, refusal, name):
    found = read(features(name, ["POINT (10 50)", None, "POINT (11 51)"]), rows=2)
    assert (found.table, found.schema.geographic) == ([[10, 50, 0], [11, 51, 2]], True)
    assert found.dropped == {"no location": 1} and max(map(len, found.batches)) <= 2
    projected = features(f"b{name}", ["POINT (500000 0)"], "EPSG:32632")
    assert read(projected).table == [[5e5, 0, 0]]
    np.testing.assert_allclose(read(projected, geographic=True).coordinates, [[9, 0]], atol=1e-9)
    assert "not points" in refusal(features(f"c{name}", ["LINESTRING (0 0, 1 1)"]))


def test_layers(features, read, refusal):
    features("a.gpkg", ["POINT (1 2)"], layer="one")
    path = features("a.gpkg", ["POINT (3 4)"], layer="two")
    assert "choose --layer from one, two" in refusal(path)
    assert read(path, layer="two").table == [[3, 4, 0]]


def test_geoarrow_points(tmp_path, read):
    geo = json.dumps({"primary_column": "g", "columns": {"g": {"encoding": "point"}}})
    table = pa.table({"v": [7.0], "g": [{"x": 1.0, "y": 2.0}]}, metadata={"geo": geo})
    pq.write_table(table, tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").table == [[1, 2, 7]]


@pytest.mark.parametrize(
    ("library", "module", "start", "advice"),
    [
        ("eccodes", "arrays.grib", b"GRIB\0\0\0\x02", "grib extra: pip install eccodes"),
        (
            "pyogrio",
            "tables.vector",
            b'{"type": "FeatureCollection"',
            "pip install pyogrio shapely",
        ),
    ],
)
def test_a_missing_extra_is_named(tmp_path, refusal, monkeypatch, library, module, start, advice):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"streamnngp.readers.{module}", raising=False)
    (tmp_path / "a").write_bytes(start)
    assert advice in refusal(tmp_path / "a")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        (
            "/begin_header\n/missing=-9\n/below_detection_limit=8888\n! a note\n/delimiter=space\n"
            "/fields=date,time,lat,lon,v\n/units=yyyymmdd,hh:mm:ss,degrees,degrees,mg/m^3\n"
            "/end_header\n19700102 00:01:00 1 2 3\n19700102 00:02:00 1 2 -9\n"
            "19700102 00:03:00 1 2 8888\n",
            "date+time",
        ),
        (
            "18, 1001\nA\nB\nC\nD\n1, 1\n1970, 01, 02, 1971, 01, 01\n0\nStart, seconds\n3\n"
            "1, 1, 0.5\n"
            "-99, -99, -77\nlat, degrees\nlon, degrees\nv, mg/m^3\n0\n1\nStart, lat, lon, v\n"
            "60, 1, 2, 6\n61, 1, 2, -77\n",
            "Start",
        ),
        (
            "# Missing values: -5\n# missing: 3\nt,lat,lon,v (mg/m^3)\n1970-01-02T00:01,1,2,3\n"
            "1970-01-02,1,2,-5\n",
            "t",
        ),
    ],
    ids=["SeaBASS", "ICARTT", "comment"],
)
def test_headers_that_declare(text_file, read, text, time):
    found = read(text_file(text), time=time, rows=1)
    assert (found.table, found.time.tolist()) == ([[2, 1, 3]], [86460])
    assert found.schema.value.attrs["units"] == "mg/m^3"
