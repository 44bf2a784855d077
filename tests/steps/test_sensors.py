"""Several instruments in one store."""

from dataclasses import replace

import numpy as np
import pytest

from streamnngp import InputError, Store
from tests import oracle
from tests.archives import FIRST, Archive
from tests.fields import predictions, saved, store_of, table

GIVEN = {"kernel": "matern32", "phi": 3, "delta2": 0.02, "draws": 16}


def seen_by(count, seed, bias, noise):
    rows = table(count, seed)
    rows["truth"] = 10 + np.sin(5 * rows.x) * np.cos(3 * rows.y)
    return rows.assign(v=rows.truth + bias + np.random.default_rng(seed).normal(0, noise, count))


def two_sensors(folder, first, second, **reading):
    store = store_of(first, folder, sensor="a")
    store.ingest(saved(second, folder / "b.parquet"), sensor="b", **reading)
    return store


def test_the_merged_map_is_the_dense_one_given_the_bias_and_the_noise(tmp_path):
    a, b = seen_by(70, 1, 0, 0.1), seen_by(60, 2, 0.4, 0.3)
    store, wanted = two_sensors(tmp_path, a, b), table(20, 3)
    sensors = store.fit(**GIVEN, neighbors=130, sigma2_prior=(2, 1)).sensors
    ratio = (sensors["b"]["noise_sd"] / sensors["a"]["noise_sd"]) ** 2
    values, noise = (
        np.r_[a.v, b.v - sensors["b"]["bias"]["mean"]],
        0.02 * np.repeat([1, ratio], [70, 60]),
    )
    points, targets = np.r_[a[["x", "y"]], b[["x", "y"]]], wanted[["x", "y"]].values
    exact = oracle.gaussian_process(
        oracle.covariance("matern32", 3),
        points,
        np.ones((130, 1)),
        values,
        noise,
        targets,
        np.ones((20, 1)),
        (2, 1),
    )
    np.testing.assert_allclose(predictions(store, wanted)["mean"], exact.mean, atol=1e-5)


def test_a_few_buoys_are_compared_with_many_pixels_and_each_is_read_its_own_way(tmp_path):
    pixels, buoys = seen_by(15_000, 1, 0, 0.3), seen_by(300, 2, -0.4, 0.1)
    buoys = buoys.rename(columns={"v": "temp"}).assign(error=5.0, flag=np.arange(300) < 280)
    buoys.loc[280:, "temp"] = 99
    store = two_sensors(
        tmp_path, pixels, buoys[::2], value="temp", where="flag == 1", noise_sd="error"
    )
    later = saved(buoys[1::2], tmp_path / "later.parquet")
    found = store.update(later, sensor="b", **GIVEN)
    assert int(found.observations) == 15_280
    a, b = found.sensors.values()
    assert b["bias"]["lower"] < -0.4 < b["bias"]["upper"] < -0.35
    assert (a["noise_sd"], b["noise_sd"]) == pytest.approx((0.3, 0.1), rel=0.2)
    assert store.score(later, sensor="b").rmse < 0.13
    assert [each["sensor"] for each in store.info().files] == ["a", "b", "b"]
    assert store.observations().value.size == 15_280


@pytest.mark.parametrize("transform", ["none", "log"])
def test_sensors_on_one_grid_are_compared_day_by_day(tmp_path, transform):
    first = Archive(20, noise=0.1)
    store, second = first.store(tmp_path, range(5)), replace(first, bias=0.4, noise=0.3, sensor=1)
    files = second.files(tmp_path, range(5))
    options = GIVEN | {"phi": 0.3, "patterns": "auto", "transform": transform}
    sensors = store.update(files, sensor="b", **options).sensors
    unit = 1 / 15 if transform == "log" else 1
    assert list(sensors) == ["first", "b"]
    assert sensors["b"]["bias"]["mean"] == pytest.approx(0.4 * unit, rel=0.1)
    assert sensors["b"]["noise_sd"] == pytest.approx(0.3 * unit, rel=0.15)
    truth = first.day(3)
    assert abs(np.mean(predictions(store, truth)["mean"].values - truth.truth)) < 0.05


def test_files_must_name_their_sensor_once_there_are_several(tmp_path):
    store = two_sensors(tmp_path, seen_by(40, 1, 0, 0.1), seen_by(3, 2, 1, 0.1))
    file = saved(seen_by(30, 3, 0, 0.1), tmp_path / "more.parquet")
    with pytest.raises(InputError, match=r"several sensors \(a, b\).*--sensor"):
        store.ingest(file)
    with pytest.raises(InputError, match="made with --value v"):
        store.ingest(file, sensor="b", value="truth")
    assert store.fit(**GIVEN).sensors["b"]["bias"]["mean"] == pytest.approx(1, abs=0.3)
    with pytest.raises(InputError, match="--sensor cannot be 'c'"):
        store.score(file, sensor="c")
    assert list(store.update(remove="store.parquet").sensors) == ["b"]
    assert Store(store.path).verify().ok


@pytest.mark.parametrize("awkward", ["constant", "one place", "apart", "other days"])
def test_awkward_pairs_of_sensors_give_finite_answers(tmp_path, awkward):
    a, b, reading = seen_by(80, 1, 0, 0.1), seen_by(80, 2, 0.4, 0.1), {}
    if awkward == "constant":
        a, b = a.assign(v=10.0), b.assign(v=10.4)
    elif awkward == "one place":
        a, b = (each.assign(x=0.5, y=0.5, v=each.v - each.truth) for each in (a, b))
    elif awkward == "apart":
        b = b.assign(x=b.x + 50)
    else:
        a, b, reading = (
            a.assign(time=FIRST),
            b.assign(time=FIRST + np.timedelta64(1, "D")),
            {"time": "time"},
        )
    store = store_of(a, tmp_path, sensor="a", **reading)
    store.ingest(saved(b, tmp_path / "b.parquet"), sensor="b")
    bias = store.fit(**GIVEN, **{"time_scale": 0.01} if reading else {}).sensors["b"]["bias"]
    assert abs(bias["mean"] - 0.4) < max(3 * bias["sd"], 1e-6)
    assert (bias["sd"] > 0.1) == (awkward == "apart")
    assert np.isfinite(store.predict(grid=10).sd).all()


@pytest.mark.parametrize("apart", [{"time": FIRST + np.timedelta64(200, "D")}, {"x": 40}])
def test_a_change_between_sensors_that_never_meet_is_not_taken_for_a_bias(tmp_path, apart):
    a, b = seen_by(80, 1, 0, 0.1).assign(time=FIRST), seen_by(80, 2, 6, 0.1).assign(time=FIRST)
    b = b.assign(x=b.x + apart["x"]) if "x" in apart else b.assign(**apart)
    store = store_of(a, tmp_path, sensor="a", time="time")
    store.ingest(saved(b, tmp_path / "b.parquet"), sensor="b")
    bias = store.fit(**GIVEN, time_scale=0.01).sensors["b"]["bias"]
    assert abs(bias["mean"]) < 0.1 and bias["lower"] < 0 and bias["upper"] > 6


@pytest.mark.parametrize("at_once", [False, True])
def test_the_level_survives_the_first_sensor(tmp_path, at_once):
    store, b = store_of(seen_by(300, 1, 0, 0.1), tmp_path, sensor="a"), seen_by(300, 2, 2, 0.1)
    store.fit(**GIVEN)
    if not at_once:
        store.update(saved(b, tmp_path / "b.parquet"), sensor="b")
    store.update(saved(b, tmp_path / "b.parquet"), sensor="b", remove="store.parquet")
    for _ in range(2):
        assert abs(np.mean(predictions(store, b)["mean"].values - b.truth)) < 0.05
        assert store.fit(**GIVEN).sensors["b"]["bias"]["mean"] == pytest.approx(2, abs=0.05)
