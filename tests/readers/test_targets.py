"""Places to predict at keep the file's order and shape."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal

from streamnngp.errors import InputError
from streamnngp.readers.observations import describe
from streamnngp.readers.options import Reading
from streamnngp.readers.targets import read_targets

GRID = {"longitude": ("i", [350.0, 355, 360]), "latitude": ("j", [5.0, -5])}
PLACES = [[350, 5], [355, 5], [360, 5], [350, -5], [355, -5], [360, -5]]


@pytest.fixture
def first(text_file):
    return text_file("lon,lat,v,z,soil,sd\n0,0,1,1,clay,1\n0,0,2,2,sand,1\n", "first.csv")


def test_every_row_keeps_its_place(first, text_file, targets, caplog):
    path = text_file("lat,lon,z,soil,sd\n,,,,\n2,1,3,sand,0.5\n,4,5,clay,0\n7,6,,silt,-1\n")
    found = targets(path, first, covariates=("z", "soil"), noise_sd="sd", where="v > 0", rows=3)
    assert_equal(found.coordinates, [[nan, nan], [1, 2], [nan, nan], [6, 7]])
    assert_equal(found.covariates, [[nan, nan], [3, 1], [5, 0], [nan, nan]])
    assert_equal(found.noise_sd, [nan, 0.5, nan, nan])
    assert (found.value, found.frame.shape) == (None, None)
    assert "'silt'" in caplog.text


def test_noise_is_optional(first, text_file, targets):
    found = targets(text_file("lon,lat\n1,2\n"), first, noise_sd="sd")
    assert (found.coordinates.tolist(), found.noise_sd) == ([[1, 2]], None)


@pytest.mark.parametrize(
    "covariate", [("j i", [[1, 2, 3], [4, 5, 6]]), ("t i j", [[[1, 4], [2, 5], [3, 6]]])]
)
@pytest.mark.parametrize("rows", [1, 4, 100])
def test_a_grid_comes_in_whole_rows(first, netcdf, targets, covariate, rows):
    path = netcdf(GRID | {"z": covariate})
    found = targets(path, first, covariates=("z",), keep_shape=True, rows=rows)
    assert found.frame.shape == (2, 3)
    assert [axis.tolist() for axis in found.frame.axes] == [[350, 355, 360], [5, -5]]
    assert found.coordinates.tolist() == PLACES
    assert found.covariates.ravel().tolist() == [1, 2, 3, 4, 5, 6]
    assert [len(batch) for batch in found.batches] == ([6] if rows == 100 else [3, 3])


def test_a_grids_other_dimensions_do_not_matter(first, netcdf, targets):
    cube = ("depth j i", np.ones((4, 2, 3)))
    path = netcdf(GRID | {"v": cube, "sd": cube})
    for keep_shape in (True, False):
        found = targets(path, first, noise_sd="sd", keep_shape=keep_shape)
        assert (found.coordinates.tolist(), found.noise_sd) == (PLACES, None)


def test_a_swath(first, netcdf, targets):
    lon = ("t j i", [[[1.0, 2], [3, -999]]], {"_FillValue": -999})
    path = netcdf({"geo/lon": lon, "geo/lat": ("t j i", [[[5, 6], [7, 8]]])})
    found = targets(path, first, keep_shape=True)
    assert (found.frame.shape, found.frame.axes) == ((2, 2), None)
    assert_equal(found.coordinates, [[1, 5], [2, 6], [3, 7], [nan, nan]])


def test_refusals_come_at_the_call(first, track, text_file, tmp_path):
    reading = Reading("v", covariates=("z",))
    schema = describe(first, reading)
    for path, keep_shape, message in [
        (tmp_path / "absent.csv", False, "no such file"),
        (text_file("lon,lat\n1,2\n"), False, "covariate 'z'"),
        (first, True, "use --at"),
        (track([1.0, 2.0], z=([1, 2],)), True, "use --at"),
    ]:
        with pytest.raises(InputError, match=message):
            read_targets(path, reading, schema, 10, keep_shape)
