"""Values find their locations, whatever the dimensions and groups."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

GRID = {"lon": ("lon", [10.0, 20, 30]), "lat": ("lat", [5.0, -5])}
CELLS = np.arange(6.0).reshape(2, 3)
LON, LAT = np.meshgrid(GRID["lon"][1], GRID["lat"][1])
TABLE = np.column_stack([LON.ravel(), LAT.ravel(), CELLS.ravel()]).tolist()
EAST, NORTH = {"units": "degrees_east"}, {"units": "degree_N"}
DAYS = {"units": "days since 2020-01-01"}


@pytest.mark.parametrize(
    "variables",
    [
        GRID | {"v": ("lat lon", CELLS)},
        GRID | {"v": ("lon lat", CELLS.T)},
        GRID | {"v": ("time depth lat lon", CELLS[None, None])},
        GRID | {"deep/down/v": ("lat lon", CELLS)},
        {"a": ("j i", LON, EAST), "b": ("j i", LAT, NORTH), "v": ("j i", CELLS)},
        {"nav_lon": ("i j", LON.T), "nav_lat": ("i j", LAT.T), "v": ("j i", CELLS)},
        {"XLONG": ("t j i", LON[None]), "XLAT": ("t j i", LAT[None]), "v": ("j i", CELLS)},
        {"geo/Longitude": ("j k", LON), "geo/Latitude": ("j k", LAT), "data/v": ("j i", CELLS)},
        {
            "a/lon": ("j i", LON + 1),
            "a/lat": ("j i", LAT + 1),
            "b/lon": ("j i", LON),
            "b/lat": ("j i", LAT),
            "b/c/v": ("j i", CELLS),
        },
        {
            "lon": ("j i", LON + 1),
            "lat": ("j i", LAT + 1),
            "true_lon": ("j i", LON),
            "true_lat": ("j i", LAT),
            "v": ("j i", CELLS, {"coordinates": "true_lat true_lon"}),
        },
        {
            "sat_lon": ("j", [0.0, 0], EAST),
            "sat_lat": ("j", [0.0, 0], NORTH),
            "x": ("i", [0, 1, 2]),
            "y": ("j", [0, 1]),
            "geo/a": ("j k", LON, EAST),
            "geo/b": ("j k", LAT, NORTH),
            "v": ("j i", CELLS),
        },
    ],
)
def test_layouts(netcdf, read, variables):
    found = read(netcdf(variables), rows=2)
    assert sorted(found.table) == sorted(TABLE)
    assert found.schema.geographic
    assert found.schema.value.name == "v"


@pytest.mark.parametrize("rows", [1, 7, 24, 100, 10_000])
def test_pieces_are_bounded_and_cover_a_chunked_grid(netcdf, read, rows):
    lon, lat = np.arange(17.0), np.arange(11.0)
    variables = {
        "lon": ("lon", lon),
        "lat": ("lat", lat),
        "v": ("lat lon", lon + 17 * lat[:, None]),
    }
    found = read(netcdf(variables, chunks=(4, 5)), rows=rows)
    assert max(map(len, found.batches)) <= rows
    assert sorted(found.value) == list(range(11 * 17))
    assert (found.coordinates @ [1, 17] == found.value).all()


def test_a_name_in_two_groups_needs_its_path(netcdf, read, refusal):
    path = netcdf(GRID | {"ku/v": ("lat lon", CELLS), "c/v": ("lat lon", -CELLS)})
    assert "ku/v, c/v" in refusal(path)
    assert read(path, "ku/v").table == read(path, "/ku/v").table == TABLE


def test_candidates_are_listed(netcdf, refusal):
    path = netcdf(GRID | {"wind": ("lat lon", CELLS), "sst": ("lat lon", CELLS)})
    assert "from wind, sst, lon, lat" in refusal(path, None)
    assert "from sst, wind" in refusal(path, "ssst")


def test_coordinates_of_another_size_are_refused(netcdf, refusal):
    path = netcdf({"lon": ("j i", LON), "lat": ("j i", LAT), "v": ("m n", np.zeros((4, 6)))})
    assert "lon (j: 2, i: 3) does not line up with v (m: 4, n: 6)" in refusal(path)


def test_unrelated_dimensions_of_one_length_do_not_pair(netcdf, refusal):
    path = netcdf({"lon": ("site", [1, 2]), "lat": ("site", [1, 2]), "v": ("sample", [1, 2])})
    assert "does not line up" in refusal(path)


@pytest.fixture
def cube(netcdf):
    layers = CELLS + 100 * np.arange(2)[:, None, None, None] + 10 * np.arange(3)[:, None, None]
    depth, time = ("depth", np.float32([0.49, 10, 20])), ("time", [0, 45], DAYS)
    return netcdf(GRID | {"depth": depth, "time": time, "v": ("time depth lat lon", layers)})


@pytest.mark.parametrize(
    ("select", "added"),
    [
        (("depth=10", "time=#0"), 10),
        (("Depth=0.49", "time=2020-02"), 100),
        (("time=2020-02-15", "depth=#2"), 120),
    ],
)
def test_select(cube, read, select, added):
    assert read(cube, select=select).value.tolist() == (CELLS.ravel() + added).tolist()


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ((), "3 steps of depth"),
        (("depth=1",), "0.49, 10, 20"),
        (("depth=#3",), "#0 to #2"),
        (("depth=10", "time=2020"), "matches 2 steps"),
        (("level=1",), "time, depth, lat, lon"),
        (("depth",), "incomplete"),
    ],
)
def test_select_refusals(cube, refusal, select, message):
    assert message in refusal(cube, select=select)


def test_time_steps_are_pooled_with_a_warning(cube, read, caplog):
    assert len(read(cube, select=("depth=10",)).value) == 12
    assert "2 steps of time are pooled" in caplog.text


def test_station_series(netcdf, read):
    variables = {
        "lon": ("station", [1, 2]),
        "lat": ("station", [3, 4]),
        "name": ("station letter", np.array([list("ab"), list("cd")], "S1")),
        "time": ("time", [0, 1], DAYS),
        "v": ("station time", [[5, 6], [7, 8]]),
    }
    path = netcdf(variables, form="NETCDF3_CLASSIC")
    assert read(path, where="name == 'cd' and time > '2020-01-01'").table == [[2, 4, 8]]


def test_an_empty_granule_gives_nothing(track, read):
    assert read(track(np.zeros(0))).batches == []


def test_threads_read_side_by_side(track, read):
    paths = [track(np.arange(50.0) + shift, name=f"{shift}.nc") for shift in range(4)]
    with ThreadPoolExecutor(4) as pool:
        sums = list(pool.map(lambda path: read(path, rows=5).value.sum(), paths * 4))
    assert sums == [1225, 1275, 1325, 1375] * 4
