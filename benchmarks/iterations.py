"""CG iterations to a relative error of 1e-3 in a posterior draw, on nine tiles.

The error is the Euclidean distance from a solve to 1e-12, for the worst of 16 draws.
"""

import argparse
from collections import defaultdict
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from streamnngp.numerics.kernels import TERMS
from streamnngp.numerics.randomness import streams
from streamnngp.runtime.plan import Budget, Plan
from streamnngp.runtime.runners import Runner
from streamnngp.solver import draws
from streamnngp.solver.assembly import LinkedFront, build_fronts, build_neighbors
from streamnngp.solver.dissection import dissect
from streamnngp.solver.iteration import Sides, solve
from streamnngp.solver.open_fronts import OpenFronts
from streamnngp.spatial.tiling import Order, Rows, build_tiles
from streamnngp.storage.shelves import MemoryShelf

SIDE, POINTS, TILES, NEIGHBORS = 400, 123_000, 9, 10
CASES = [
    ("exponential", 0.001, 1),
    ("exponential", 0.1, 1),
    ("exponential", 10, 1),
    ("matern32", 0.01, 1),
    ("matern32", 1, 1),
    ("matern32", 1, 2),
]


def swaths(count):
    """Grids with holes on the unit square. A second is turned a little, and overlaps the first."""
    rng = np.random.default_rng(0)
    side = round(SIDE / np.sqrt(count))
    grid = np.indices((side, side)).reshape(2, -1).T / SIDE
    parts = []
    for number in range(count):
        cloud = gaussian_filter(rng.standard_normal((side, side)), 12).ravel()
        cos, sin = np.cos(0.2 * number), np.sin(0.2 * number)
        clear = grid[np.argsort(cloud)[: POINTS // count]]
        parts.append(clear @ [[cos, sin], [-sin, cos]] + number * np.array([0.25, 0.05]))
    return np.concatenate(parts)


def nine_tiles(points, ordering):
    rows = Rows(points, np.ones(len(points)), np.zeros((len(points), 1)))
    for size in range(30_000, 10_000, -100):
        shelf = MemoryShelf()
        tiling, _ = build_tiles(
            Runner(), [lambda: rows], POINTS, Order(ordering), size, shelf, shelf
        )
        if len(tiling.counts) >= TILES:
            return shelf, tiling
    raise AssertionError("no tile size gives nine tiles")


class Recorder(MemoryShelf):
    """Keeps every iterate."""

    def __init__(self):
        super().__init__()
        self.iterates = defaultdict(dict)

    def put(self, key, arrays):
        super().put(key, arrays)
        if "solution" in arrays:
            folder, front = key.split("/")
            self.iterates[folder][front] = arrays["solution"][-len(arrays["residual"]) :].copy()


def measure(points, ordering, kernel, delta2):
    shelf, tiling = nine_tiles(points, ordering)
    runner, tree = Runner(), dissect(tiling.cuts, chain=ordering == "x")
    build_neighbors(runner, NEIGHBORS, shelf, shelf)
    plan = Plan.for_fit(Budget(8 * 10**9, 1), NEIGHBORS, 3, len(points))
    build_fronts(runner, tree, kernel, delta2, plan, shelf, shelf)
    sides = Sides("draw", 16, np.float64, OpenFronts(shelf), recorder := Recorder())
    solution = solve(runner, tree, sides, partial(draws.load_noise, streams(0, range(16))), 1e-12)
    iterates = [  # tasks finish in any order
        np.concatenate([each[front] for front in sorted(each)])
        for each in recorder.iterates.values()
    ]
    size = np.linalg.norm(iterates[-1], axis=0)
    errors = np.array([(np.linalg.norm(x - iterates[-1], axis=0) / size).max() for x in iterates])
    stop = np.argmax(np.array(solution.errors) <= draws.TOLERANCE)
    above = sum(len(LinkedFront.on(shelf, node).front.keys) for node in tree if node.children)
    return len(tiling.counts), above / POINTS, np.argmax(errors <= 1e-3) + 1, stop + 1, errors[stop]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phi", type=float, default=7.0)
    parser.add_argument("--ordering", default="multiscale")
    options = parser.parse_args()
    print("| kernel | delta2 | swaths | tiles | border | to 1e-3 | a fit stops at | error there |")
    print("|---|---|---|---|---|---|---|---|")
    for name, delta2, count in CASES:
        tiles, border, needed, stop, error = measure(
            swaths(count), options.ordering, TERMS[name](options.phi), delta2
        )
        print(
            f"| {name} | {delta2} | {count} | {tiles} | {border:.1%} | {needed} | {stop} "
            f"| {error:.0e} |"
        )


if __name__ == "__main__":
    main()
