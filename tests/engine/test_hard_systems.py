"""Systems that the usual route cannot take: smooth kernels in poor orderings, and wide borders."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from streamnngp import ConvergenceError
from streamnngp.numerics.algebra import packing
from streamnngp.numerics.kernels import TERMS
from streamnngp.runtime.plan import Plan, Room
from streamnngp.solver import draws, iteration, system
from streamnngp.solver.assembly import LinkedFront
from tests import oracle
from tests.fields import locations, predictions, store_of, table
from tests.systems import factored


@pytest.mark.parametrize("ordering", ["x", "random"])
@pytest.mark.parametrize("tile_size", [None, 70])
def test_a_direct_solve_equals_an_iterated_one(tmp_path, monkeypatch, ordering, tile_size):
    store, targets = store_of(table(400), tmp_path), table(30, seed=1)
    model = {"phi": 9, "delta2": 0.3, "neighbors": 8, "draws": 20, "ordering": ordering}

    def outcome():
        sigma2 = store.fit(**model, tile_size=tile_size).sigma2
        return sigma2, predictions(store, targets, method="neighbors", draws=20)

    monkeypatch.setattr(draws, "TOLERANCE", 1e-7)
    sigma2, expected = outcome()
    monkeypatch.setattr(iteration, "MAX_ITERATIONS", 1)
    found_sigma2, found = outcome()
    np.testing.assert_allclose(found_sigma2, sigma2, rtol=1e-9)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-6)
    np.testing.assert_allclose(found["draws"], expected["draws"], atol=1e-5)


SMOOTH = {
    "matern52": oracle.covariance("matern52", 3),
    "gaussian": lambda a, b: np.exp(-((3 * cdist(a, b)) ** 2)),
}


def smooth_data(side):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, side**2))
    signal = np.sin(4 * x) * np.cos(3 * y)
    return pd.DataFrame({"x": x, "y": y, "v": signal + rng.normal(0, 0.1, len(x)), "truth": signal})


@pytest.mark.parametrize(
    ("kernel", "ordering"), [("matern52", "x"), ("gaussian", "x"), ("gaussian", "random")]
)
def test_smooth_kernels_give_an_answer_in_any_ordering(tmp_path, caplog, kernel, ordering):
    data, model = smooth_data(50), {"kernel": kernel, "phi": 3, "delta2": 0.01, "draws": 16}
    store, targets = store_of(data[100:], tmp_path), data[:100]
    caplog.set_level(logging.INFO, "streamnngp")
    store.fit(**model, ordering=ordering, neighbors=15)
    assert "solved directly" in caplog.text
    points, ones = data[["x", "y"]].values, np.ones((len(data), 1))
    known = (points[100:], ones[100:], data.v[100:], np.full(len(data) - 100, 0.01))
    exact = oracle.gaussian_process(SMOOTH[kernel], *known, points[:100], ones[:100], (2, 1))
    found = predictions(store, targets, method="neighbors")
    assert np.sqrt(np.mean((found["mean"].values - exact.mean) ** 2)) < 0.03
    assert 0.08 < found["sd"].median() < 0.12


def test_a_system_too_large_to_solve_directly_names_a_budget(tmp_path, monkeypatch):
    store = store_of(table(400), tmp_path)
    monkeypatch.setattr(iteration, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(system, "bytes_needed", lambda *_: 3 * 10**9)
    with pytest.raises(ConvergenceError, match="solved directly") as refusal:
        store.fit(phi=9, delta2=0.3, memory="1GB")
    enough = str(refusal.value).split("--memory ")[1].split()[0]
    assert store.fit(phi=9, delta2=0.3, memory=enough).locations == 400


def test_borders_wider_than_a_share_give_the_same_answer(tmp_path, caplog):
    points = np.random.default_rng(0).random((30_000, 4))
    data = pd.DataFrame(points, columns=list("abcd")).assign(v=np.sin(3 * points).sum(axis=1))
    store, model = store_of(data, tmp_path, coords="a,b,c,d"), {"phi": 2, "delta2": 0.1, "draws": 0}
    expected = store.fit(**model, neighbors=30).sigma2
    tight = store.fit(**model, neighbors=30, memory="591MB")
    assert "may exceed its budget" in caplog.text
    np.testing.assert_allclose(tight.sigma2, expected, rtol=1e-9)


@pytest.mark.parametrize(("kernel", "delta2"), [("exponential", 1e-4), ("matern32", 0.1)])
def test_packed_fronts_give_the_same_fit(tmp_path, monkeypatch, kernel, delta2):
    store, targets = store_of(table(3000), tmp_path), table(30, seed=1)
    model = {"kernel": kernel, "phi": 9, "delta2": delta2, "draws": 16, "tile_size": 700}
    fit, expected = store.fit(**model), predictions(store, targets, method="neighbors")
    monkeypatch.setattr(Plan, "exceeds_cache", True)
    monkeypatch.setattr(Plan, "room", lambda *_, **__: Room(0, False, 50_000))
    monkeypatch.setattr(packing, "_FARTHEST", 300)
    packed, found = store.fit(**model), predictions(store, targets, method="neighbors")
    assert packed.iterations == fit.iterations
    np.testing.assert_allclose(packed.sigma2, fit.sigma2, rtol=1e-7)
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-6)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=1e-4)


def test_packing_shrinks_precise_data_and_keeps_every_neighbour():
    system = factored(locations("uniform", 70_000, 0), TERMS["exponential"](3.0), 1e-7)
    front = LinkedFront.on(system.shelf, system.tree[0]).front
    arrays = packing.packed(front, 0)
    assert len(arrays["far"])
    assert sum(each.nbytes for each in arrays.values()) < 0.72 * sum(x.nbytes for x in front)
    back = packing.unpacked(arrays, 0)
    assert np.array_equal(back.neighbors, front.neighbors)
    assert (np.abs(back.A_rest - front.A_rest) <= 2.0**-32 * np.abs(front.A)).all()
    np.testing.assert_allclose(back.couplings, front.couplings, rtol=2.0**-8)
