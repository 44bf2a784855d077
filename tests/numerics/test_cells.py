import math
from fractions import Fraction
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from streamnngp.numerics.combine import pool
from streamnngp.numerics.search import cells
from streamnngp.numerics.search.cells import SAME, coarsest_plane, sort_by_cell
from streamnngp.numerics.search.ordering import multiscale_ranks
from tests.fields import KINDS, locations

floats = st.floats(-1e30, 1e30).map(lambda x: x + 0.0)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(floats, min_size=2, max_size=2, unique=True))
def test_the_plane_is_the_coarsest_between_two_numbers(pair):
    low, high = sorted(pair)
    width = Fraction(2) ** 110
    while (expected := math.floor(Fraction(high) / width) * width) <= Fraction(low):
        width /= 2
    assert Fraction(coarsest_plane(low, high)[1]) == expected


def test_sorting_integers_gives_the_morton_order():
    points = np.random.default_rng(0).integers(0, 32, (500, 2))
    keys = np.array(
        [int("".join(map("".join, zip(f"{x:05b}", f"{y:05b}", strict=True))), 2) for x, y in points]
    )
    order, cuts = sort_by_cell(points)
    assert np.array_equal(keys[order], np.sort(keys))
    assert np.array_equal(cuts == SAME, np.diff(keys[order]) == 0)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.sampled_from(KINDS),
    st.lists(
        st.tuples(st.sampled_from([0, -0.5, 1, -4096, 1e9]), st.integers(-30, 30)),
        min_size=1,
        max_size=5,
    ),
    st.integers(0, 99),
)
def test_sorting_by_keys_equals_sorting_by_halves(kind, axes, seed):
    flat, (shifts, powers) = locations(kind, 300, seed), np.array(axes).T
    points = flat[:, np.arange(len(axes)) % 2] ** (1 + 2 * (seed % 3)) * 3.0**powers + shifts + 0.0
    order, cuts = sort_by_cell(points)
    with patch.object(cells, "_MANY", 0):
        keyed_order, keyed_cuts = sort_by_cell(points)
    assert np.array_equal(keyed_cuts, cuts)
    assert np.array_equal(points[keyed_order], points[order])


def ranks_of(points):
    order, cuts = sort_by_cell(points)
    ranks = np.empty(len(points), np.uint64)
    ranks[order] = multiscale_ranks(points[order], cuts)
    return ranks


@pytest.mark.parametrize("kind", KINDS)
def test_ranks_are_distinct_and_ignore_the_order_of_rows(kind):
    points = locations(kind, 400, 1)
    ranks = ranks_of(points)
    assert len(set(ranks)) == len(points)
    assert np.array_equal(ranks_of(points[::-1])[::-1], ranks)


def test_new_points_change_few_ranks_elsewhere():
    points = locations("uniform", 5000, 2)
    added = 0.1 * locations("uniform", 2000, 3)
    changed = ranks_of(np.r_[points, added])[: len(points)] != ranks_of(points)
    assert changed[(points > 0.125).any(axis=1)].sum() <= 8  # one for each cell above


def test_each_prefix_covers_uneven_data():
    rng = np.random.default_rng(4)
    points = np.r_[rng.random((5000, 2)), 0.01 * rng.random((20_000, 2))]
    first = points[np.argsort(ranks_of(points))[:256]]
    assert cKDTree(first).query(points)[0].max() < math.sqrt(2) / 16  # a cell's diagonal


def test_pooling_keeps_the_weighted_sums_of_products():
    rng = np.random.default_rng(5)
    points = rng.integers(0, 4, (100, 2)).astype(float)
    weight, columns = rng.random(100), rng.normal(size=(100, 3))
    pooled = pool(points, weight, columns, np.ones((100, 1), int))
    assert len(pooled.points) == 16
    between = (pooled.columns * pooled.weight[:, None]).T @ pooled.columns
    np.testing.assert_allclose(between + pooled.scatter, (columns * weight[:, None]).T @ columns)
