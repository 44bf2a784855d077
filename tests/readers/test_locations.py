"""Which fields are the coordinates, and what their numbers mean."""

import numpy as np
import pytest
from pyproj import CRS


@pytest.mark.parametrize(
    ("titles", "options", "names", "geographic"),
    [
        ("lat,lng,c,d", {}, ["lng", "lat"], True),
        ("x,y,lon,lat", {}, ["lon", "lat"], True),
        ("x,y,lon,lat", {"geographic": False}, ["x", "y"], False),
        ("lon,lat,c,d", {"geographic": False}, ["lon", "lat"], False),
        ("lon,lat,lon_error,lat_error", {}, ["lon", "lat"], True),
        ("X,Y,c,d", {}, ["X", "Y"], False),
        ("x,y,sx,sy", {}, ["sx", "sy"], False),
        ("Northing (m),Easting (m),c,d", {}, ["Easting", "Northing"], False),
        ("lon,lat,c,d", {"coords": ("lat", "lon")}, ["lon", "lat"], True),
        ("a,b,c,d", {"coords": ("b", "a"), "geographic": True}, ["b", "a"], True),
        ("a,b,c,d", {"coords": ("c",)}, ["c"], False),
        ("a,b,c,d", {"coords": ("a", "b", "d")}, ["a", "b", "d"], False),
    ],
)
def test_choice(text_file, read, titles, options, names, geographic):
    found = read(text_file(f"{titles},v\n0,1,2,3,4\n"), **options)
    assert [variable.name for variable in found.schema.coordinates] == names
    assert found.schema.geographic == geographic
    columns = [title.split()[0] for title in titles.split(",")]
    assert found.coordinates.tolist() == [list(map(columns.index, names))]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("a,b,v\n1,2,3\n", "--coords"),
        ("lon_1,lat_1,lon_2,lat_2,v\n1,2,3,4,5\n", "lon_1,lat_1 or lon_2,lat_2"),
        ("lon_deg,lon_min,lat_deg,lat_min,v\n1,2,3,4,5\n", "--coords"),
        ("lon,lat,v\n35,-80,1\n36,-120,2\n", "swapped"),
        ("lon,lat,v\n6.88 N,3 E,1\n", "swapped"),
        ("lon,lat,v\n500000,4100000,1\n", "--geometry plane"),
        ("lon (W),lat,v\n-120,30,1\n", "direction is unclear"),
    ],
)
def test_refusals(text_file, refusal, written, message):
    assert message in refusal(text_file(written))


def test_longitudes_keep_their_convention(text_file, read):
    found = read(text_file("lon,lat,v\n-180,-90,1\n359,90,2\n379.5,0,3\n"))
    assert found.coordinates.tolist() == [[-180, -90], [359, 90], [379.5, 0]]


def test_impossible_places_are_dropped(text_file, read):
    found = read(text_file("lon,lat,v\n10,20,1\n-999,-999,2\n10,-99.9,3\n-9999,20,4\n"))
    assert found.table == [[10, 20, 1]]
    assert found.dropped == {"no location": 3}


@pytest.mark.parametrize("titles", ["lon (°W),lat (°S)", "Lon_W,Lat_S"])
def test_degrees_west_and_south(text_file, read, titles):
    assert read(text_file(f"{titles},v\n120,30,1\n121 W,31 S,2\n")).coordinates.tolist() == [
        [-120, -30],
        [-121, -31],
    ]


@pytest.mark.parametrize(
    "units",
    [
        "degrees,degrees",
        "degree,degree",
        "Degrees,DEGREES",
        "deg,degs",
        "°,°",
        "decimal degrees,decimal degrees",
        "degreesE,degreesN",
        "degree_east,deg N",
        "WGS84,WGS84",
    ],
)
def test_ordinary_degrees_are_left_alone(text_file, read, units):
    assert read(text_file(f"lon,lat,v\n{units},m\n10,20,3\n")).table == [[10, 20, 3]]


@pytest.mark.parametrize("titles", ["lat,N/S,lon,E/W", "Lat,LatDir,Long,Long Hemisphere"])
def test_hemispheres_in_columns_of_their_own(text_file, read, targets, titles):
    path = text_file(f"{titles},v\n10,S,20,W,1\n10,N,20,E,2\n-10,S,340,W,3\n")
    expected = [[-20, -10], [20, 10], [340, -10]]
    assert read(path).coordinates.tolist() == targets(path, path).coordinates.tolist() == expected


def test_radians(text_file, read):
    found = read(text_file(f"lonCell (rad),latCell (rad),v\n{np.pi},{np.pi / 4},1\n"))
    assert found.table == [[180, 45, 1]]


def test_later_files_may_spell_them_differently(text_file, read, refusal):
    first = text_file("lon,lat,v\n1,2,3\n", "first.csv")
    later = text_file("Latitude,Longitude,v\n5,4,6\n")
    assert read(later, first=first).table == [[4, 5, 6]]
    assert read(later, first=first, coords=("lon", "lat")).table == [[4, 5, 6]]
    assert "lon, lat are not among" in refusal(text_file("x,y,v\n1,2,3\n"), first=first)


def test_a_covariate_does_not_stand_in_for_a_coordinate(text_file, refusal):
    first = text_file("sx,sy,x,y,v\n1,2,3,4,5\n", "first.csv")
    assert "sx, sy" in refusal(text_file("x,y,v\n3,4,5\n"), first=first, covariates=("x",))


@pytest.fixture
def mapped(netcdf):
    def mapped(code, x, y, units):
        attrs = {"units": units} if units else {}
        variables = {
            "x": ("x", [x], attrs),
            "y": ("y", [y], attrs),
            "crs": ("", 0, {"crs_wkt": CRS(code).to_wkt()}),
            "v": ("y x", [[1.0]], {"grid_mapping": "crs"}),
        }
        return netcdf(variables, f"{code}{units}.nc")

    return mapped


def test_later_files_are_brought_to_the_stores_projection(mapped, text_file, read):
    first = mapped(32633, 500.0, 0.0, "km")
    for later in (
        mapped(32633, 500_000.0, 0.0, "m"),
        mapped(32733, 500_000.0, 10_000_000.0, "m"),
        text_file("lon,lat,v\n15,0,1\n"),
    ):
        np.testing.assert_allclose(read(later, first=first).table, [[500, 0, 1]], atol=1e-9)
    np.testing.assert_allclose(read(first, geographic=True).table, [[15, 0, 1]], atol=1e-9)


def test_x_and_y_are_degrees_where_the_file_says_so(mapped, read):
    found = read(mapped(4326, 15.0, 60.0, None))
    assert found.schema.geographic
    assert found.table == [[15, 60, 1]]


@pytest.mark.parametrize("attrs", [{}, {"coordinates": "seen_lon seen_lat"}])
def test_a_grids_own_axes_locate_it(netcdf, read, attrs):
    variables = {"v": ("lat lon", np.ones((2, 2)), attrs)}
    for name, direction in (("lon", "east"), ("lat", "north")):
        variables[name] = (name, [1.0, 2.0], {"units": f"degrees_{direction}"})
        variables[f"seen_{name}"] = ("lat lon", np.full((2, 2), 9.0), variables[name][2])
    assert read(netcdf(variables)).coordinates.tolist() == [[1, 1], [2, 1], [1, 2], [2, 2]]
