"""Each sampler against quadrature, on data with repeats, stated errors and a covariate."""

import numpy as np
import pandas as pd
import pytest

from tests import fields
from tests.sampled import quadrature

OPTIONS = {
    "neighbors": 3,
    "ordering": "x",
    "sigma2_prior": (4, 1.5),
    "tau2_prior": (4, 0.3),
    "phi_prior": (1, 12),
}


@pytest.fixture(scope="module")
def frame():
    frame = fields.table(30, seed=1)
    again = frame[:6].assign(c=frame.c[:6] + 1, v=frame.v[:6] + np.linspace(0.1, 0.9, 6))
    return pd.concat([frame, again], ignore_index=True)


@pytest.mark.parametrize(
    ("model", "extra"),
    [
        ("response-mcmc", {}),
        ("latent-mcmc", {}),
        ("latent-mcmc", {"beta_prior": (2.0, 9.0)}),
        ("collapsed-mcmc", {}),
        ("gp-mcmc", {"beta_prior": (2.0, 9.0)}),
    ],
)
def test_a_sampler_agrees_with_quadrature(frame, tmp_path, model, extra):
    store = fields.store_of(frame, tmp_path, covariates="c", noise_sd="error")
    targets = pd.concat([fields.table(4, seed=2), frame[4:8]])[["x", "y", "c"]]
    expected = quadrature.posterior(model, frame, targets, OPTIONS | extra)
    fit = store.fit(model=model, chains=2, samples=1000, draws=1000, **OPTIONS | extra)

    found = {name: fit[name] for name in ("sigma2", "tau2", "phi")}
    found |= {f"beta[{name}]": fit.beta.sel(coefficient=name) for name in ("intercept", "c")}
    for name, summary in found.items():
        (mean, sd), ess = expected[name], float(fit.ess.sel(parameter=name))
        assert ess > 400
        assert abs(summary.sel(statistic="mean") - mean) < 4 * sd / ess**0.5, name
        assert summary.sel(statistic="sd") == pytest.approx(sd, rel=5 / ess**0.5), name

    (mean, sd), predicted = expected["signal"], fields.predictions(store, targets, draws=1000)
    draws = predicted["draws"]
    assert np.all(abs(predicted["mean"] - mean) < 0.1 * sd)
    assert np.all(abs(draws.mean("draw") - mean) < 0.15 * sd)
    np.testing.assert_allclose(predicted.signal_sd, sd, rtol=0.08)
    np.testing.assert_allclose(draws.std("draw"), sd, rtol=0.12)
    noise = predicted.sd**2 - predicted.signal_sd**2
    np.testing.assert_allclose(noise, expected["tau2"][0], rtol=0.06)


def test_the_response_sampler_does_not_depend_on_tiles(tmp_path):
    store = fields.store_of(fields.table(300), tmp_path, covariates="c")
    options = {"model": "response-mcmc", "chains": 1, "samples": 20, "neighbors": 5}
    whole, tiled = store.fit(**options), store.fit(**options, tile_size=100)
    assert tiled.tiles > whole.tiles == 1
    for name in ("phi", "tau2", "beta"):
        np.testing.assert_allclose(tiled[name], whole[name], rtol=1e-6)
