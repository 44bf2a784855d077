from functools import partial

import numpy as np
import pytest

from streamnngp import ConvergenceError
from streamnngp.numerics.kernels import TERMS
from streamnngp.numerics.randomness import streams
from streamnngp.runtime.runners import Runner
from streamnngp.solver import iteration
from streamnngp.solver.dissection import dissect, sweep_down, sweep_up
from streamnngp.solver.draws import load_noise
from streamnngp.solver.iteration import Sides, solve
from streamnngp.solver.open_fronts import OpenFronts
from streamnngp.storage.shelves import MemoryShelf
from tests import oracle
from tests.fields import locations
from tests.systems import assembled, factored


def solved(system, loads, tolerance):
    def load(node, linked, flow):
        if not node.children:
            flow[linked.links[0]] = loads[system.ids >> 32 == node.number]

    sides = Sides("test", 4, np.float64, OpenFronts(system.shelf), MemoryShelf())
    return solve(Runner(), system.tree, sides, load, tolerance)


def drawn(system, tolerance, **options):
    sides = Sides("test", 16, np.float64, OpenFronts(system.shelf), MemoryShelf())
    load = partial(load_noise, streams(0, range(16)))
    return solve(Runner(), system.tree, sides, load, tolerance, **options)


@pytest.mark.parametrize("ordering", ["multiscale", "x", "random"])
@pytest.mark.parametrize("tile_size", [20, 1000])
@pytest.mark.parametrize("name", ["exponential", "matern32"])
def test_solutions_equal_dense_algebra(ordering, tile_size, name):
    points = locations("uniform", 300, 0)
    system = factored(points, TERMS[name](20.0), 0.5, 6, ordering=ordering, tile_size=tile_size)
    precision = oracle.nngp_precision(oracle.covariance(name, 20.0), system.points, system.ranks, 6)
    loads = np.random.default_rng(1).normal(size=(300, 4)) * [1, 1e6, 1e-6, 0]
    expected = np.linalg.solve(precision + np.eye(300) / 0.5, loads)
    errors = np.abs(assembled(system, solved(system, loads, 1e-10)) - expected)
    assert (errors.max(axis=0) <= 1e-6 * np.abs(expected).max(axis=0)).all()


def test_all_predecessors_make_the_preconditioner_exact():
    # Noise this large leaves no fill small enough to be skipped.
    system = factored(locations("uniform", 80, 2), TERMS["exponential"](3.0), 1e4, 79, tile_size=9)
    assert drawn(system, 1e-5).errors[0] < 1e-5


def test_tiles_do_not_slow_convergence():
    points, kernel = locations("uniform", 5000, 3), TERMS["exponential"](5.0)
    whole, split = (drawn(factored(points, kernel, 10.0, tile_size=n), 1e-8) for n in (5000, 100))
    np.testing.assert_allclose(split.errors, whole.errors, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "delta2"),
    [("exponential", 0.001), ("exponential", 10), ("matern32", 0.01), ("matern32", 1)],
)
def test_a_draw_converges_quickly_and_knows_its_error(name, delta2):
    grid = np.indices((100, 100)).reshape(2, -1).T / 400
    turned = grid @ [[0.98, 0.2], [-0.2, 0.98]] + 0.1
    system = factored(np.r_[grid, turned], TERMS[name](7.0), delta2, tile_size=3000)
    rough, exact = drawn(system, 1e-3), assembled(system, drawn(system, 1e-11))
    assert len(rough.errors) <= 10
    assert np.linalg.norm(assembled(system, rough) - exact) < 2e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("name", "delta2"), [("exponential", 0.001), ("exponential", 0.01), ("matern32", 1e-6)]
)
def test_a_foreseen_last_step_is_within_tolerance(name, delta2):
    system = factored(locations("uniform", 5000, 7), TERMS[name](7.0), delta2, tile_size=900)
    exact, foreseen = assembled(system, drawn(system, 1e-12)), 0
    for tolerance in np.geomspace(1e-2, 1e-8, 25):
        solution = drawn(system, tolerance, foresee=True)
        if solution.last_step is not None:
            foreseen += 1
            error = np.linalg.norm(assembled(system, solution) - exact)
            assert error < tolerance * np.linalg.norm(exact)
    assert foreseen


@pytest.mark.parametrize("apart", [1e-9, 1e-5])
@pytest.mark.parametrize("name", ["matern32", "matern52"])
def test_twins_under_smooth_kernels_converge(name, apart):
    points = locations("uniform", 2000, 4)
    twins = points + apart * np.random.default_rng(5).normal(size=points.shape)
    assert len(drawn(factored(np.r_[points, twins], TERMS[name](12.0), 1e-3), 1e-6).errors) < 80


def test_non_convergence_is_an_error_with_advice(monkeypatch):
    monkeypatch.setattr(iteration, "MAX_ITERATIONS", 2)
    system = factored(locations("uniform", 500, 6), TERMS["matern52"](5.0), 1.0)
    with pytest.raises(ConvergenceError, match=r"after 2 iterations.*try"):
        drawn(system, 1e-8)


@pytest.mark.parametrize("chain", [False, True])
def test_a_sweep_gives_each_node_its_childrens_results_or_its_parents(chain):
    tree, runner = dissect(np.array([1, 2, 1, 3, 1, 2]), chain), Runner()
    below = sweep_up(runner, "test", tree, lambda node, *parts: sum(parts) or 2**node.number)
    assert below == 2**7 - 1
    paths = sweep_down(runner, "test", tree, lambda node, above=(): (node.number, *above))
    assert paths == [tuple(node.number for node in tree if k in node.tiles) for k in range(7)]
