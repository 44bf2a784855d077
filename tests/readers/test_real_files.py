"""Other producers' files give the figures that were worked out for them independently."""

import numpy as np
import pytest

from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading
from streamnngp.readers.targets import read_targets

SST = "sea_surface_temperature"
FILES = [
    ("swaths/modis_terra_l2p.nc", SST, 314_120, "268.15 277.8993 283.465"),
    ("swaths/amsr2_l2p.nc", SST, 105_536, "271.15 279.1965 323.15"),
    ("swaths/modis_aqua_oc_l2_a.nc", "chlor_a", 24_715, "0.0347 0.4866 12.1259"),
    ("swaths/modis_aqua_oc_l2_b.nc", "chlor_a", 21_768, "0.0565 0.2928 46.8305"),
    ("swaths/ascat_orbit_45145.nc", "wind_speed", 38_780, "0.2 7.5299 20.25"),
    ("swaths/ascat_orbit_45146.nc", "wind_speed", 41_941, "0.2 8.1245 19.33"),
    ("swaths/ascat_empty.nc4", "wind_speed", 0, ""),
    ("swaths/sentinel6_191.nc", "data_01/ku/ssha", 514, "-0.1123 0.0148 1.0208"),
    ("swaths/sentinel6_192.nc", "data_01/ku/ssha", 0, ""),
    ("swaths/tropomi_ch4.nc4", "methane_mixing_ratio", 52_210, "1370.4476 1845.3971 1985.2083"),
    ("grids/modis_aqua_l3m_sst.nc", "sst", 341_105, "-0.335 24.9927 38.805"),
    ("grids/mur25_global.nc", "analysed_sst", 692_675, "271.35 286.9772 305.245"),
    ("grids/coral_reef_watch_monthly.nc", SST, 368_258, "2.34 23.1583 29.87"),
    ("tables/kelp_forest_stations.csv", "Aplysia_californica_Mean_Density", 457, "0 0.026 0.95"),
    ("tables/buoy.csv", "wtmp", 10_190, "11.1 13.575 18.4"),
    ("tables/baja-bathymetry.csv.xz", "bathymetry_m", 82_970, "-7708 -2361.6 -9"),
    ("tables/earthquakes.parq", "depth", 21_165, "-3.48 24.36 721.8"),
]


def column(path, name="value", **options):
    reading = Reading(**options)
    batches = read_observations(path, reading, describe(path, reading), 100_000)
    return np.concatenate([getattr(batch, name) for batch in batches] or [[]])


@pytest.mark.parametrize(("name", "value", "count", "figures"), FILES)
def test_listed_figures(shared_data, caplog, name, value, count, figures):
    values = column(shared_data / name, value=value)
    assert len(values) == count
    assert describe(shared_data / name, Reading(value)).geographic
    assert "--missing" not in caplog.text
    for summarise, listed in zip((np.min, np.mean, np.max), figures.split(), strict=False):
        # The figures are rounded, and were unpacked in float32.
        rounding = 0.5 * 10.0 ** -len(listed.partition(".")[2])
        unpacking = abs(float(listed)) * float(np.finfo(np.float32).eps)
        assert summarise(values) == pytest.approx(float(listed), abs=rounding + unpacking)


def test_quality_filter(shared_data):
    path = shared_data / "swaths/amsr2_l2p.nc"
    assert len(column(path, value=SST, where="quality_level >= 4")) == 32_609


@pytest.mark.parametrize(
    ("name", "value", "time", "day"),
    [
        ("swaths/amsr2_l2p.nc", SST, "sst_dtime", "2019-08-21"),
        ("swaths/tropomi_ch4.nc4", "methane_mixing_ratio", "delta_time", "2019-03-19"),
        ("swaths/modis_aqua_oc_l2_a.nc", "chlor_a", "time_coverage_start", "2007-05-23"),
    ],
)
def test_times_fall_on_the_granules_day(shared_data, name, value, time, day):
    seconds = column(shared_data / name, "time", value=value, time=time)
    assert set(seconds.astype("datetime64[s]").astype("datetime64[D]")) == {np.datetime64(day)}


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("grids/modis_aqua_l3m_sst.nc", (744, 840)),
        ("grids/coral_reef_watch_monthly.nc", (202, 201)),
        ("swaths/modis_aqua_oc_l2_a.nc", (494, 713)),
        ("swaths/tropomi_ch4.nc4", (3245, 215)),
    ],
)
def test_another_products_grid(shared_data, name, shape):
    reading = Reading("wind_speed")
    schema = describe(shared_data / "swaths/ascat_orbit_45145.nc", reading)
    targets = read_targets(shared_data / name, reading, schema, 200_000, keep_shape=True)
    assert targets.frame.shape == shape
    assert sum(map(len, targets.batches)) == shape[0] * shape[1]


def test_the_papers_x_and_y_are_not_its_coordinates(shared_data):
    schema = describe(shared_data / "paper/train.csv", Reading("y", covariates=("x",)))
    assert [variable.name for variable in schema.coordinates] == ["sx", "sy"]
    assert not schema.geographic
