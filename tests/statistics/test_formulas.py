"""A formula's regressors, against ones that are built by hand."""

import json
import time

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from streamnngp import InputError, NNGPRegressor, Store
from streamnngp.options import formula
from tests.fields import predictions, saved, snapshot, store_of, table

MODEL = {"phi": 5, "delta2": 0.1, "sigma2_prior": (2, 1), "draws": 32}
FORMULA = "c * C(soil) + bs(`water depth`, df=4) + I(x**2) + np.log(error)"


def plots(count, seed):
    rows, rng = table(count, seed), np.random.default_rng(seed + 100)
    rows["soil"], rows["water depth"] = rng.integers(1, 4, count), rng.uniform(0, 10, count)
    return rows.assign(v=rows.v + np.sin(rows["water depth"] / 2) + 0.2 * rows.c * (rows.soil == 2))


def by_hand(rows, first):
    """The knots are those of the `first` rows, beyond which a spline keeps its last value."""
    low, middle, high = first["water depth"].quantile([0, 0.5, 1])
    knots, depth = [*[low] * 4, middle, *[high] * 4], rows["water depth"].clip(low, high)
    splines = BSpline.design_matrix(depth.values, knots, 3).toarray()[:, 1:]
    soils = rows.soil.values[:, None] == [2, 3]
    parts = [rows.c, soils, splines, rows.x**2, np.log(rows.error), soils * rows.c.values[:, None]]
    design = pd.DataFrame(np.column_stack(parts), rows.index).add_prefix("d")
    return pd.concat([rows[["x", "y", "v"]], design], axis=1)


NAMES = [f"d{k}" for k in range(11)]


@pytest.mark.parametrize(
    ("reading", "model"),
    [
        ({"formula": FORMULA}, {}),
        ({"covariates": "c,soil,water depth,error"}, {"formula": FORMULA}),
    ],
)
def test_the_design_is_the_same_for_later_files_and_targets(tmp_path, reading, model):
    first, later, targets = plots(400, 0), plots(30, 1), plots(40, 2)
    later, targets = (x.assign(**{"water depth": 1.2 * x["water depth"]}) for x in (later, targets))
    ours = store_of(first, tmp_path, **reading)
    theirs = store_of(by_hand(first, first), tmp_path, "hand", covariates=NAMES)
    fit = ours.fit(**MODEL | model, tile_size=100)
    np.testing.assert_allclose(fit.beta, theirs.fit(**MODEL).beta, rtol=1e-5, atol=1e-6)
    assert {"c:C(soil)[T.3]", "bs(water depth, df=4)[1]"} < set(fit.coefficient.values)
    updated = ours.update(later[later.soil != 1])
    assert updated.refit == "incremental"
    expected = theirs.update(by_hand(later[later.soil != 1], first))
    np.testing.assert_allclose(updated.beta, expected.beta, rtol=1e-4, atol=1e-5)
    for method in ("neighbors", "joint"):
        found = predictions(ours, targets, method=method)
        expected = predictions(theirs, by_hand(targets, first), method=method)
        np.testing.assert_allclose(
            found[["mean", "sd"]].to_dataarray(), expected[["mean", "sd"]].to_dataarray(), rtol=1e-4
        )
    assert ours.report().held_out["rmse"] < 0.6
    before = snapshot(ours.path)
    for call in (ours.update, ours.score, lambda rows: ours.predict(at=rows)):
        with pytest.raises(InputError, match=r"soil has the category '?7'?, which is not among"):
            call(targets.assign(soil=7))
    assert snapshot(ours.path).keys() <= before.keys()


def test_the_estimator_has_the_same_design():
    rows, targets = plots(300, 0), plots(40, 2)
    given = {"phi": 5, "delta2": 0.1}
    ours = NNGPRegressor(formula=FORMULA, **given).fit(rows.drop(columns="v"), rows.v)
    theirs = NNGPRegressor(covariates=NAMES, **given).fit(
        by_hand(rows, rows).drop(columns="v"), rows.v
    )
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)
    expected = theirs.predict(by_hand(targets, rows).drop(columns="v"))
    np.testing.assert_allclose(ours.predict(targets.drop(columns="v")), expected, rtol=1e-6)


def test_a_whole_run_takes_its_columns_from_a_catalogs_formula(tmp_path):
    rows = plots(300, 0).assign(soil=lambda x: np.array(["", "clay", "peat", "sand"])[x.soil])
    rows.to_csv(tmp_path / "plots.csv", index=False)
    text = "v ~ scale(c) + C(Soil, Treatment('sand')) + cr(`water depth`, df=4) + poly(y, 2)"
    (tmp_path / "c.yaml").write_text(
        f'sources:\n  plots:\n    path: plots.csv\n    formula: "{text}"'
    )
    store = Store(tmp_path / "s.zarr", scheduler="synchronous")
    found = store.run(catalog=tmp_path / "c.yaml", source="plots")
    assert found.formula == text and found.covariates == [
        "c",
        "soil=peat",
        "soil=sand",
        "water depth",
    ]
    low, high = found.beta.loc["C(Soil, Treatment('sand'))[T.peat]", ["lower", "upper"]]
    assert low < 0.2 * rows.c.mean() < high


def test_a_formula_of_the_coordinates_serves_a_grid_and_steps(tmp_path):
    days = [
        table(150, day).assign(time=pd.Timestamp("2024-06-01") + pd.Timedelta(days=day))
        for day in range(4)
    ]
    rows = pd.concat(days).eval("v = v + 20 * x**2 - c / 2")
    store = store_of(rows, tmp_path, time="time", formula="I(x**2)")
    assert store.fit(**MODEL, patterns="auto").steps == 4
    found = store.predict(grid=0.5, region=(2, 2.5, 0, 1))["mean"].sel(x=2).mean()
    assert float(found) == pytest.approx(90, abs=8)


@pytest.mark.parametrize(
    "text",
    [
        "I(open('made', 'w'))",
        "__import__('os').mkdir('made')",
        "{open('made', 'w')}",
        "I(c.tofile('made'))",
        "np.save('made', c)",
        "bs(c, df=open('made', 'w'))",
        "C(soil, open('made', 'w'))",
        "I(`c` + eval('1'))",
        "I([x for x in c])",
        "I(c * 9**9**9**9)",
        "bs(c, df=1000000000)",
        "*".join(f"a{k}" for k in range(40)),
        "(" + "+".join(f"a{k}" for k in range(30)) + ")**20",
        "c - 1",
        "c +",
        "c | soil",
    ],
)
def test_a_formula_runs_no_code_and_takes_no_time(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    formula.parse("c")
    started = time.process_time()
    with pytest.raises(InputError, match="--formula"):
        formula.checked("--formula", text)
    assert time.process_time() - started < 5 and not list(tmp_path.iterdir())


def test_a_formula_that_was_put_into_a_store_is_checked_too(tmp_path, monkeypatch):
    from streamnngp.storage.manifest import Manifest

    monkeypatch.chdir(tmp_path)
    (store := store_of(rows := plots(100, 0), tmp_path, formula="log(error)")).fit(**MODEL)
    (manifest := Manifest.read(store.path)).fit.design["design"]["text"] = "I(open('made', 'w'))"
    (store.path / "manifest.json").write_text(manifest.dumps())
    assert "made" in json.dumps(Manifest.read(store.path).fit.design)
    with pytest.raises(InputError, match="--formula cannot hold"):
        store.predict(at=saved(rows, tmp_path / "t.parquet"))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(c - 5)", r"log\(c - 5\) of --formula has no value at"),
        ("height", "names height, which is not among the columns"),
        ("C(c):C(error)", "regressors, and the limit is 200"),
        ("c + I(2 * c)", "collinear"),
        ("error ~ c", "is for error, and the store holds v"),
    ],
)
def test_a_formula_that_does_not_suit_the_data_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        store_of(plots(100, 0), tmp_path, covariates="c,error").fit(**MODEL, formula=text)
