"""What the user chose outlives new data, and nothing of another kernel or model is left over."""

import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, NNGPRegressor, fill
from tests.fields import saved, store_of, table

CHOICES = {"transform": "log", "kernel": "matern32", "neighbors": 7, "search": "exact", "seed": 3}
FIXED = {"phi": 3.0, "delta2": 0.1, "draws": 0}
QUICK = {"method": "variogram"}


@pytest.fixture
def store(tmp_path):
    return store_of(table(120), tmp_path)


@pytest.fixture
def more(tmp_path):
    return saved(table(40, seed=1), tmp_path / "more.parquet")


def fitted(store, names):
    fit = store.info().attrs["fit"]
    return {name: fit[name] for name in names}


SEQUELS = {
    "ingest, fit": lambda store, more: (store.ingest(more), store.fit(draws=0)),
    "ingest, fit twice": lambda store, more: (store.ingest(more), store.fit(draws=0), store.fit()),
    "update": lambda store, more: store.update(more, draws=0),
    "fit with a trend": lambda store, more: store.fit(trend="linear", draws=0),
    "fit with a trend and numbers": lambda store, more: store.fit(trend="linear", **FIXED),
    "fit, retune": lambda store, more: (store.fit(draws=0), store.update(more, retune=True)),
    "fit, update with draws": lambda store, more: (
        store.fit(draws=0),
        store.update(more, draws=16),
    ),
}


@pytest.mark.parametrize("sequel", SEQUELS)
def test_the_choices_given_to_tune_last(store, more, sequel):
    store.tune(**QUICK, **CHOICES)
    SEQUELS[sequel](store, more)
    assert fitted(store, CHOICES) == CHOICES
    assert store.info().attrs["tuning"]["method"] == "variogram"


def test_new_data_outdates_the_estimates(store, more):
    before = store.tune(**QUICK, **CHOICES).phi
    assert store.fit(draws=0).phi == before
    store.ingest(more)
    assert store.fit(draws=0).phi != before


@pytest.mark.parametrize("change", [{}, {"retune": True}, {"ordering": "random"}])
def test_the_choices_given_to_fit_last_through_updates(store, more, change):
    choices = CHOICES | {"kernel": "matern", "smoothness": 1.2, "sigma2_prior": (3, 1)}
    store.fit(**choices, **FIXED)
    assert (store.update(more, **change).phi == FIXED["phi"]) == ("retune" not in change)
    assert fitted(store, choices) == choices


def test_a_second_run_keeps_the_stores_choices(store, more, monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.report.after_run", lambda *_: None)
    store.run(more, **CHOICES, **FIXED)
    again = store.run(more, **QUICK)
    assert fitted(store, CHOICES) == CHOICES
    assert (again.phi != FIXED["phi"], again.draws > 0) == (True, True)


def test_a_choice_that_agrees_with_the_fit_is_still_remembered(store):
    store.fit(**FIXED)
    assert store.update(kernel="exponential", trend="constant").refit == "unchanged"
    assert len(store.update(retune=True).beta) == 1  # the data has a trend, which tuning would add
    assert len(store.info().attrs["tuning"]["candidates"]) == 1


def test_the_later_of_tune_and_fit_wins(store):
    store.fit(transform="log", neighbors=5, **FIXED)
    store.tune(transform="none", **QUICK)
    store.update(retune=True)
    assert fitted(store, ["transform", "neighbors"]) == {"transform": "none", "neighbors": 5}


def test_an_update_applies_an_option_that_only_tune_has_had(store, more):
    store.fit(**FIXED)
    store.tune(transform="log", neighbors=20, **QUICK)
    assert store.update(more).transform == "log"
    assert store.update().refit == store.update(transform="log").refit == "unchanged"


def test_a_fits_decay_does_not_carry_over_to_a_kernel_tuned_later(store):
    store.fit(**FIXED)
    tuned = store.tune(kernel="matern32", **QUICK)
    assert store.update(neighbors=7).phi == tuned.phi != FIXED["phi"]


@pytest.mark.parametrize("name", ["neighbors", "phi"])
def test_true_is_not_a_number(store, name):
    with pytest.raises(InputError, match=f"--{name} cannot be True"):
        store.fit(**FIXED | {name: True})


def test_fill_and_the_estimator_warn_of_options_without_effect(caplog):
    points = np.random.default_rng(0).random((30, 3))
    NNGPRegressor(model="gp", phi=3, delta2=0.1).fit(points[:, :2], points[:, 2])
    assert not caplog.text
    NNGPRegressor(model="gp", phi=3, delta2=0.1, n_neighbors=3).fit(points[:, :2], points[:, 2])
    assert "does not depend on --neighbors" in caplog.text
    array = xr.DataArray(points, {"y": np.arange(30.0), "x": np.arange(3.0)})
    fill(array.where(array < 0.9), draws=16, phi=1, delta2=0.1)
    assert "does not depend on --draws" in caplog.text
    with pytest.raises(InputError, match="return_std cannot be 'no'"):
        fill(array, return_std="no")


def test_a_method_set_after_the_fit_is_checked():
    points = np.random.default_rng(0).random((30, 2))
    model = NNGPRegressor(phi=3, delta2=0.1).fit(points, points[:, 0])
    with pytest.raises(InputError, match="method cannot be 'jiont'"):
        model.set_params(method="jiont").predict(points)


@pytest.mark.parametrize(("command", "options"), [("fit", FIXED), ("tune", QUICK)])
def test_a_command_that_starts_afresh_says_what_it_left_behind(store, caplog, command, options):
    getattr(store, command)(transform="log", **options)
    assert "last" not in caplog.text
    assert getattr(store, command)(**options).transform == "none"
    assert f"The last {command} was given --transform log" in caplog.text


@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        ({"smoothness": 1.2}, {"kernel": "gaussian"}, {"smoothness": None, "phi": 3}),
        ({"phi2": 1, "share": 0.2}, {"kernel": "matern52"}, {"phi2": None, "share": None}),
        (
            {"kernel": "matern+gaussian", "smoothness": 1, "phi2": 1, "share": 0.2},
            {"smoothness": 2},
            {"kernel": "matern+gaussian", "smoothness": 2, "share": 0.2},
        ),
        ({"phi2": 1, "share": 0.2}, {"smoothness": 2}, {"kernel": "matern", "phi2": None}),
        ({"model": "linear", "tau2_prior": (2, 1)}, {"model": "latent"}, {"tau2_prior": None}),
        ({"model": "response-mcmc", "samples": 20}, {"model": "response"}, {"samples": None}),
        ({"model": "response-mcmc", "samples": 20}, {"chains": 2}, {"samples": 20, "chains": 2}),
        ({"search": "exact"}, {"search": "auto"}, {"search": "auto"}),
    ],
)
def test_an_update_keeps_only_what_suits_its_kernel_and_model(store, first, then, expected):
    store.fit(**first, **FIXED)
    store.update(**then)
    assert fitted(store, expected) == expected


def test_a_fit_with_another_kernel_takes_none_of_the_tuned_ones_parameters(store):
    store.tune(kernel="matern", smoothness=1.2, phi=50, transform="log", **QUICK)
    fit = store.fit(kernel="exponential", draws=0)
    assert (fit.attrs["smoothness"], fit.phi != 50, fit.transform) == (None, True, "log")


def test_options_that_contradict_each_other_are_refused(store):
    with pytest.raises(InputError, match="--smoothness does not apply to the gaussian kernel"):
        store.fit(kernel="gaussian", smoothness=1)
    with pytest.raises(InputError, match="--chains does not apply to the latent model"):
        store.update(chains=2)
