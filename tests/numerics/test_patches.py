"""The loops that only an update uses, against brute force and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamnngp.numerics.algebra import relaxation
from streamnngp.numerics.combine import seek
from streamnngp.numerics.search.cells import sort_by_cell
from streamnngp.numerics.search.reach import reaching
from streamnngp.numerics.search.trees import build_tree

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def lattice_tree(rng, count):
    """On a lattice, many distances equal a reach exactly."""
    points = np.unique(rng.integers(0, 40, (count, 2)), axis=0) / 7
    order, cuts = sort_by_cell(points)
    return build_tree(points[order], rng.integers(0, 500, len(points)).astype(np.uint64), cuts)[0]


@seeded
@given(st.integers(0, 999), st.integers(1, 600), st.integers(1, 900))
def test_the_rows_that_reach_a_source_equal_brute_force(seed, rows, sources):
    rng = np.random.default_rng(seed)
    tree, others = lattice_tree(rng, rows), lattice_tree(rng, sources)
    squares = ((tree.points[:, None] - others.points) ** 2).sum(axis=2)
    reach = np.sort(squares)[:, min(seed % 4, len(others.points) - 1)].copy()
    reach[rng.random(len(reach)) < 0.02] = np.inf
    wanted = rng.random(len(reach)) < 0.8
    is_found = ((squares <= reach[:, None]) & (others.ranks < tree.ranks[:, None])).any(axis=1)
    assert reaching(tree, reach, others, wanted).tolist() == [*np.flatnonzero(is_found & wanted)]


@seeded
@given(st.sets(st.integers(0, 99)), st.lists(st.integers(-2, 101)))
def test_ids_are_found_in_any_order(held, wanted):
    held = sorted(held)
    expected = [held.index(each) if each in held else -1 for each in wanted]
    assert seek(np.array(held, int), np.array(wanted, int)).tolist() == expected


@pytest.mark.parametrize("precision", [0.01, 100.0])
def test_relaxing_approaches_the_dense_solution_and_holds_the_rest(precision):
    rng, count = np.random.default_rng(0), 60
    neighbors = np.full((count, 4), -1, np.int32)
    for row in range(1, count):
        neighbors[row, : min(row, 4)] = rng.choice(row, min(row, 4), replace=False)
    A, free = rng.normal(0, 0.4, neighbors.shape) * (neighbors >= 0), rng.random(count) < 0.7
    inverse_D, P = rng.uniform(1, 9, count), np.full(count, precision)
    equations = relaxation.Equations(neighbors, A, inverse_D, P, np.zeros(count, np.uint64), free)
    root = np.eye(count)
    np.subtract.at(root, (np.arange(count)[:, None], neighbors), A)
    H = root.T @ (inverse_D[:, None] * root) + np.diag(P)
    diagonal, bounds = relaxation.diagonal_and_bound(equations).T
    np.testing.assert_allclose(diagonal, H.diagonal())
    assert (bounds >= np.abs(H).sum(axis=1) - 1e-9).all()

    loads, start = rng.normal(size=(2, count, 4))
    relaxation.relax(equations, bounds, loads, twice := start.copy(), 2)
    change = relaxation.relax(equations, bounds, loads, found := start.copy(), 3)
    np.testing.assert_allclose(change, H @ (twice - start), atol=1e-9)
    relaxation.relax(equations, bounds, loads, found, 5000)
    expected = start.copy()
    expected[free] += np.linalg.solve(H[free][:, free], (loads - H @ start)[free])
    np.testing.assert_allclose(found, expected, atol=1e-8)
