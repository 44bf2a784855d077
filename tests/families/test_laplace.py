"""The approximate posterior and likelihood against dense algebra, and against the truth."""

from dataclasses import replace

import numpy as np
import pytest

from streamnngp.inference.problem import Nodes, prepare
from streamnngp.inference.registry import specify
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver import graph, system
from streamnngp.storage.shelves import MemoryShelf
from streamnngp.tuning.families import Evidence
from streamnngp.tuning.sample import take_sample
from tests.families.reference import DISPERSIONS, POWERS, laplace, prior_covariance, simulated


def batch_of(rows, family):
    x, y, c, v, offset, trials = rows[["x", "y", "c", "v", "offset", "trials"]].to_numpy().T.copy()
    trials = trials if family == "binomial" else None
    return Batch(np.c_[x, y], c[:, None], v, offset=offset, trials=trials)


def settings(family, sigma2=2.0, **options):
    given = {"family": family, "dispersion": DISPERSIONS[family], "phi": 6, "delta2": 1 / sigma2}
    return Model.of(
        given | {"power": POWERS.get(family)} | {"beta_prior": (0, 9 / sigma2)} | options
    )


def fitted(batch, settings, tile_size=10**6):
    parts = np.array_split(np.arange(len(batch)), 3)
    data = replace(Observations.of(batch), chunks=[lambda x=x: batch.take(x) for x in parts])
    work = Workspace.in_memory(tile_size)
    return prepare(work, specify(data, settings), data.chunks).condition()


@pytest.mark.parametrize("tile_size", [12, 1000])
@pytest.mark.parametrize("family", DISPERSIONS)
def test_the_mode_and_its_variances_are_those_of_dense_newton_iterations(family, tile_size):
    rows = simulated(family, 80, sigma2=2, level=-1, trials=3)
    rows.loc[:19, ["x", "y"]] = rows.loc[20:39, ["x", "y"]].to_numpy()  # repeats
    rows.loc[65:, "v"] = np.nan
    truth, batch = laplace(family, rows, prior_covariance(rows, 2, 6, 9)), batch_of(rows, family)
    given, sd = settings(family, neighbors=80, draws=0), np.sqrt(truth.covariance.diagonal())
    mode = fitted(batch.take(np.arange(65)), given.changed(laplace="mode"), tile_size)
    assert (mode.fit.tiles > 3) == (tile_size == 12)
    np.testing.assert_allclose(
        mode.of_response(batch)["mean"] + batch.offset, truth.mode, atol=2e-4
    )

    mean = fitted(batch.take(np.arange(65)), given.changed(draws=16), tile_size)
    found = mean.of_response(batch)["mean"] + batch.offset - truth.mode
    assert np.abs(truth.skewness).max() > 0.1
    np.testing.assert_allclose(found, truth.skewness, atol=0.02)
    joint = prepare(
        Workspace.in_memory(tile_size), mean.fit.changed(draws=32), mean, Nodes([lambda: batch], 80)
    ).condition()
    np.testing.assert_allclose(joint.of_response(batch)["signal_sd"], sd, rtol=0.03)
    np.testing.assert_allclose(
        joint.of_response(batch)["mean"], mean.of_response(batch)["mean"], atol=1e-4
    )


@pytest.mark.parametrize("tile_size", [15, 1000])
def test_further_steps_reach_the_dense_mode_to_six_decimals(tile_size, monkeypatch):
    monkeypatch.setattr("streamnngp.inference.latent._SETTLED", 1e-6)
    rows = simulated("poisson", 150, level=1).round({"x": 1, "y": 1})  # with repeats
    truth, batch = (
        laplace("poisson", rows, prior_covariance(rows, 2, 6, 9)),
        batch_of(rows, "poisson"),
    )
    found = fitted(batch, settings("poisson", neighbors=200, draws=0, laplace="mode"), tile_size)
    assert (found.fit.tiles > 4) == (tile_size == 15)
    np.testing.assert_allclose(
        found.of_response(batch)["mean"] + batch.offset, truth.mode, atol=1e-6
    )


def test_the_graph_and_the_factor_are_made_once_and_tiles_do_not_matter(monkeypatch):
    batch, calls = batch_of(simulated("poisson", 600, sigma2=4), "poisson"), []
    whole = fitted(batch, settings("poisson", neighbors=8, draws=0))
    for module, name in (
        (graph, "build_tiles"),
        (graph, "build_neighbors"),
        (system, "build_fronts"),
    ):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=real: calls.append(f.__name__) or f(*a))
    tiled = fitted(batch, settings("poisson", neighbors=8, draws=0), 80)
    assert calls == ["build_tiles", "build_neighbors", "build_fronts"]
    np.testing.assert_allclose(
        tiled.predict(batch)["median"], whole.predict(batch)["median"], rtol=1e-3
    )


@pytest.mark.parametrize("family", DISPERSIONS)
def test_the_likelihood_is_the_dense_one_as_the_parameters_move(family):
    rows = simulated(family, 120, trials=4)
    data = Observations.of(batch_of(rows, family))
    evidence = Evidence(take_sample(Runner(), data, 1000, 0, MemoryShelf()))
    for sigma2, phi in ((1, 6), (3, 6), (0.5, 15)):
        if DISPERSIONS[family]:
            evidence(settings(family, sigma2, phi=phi, dispersion=2))
        truth = laplace(family, rows, prior_covariance(rows, sigma2, phi, 9)).log_evidence
        assert evidence(settings(family, sigma2, phi=phi)) == pytest.approx(truth, abs=0.2)


@pytest.mark.parametrize("family", DISPERSIONS)
def test_intervals_hold_the_true_signal(family):
    inside = []
    for seed in range(4):
        rows = simulated(family, 900, seed, sigma2=2, phi=15, level=-1)
        batch = batch_of(rows, family)
        found = fitted(batch.take(np.arange(600)), settings(family, phi=15, draws=64)).predict(
            batch
        )
        inside.append(rows.signal.between(found["signal_lower"], found["signal_upper"]))
    assert 0.92 < np.mean(inside) < 0.97


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gamma", "tweedie"])
def test_the_mode_is_found_among_wild_values(family):
    rows = simulated(family, 200, sigma2=9, level=3)
    rows.loc[:1, "v"] = 1e9, 1e-30 * (family == "gamma")
    batch = batch_of(rows, family)
    predictor = fitted(batch, settings(family, laplace="mode", draws=0, beta_prior=(0, 1e8)))
    eta = predictor.of_response(batch)["mean"] + batch.offset
    slope, curvature = predictor.fit.likelihood.distribution(batch).slopes(batch.value, eta)
    # Under a flat prior the slopes sum to 0, though here only as well as the steepest is known.
    assert abs(slope.sum()) < 1e-4 * curvature.sum()
