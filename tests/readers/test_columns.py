"""Columns that hold units, both coordinates, or the labels of categories."""

import numpy as np
import pandas as pd
import pytest

from streamnngp import InputError, Store

LONG = (
    "x,y,what,v,Units,sd\n0,0,dust,9,ug/m3,1\n0,0,ozone,30,ppb,2\n"
    "0,0,ozone,0.04,Parts per million,0.003\n0,0,ozone,NA,none,1\n"
)


def test_a_column_of_units(text_file, read, refusal):
    found = read(path := text_file(LONG), where="what == 'ozone'", noise_sd="sd")
    assert found.schema.value.attrs == {"units": "ppb"}
    np.testing.assert_allclose([found.value, found.noise_sd], [[30, 40], [2, 3]])
    assert "'ppb', which cannot be converted to 'ug/m3'" in refusal(path)


def test_each_quantity_may_have_a_column_of_units(text_file, read, targets):
    path = text_file("x,y,v,v_unit,z,z unit\n0,0,10,degC,1,km\n0,0,68,degF,500,m\n")
    found = read(path, covariates=("z",))
    np.testing.assert_allclose(found.value, [10, 20])
    assert found.covariates.tolist() == [[1], [0.5]]
    later = text_file("x,y,z,z_units\n0,0,250,m\n", "later.csv")
    assert targets(later, path, covariates=("z",)).covariates.tolist() == [[0.25]]


@pytest.mark.parametrize(
    "written",
    [
        "x,y,v,unit\n0,0,1,Shale\n0,0,2,Chalk\n",
        "x,y,v,unit\n0,0,1,A\n0,0,2,C\n",
        "x,y,depth,unit,v\n0,0,5,m,1\n0,0,5,ft,2\n",
    ],
)
def test_units_of_other_things_are_left_alone(text_file, read, written):
    found = read(text_file(written))
    assert (found.value.tolist(), found.schema.value.attrs) == ([1, 2], {})


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("Location", "-2.25, 11.5"),
        ("Location", "(-2.25,11.5)"),
        ("Position", "2,25 S 11,5 E"),
        ("Position", "11°30'E, 2°15'S"),
        ("lon, lat", "11.5, -2.25"),
        ("point (lon lat)", "[11.5, -2.25]"),
        ("geometry", "POINT (11.5 -2.25)"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_both_coordinates_in_one_column(text_file, read, title, cell, named):
    path = text_file(f"{title}\tv\n{cell}\t3\n{cell}\t4\nNA\t5\n")
    found = read(path, coords=(title,) if named else None)
    assert (found.table, found.schema.geographic) == ([[11.5, -2.25, 3], [11.5, -2.25, 4]], True)


def test_a_bracketed_pair_needs_its_order(text_file, read, refusal):
    assert "GeoJSON" in refusal(text_file("coordinates;v\n[11.5, 2.5];3\n"))
    assert read(text_file("coordinates;v\n[111.5, 2.5];3\n")).table == [[111.5, 2.5, 3]]


def test_a_category_of_numbers_by_its_type(tmp_path, text_file, read, targets):
    frame = pd.DataFrame({"x": 0, "y": 0, "v": 1, "zone": pd.Categorical([10, 2, 3])})
    frame.to_parquet(path := tmp_path / "a.parquet")
    found = read(path, covariates=("zone",), where="zone > 0")
    assert found.schema.categories == {"zone": ("2", "3", "10")}
    assert found.covariates.tolist() == [[0, 1], [0, 0], [1, 0]]
    later = text_file("x,y,zone\n0,0,3.0\n0,0,\n")
    np.testing.assert_equal(
        targets(later, path, covariates=("zone",)).covariates, [[1, 0], [np.nan] * 2]
    )


def test_a_category_of_numbers_by_the_option(tmp_path, track):
    path = track([1.0, 2.0, 3.0], soil=(np.float32([7, 1, 4]),))
    store = Store(tmp_path / "a.zarr", scheduler="synchronous")
    assert store.ingest(path, value="v", categorical="soil").attrs["covariates"] == [
        "soil=4",
        "soil=7",
    ]
    store = Store(tmp_path / "b.zarr", scheduler="synchronous")
    store.ingest(path, value="v", covariates="soil")
    with pytest.raises(InputError, match="takes soil as a number"):
        store.ingest(path, categorical="soil")
