import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamnngp.numerics.search.neighbor_groups import search_in_groups
from streamnngp.numerics.search.neighbors import no_neighbors
from streamnngp.numerics.search.ordering import LAST
from streamnngp.runtime.runners import Runner
from streamnngp.solver.assembly import build_neighbors, neighbor_ids
from streamnngp.spatial import search
from streamnngp.spatial.search import find_nearest
from streamnngp.spatial.tiling import Tiling
from tests import oracle
from tests.fields import KINDS, locations
from tests.systems import tiled

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
clouds = st.builds(locations, st.sampled_from(KINDS), st.integers(1, 400), st.integers(0, 999))
orderings, tile_sizes = st.sampled_from(["multiscale", "x", "random"]), st.integers(5, 200)


def as_lists(ids):
    return [[each for each in row if each >= 0] for row in ids.tolist()]


@seeded
@given(clouds, orderings, tile_sizes, st.integers(1, 20))
def test_sets_equal_brute_force(points, ordering, tile_size, size):
    system = tiled(points, ordering, tile_size)
    build_neighbors(Runner(), size, system.shelf, system.shelf)
    found = neighbor_ids(system.shelf, system.ids)
    expected = oracle.neighbor_sets(system.points, system.ranks, system.points, system.ranks, size)
    assert as_lists(found) == [list(system.ids[each]) for each in expected]


@seeded
@given(clouds, tile_sizes, st.integers(1, 20))
def test_targets_sets_equal_brute_force(points, tile_size, size):
    system = tiled(points, tile_size=tile_size)
    # On the data, midway between it, and far outside it.
    targets = np.r_[points[:20], (points[:20] + points[::-1][:20]) / 2, 50 * points[:5] + 7]
    ranks = np.full(len(targets), LAST, np.uint64)
    expected = oracle.neighbor_sets(system.points, system.ranks, targets, ranks, size)
    found = find_nearest(system.shelf, targets, ranks, size).ids
    assert as_lists(found) == [list(system.ids[each]) for each in expected]


@seeded
@given(clouds, orderings, tile_sizes)
def test_the_ordering_ignores_tiles_and_rows(points, ordering, tile_size):
    whole, split = tiled(points, ordering), tiled(points[::-1], ordering, tile_size, chunks=5)
    assert np.array_equal(*(each.points[np.argsort(each.ranks)] for each in (whole, split)))


@pytest.mark.parametrize("ordering", ["multiscale", "x"])
def test_outliers_that_the_sample_misses_keep_their_ranks(ordering):
    rng = np.random.default_rng(0)
    points = np.r_[rng.random((60_000, 2)), rng.normal(0, 30, (12, 2))]
    whole, split = tiled(points, ordering), tiled(points, ordering, tile_size=20_000)
    assert np.array_equal(*(each.points[np.argsort(each.ranks)] for each in (whole, split)))
    assert np.bincount(split.ids >> 32).max() < 1.1 * 20_000


def test_the_papers_ordering_is_by_x_then_y():
    system = tiled(locations("grid", 300, 0), "x", tile_size=10)
    ordered = system.points[np.argsort(system.ranks)].tolist()
    assert ordered == sorted(ordered)


@seeded
@given(clouds, orderings, st.integers(2, 40), st.booleans())
def test_the_search_in_groups_equals_brute_force(points, ordering, size, as_targets):
    system = tiled(points, ordering)
    queries, ranks = system.points, system.ranks
    if as_targets:
        queries = np.r_[queries, (queries + queries[::-1]) / 2, 50 * queries[:5] + 7]
        ranks = np.full(len(queries), LAST, np.uint64)
    nearest, tree = no_neighbors(len(queries), size), Tiling.on(system.shelf).tree(system.shelf, 0)
    left = search_in_groups(tree, 0, queries, ranks, np.arange(len(queries)), nearest)
    expected = oracle.neighbor_sets(system.points, system.ranks, queries, ranks, size)
    done = np.setdiff1d(np.arange(len(queries)), left)
    assert nearest.ids[done].tolist() == [list(expected[row]) for row in done]
    assert (nearest.ids[left] == -1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_groups_take_most_queries_and_agree_with_the_tree_across_tiles(kind, monkeypatch):
    system = tiled(locations(kind, 20_000, 0), tile_size=9000)
    grouped = find_nearest(system.shelf, system.points, system.ranks, 12)
    monkeypatch.setattr(search, "_MANY", 10**9)
    alone = find_nearest(system.shelf, system.points, system.ranks, 12)
    assert all(map(np.array_equal, grouped, alone))
    tree = Tiling.on(system.shelf).tree(system.shelf, 0)
    rows = np.arange(len(tree.points))
    assert (
        len(search_in_groups(tree, 0, *tree[:2], rows, no_neighbors(len(rows), 12))) < len(rows) / 4
    )
