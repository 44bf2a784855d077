"""Stored numbers become physical ones."""

import numpy as np
import pytest
from numpy import float32, int8, int16

KELVIN = {"scale_factor": float32(0.01), "add_offset": float32(273.15)}
STORED = int16([-600, -500, 1000, 4001])
INSIDE = [268.15, 283.15]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (STORED, KELVIN, [267.15, 268.15, 283.15, 313.16]),
        (STORED, KELVIN | {"_FillValue": -600, "missing_value": int16(4001)}, INSIDE),
        (STORED, KELVIN | {"missing_value": int16([-600, 4001])}, INSIDE),
        (STORED, KELVIN | {"valid_min": int16(-500), "valid_max": int16(4000)}, INSIDE),
        (STORED, KELVIN | {"valid_range": np.int32([-500, 4000])}, INSIDE),
        (STORED, KELVIN | {"valid_range": float32([268.15, 313.15])}, INSIDE),
        (STORED, KELVIN | {"valid_range": float32([268, 313])}, INSIDE),
        (STORED, KELVIN | {"valid_range": float32([-500, 4000])}, INSIDE),
        (STORED, KELVIN | {"valid_range": "-500, 4000"}, INSIDE),
        (STORED, KELVIN | {"valid_min": float32(268.15)}, [*INSIDE, 313.16]),
        (
            int16([-30000, 30000]),
            {"scale_factor": 0.001, "add_offset": 280.0, "valid_range": [0.0, 400.0]},
            [250, 310],
        ),
        (int16([1, 2]), {"Slope": 0.5, "Intercept": -2.0}, [-1.5, -1]),
        (float32([1, 2]), {"slope": 0.5, "offset": "none"}, [1, 2]),
        (int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": -1}, [1, 200]),
        (int16([1, -7, -5]), {"_Unsigned": "true", "valid_range": int16([0, -6])}, [1, 65529]),
        (int8([1, -56, -1]), {"valid_range": int16([0, 254])}, [1, 200]),
        (int8([1, -127]), {}, [1, -127]),
        (float32([1, 9.96921e36]), {}, [1]),
        (float32([1, -999.9]), {"missing_value": np.float64(-999.9)}, [1]),
        (float32([1, -999]), {"missing_value": "-999."}, [1]),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_decoding(track, read, stored, attrs, expected, form):
    assert read(track(stored, attrs, form=form)).value.tolist() == expected


def test_each_dropped_row_is_counted_once(netcdf, read):
    path = netcdf(
        {
            "lon": ("n", [0, 0, 0, -999, 0, 0, 0, 0.0], {"_FillValue": -999}),
            "lat": ("n", [0, 0, 0, 0, 0, 0, 0, 0.0]),
            "v": ("n", [np.nan, -1, np.inf, 1, 2, 3, 4, 5], {"valid_min": 0.0}),
            "sd": ("n", [0, 0, 0, 0, 0, 0, 1, 1.0]),
            "z": ("n", [0, 0, 0, 0, 0, 0, np.inf, 1]),
        }
    )
    found = read(path, where="v != 2", noise_sd="sd", covariates=("z",), rows=3)
    assert found.value.tolist() == [5]
    assert found.dropped == {
        "no value": 1,
        "outside the valid range": 1,
        "infinite value": 1,
        "no location": 1,
        "excluded by --where": 1,
        "no positive noise sd": 1,
        "missing covariate": 1,
    }


def test_an_undeclared_code_is_dropped_and_named(track, read, caplog):
    path = track(float32([3, -999.9, 5, -999.9]))
    found = read(path, rows=1)
    assert (found.value.tolist(), found.dropped) == ([3, 5], {"a code for no data": 2})
    assert "v holds -999.9," in caplog.text
    assert len(read(path, missing=("none",)).value) == 4


def test_a_sentinels_number_within_the_data_is_data(track, read, caplog):
    assert len(read(track([-4000.0, -999, -20]), rows=1).value) == 3
    assert not caplog.text


def test_missing_spares_real_longitudes(track, read):
    assert read(track([7.0, 0.0]), missing=("0",)).table == [[0, 0, 7]]
