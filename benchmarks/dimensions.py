"""Ordered neighbour sets in many dimensions: the exact tree against nearest-neighbour descent.

The tree's time is scaled up from 1,000 rows. Run as `python -m benchmarks.dimensions`.
"""

import time

import numpy as np

from benchmarks.harness import heading, row
from streamnngp.numerics.search import neighbors
from streamnngp.numerics.search.cells import sort_by_cell
from streamnngp.numerics.search.descent import ordered_neighbors
from streamnngp.numerics.search.ordering import multiscale_ranks
from streamnngp.numerics.search.trees import build_tree

POINTS, NEIGHBORS, SAMPLE = 100_000, 10, 1000


def tree_of(count, dimensions):
    points = np.random.default_rng(0).normal(size=(count, dimensions))
    order, cuts = sort_by_cell(points)
    return build_tree(points[order], multiscale_ranks(points[order], cuts), cuts)[0]


def main():
    started = time.perf_counter()
    ordered_neighbors(tree_of(5000, 8), NEIGHBORS)
    print(f"Importing and compiling pynndescent took {time.perf_counter() - started:.0f} s.")
    heading("dimensions", "tree, seconds", "descent, seconds", "recall")
    for dimensions in (8, 12, 16):
        tree, started = tree_of(POINTS, dimensions), time.perf_counter()
        rows = np.arange(0, POINTS, POINTS // SAMPLE)
        found = neighbors.no_neighbors(SAMPLE, NEIGHBORS)
        neighbors.search(tree, 0, tree.points[rows], tree.ranks[rows], np.arange(SAMPLE), found)
        exact, started = (time.perf_counter() - started) * POINTS / SAMPLE, time.perf_counter()
        recall = ordered_neighbors(tree, NEIGHBORS)[1]
        row(dimensions, exact, time.perf_counter() - started, recall)


if __name__ == "__main__":
    main()
