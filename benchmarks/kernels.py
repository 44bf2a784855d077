"""Each hot kernel on one core, beside the time that moving its bytes alone would take.

The limit is the bytes that a kernel must read and write, at the speed of a large in-place sum
on the same core. Run from the project's root, as `python -m benchmarks.kernels`.
"""

import timeit

import numpy as np

from benchmarks.harness import DELTA2, NEIGHBORS, PHI, heading, row
from streamnngp.numerics import randomness
from streamnngp.numerics.algebra import fronts, sweeps
from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.kernels import TERMS
from streamnngp.numerics.search.trees import SearchTree
from streamnngp.solver.assembly import LinkedFront
from streamnngp.spatial.search import find_nearest
from streamnngp.storage.shelves import aligned
from tests.systems import factored

SIDE, WIDTH, M = 270, 16, NEIGHBORS  # a tile of typical size


def seconds(function):
    return min(timeit.repeat(function, number=1, repeat=7))


def main():
    large = np.ones(50_000_000)
    bandwidth = 2 * large.nbytes / seconds(lambda: np.add(large, 1, out=large))
    kernel, n = TERMS["exponential"](PHI), SIDE**2
    system = factored(
        embed("sphere", np.indices((SIDE, SIDE)).reshape(2, -1).T / 24 + 20), kernel, DELTA2, M
    )
    tree, front = (
        SearchTree(**system.shelf.get("tiles/0")),
        LinkedFront.on(system.shelf, system.tree[0]).front,
    )
    sets, keys = (
        system.shelf.get("neighbors/0")["sets"],
        randomness.streams(0, range(WIDTH)),
    )
    flow, residual, direction, solution = (aligned((n, WIDTH), np.float32) for _ in range(4))
    zeros, vector = (np.float32(0),) * WIDTH, 4 * WIDTH
    residual += 1
    kernels = {
        "neighbour search": (
            32 + 24 * M,
            lambda: find_nearest(system.shelf, *tree[:2], M),
        ),
        "A and D": (32 + 12 * M, lambda: condition(kernel, tree.points, tree.points, sets)),
        "incomplete Cholesky": (
            64 + 32 * M,
            lambda: fronts.with_precision(
                front, front.precision, front.neighbors[:0], np.zeros((len(front.A), M + 2))
            ),
        ),
        "32 normals": (8 + 2 * vector, lambda: randomness.normal_pairs(front.keys, keys)),
        "descend, 16 draws": (
            24 + 12 * M + 4 * vector,
            lambda: sweeps.descend(front, zeros, flow, residual, direction),
        ),
        "ascend, 16 draws": (
            24 + 12 * M + 7 * vector,
            lambda: sweeps.ascend(front, zeros, flow, residual, direction, solution, False),
        ),
    }
    print(f"One core moves {bandwidth / 1e9:.1f} GB/s.")
    heading("kernel", "ns a row", "bytes a row", "times the limit")
    for name, (moved, function) in kernels.items():
        each = seconds(function) / n
        row(name, each * 1e9, moved, each * bandwidth / moved)


if __name__ == "__main__":
    main()
