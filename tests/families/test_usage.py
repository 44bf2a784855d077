"""Families through the store and the estimators."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from streamnngp import InputError, NNGPClassifier, NNGPRegressor, Store, fill
from tests.families.reference import DISPERSIONS, simulated
from tests.fields import predictions, saved, snapshot, store_of

GIVEN = {"phi": 6, "delta2": 1, "draws": 64}


@pytest.mark.parametrize("family", DISPERSIONS)
def test_tuning_finds_the_parameters(family, tmp_path):
    rows = simulated(family, 2000, sigma2=1.5, phi=20, level=0.5, trials=6)
    trials = "trials" if family == "binomial" else None
    store = store_of(rows, tmp_path, covariates="c", offset="offset", trials=trials)
    store.tune(family=family, method="likelihood")
    fit = store.fit(draws=0)
    assert fit.attrs["family"] == family
    assert 1 / fit.delta2.item() == pytest.approx(1.5, rel=0.35)
    assert fit.phi.item() == pytest.approx(20, rel=0.4)
    if DISPERSIONS[family]:
        assert fit.dispersion.item() == pytest.approx(DISPERSIONS[family], rel=0.25)
    assert fit.beta.sel(coefficient="c", statistic="mean") == pytest.approx(0.5, abs=0.1)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    rows = simulated("binomial", 500, trials=9)
    folder = tmp_path_factory.mktemp("counts")
    store = store_of(rows[:400], folder, offset="offset", trials="trials")
    store.fit(family="binomial", **GIVEN | {"draws": 256})
    return store, rows[400:]


def test_targets_bring_their_own_trials_and_offset(counts, caplog):
    store, new = counts
    own = predictions(store, new.assign(trials=np.r_[np.nan, new.trials[1:]]), draws=256)
    assert np.isnan(own["mean"][0])
    assert (own.upper[1:] <= new.trials[1:]).all()
    plain = predictions(store, new[["x", "y"]])
    assert "so each is one trial" in caplog.text
    shifted = new.trials * special.expit(special.logit(plain.signal_upper.values) + new.offset)
    np.testing.assert_allclose(own.signal_upper[1:], shifted[1:], rtol=0.06)
    assert (abs(own.draws.mean("draw") - own["mean"]) < 0.3 * own.signal_sd)[1:].all()


def test_regions_are_on_the_scale_of_the_response(counts, tmp_path):
    store, new = counts
    targets = saved(new, tmp_path / "targets.parquet")
    drawn = store.predict(at=targets, draws=256, method="joint")
    average = store.average(at=targets).average
    assert average.sel(statistic="mean") == pytest.approx(float(drawn["mean"].mean()))
    assert average.sel(statistic="sd") == pytest.approx(drawn.draws.values.mean(1).std(), rel=0.05)
    chances = store.exceed(2.5, at=targets).probability
    np.testing.assert_allclose(chances, (drawn.draws > 2.5).mean("draw"), atol=0.12)
    assert not chances[new.trials.to_numpy() < 3].any()


def test_the_report_has_a_reliability_diagram(counts, tmp_path):
    counts[0].report(tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    plates = set(re.findall('<figure id="(.*?)"', text))
    assert {"reliability", "mean", "sd"} <= plates
    assert "variogram" not in plates
    assert "the posterior is approximate" in text


def test_scores_of_presences(tmp_path):
    rows = simulated("binomial", 300)
    store, new = store_of(rows[:200], tmp_path), saved(rows[200:], tmp_path / "new.parquet")
    store.fit(family="binomial", **GIVEN)
    scores, chance, y = store.score(new), store.predict(at=new)["mean"].values, rows.v[200:]
    assert scores["brier"] == pytest.approx(np.mean((y - chance) ** 2))
    assert scores["log_score"] == pytest.approx(-np.log(np.where(y, chance, 1 - chance)).mean())
    with pytest.raises(InputError, match="whole numbers from 0"):
        store.score(saved(rows.assign(v=2), tmp_path / "bad.parquet"))


@pytest.mark.parametrize("transform", ["none", "log"])
def test_the_log_score_of_a_gaussian_fit(transform, tmp_path):
    rows = simulated("gamma", 60)
    store, new = store_of(rows[:30], tmp_path), saved(rows[30:], tmp_path / "new.parquet")
    store.fit(transform=transform, sigma2_prior=(2, 1), **GIVEN)
    found, scores = store.predict(at=new), store.score(new)
    scale = np.log if transform == "log" else np.asarray
    low, high, y = (np.asarray(scale(each)) for each in (found.lower, found.upper, rows.v[30:]))
    truth = stats.t(34, (low + high) / 2, (high - low) / 2 / stats.t.ppf(0.975, 34))
    assert scores["log_score"] == pytest.approx(np.mean(y * (transform == "log") - truth.logpdf(y)))
    assert "brier" not in scores


def test_an_update_is_a_fit_of_all_the_data_and_refuses_bad_values(tmp_path):
    rows = simulated("negative-binomial", 300)
    model = GIVEN | {"family": "negative-binomial", "dispersion": 0.5}
    whole, grown = (store_of(rows[:n], tmp_path, str(n), offset="offset") for n in (300, 250))
    whole.fit(**model)
    grown.fit(**model)
    before = snapshot(grown.path)
    with pytest.raises(InputError, match=r"is 0\.5;"):
        grown.update(saved(rows[250:].assign(v=0.5), tmp_path / "bad.parquet"))
    assert grown.info()["observations"] == 250
    assert before.items() <= snapshot(grown.path).items()
    tiled = Store(grown.path, scheduler="synchronous", tile_size=60)
    assert tiled.update(saved(rows[250:], tmp_path / "more.parquet"))["tiles"] > 3
    found, expected = (predictions(each, rows) for each in (grown, whole))
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=2e-3)


def test_a_barrier_parts_presences_from_absences(tmp_path):
    axis = np.linspace(-0.5, 1.5, 101)
    wall = xr.DataArray(np.tile(abs(axis - 0.5) > 0.015, (101, 1)) * 1, {"y": axis, "x": axis})
    wall.to_dataset(name="open").to_netcdf(tmp_path / "wall.nc")
    rows = simulated("binomial", 300).query("abs(x - 0.5) > 0.02")
    store = store_of(rows.assign(v=(rows.x > 0.5) * 1), tmp_path)
    contrasts = []
    for barrier in ("none", tmp_path / "wall.nc"):
        store.fit(family="binomial", barrier=barrier, phi=2, delta2=0.2)
        found = predictions(store, pd.DataFrame({"x": [0.48, 0.52], "y": 0.5}))
        contrasts.append(np.diff(found["mean"]).item())
    assert contrasts[0] < 0.6 < 0.9 < contrasts[1]


def test_days_that_share_nothing_get_a_time_scale_far_from_the_first_guess(tmp_path):
    days = [simulated("poisson", 100, seed=k, level=1).assign(t=f"2024-01-0{k}") for k in (1, 2, 3)]
    store = Store(tmp_path / "store.zarr", scheduler="synchronous")
    reading = {"value": "v", "time": "t", "covariates": "c", "offset": "offset"}
    store.ingest(saved(pd.concat(days), tmp_path / "rows.parquet"), **reading)
    tuned = store.tune(family="poisson", kernel="exponential")
    assert np.exp(-tuned.phi * tuned.time_scale) < 0.2  # the correlation from day to day


@pytest.mark.slow
def test_times_are_tuned_and_mapped(tmp_path):
    rows = simulated("poisson", 300, level=1)
    rows["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(300) % 3, "D")
    store = Store(tmp_path / "store.zarr", scheduler="synchronous")
    where = {"grid": 0.1, "out": tmp_path / "{time}.nc"}
    store.run(
        saved(rows, tmp_path / "rows.parquet"), value="v", time="t", family="poisson", **where
    )
    days = [xr.load_dataset(each)["mean"].values for each in sorted(tmp_path.glob("2024*.nc"))]
    assert len(days) == 3
    assert np.corrcoef(days[0].ravel(), days[2].ravel())[0, 1] > 0.9  # the field never changes
    assert 'id="days"' in (tmp_path / "store.report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("value", "reading", "model", "message"),
    [
        (2, {}, {"family": "binomial"}, "which is 1 without --trials"),
        (5, {"trials": "trials"}, {"family": "binomial"}, "is 5 in 1 trials"),
        (0, {"trials": "x"}, {"family": "binomial"}, "--trials holds 0"),
        (-1, {}, {"family": "poisson"}, "0 or more.* is -1;"),
        (0, {}, {"family": "gamma"}, "values above 0"),
        (1, {"trials": "trials"}, {"family": "poisson"}, "need --family binomial"),
        (1, {"offset": "offset"}, {}, "needs a --family"),
        (1, {"noise_sd": "x"}, {"family": "poisson"}, "noise itself"),
        (1, {}, {"family": "poisson", "model": "response"}, "needs the latent model"),
        (1, {}, {"family": "poisson", "transform": "log"}, "--transform log does not apply"),
        (1, {}, {"family": "poisson", "noise": "student"}, "--noise student does not apply"),
        (1, {}, {"family": "poisson", "dispersion": 1}, "--dispersion does not apply"),
        (1, {}, {"laplace": "mode"}, "does not apply to the gaussian family"),
    ],
)
def test_what_does_not_suit_is_refused(value, reading, model, message, tmp_path):
    store = store_of(simulated("binomial", 30).assign(v=value), tmp_path, **reading)
    for given in ({}, GIVEN):
        with pytest.raises(InputError, match=message):
            store.fit(**model, **given)


def test_what_rests_on_normal_noise_is_refused(tmp_path):
    store = store_of(simulated("poisson", 60), tmp_path)
    store.fit(family="poisson", **GIVEN)
    with pytest.raises(InputError, match="cannot estimate a family's parameters"):
        store.tune(family="poisson", method="cv")


def test_estimates_serve_only_their_own_family(tmp_path):
    store = store_of(simulated("poisson", 150, level=1), tmp_path)
    tuned = store.tune(family="poisson", method="likelihood")
    assert store.fit(draws=0).delta2 == tuned.delta2
    assert store.fit(family="gaussian", draws=0).delta2 != tuned.delta2


def test_tuning_takes_the_mode_only_where_counts_lack_an_upper_tail(tmp_path, shared_data):
    catches = pd.read_parquet(shared_data / "accuracy" / "yelloweye_train.parquet")
    sets = {"mean": simulated("negative-binomial", 700), "mode": catches.assign(v=catches.value)}
    for centre, rows in sets.items():
        store = store_of(rows, tmp_path, centre)
        store.tune(family="negative-binomial", kernel="exponential")
        assert store.fit(draws=0).attrs["laplace"] == centre


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_all_zeros_give_small_means_and_a_warning(family, tmp_path, caplog):
    store = store_of(simulated(family, 200).assign(v=0), tmp_path)
    store.fit(family=family)
    found = store.predict(grid=0.25)
    assert "Every value is 0" in caplog.text
    assert 0 < found["mean"].min() <= found["mean"].max() < 0.02
    assert np.isfinite(found.to_dataarray()).all()


def test_separation_gives_finite_coefficients_and_a_warning():
    rows = simulated("poisson", 400, level=2).assign(rare=np.arange(400) < 6)
    model = NNGPRegressor(family="poisson", phi=6, delta2=1, covariates=["rare"])
    with pytest.warns(ConvergenceWarning, match="covariate rare separates"):
        model.fit(X := rows[["x", "y", "rare"]], rows.v.mask(rows.rare, 0))
    assert model.predict(X[:6]).max() < 1

    X = rows[["x", "y", "c", "offset"]]
    for labels, message in ((X.c > 0, "c separates"), (X.c + X.offset > 0, "together separate")):
        with pytest.warns(ConvergenceWarning, match=message):
            model = NNGPClassifier(phi=6, delta2=1, covariates=["c", "offset"]).fit(X, labels)
        assert 3 < model.coef_[0, 0] < 30
        assert model.score(X, labels) > 0.97


def test_run_suggests_the_family_and_then_chooses_no_limits(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.report.after_run", lambda *given: None)
    caplog.set_level("INFO", "streamnngp")
    file = saved(simulated("binomial", 100), tmp_path / "rows.parquet")
    store = Store(tmp_path / "store.zarr", scheduler="synchronous")
    with pytest.raises(InputError, match="values above 0"):
        store.run(file, value="v", family="gamma")
    assert not store.path.exists()
    assert store.run(file, value="v", **GIVEN).attrs["family"] == "gaussian"
    assert "give --family binomial" in caplog.text
    caplog.clear()
    assert store.run(file, family="binomial").attrs["family"] == "binomial"
    assert "--family" not in caplog.text
    assert store.predict(grid=0.2).signal_upper.max() < 1


def test_a_covariate_may_have_the_name_of_a_term(tmp_path):
    rows = simulated("poisson", 20)
    plain = store_of(rows, tmp_path, "plain", covariates="offset").observations()
    both = store_of(rows, tmp_path, "both", covariates="offset", offset="c").observations()
    np.testing.assert_array_equal([plain.offset, both.offset], [rows.offset, rows.c])


def test_fill_gives_probabilities():
    axis = np.linspace(0, 1, 15)
    mask = xr.DataArray(np.add.outer(axis, axis) > 1, {"y": axis, "x": axis}).astype(float)
    mask[3, 3] = mask[11, 11] = np.nan
    found = fill(mask, family="binomial", phi=2, delta2=0.2)
    assert 0 < found[3, 3] < 0.1 < 0.9 < found[11, 11] < 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_scikit_learns_own_checks_of_the_classifier():
    results = check_estimator(NNGPClassifier(), on_skip=None)
    assert sum(each["status"] == "passed" for each in results) > 50


def test_the_estimators_agree_with_a_store(counts):
    (store, new), given = counts, {"phi": 6, "delta2": 1}
    rows, columns = simulated("binomial", 500, trials=9)[:400], ["x", "offset", "y", "trials"]
    model = NNGPRegressor(family="binomial", offset="offset", trials=-1, **given)
    expected = predictions(store, new, method="neighbors")["mean"]
    np.testing.assert_allclose(
        model.fit(rows[columns], rows.v).predict(new[columns]), expected, 1e-4
    )
    with pytest.raises(InputError, match="no sample_weight"):
        model.fit(rows[columns], rows.v, rows.trials)

    X, labels = rows[["x", "y"]], np.where(rows.v > 1, "present", "absent")
    chances = NNGPClassifier(**given).fit(X, labels).predict_proba(X)
    means = NNGPRegressor(family="binomial", **given).fit(X, rows.v > 1).predict(X)
    np.testing.assert_allclose(chances, np.c_[1 - means, means])
