"""A family with several sensors, with daily steps, and with residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from streamnngp import InputError
from tests.families.reference import DISPERSIONS, POWERS, distribution, simulated
from tests.fields import predictions, saved, store_of

BIAS = 0.7  # of the second sensor, on the link's scale


def field(rows, day=0):
    return 1 + np.sin(5 * rows.x + 0.3 * day) * np.cos(4 * rows.y)


def observed(family, count, seed, bias=0.0, day=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    truth = distribution(family, (field(rows, day) + bias).to_numpy())
    return rows.assign(v=truth.rvs(random_state=rng).astype(float))


def days(seed=0, count=200, **options):
    first = pd.Timestamp("2024-06-01 12:00")
    return pd.concat(
        observed("poisson", count, seed + day, day=day, **options).assign(
            time=first + pd.Timedelta(days=day)
        )
        for day in range(6)
    )


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_sensors_bias_is_found_and_left_out_of_the_map(family, tmp_path):
    store = store_of(observed(family, 900, 0), tmp_path)
    store.ingest(saved(observed(family, 900, 1, BIAS), tmp_path / "b.parquet"), sensor="other")
    sensor = store.fit(family=family, phi=2, delta2=2, draws=32).attrs["sensors"]["other"]
    assert sensor["noise_sd"] is None
    assert abs(sensor["bias"]["mean"] - BIAS) < 3 * sensor["bias"]["sd"] < 0.45
    for name, bias in (("first", 0.0), ("other", BIAS)):
        new = observed(family, 3000, 2, bias)
        truth = distribution(family, (field(new) + bias).to_numpy()).mean()
        scores = store.score(saved(new, tmp_path / "new.parquet"), sensor=name)
        assert scores.rmse < 1.06 * np.sqrt(np.mean((new.v - truth) ** 2))
    mapped = predictions(store, new)["mean"].values
    assert mapped.mean() == pytest.approx(distribution(family, field(new)).mean().mean(), rel=0.06)


def test_daily_steps_give_the_map_of_one_fit_and_take_updates(tmp_path):
    rows, model = days(), {"family": "poisson", "phi": 2, "delta2": 2, "time_scale": 0.2}
    whole, daily = (store_of(rows, tmp_path, name, time="time") for name in ("whole", "daily"))
    whole.fit(**model)
    assert daily.fit(**model, nearby_steps=2).steps == 6
    one, other = (each.predict(grid=0.1, when="2024-06-03") for each in (whole, daily))
    assert float(abs((one["mean"] - other["mean"]) / one.signal_sd).max()) < 0.3
    np.testing.assert_allclose(other.signal_sd, one.signal_sd, rtol=0.15)
    biased = saved(days(seed=10, bias=BIAS), tmp_path / "b.parquet")
    sensor = daily.update(biased, sensor="other").attrs["sensors"]["other"]
    assert sensor["bias"]["mean"] == pytest.approx(BIAS, abs=0.1)
    assert daily.info().attrs["fit"]["steps"] == 6
    assert stats.kstest(daily.residuals().z, "norm").pvalue > 0.01
    assert daily.report().attrs["held_out"]["coverage"] > 0.9
    with pytest.raises(InputError, match="--patterns auto does not apply to the poisson family"):
        daily.fit(family="poisson", patterns="auto")


@pytest.mark.parametrize("family", DISPERSIONS)
def test_residuals_are_normal_under_the_true_model_and_flag_a_wild_value(family, tmp_path):
    rows = simulated(family, 1200, level=0.5, trials=20)
    rows.loc[7, ["v", "trials", "offset"]] = (
        (20, 20, -9) if family == "binomial" else (30 * rows.v.max(), 1, 0)
    )
    trials = {"trials": "trials"} if family == "binomial" else {}
    store = store_of(rows, tmp_path, covariates="c", offset="offset", **trials)
    store.fit(
        family=family,
        phi=6,
        delta2=1,
        dispersion=DISPERSIONS[family],
        power=POWERS.get(family),
        draws=0,
    )
    found = store.residuals()
    assert found.outlier[7] == 1
    assert found.z[7] > 4
    far = (np.hypot(rows.x - rows.x[7], rows.y - rows.y[7]) > 0.15).to_numpy()
    assert stats.kstest(found.z[far], "norm").pvalue > 0.01
    assert found.outlier[far].sum() <= 1
    assert (
        np.corrcoef(np.log((found.value - found.residual)[far]), np.log(rows.signal[far]))[0, 1]
        > 0.8
    )
    np.testing.assert_allclose(store.residuals(tile_size=300).z, found.z, atol=0.01)


def test_residuals_show_a_family_that_does_not_suit(tmp_path):
    store = store_of(
        simulated("negative-binomial", 800, level=3, sigma2=0.1),
        tmp_path,
        covariates="c",
        offset="offset",
    )
    store.fit(family="poisson", phi=6, delta2=10, draws=0)
    assert store.residuals().z.std() > 1.5
