"""Local variance and heavy-tailed noise, against brute force and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from streamnngp import InputError, NNGPRegressor, Store, simulation
from streamnngp.jobs import contents
from streamnngp.numerics.statistics import robust
from streamnngp.spatial.tiling import Tiling
from streamnngp.storage import repository
from tests import oracle
from tests.fields import predictions, saved, store_of, table

PHI, DELTA2, PRIOR = 5.0, 0.05, (2.0, 1.0)
GIVEN = {"phi": PHI, "delta2": DELTA2, "sigma2_prior": PRIOR}
COV = oracle.covariance("exponential", PHI)


def uneven(count, seed=0, outliers=0.0):
    """A field that is five times as rough on the right, and which rows were spoiled."""
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    field = simulation.RandomField("exponential", phi=PHI, resolution=0.005, dimensions=2, seed=1)
    size = 0.4 + 1.6 / (1 + np.exp(-12 * (points[:, 0] - 0.5)))
    values = size * (field(points) + DELTA2**0.5 * rng.normal(size=count))
    spoiled = rng.random(count) < outliers
    values += spoiled * rng.choice([-1, 1], count) * rng.uniform(8, 20, count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "v": values, "spoiled": spoiled})


def fitted_arrays(store):
    """The fit's locations, with their ranks and final weights."""
    with repository.reading(store.path) as session:
        fit, shelf = contents.fitted(session)
        tiling, tiles = Tiling.on(shelf), range(fit.tiles)
        trees = [tiling.tree(shelf, tile) for tile in tiles]
        data = [shelf.get(f"data/{tile}") for tile in tiles]
        return (
            np.concatenate([tree.points for tree in trees]),
            np.concatenate([tree.ranks for tree in trees]),
            np.concatenate([each["weight"] for each in data]),
            np.concatenate([each["columns"][:, -1] for each in data]) + fit.mean.offset,
        )


def left_out(points, residuals, noise):
    """Each row's error and variance when it is kriged from all the others."""
    inverse = np.linalg.inv(COV(points, points) + np.diag(noise))
    return inverse @ residuals / inverse.diagonal(), 1 / inverse.diagonal()


@pytest.mark.parametrize("tile_size", [None, 15])
def test_residuals_are_dense_leave_one_out(tmp_path, tile_size):
    rows = table(90)
    rows.loc[60:, ["x", "y"]] = rows.loc[np.arange(30) % 7, ["x", "y"]].to_numpy()
    store = store_of(rows[:50], tmp_path, covariates="c", noise_sd="error")
    store.ingest(saved(rows[50:], tmp_path / "more.parquet"))
    fit = store.fit(**GIVEN, neighbors=100, draws=0)
    found = store.residuals(tile_size=tile_size, out=tmp_path / "residuals.parquet")
    beta, typical = fit.beta[:, 0].values, np.sqrt(np.mean(rows.error**2)).round(2)
    errors, variances = left_out(
        rows[["x", "y"]].values,
        rows.v - beta[0] - beta[1] * rows.c,
        DELTA2 * (rows.error / typical) ** 2,
    )
    np.testing.assert_array_equal(found.value, rows.v)
    np.testing.assert_allclose(found.residual, errors, atol=1e-6)
    np.testing.assert_allclose(
        found.z, errors / np.sqrt(float(fit.sigma2[0]) * variances), atol=1e-6
    )
    written = pd.read_parquet(tmp_path / "residuals.parquet")
    assert list(written) == ["x", "y", "value", "residual", "z", "outlier", "log_score"]


@pytest.mark.parametrize("tile_size", [None, 25])
def test_a_local_variance_is_the_dense_model_with_its_factors(tmp_path, tile_size):
    store = store_of(uneven(150), tmp_path)
    fit = store.fit(**GIVEN, variance="local", neighbors=150, draws=2048, tile_size=tile_size)
    points, ranks, weight, y = fitted_arrays(store)

    # The factors, by brute force.
    (ones, _), noise = left_out(points, np.ones(150), np.full(150, DELTA2)), np.full(150, DELTA2)
    errors, spread = left_out(points, y, noise)
    squares = (errors - ones * (ones @ (errors / spread)) / (ones @ (ones / spread))) ** 2 / spread
    distances = cdist(points, points)
    nearest = np.argsort(distances, axis=1)[:, :21]
    near = np.take_along_axis(distances, nearest, 1)
    rough, taper = (
        squares[nearest].mean(1)[nearest].mean(1) / squares.mean(),
        1 - (near / near[:, -1:]) ** 2,
    )
    factor = np.average(rough[nearest], 1, taper) ** (1 / (1 + 2 / taper.sum(1) ** 2))
    np.testing.assert_allclose(1 / weight, factor, rtol=1e-6)

    # The posterior, by dense algebra.
    A, D = oracle.regression(
        COV, points, points, oracle.neighbor_sets(points, ranks, points, ranks, 150)
    )
    sizes = np.abs(A).sum(1)
    around = np.where(sizes > 0, np.abs(A) @ factor / np.maximum(sizes, 1e-300), 1)
    part = np.minimum((spread - DELTA2).mean() / D, 1) ** 0.3
    root = np.linalg.inv(np.eye(150) - A) * np.sqrt(D * (part * (factor + around) / 2 + 1 - part))
    design = np.ones((150, 1))
    exact = oracle.gaussian_process(
        lambda *_: root @ root.T, points, design, y, DELTA2 * factor, points, design, PRIOR
    )
    sigma2 = max(exact.scale, PRIOR[1] + squares.sum() / 2) / (exact.shape - 1)
    assert fit.sigma2[0] == pytest.approx(sigma2, rel=1e-6)
    found = predictions(store, pd.DataFrame(points, columns=["x", "y"]), method="neighbors")
    np.testing.assert_allclose(found["mean"], exact.mean, atol=1e-6)
    variances = exact.signal_cov.diagonal() * sigma2 / exact.sigma2
    np.testing.assert_allclose(found.signal_sd, np.sqrt(variances), rtol=0.02)
    np.testing.assert_allclose(
        found.sd**2 - found.signal_sd**2, sigma2 * DELTA2 * factor, rtol=1e-6
    )


@pytest.mark.parametrize("tile_size", [None, 25])
def test_heavy_tails_are_the_dense_model_with_their_weights(tmp_path, tile_size):
    rows = uneven(150, outliers=0.04)
    store = store_of(rows, tmp_path)
    store.fit(**GIVEN, noise="student", neighbors=150, draws=0, tile_size=tile_size)
    points, _, weight, y = fitted_arrays(store)

    noise, ones = np.full(150, DELTA2), np.ones((150, 1))
    for _ in range(4):
        (level, _), (errors, spread) = (left_out(points, each, noise) for each in (ones[:, 0], y))
        errors -= level * (level @ (errors / spread)) / (level @ (level / spread))
        spread += DELTA2 - noise
        squares = errors**2 / spread
        huber = optimize.brentq(
            lambda s, x=squares: np.minimum(x, 9 * s).mean() - robust.CLIPPED_MEAN * s, 1e-3, 1e3
        )
        noise = DELTA2 + spread * np.maximum(squares / huber - 9, 0) / 3
    np.testing.assert_allclose(DELTA2 / weight, noise, rtol=0.02)  # the histogram's bins
    assert (np.sort(weight)[: rows.spoiled.sum()] < 0.01).all()

    targets = table(20, seed=1)
    exact = oracle.gaussian_process(
        COV, points, ones, y, DELTA2 / weight, targets[["x", "y"]].values, ones[:20], PRIOR
    )
    for method in ("neighbors", "joint"):
        found = predictions(store, targets, method=method)["mean"]
        np.testing.assert_allclose(found, exact.mean, atol=1e-6 * y.std())


def test_the_clipped_mean_is_a_normals():
    assert stats.norm.expect(lambda z: min(z * z, robust.CORE)) == pytest.approx(
        robust.CLIPPED_MEAN
    )


def test_tiles_files_and_updates_do_not_matter(tmp_path):
    rows, targets = uneven(1200, outliers=0.02).round({"x": 2, "y": 2}), table(100, seed=3)
    model = GIVEN | {"variance": "local", "noise": "student", "draws": 16}
    whole = store_of(rows, tmp_path, "whole")
    whole.fit(**model)
    split = Store(store_of(rows[700:], tmp_path, "split").path, workers=2, tile_size=150)
    split.fit(**model)
    split.update(saved(rows[:700], tmp_path / "first.parquet"))
    for method in ("neighbors", "joint"):
        found, expected = (predictions(each, targets, method=method) for each in (split, whole))
        np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-5)
        xr.testing.assert_allclose(found, expected, rtol=3e-3, atol=1e-5)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    rows = uneven(6000, outliers=0.02)
    store = store_of(rows, tmp_path_factory.mktemp("tuned"))
    return rows, store, store.fit()


def test_tuning_chooses_both_and_the_intervals_hold_everywhere(tuned):
    _, store, fit = tuned
    assert (fit.variance, fit.noise) == ("local", "student")
    assert {"variance", "noise"} <= {each["option"] for each in store.info().choices}
    test = uneven(6000, seed=1)
    found = predictions(store, test)
    covered = (found.lower.values < test.v) & (test.v < found.upper.values)
    assert covered.groupby(test.x // 0.25).mean().between(0.92, 0.98).all()


def test_outliers_are_flagged_and_do_not_drag_the_map(tuned, tmp_path):
    rows, store, _ = tuned
    flagged = store.residuals().outlier.values == 1
    assert flagged[rows.spoiled].mean() > 0.95
    assert flagged[~rows.spoiled].mean() < 0.01
    clean, test = (
        store_of(uneven(6000), tmp_path),
        saved(uneven(2000, seed=1), tmp_path / "test.parquet"),
    )
    assert clean.tune(kernel="exponential").noise == "gaussian"
    clean.fit(draws=0)
    assert store.score(test).rmse < 1.03 * clean.score(test).rmse


def test_draws_and_averages_agree_with_the_local_sd(tuned):
    _, store, _ = tuned
    found = store.predict(grid=0.05, region=(0, 1, 0, 1), draws=200)
    ratio = found.draws.std("draw") / found.signal_sd
    for side in (found.x < 0.3, found.x > 0.7):
        assert float(ratio.where(side).mean()) == pytest.approx(1, abs=0.03)
    calm, rough = (store.average(grid=0.02, region=(x, x + 0.1, 0.4, 0.5)) for x in (0.1, 0.8))
    assert rough.average.sel(statistic="sd") > 2.5 * calm.average.sel(statistic="sd")


def test_a_fit_given_phi_and_delta2_has_neither_unless_it_names_them(tmp_path):
    store = store_of(uneven(1500, outliers=0.02), tmp_path)
    assert store.tune(kernel="exponential").noise == "student"
    fit = store.fit(**GIVEN, draws=0)
    assert (fit.variance, fit.noise, fit.far_field) == ("constant", "gaussian", "free")
    assert store.fit(model="response", draws=0).noise == "gaussian"


def test_stationary_data_gets_neither():
    points = np.random.default_rng(0).random((3000, 2))
    field = simulation.RandomField("exponential", phi=PHI, resolution=0.005, dimensions=2, seed=2)
    settings = NNGPRegressor("exponential", n_draws=0).fit(points, field(points)).settings_
    assert (settings["variance"], settings["noise"]) == ("constant", "gaussian")


@pytest.mark.parametrize(
    "rows", [table(3), table(40).assign(v=2.0), table(40).assign(x=0.0, y=0.0)]
)
def test_degenerate_data_gives_finite_answers(tmp_path, rows):
    store = store_of(rows, tmp_path)
    store.fit(**GIVEN, variance="local", noise="student", draws=16)
    for method in ("neighbors", "joint"):
        assert np.isfinite(predictions(store, table(5, seed=1), method=method).to_dataarray()).all()
    assert np.isfinite(store.residuals().z).all()


def test_other_models_refuse_them(tmp_path):
    with pytest.raises(InputError, match=r"--variance local does not apply .* such as latent"):
        store_of(table(30), tmp_path).fit(model="response", variance="local")


def test_a_rough_spot_at_the_edge_casts_no_beam_beyond_it(tmp_path):
    rows = table(600)
    rng = np.random.default_rng(1)
    spot = pd.DataFrame({"x": np.linspace(1.02, 1.5, 14), "y": 0.5, "v": rng.normal(12, 30, 14)})
    store = store_of(pd.concat([rows[["x", "y", "v"]], spot]), tmp_path)
    store.fit(**GIVEN, variance="local", draws=16)
    far = pd.DataFrame({"x": [30.0, -30.0], "y": 0.5})
    behind, opposite = predictions(store, far, method="neighbors").sd.values
    assert behind == pytest.approx(opposite, rel=0.02)


def test_gaps_in_a_region_of_eddies_get_wider_intervals_though_noise_hides_them(tmp_path):
    points, rng = np.indices((200, 60)).reshape(2, -1).T * 1.0, np.random.default_rng(0)
    eddies = simulation.RandomField("matern52", phi=0.25, resolution=1, seed=1)(points)
    values = np.where(points[:, 0] > 130, 4, 0.2) * eddies + rng.normal(0, 0.4, len(points))
    rows = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "v": values})
    hidden = (np.abs(rows.y - 30) < 10) & (np.abs(np.abs(rows.x - 100) - 70) < 10)
    store, found = store_of(rows[~hidden], tmp_path), []
    options = {"kernel": "matern52", "phi": 0.25, "delta2": 0.3, "variance": "local", "draws": 16}
    for tile_size in (None, 3000):
        store.fit(**options, tile_size=tile_size)
        middles = pd.DataFrame({"x": [30.0, 170.0], "y": 30.0})
        found.append(predictions(store, middles, method="neighbors").signal_sd.values)
    np.testing.assert_allclose(*found, rtol=1e-3)
    assert found[0][1] > 1.3 * found[0][0]
