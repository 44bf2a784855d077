"""Each value lies where its file puts it, going in and going out.

The truth is a PROJ string that is written out here, apart from the CF attributes.
"""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from streamnngp import Store
from tests.readers.rasters import write_raster

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
HEIGHT = 35786023.0
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937, "rad": HEIGHT}
LON, LAT, MERIDIAN, PARALLEL, SCALE = (
    "longitude_of_projection_origin",
    "latitude_of_projection_origin",
    "longitude_of_central_meridian",
    "standard_parallel",
    "scale_factor_at_projection_origin",
)
HIGH = "perspective_point_height"
MAPPINGS = [
    ("albers_conical_equal_area", {PARALLEL: [30, 45], MERIDIAN: 20, LAT: 35},
     "aea +lat_1=30 +lat_2=45 +lat_0=35"),
    ("albers_conical_equal_area", {PARALLEL: 30, MERIDIAN: 20, LAT: 35},
     "aea +lat_1=30 +lat_2=30 +lat_0=35"),
    ("azimuthal_equidistant", {LON: 20, LAT: -35}, "aeqd +lat_0=-35"),
    ("geostationary", {LON: 20, LAT: 0, HIGH: HEIGHT, "sweep_angle_axis": "X"},
     f"geos +h={HEIGHT} +sweep=x"),
    ("geostationary", {LON: 20, LAT: 0, HIGH: HEIGHT, "fixed_angle_axis": "x"},
     f"geos +h={HEIGHT} +sweep=y"),
    ("lambert_azimuthal_equal_area", {LON: 20, LAT: 52}, "laea +lat_0=52"),
    ("lambert_conformal_conic", {PARALLEL: [25, 60], MERIDIAN: 20, LAT: 42},
     "lcc +lat_1=25 +lat_2=60 +lat_0=42"),
    ("lambert_conformal_conic", {PARALLEL: 25, MERIDIAN: 20, LAT: 42},
     "lcc +lat_1=25 +lat_2=25 +lat_0=42"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 20, PARALLEL: 30}, "cea +lat_ts=30"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 20, SCALE: 0.9}, "cea +k_0=0.9"),
    ("mercator", {LON: 20, PARALLEL: 15}, "merc +lat_ts=15"),
    ("mercator", {LON: 20, SCALE: 0.9}, "merc +k_0=0.9"),
    ("oblique_mercator", {LON: 20, LAT: 40, SCALE: 0.99, "azimuth_of_central_line": 30},
     "omerc +lonc=20 +lat_0=40 +k=0.99 +alpha=30 +gamma=0"),
    ("orthographic", {LON: 20, LAT: 40}, "ortho +lat_0=40"),
    ("polar_stereographic", {LON: 20, LAT: -90, PARALLEL: 71}, "stere +lat_0=-90 +lat_ts=-71"),
    ("polar_stereographic", {"straight_vertical_longitude_from_pole": 20, LAT: 90, SCALE: 0.994},
     "stere +lat_0=90 +k=0.994"),
    ("sinusoidal", {MERIDIAN: 20}, "sinu"),
    ("stereographic", {LON: 20, LAT: 40, SCALE: 0.99}, "stere +lat_0=40 +k=0.99"),
    ("transverse_mercator", {MERIDIAN: 20, LAT: 49, "scale_factor_at_central_meridian": 0.9996},
     "tmerc +lat_0=49 +k=0.9996"),
    ("vertical_perspective", {LON: 20, LAT: 40, HIGH: 3e6}, "nsper +lat_0=40 +h=3e6"),
    ("rotated_latitude_longitude", {"grid_north_pole_latitude": 40,
     "grid_north_pole_longitude": -160}, "ob_tran +o_proj=longlat +o_lat_p=40"),
    ("latitude_longitude", {}, "longlat"),
]  # fmt: skip
FIGURES = [
    ({"earth_radius": 6371229.0}, "+R=6371229"),
    ({"semi_major_axis": 6371.0, "inverse_flattening": 0.0}, "+R=6371000"),
    ({"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}, "+ellps=WGS84"),
]


def in_degrees(crs, x, y):
    return pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform(x, y)


def field(lon, lat):
    return np.cos(np.radians(lon)) + 2 * np.sin(np.radians(lon)) + lat / 30


def axis(name, unit):
    if unit == "degrees":
        return {"standard_name": {"x": "grid_longitude", "y": "grid_latitude"}[name], "units": unit}
    angular = "_angular" * (unit == "rad")
    return {"standard_name": f"projection_{name}{angular}_coordinate", "units": unit}


def grid(netcdf, mapping, definition, unit, corner, origin):
    """A file of `field`, and the true longitudes and latitudes of its cells."""
    x, y = corner[0] + np.arange(4.0), corner[1] - np.arange(3.0)
    attrs = [axis(name, unit) for name in "xy"]
    if unit in METRES:
        x, y = 5e4 * x + origin[0], 5e4 * y + origin[1]
        lon, lat = in_degrees(f"{definition} +x_0={origin[0]} +y_0={origin[1]}", *np.meshgrid(x, y))
        x, y, east, north = (each / METRES[unit] for each in (x, y, *origin))
        mapping = mapping | {"false_easting": east, "false_northing": north}
    elif "ob_tran" in definition:
        lon, lat = in_degrees(definition, *np.meshgrid(x, y))
    else:
        (lon, lat), attrs = np.meshgrid(x, y), [EAST, NORTH]
    variables = {"x": ("x", x, attrs[0]), "y": ("y", y, attrs[1]), "crs": ("", 0, mapping)}
    return netcdf(variables | {"v": ("y x", field(lon, lat), {"grid_mapping": "crs"})}), lon, lat


def mapped(path, folder, **reading):
    """A fit without noise, which gives its own data back."""
    store = Store(folder / "store.zarr", scheduler="synchronous")
    west, east = store.ingest(path, value="v", **reading).attrs["region"][:2]
    store.fit(phi=1 / abs(east - west), delta2=1e-10, draws=0)
    return store


def from_geotiff(path):
    with rasterio.open(path) as image:
        x, y = image.xy(*np.indices(image.shape).reshape(2, -1))
        return *in_degrees(image.crs.to_wkt(version="WKT2_2019"), x, y), image.read(1).ravel()


@pytest.mark.parametrize(("name", "parameters", "proj"), MAPPINGS, ids=[x[2] for x in MAPPINGS])
@settings(
    max_examples=2,
    derandomize=True,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    st.tuples(st.integers(5, 20), st.integers(-20, -5)),
    st.tuples(st.integers(-4, 4).map(lambda k: 1e5 * k + 2e4), st.just(3e5)),
    st.sampled_from(FIGURES),
)
def test_every_grid_mapping(
    netcdf, read, tmp_path_factory, name, parameters, proj, corner, origin, figure
):
    figure = FIGURES[0] if name == "vertical_perspective" else figure  # PROJ has it on a sphere
    mapping = {"grid_mapping_name": name} | parameters | figure[0]
    definition = f"+proj={proj} +lon_0=20 {figure[1]} +type=crs"
    units = ["degrees"] if "longitude" in name else ["m", "km", "ft"]
    for unit in ["rad", "m"] if name == "geostationary" else units:
        path, lon, lat = grid(netcdf, mapping, definition, unit, corner, origin)
        true = np.column_stack([lon.ravel(), lat.ravel()])
        np.testing.assert_allclose(read(path, geographic=True).coordinates, true, atol=1e-7)

        store = mapped(path, folder := tmp_path_factory.mktemp("map"))
        for out in ("map.tif", "map.nc"):
            store.predict(like=path, method="neighbors", out=folder / out)
        *places, values = from_geotiff(folder / "map.tif")
        np.testing.assert_allclose(np.transpose(places), true, atol=1e-7)
        np.testing.assert_allclose(values, field(*places), atol=1e-5)
        with netCDF4.Dataset(folder / "map.nc") as file:
            x, y = np.meshgrid(file["x"][:], file["y"][:])
            np.testing.assert_allclose(file["mean"][:], field(lon, lat), atol=1e-5)
            if name != "latitude_longitude":
                size, written = METRES.get(file["x"].units, 1), dict(vars(file["crs"]))
                x, y = in_degrees(pyproj.CRS.from_cf(written), size * x, size * y)
                assert written.get("false_easting", 0) == pytest.approx(
                    origin[0] / size * (unit in METRES)
                )
            np.testing.assert_allclose([x, y], [lon, lat], atol=1e-7)


def test_a_map_like_a_grid_in_another_projection_keeps_that_grid(netcdf, tmp_path):
    name, parameters, proj = MAPPINGS[5]
    mapping = {"grid_mapping_name": name} | parameters | FIGURES[0][0]
    path, lon, lat = grid(
        netcdf, mapping, f"+proj={proj} +lon_0=20 +R=6371229", "km", (3, 4), (0, 0)
    )
    found = mapped(path, tmp_path, geometry="sphere").predict(like=path, out=tmp_path / "a.tif")
    true = [lon.ravel(), lat.ravel(), field(lon, lat).ravel()]
    np.testing.assert_allclose(from_geotiff(tmp_path / "a.tif"), true, atol=1e-5)
    np.testing.assert_allclose(found["mean"], field(lon, lat), atol=1e-5)


@pytest.mark.parametrize("attrs", [[axis("x", "degrees"), axis("y", "degrees")], [EAST, NORTH]])
def test_stations_on_a_rotated_grid_that_runs_through_360(netcdf, targets, tmp_path, attrs):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    path = netcdf(
        {
            "a": ("a", np.arange(355.0, 366), attrs[0]),
            "b": ("b", np.arange(-4.0, 5), attrs[1]),
            "pole": ("", 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
            "v": ("b a", np.ones((9, 11)), {"grid_mapping": "pole"}),
        }
    )
    pd.DataFrame({"lon": [10, 10], "lat": [47, 53]}).to_csv(tmp_path / "sites.csv", index=False)
    found = targets(tmp_path / "sites.csv", path).coordinates
    np.testing.assert_allclose(found, [[360, -3], [360, 3]], atol=1e-9)


def test_a_false_origin_that_cannot_be_in_km_is_in_metres(netcdf, read, caplog):
    utm = pyproj.CRS(32632).to_cf()
    del utm["crs_wkt"]
    variables = {"x": ("x", [500.0], axis("x", "km")), "y": ("y", [0.0], axis("y", "km"))}
    path = netcdf(variables | {"crs": ("", 0, utm), "v": ("y x", [[1.0]], {"grid_mapping": "crs"})})
    np.testing.assert_allclose(read(path, geographic=True).coordinates, [[9, 0]], atol=1e-9)
    assert "taken as metres" in caplog.text


def test_each_mapping_of_the_extended_form_serves_its_own_coordinates(netcdf, read):
    path = netcdf(
        {
            "x": ("x", [5e5], axis("x", "m")),
            "y": ("y", [0.0], axis("y", "m")),
            "a": ("", 0, pyproj.CRS(4326).to_cf()),
            "b": ("", 0, pyproj.CRS(32632).to_cf()),
            "v": ("y x", [[1.0]], {"grid_mapping": "a: lat lon b: x y"}),
        }
    )
    np.testing.assert_allclose(read(path, geographic=True).coordinates, [[9, 0]], atol=1e-9)


def test_a_projection_in_a_global_attribute_and_one_that_is_unknown(netcdf, read, caplog):
    variables = {"x": ("x", [5e5], {"units": "m"}), "y": ("y", [0.0], {"units": "m"})}
    path = netcdf(variables | {"v": ("y x", [[1.0]])}, attrs={"proj4": "+proj=utm +zone=32"})
    np.testing.assert_allclose(read(path, geographic=True).coordinates, [[9, 0]], atol=1e-9)
    vague = netcdf(variables | {"v": ("y x", [[1.0]])}, attrs={"proj": "Lambert"})
    assert read(vague).schema.crs is None
    variables |= {"crs": ("", 0, {"grid_mapping_name": "bonne"})}
    assert (
        read(netcdf(variables | {"v": ("y x", [[1.0]], {"grid_mapping": "crs"})})).schema.crs
        is None
    )
    assert "(bonne) is unknown" in caplog.text


def test_datums(netcdf, read, targets, tmp_path):
    tokyo = write_raster(tmp_path / "tokyo.tif", np.ones((1, 1)), 4301, (139.5, 36.5), 1)
    expected = in_degrees(4301, 140, 36)
    assert abs(expected[0] - 140) > 0.003
    np.testing.assert_allclose(read(tokyo, "1").coordinates, [expected], atol=1e-9)

    paris = {"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": 2.337}
    variables = {"lon": ("n", [350.0]), "lat": ("n", [45.0]), "crs": ("", 0, paris)}
    path = netcdf(variables | {"v": ("n", [1.0], {"grid_mapping": "crs"})})
    np.testing.assert_allclose(read(path).coordinates, [[352.337, 45]], atol=1e-9)

    same = write_raster(tmp_path / "etrs.tif", np.ones((2, 2)), 4258, (10, 50), 1)
    assert targets(same, same, "1", keep_shape=True).frame.axes[0].tolist() == [10.5, 11.5]


def test_neither_bounds_nor_the_satellite_are_the_location(netcdf, read):
    path = netcdf(
        {
            "lon": ("lon", [1.0, 2], EAST | {"bounds": "a"}),
            "lat": ("lat", [5.0, 6, 7], NORTH | {"bounds": "b"}),
            "a": ("lon side", np.zeros((2, 2)), EAST),
            "b": ("lat side", np.zeros((3, 2)), NORTH),
            "v": ("time lat lon", np.ones((2, 3, 2))),
        }
    )
    assert read(path).coordinates[:3].tolist() == [[1, 5], [2, 5], [1, 6]]
    own = {"lon": ("", -75.0, EAST), "lat": ("", 0.0, NORTH), "v": ("y x", np.ones((2, 2)))}
    path = netcdf(own | {"x": ("x", [1.0, 2]), "y": ("y", [3.0, 4])}, "radar.nc")
    assert read(path).coordinates.tolist() == [[1, 3], [2, 3], [1, 4], [2, 4]]
    pairs = {
        f"{a}_{b}": ("n", [k, k]) for k, a in enumerate(("sc", "pixel")) for b in ("lon", "lat")
    }
    assert read(netcdf(pairs | {"v": ("n", [1.0, 2])}, "b.nc")).coordinates.tolist() == [[1, 1]] * 2


@pytest.mark.parametrize(("west", "east", "warns"), [(-1, 5, 0), (170, 10, 0), (100, 120, 1)])
def test_locations_are_checked_against_stated_bounds(netcdf, read, caplog, west, east, warns):
    sides = zip(("lon_min", "lon_max", "lat_min", "lat_max"), (west, east, 0, 2), strict=True)
    variables = {"lon": ("n", [359.5, 2]), "lat": ("n", [1.0, 1]), "v": ("n", [1.0, 2])}
    read(netcdf(variables, attrs={f"geospatial_{side}": each for side, each in sides}))
    assert caplog.text.count("outside its stated bounds") == warns


@pytest.mark.parametrize(
    ("attrs", "cell", "place"),
    [
        ({"indexing_scheme": "nested", "refinement_level": 0}, 0, [45, 41.810]),
        ({"indexing_scheme": "ring", "refinement_level": 1}, 4, [22.5, 41.810]),
        ({"indexing_scheme": "nuniq"}, 16 + 1, [67.5, 41.810]),
        ({"indexing_scheme": "zuniq"}, 3 * 4**28, [67.5, 41.810]),
        ({"indexing_scheme": "nuniq", "inverse_flattening": 298.257223563}, 4, [45, 41.938]),
    ],
)
def test_healpix(netcdf, read, attrs, cell, place):
    pytest.importorskip("healpix")
    variables = {
        "cell": ("cell", [cell], {"standard_name": "healpix_index"}),
        "crs": ("", 0, attrs | {"grid_mapping_name": "healpix"}),
        "v": ("cell", [1.0], {"grid_mapping": "crs"}),
    }
    np.testing.assert_allclose(read(netcdf(variables)).coordinates, [place], atol=1e-3)
