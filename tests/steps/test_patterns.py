"""Maps that learn from other steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamnngp import InputError, fill
from streamnngp.jobs import contents
from streamnngp.jobs.fitting import steps
from streamnngp.jobs.job import Call, Job
from streamnngp.records import Batch
from streamnngp.runtime.plan import Budget
from streamnngp.runtime.runners import Runner
from streamnngp.runtime.workspace import Workspace
from streamnngp.series.patterns import Patterns
from streamnngp.series.solving import StepModel
from streamnngp.storage import repository
from tests import oracle
from tests.archives import FIRST, Archive
from tests.fields import predictions, store_of, table

GIVEN = {"kernel": "matern32", "phi": 0.2, "delta2": 0.03, "patterns": "auto", "draws": 32}
DAYS, DAY = range(10), (FIRST - pd.Timestamp(0)).days
RUNNING = (Runner(), Budget(2**31, 1), Call())


def errors(store, rows, **options):
    """Each row's error, and that over its sd."""
    found = predictions(store, rows, **options)
    return (error := rows.v.values - found["mean"].values), error / found.sd.values


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fitted(rows, folder, name="store", reading=None, **options):
    store = store_of(rows, folder, name, time="time", **reading or {})
    store.fit(**GIVEN | options)
    return store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return fitted(Archive().rows(DAYS), tmp_path_factory.mktemp("patterns"))


def test_a_step_is_the_dense_model_of_what_its_background_leaves(tmp_path):
    archive = Archive(11)
    store = fitted(archive.rows(range(6)), tmp_path, neighbors=130, draws=1024, sigma2_prior=(2, 1))
    seen, hidden = archive.rows([2]), archive.rows([2], clear=False)
    with repository.reading(store.path) as session:
        timeline, library = steps.as_fitted(Job.on(session, *RUNNING))
        problem = StepModel.of(contents.fitted(session)[0], timeline, library, DAY + 2)
        background = problem.background(Workspace.in_memory(1))
        places = [rows[["x", "y"]].values for rows in (seen, hidden)]
        known, wanted = (background.mean(Batch(each, each[:, :0])) for each in places)
    ones, covariance = np.ones((121, 1)), oracle.covariance("matern32", 0.2)
    data = (places[0], ones[: len(seen)], seen.v.values - known, np.full(len(seen), 0.03))
    exact = oracle.gaussian_process(covariance, *data, places[1], ones[: len(hidden)], (2, 1))
    found = predictions(store, hidden)
    np.testing.assert_allclose(found["mean"], wanted + exact.mean, atol=1e-3)
    assert (found.signal_sd.values > np.sqrt(exact.signal_cov.diagonal())).all()


@pytest.mark.parametrize("days", [6, 17])
def test_a_day_is_not_among_its_own_patterns(tmp_path, days):
    rows, found = Archive(16).rows(range(days)), []
    own = rows.time == rows.time.unique()[3]
    for name, values in (("plain", rows.v), ("spoiled", rows.v + 50 * own * np.sin(rows.x))):
        with repository.reading(fitted(rows.assign(v=values), tmp_path, name).path) as session:
            library, points = (
                steps.as_fitted(Job.on(session, *RUNNING))[1],
                rows[["x", "y"]].values[:99],
            )
            found.append([Patterns.for_step(library, DAY + k).at(points).detail for k in (3, 4)])
    if days == 6:  # With more, it has a small say in how the others' gaps are filled.
        np.testing.assert_array_equal(found[0][0], found[1][0])
    spoil = np.sin(points[:, 0]) / np.sum(np.sin(points[:, 0]) ** 2)
    (plain, _), (own, other) = np.linalg.norm(spoil @ np.array(found), axis=2)
    assert own < 2 * plain < other / 10


@pytest.mark.parametrize("jittered", [False, True])
def test_patterns_fill_clouds_honestly_on_grids_and_swaths(tmp_path, jittered):
    archive = Archive(jittered=jittered)
    store, hidden = fitted(archive.rows(DAYS), tmp_path), archive.rows([2, 5, 9], clear=False)
    error, z = errors(store, hidden)
    store.fit(kernel="matern32", phi=0.5, delta2=0.01, time_scale=100, draws=16)
    assert rms(error) < rms(errors(store, hidden)[0]) / 2
    assert 0.6 < rms(z) < 1.3


def test_the_noise_that_the_images_leave_in_a_map_is_in_its_signal_sd(tmp_path):
    archive = Archive(40, weather=0.3, noise=0.2)
    store = fitted(archive.rows(DAYS), tmp_path, phi=0.125, delta2=0.5, draws=128)
    found = predictions(store, seen := archive.rows([2, 5, 9]), draws=128)
    assert rms((seen.truth.values - found["mean"]) / found.signal_sd) == pytest.approx(1, abs=0.12)
    assert rms(found.draws - found["mean"]) == pytest.approx(rms(found.signal_sd), 0.03)


def test_tuning_finds_the_range_of_weather_that_the_patterns_could_mimic(tmp_path):
    store = store_of(Archive(40, cloud=0.5).rows(range(30)), tmp_path, time="time")
    tuned = store.tune(patterns="auto", kernel="matern32", variance="constant")
    assert float(tuned["phi"]) == pytest.approx(1 / 8, 0.25)


def test_coefficients_follow_a_pattern_that_is_strong_here_and_absent_there(tmp_path):
    archive, rng = Archive(40, weather=0.2), np.random.default_rng(0)
    rows = pd.concat(map(archive.day, range(12)), ignore_index=True)
    stripes = np.sin(2.1 * rows.x) * np.cos(1.3 * rows.y)
    strength = rng.normal(size=12)[(rows.time - FIRST).dt.days]
    last = rows.time == rows.time.max()
    rows["v"] += stripes * np.where(last, rows.x / 12, strength)
    error, _ = errors(fitted(rows[rows.clear], tmp_path), rows[last & ~rows.clear])
    assert rms(error) < 0.5 * rms((stripes * rows.x / 12)[last & ~rows.clear])


def test_results_do_not_depend_on_tiles(store, tmp_path):
    hidden, tiled = (
        Archive().rows([3], clear=False),
        fitted(Archive().rows(DAYS), tmp_path, tile_size=150),
    )
    whole, parts = (
        predictions(store, hidden, draws=2),
        predictions(tiled, hidden, draws=2, tile_size=150),
    )
    np.testing.assert_allclose(parts["mean"], whole["mean"], atol=1e-4)
    np.testing.assert_allclose(
        parts[["sd", "draws"]].to_dataarray(), whole[["sd", "draws"]].to_dataarray(), rtol=5e-3
    )


def test_draws_carry_the_patterns_uncertainty_and_differ_between_days(tmp_path):
    rows = Archive(14).rows(range(8))
    # One day has ten observations and the next none, and no day sees the eastern third.
    rows = rows[
        (rows.x < 2) & ((rows.time < rows.time.max()) | (rows.groupby("time").cumcount() < 10))
    ]
    store = fitted(rows, tmp_path, draws=400)
    cube = store.predict(grid=1, region=(-7, 6, -7, 6), when="2024-06-08/2024-06-09/1d", draws=400)
    np.testing.assert_allclose(cube.draws.std("draw") / cube.signal_sd, 1, atol=0.25)
    assert abs(xr.corr(*cube.draws.transpose("time", ...), "draw").mean()) < 0.15
    region = {"grid": 1, "region": (-7, 6, -7, 6), "when": "2024-06-08"}
    assert float(store.average(**region).average[1]) == pytest.approx(
        float(cube.draws[:, 0].mean(("x", "y")).std()), 0.05
    )


def test_a_place_without_history_gets_honest_intervals(tmp_path):
    archive = Archive(40)
    rows = archive.rows(DAYS)
    store = fitted(rows[(rows.x < 5) | (rows.time == rows.time.max())], tmp_path, variance="local")
    hidden = archive.rows([9], clear=False)
    (_, z), new = errors(store, hidden), hidden.x.values > 7
    assert 0.5 < rms(z[new]) < 1.5
    assert rms(z[~new]) < 1.3


@pytest.mark.parametrize("method", ["auto", "neighbors"])
def test_a_day_without_observations_gets_the_patterns_alone(store, method):
    unseen = pd.concat(map(Archive().day, range(10, 14)))
    error, z = errors(store, unseen, method=method)
    assert rms(error) < 0.85 * unseen.v.std()
    assert 0.5 < rms(z) < 1.5


def test_stations_keep_their_own_offsets_on_the_sphere_with_a_log_and_a_covariate(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat, offset = rng.uniform(170, 190, 60), rng.uniform(50, 60, 60), rng.normal(0, 0.5, 60)
    station, day = np.indices((60, 20)).reshape(2, -1)
    wind = rng.normal(size=1200)
    log = (
        offset[station]
        + np.sin(lon[station] / 8 + day) / 3
        + 0.1 * wind
        + rng.normal(0, 0.05, 1200)
    )
    rows = pd.DataFrame(
        {"lon": (lon[station] + 180) % 360 - 180, "lat": lat[station], "wind": wind}
    )
    rows = rows.assign(time=FIRST + pd.to_timedelta(day, "D"), v=np.exp(log))
    held = rng.random(1200) < 0.15
    store = fitted(
        rows[~held], tmp_path, reading={"covariates": "wind"}, phi=0.002, transform="log"
    )
    rows = rows[held & (day < 5)]
    assert rms(np.log(predictions(store, rows)["median"].values / rows.v)) < 0.15


def test_each_step_has_its_own_variance(tmp_path):
    calm, wild = Archive(weather=0.2, noise=0.05), Archive(weather=1.5, noise=0.4)
    store = fitted(
        pd.concat([calm.rows(range(9)), wild.rows([9])]), tmp_path, sigma2_prior=(2, 0.1)
    )
    for rows in (calm.rows([4], clear=False), wild.rows([9], clear=False)):
        assert 0.5 < rms(errors(store, rows)[1]) < 1.5


def test_residuals_flag_an_outlier_that_only_the_patterns_reveal(tmp_path):
    rows = Archive(20, pattern=4).rows(range(8)).reset_index(drop=True)
    rows.loc[500, "v"] += 1.5
    found = fitted(rows, tmp_path, noise="student").residuals()
    np.testing.assert_array_equal(found.value, rows.v)
    assert found.outlier[500]
    assert found.outlier.mean() < 0.03


@pytest.mark.slow
def test_tuning_chooses_patterns_for_fill_run_and_the_report(tmp_path):
    archive = Archive(20)
    rows = pd.concat(map(archive.day, range(8))).set_index(["time", "y", "x"]).to_xarray()
    filled = fill(
        rows.v.where(rows.clear), kernel="exponential", noise="gaussian", variance="constant"
    )
    assert rms((filled - rows.truth).values[~rows.clear.values]) < 0.4
    store = archive.store(tmp_path, [0])
    ran = store.run(archive.files(tmp_path, range(1, 8)), grid=1, out=tmp_path / "maps/{time}.nc")
    choice = next(each for each in ran.choices if each["option"] == "patterns")
    assert choice["value"] == "auto"
    assert "--patterns none" in choice["reason"]
    assert len(list(tmp_path.glob("maps/2024-06-0?.nc"))) == 8
    assert "other steps&#39; patterns" in (tmp_path / "store.report.html").read_text("utf-8")
    assert store.fit(phi=0.3, delta2=0.1, time_scale=5).patterns == "none"


def test_tuning_keeps_the_kernel_where_features_move(tmp_path):
    archive = Archive(24, pattern=0, memory=0.8, weather=2, noise=0.02, cloud=0.6)
    store = archive.store(tmp_path, range(6))
    tuned = store.tune(kernel="matern32", variance="constant", noise="gaussian")
    assert tuned.patterns == "none"
    assert "space-time kernel" in tuned.reasons[0]


def test_what_patterns_cannot_serve_is_refused(store, tmp_path, caplog):
    with pytest.raises(InputError, match="--patterns auto does not apply to the response model"):
        store.fit(model="response", patterns="auto")
    with pytest.raises(InputError, match="--patterns needs times"):
        store_of(table(50), tmp_path).fit(patterns="auto")
    alone = fitted(Archive(10).rows([0]), tmp_path, "alone", time_scale=3)
    assert "does not depend on --time-scale" in caplog.text
    assert np.isfinite(alone.predict(grid=2, when="2024-06-01/2024-06-02/1d").sd).all()
