"""What users see of the other models: options, refusals, warnings, reports and samples."""

import json

import numpy as np
import pytest

from streamnngp import InputError, Store, cli
from tests import fields

SHORT = {"chains": 2, "samples": 20, "neighbors": 5}
SUMMARY = ["mean", "sd", "lower", "upper"]


@pytest.fixture
def store(tmp_path):
    return fields.store_of(fields.table(60), tmp_path, covariates="c")


def command(store, capsys, text):
    name, *options = text.split()
    running = ["--scheduler", "synchronous"] * (name != "info")
    assert cli.run([name, str(store.path), *options, *running]) == 0
    return capsys.readouterr()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 2}, "--chains does not apply to the latent model"),
        ({"model": "gp", "tau2_prior": "2,1"}, "--tau2-prior does not apply to the gp model"),
        ({"model": "linear", "phi_prior": "1,2"}, "--phi-prior does not apply"),
        ({"model": "gp-mcmc", "phi_prior": "5,2"}, "LOW below HIGH"),
        ({"model": "gp-mcmc", "tau2_prior": "2,0"}, "above 0"),
        ({"model": "latent-mcmc", "draws": 41, **SHORT}, "cannot give 41 draws"),
    ],
)
def test_bad_options_are_refused_and_change_nothing(store, options, message):
    before = fields.snapshot(store.path)
    with pytest.raises(InputError, match=message):
        store.fit(**options)
    assert fields.snapshot(store.path) == before


@pytest.mark.parametrize(
    ("model", "memory", "other"),
    [
        ("gp", "4GB", "latent"),
        ("gp-mcmc", "4GB", "collapsed-mcmc"),
        ("collapsed-mcmc", "800MB", "latent-mcmc"),
        ("gp-mcmc", "620MB", "response-mcmc"),
    ],
)
def test_a_model_beyond_the_budget_names_one_within_it(tmp_path, model, memory, other):
    store = fields.store_of(fields.table(20_000), tmp_path)
    with pytest.raises(InputError, match=f"needs --memory .*; use --model {other},"):
        store.fit(model=model, memory=memory)


def test_one_location_cannot_be_sampled(tmp_path):
    store = fields.store_of(fields.table(20).assign(x=1.0, y=2.0), tmp_path)
    with pytest.raises(InputError, match="one location"):
        store.fit(model="latent-mcmc")


def test_short_chains_are_reported_with_a_warning(store, capsys):
    output = command(store, capsys, "fit --model latent-mcmc --chains 1 --samples 21 --json")
    fit = json.loads(output.out)
    assert all(list(fit[name]) == SUMMARY for name in ("phi", "delta2", "sigma2", "tau2"))
    assert set(fit["rhat"]) == set(fit["ess"]) > {"beta[c]", "phi", "tau2"}
    assert "Warning: The chains may not have converged" in output.err
    assert "R-hat" in command(store, capsys, "info").out
    assert store.info().tuning is None


def test_good_chains_raise_no_warning_but_a_confining_prior_does(store):
    assert store.fit(model="response-mcmc", neighbors=5, phi_prior=(1, 20)).warnings == []
    (warning,) = store.fit(model="response-mcmc", neighbors=5, phi_prior=(10, 1e4)).warnings[-1:]
    assert "bound of 10" in warning


def test_the_linear_model_is_never_tuned(store, capsys):
    output = command(store, capsys, "fit --model linear --phi 3")
    assert "no spatial field" in output.out and "sigma2" not in output.out
    assert "does not depend on --phi" in output.err
    assert store.info().tuning is None
    with pytest.raises(InputError, match="nothing to tune"):
        store.tune(model="linear")


def test_a_tuning_for_a_sampled_model_serves_it_and_a_conjugate_one(store):
    store.tune(method="cv", model="gp-mcmc", kernel="matern32", phi_grid=[4], **SHORT)
    sampled, conjugate = store.fit(), store.fit(model="gp")
    assert (sampled.model, sampled.kernel, sampled.chains) == ("gp-mcmc", "matern32", 2)
    assert (conjugate.phi, conjugate.attrs["chains"]) == (4, None)


def test_more_draws_than_samples_of_w_are_refused(store):
    store.fit(model="collapsed-mcmc", **SHORT)
    with pytest.raises(InputError, match="holds 40 draws"):
        fields.predictions(store, fields.table(3), draws=41)


def test_chains_on_a_cluster_give_the_same_samples(store):
    alone = store.fit(model="latent-mcmc", **SHORT)
    together = Store(store.path, workers=2).fit(model="latent-mcmc", **SHORT)
    np.testing.assert_allclose(together.phi, alone.phi, rtol=1e-9)
    assert store.fit(model="latent-mcmc", seed=1, **SHORT).phi[0] != alone.phi[0]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_samples_open_in_arviz(store):
    arviz = pytest.importorskip("arviz")
    fit = store.fit(model="response-mcmc", **SHORT)
    tree = store.samples()
    opened = arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
    summary = arviz.summary(opened, round_to="none")
    assert summary["mean"]["beta[c]"] == pytest.approx(float(fit.beta[1, 0]))
    assert summary["ess_bulk"]["phi"] == pytest.approx(float(fit.ess.sel(parameter="phi")))


@pytest.mark.parametrize(
    "options",
    [
        {"model": "linear"},
        {"model": "latent", "phi": 3, "delta2": 0.1},
        {"model": "gp-mcmc", **SHORT},
        {"model": "latent-mcmc", **SHORT},
    ],
)
def test_paired_samples_are_those_behind_the_draws(store, options):
    store.fit(draws=40, **options)
    targets = fields.table(2).assign(x=0.5, y=0.5, c=[0.0, 1.0])
    draws = fields.predictions(store, targets, draws=35, method="neighbors")["draws"]
    slopes = store.samples()["paired"].beta.sel(coefficient="c")
    np.testing.assert_allclose(
        np.diff(draws.transpose("draw", ...)).ravel(), slopes[:35], atol=1e-5
    )
