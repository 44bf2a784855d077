import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

from streamnngp import InputError, Store
from streamnngp.jobs.fitting import tune as tune_job
from streamnngp.model.observations import Observations
from streamnngp.numerics.geometry import embed
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner
from streamnngp.solver import graph, system
from streamnngp.storage.shelves import MemoryShelf
from streamnngp.tuning.folds import make_folds
from streamnngp.tuning.sample import take_sample
from tests import oracle
from tests.fields import saved, store_of, table


def field(count, kernel, phi, delta2, stretch=((1, 0), (0, 1)), seed=0):
    """An exact draw, with sigma2 = 1."""
    data = table(count, seed)[["x", "y"]]
    points = data.to_numpy() @ stretch
    cov = oracle.covariance(kernel, phi)(points, points) + delta2 * np.eye(count)
    return data.assign(
        v=np.linalg.cholesky(cov) @ np.random.default_rng(seed + 1).normal(size=count)
    )


def sample_of(data, size=10**6, geometry="plane"):
    batch = Batch(data.iloc[:, :2].to_numpy(), np.empty((len(data), 0)), data.v.to_numpy())
    return take_sample(Runner(), Observations.of(batch, geometry), size, 0, MemoryShelf())


def test_the_likelihoods_optimum_is_the_dense_one(tmp_path):
    data = field(300, "exponential", 8, 0.2)
    distances, y = cdist(data[["x", "y"]], data[["x", "y"]]), data.v.to_numpy()

    def restricted(logs):
        cov = np.exp(-np.exp(logs[0]) * distances) + np.exp(logs[1]) * np.eye(300)
        inverse = np.linalg.inv(cov)
        squares = y @ inverse @ y - (inverse @ y).sum() ** 2 / inverse.sum()
        return np.linalg.slogdet(cov)[1] + np.log(inverse.sum()) + 299 * np.log(squares)

    found = store_of(data, tmp_path).tune(method="likelihood")
    best = optimize.minimize(restricted, [2, -1.6], method="Nelder-Mead").fun
    assert restricted(np.log([found.phi, found.delta2])) < best + 0.2


@pytest.mark.parametrize("model", ["latent", "response"])
@pytest.mark.parametrize("score", ["rmspe", "crps"])
def test_the_score_surface_equals_dense_cross_validation(tmp_path, model, score):
    data = field(90, "exponential", 5, 0.1)
    grids = {"phi_grid": [2, 9], "delta2_grid": [0.05, 0.5], "sigma2_prior": (2, 1)}
    found = store_of(data, tmp_path).tune(model=model, score=score, folds=3, neighbors=90, **grids)
    sample = sample_of(data)
    fold, points, y = (
        make_folds(sample, "random", 3, 0, None).fold,
        sample.points,
        sample.batch.value,
    )
    assert list(np.bincount(fold)) == [30, 30, 30]
    for entry in found.surface:
        cov, losses = oracle.covariance("exponential", entry["phi"]), []
        for held in (fold == k for k in range(3)):
            ones, noise = np.ones((60, 1)), np.full(60, entry["delta2"])
            exact = oracle.gaussian_process(
                cov, points[~held], ones, y[~held], noise, points[held], ones[:30], (2, 1)
            )
            errors, sd = (
                y[held] - exact.mean,
                np.sqrt(exact.signal_cov.diagonal() + exact.sigma2 * noise[:30]),
            )
            draws = np.random.default_rng(0).normal(size=(20_000, 1)) * sd
            crps = np.abs(draws - errors).mean(axis=0) - sd / np.sqrt(np.pi)
            losses.append(errors**2 if score == "rmspe" else crps)
        expected = np.mean(losses) ** (0.5 if score == "rmspe" else 1)
        assert entry["score"] == pytest.approx(expected, rel=1e-4 if score == "rmspe" else 0.01)
    best = min(found.surface, key=lambda entry: entry["score"])
    assert (found.phi, found.delta2) == (best["phi"], best["delta2"])
    assert len(found.warnings) == 2  # on such a grid every point is on both edges


def test_a_search_builds_neighbours_once_a_fold_and_the_factor_once_a_phi(tmp_path, monkeypatch):
    calls = []
    for module, name in ((graph, "build_neighbors"), (system, "build_fronts")):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *args, f=real: calls.append(f.__name__) or f(*args)
        )
    store = store_of(field(400, "exponential", 12, 0.2), tmp_path)
    store.tune(phi_grid="5,10,20", delta2_grid="0.1,0.2,0.4,0.8", folds=2)
    assert (calls.count("build_neighbors"), calls.count("build_fronts")) == (2, 6)
    calls.clear()
    refined = store.tune(method="cv", folds=2)
    assert calls.count("build_neighbors") == 2
    assert 35 < len(refined.surface) <= 35 + 3 * 8
    assert store.info().attrs["tuning"]["surface"] == refined.surface


def test_algorithm_2_on_the_papers_data(shared_data, tmp_path):
    paper, store = shared_data / "paper", Store(tmp_path / "s.zarr", scheduler="synchronous")
    store.ingest(paper / "train.csv", value="y", coords="sx,sy", covariates="x")
    grids = {"phi_grid": 3 / np.arange(0.05, 0.5, 0.02), "delta2_grid": np.arange(0.01, 0.2, 0.02)}
    found = store.tune(method="cv", neighbors=10, ordering="x", **grids)
    assert len(found.surface) == 230
    assert (float(found.phi), float(found.delta2)) == pytest.approx((20, 0.07))
    store.fit()
    assert store.score(paper / "test.csv").rmse <= 0.94


def test_the_variogram_follows_the_truth(tmp_path):
    found = store_of(field(2500, "exponential", 30, 0.3), tmp_path).tune(method="variogram")
    curve = {name: np.array(each) for name, each in found.variogram.items()}
    many = curve["pairs"] > 1000
    np.testing.assert_allclose(
        curve["semivariance"][many], 1.3 - np.exp(-30 * curve["distance"][many]), rtol=0.2
    )
    assert (found.phi, found.delta2) == (pytest.approx(30, rel=0.3), pytest.approx(0.3, rel=0.3))


TURNED = np.array([[0.5, -3 * 0.866], [0.866, 3 * 0.5]])  # three times as far at 60 degrees


@pytest.mark.parametrize(
    ("kernel", "phi", "power", "stretch"),
    [("exponential", 10, 1, np.eye(2)), ("exponential", 6, 1, TURNED), ("matern32", 12, 3, TURNED)],
)
def test_auto_recovers_what_is_identifiable_and_is_calibrated(
    tmp_path, kernel, phi, power, stretch
):
    data = field(4000, kernel, phi, 0.02, stretch)
    store = store_of(data[:3000], tmp_path)
    found, fit = store.tune(), store.fit(draws=64)
    assert (found.kernel, found.trend) == (kernel, "constant")
    # sigma2 and phi trade off; the field's roughness, their product, does not.
    assert fit.sigma2[0] * found.phi**power == pytest.approx(phi**power, rel=0.3)
    assert fit.tau2[0] == pytest.approx(0.02, abs=0.012)
    expected = [pytest.approx(3, rel=0.2), pytest.approx(60, abs=5)] if stretch is TURNED else None
    assert found.anisotropy == expected
    assert any(reason.startswith("Kernel") for reason in found.reasons)
    assert store.score(saved(data[3000:], tmp_path / "test.parquet")).coverage == pytest.approx(
        0.95, abs=0.02
    )


def test_auto_finds_a_trend_and_anisotropy_on_the_sphere(tmp_path):
    data = field(1500, "exponential", 15, 0.05, TURNED)
    degrees = {"lon": 178 + 4 * data.x / np.cos(np.radians(50)), "lat": 48 + 4 * data.y}
    found = store_of(pd.DataFrame(degrees | {"v": data.v + 20 * data.y}), tmp_path).tune()
    assert found.trend == "linear"
    assert found.anisotropy == [pytest.approx(3, rel=0.25), pytest.approx(60, abs=6)]


def test_a_hundred_points_are_enough(tmp_path):
    data = field(600, "exponential", 5, 0.1)
    store = store_of(data[:100], tmp_path)
    store.fit()
    score = store.score(saved(data[100:], tmp_path / "test.parquet"))
    assert score.rmse < 0.8 * data.v.std()
    assert 0.88 < score.coverage < 0.99


def test_a_sample_is_bounded_dense_in_windows_and_ignores_the_order_of_rows():
    data = table(200_000)[["x", "y", "v"]]
    sample = sample_of(data, 10_000)
    assert 7000 < sample.size < 11_000
    assert np.array_equal(sample.points, sample_of(data[::-1], 10_000).points)
    window = sample.points[sample.windows == 0]
    inside = data.x.between(window[:, 0].min(), window[:, 0].max()) & data.y.between(
        window[:, 1].min(), window[:, 1].max()
    )
    assert len(window) == inside.sum()
    assert np.histogram2d(*sample.points.T, bins=4)[0].min() > 0


@pytest.mark.parametrize("side", [6, 15])
def test_blocks_are_sized_to_the_gaps(side):
    x, y = np.indices((300, 300)).reshape(2, -1)
    clear = (x % 30 < 30 - side) | (y % 30 < 30 - side)
    data = pd.DataFrame({"x": 1.0 * x, "y": 1.0 * y, "v": np.sin(x)})[clear]
    sample = sample_of(data)
    folds = make_folds(sample, "blocks", 5, 0, None)
    assert 0.9 * side < folds.block_size < 1.9 * side
    blocks = pd.DataFrame(embed("plane", sample.points) // folds.block_size).assign(fold=folds.fold)
    assert blocks.groupby([0, 1]).fold.nunique().max() == 1


def test_folds_by_granule(tmp_path):
    data = field(300, "exponential", 5, 0.1)
    store = store_of(data[:100], tmp_path)
    with pytest.raises(InputError, match="single part"):
        store.tune(method="cv", fold_by="granule")
    store.ingest(saved(data[100:], tmp_path / "b.parquet"))
    found = store.tune(fold_by="granule", phi_grid=[5], delta2_grid=[0.1], neighbors=200)
    errors = []
    for train, test in ((data[:100], data[100:]), (data[100:], data[:100])):
        ones, noise = np.ones((300, 1)), np.full(len(train), 0.1)
        arguments = (
            train.values[:, :2],
            ones[: len(train)],
            train.v,
            noise,
            test.values[:, :2],
            ones[: len(test)],
        )
        errors += list(
            test.v
            - oracle.gaussian_process(oracle.covariance("exponential", 5), *arguments, (2, 1)).mean
        )
    assert found.surface[0]["score"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.01)


def test_fit_takes_what_is_left_out_from_the_tuning(tmp_path, monkeypatch):
    store = store_of(field(200, "matern32", 10, 0.05), tmp_path)
    assert store.fit(phi=4, draws=0).phi == 4
    assert store.fit(draws=0).phi != 4
    assert store.fit(phi=4, delta2=0.1, draws=0).kernel == "exponential"
    tuned = store.tune(kernel="matern52", method="likelihood")
    with monkeypatch.context() as patched:
        patched.setattr(tune_job, "estimate", None)
        fit = store.fit(delta2=0.3, draws=0)
    assert (fit.kernel, fit.phi, fit.delta2) == ("matern52", tuned.phi, 0.3)
    assert store.fit(kernel="exponential", draws=0).phi != tuned.phi


def test_a_single_track_gets_no_anisotropy(shared_data, tmp_path):
    store = Store(tmp_path / "track.zarr", scheduler="synchronous")
    store.ingest(shared_data / "swaths" / "sentinel6_191.nc", value="data_01/ku/ssha")
    assert store.tune(noise="gaussian", variance="constant").attrs["anisotropy"] is None
