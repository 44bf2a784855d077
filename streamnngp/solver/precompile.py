"""Compiles the solver's loops in a second process, while a first run compiles those before them.

Numba compiles one loop at a time in each process, so this nearly halves the wait.
"""

import numpy as np

from streamnngp.runtime.plan import DRAW_WIDTH


def compile_solver() -> None:
    """Run each loop on a front of one row, roughly from the last that a job needs to the first."""
    from streamnngp.numerics import randomness
    from streamnngp.numerics.algebra import fronts, probes, sweeps

    one, row = np.ones(1), np.zeros((1, 1), np.float32)
    front = fronts.Front(row.astype(np.int32), row, row, one, one, one.astype("u8"), row, one, one)

    def solve(width: int, dtype: type) -> None:
        zeros = (dtype(0),) * width
        vector: np.ndarray = np.zeros((1, width), dtype)
        sweeps.begin(front, zeros, np.empty(0, np.uint64), vector, vector, vector)
        sweeps.descend(front, zeros, vector, vector, vector)
        sweeps.ascend(front, zeros, vector, vector, vector, vector, True)
        if width == DRAW_WIDTH:
            sweeps.advance(zeros, vector, vector, vector)
            sweeps.conditional_squares(front, zeros, vector, vector)
        else:
            sweeps.whiten(front, zeros, vector)

    vector = np.zeros((1, probes.WIDTH), np.float32)
    probes.descend(front, randomness.streams(0, range(probes.WIDTH // 2)), vector)
    solve(DRAW_WIDTH, np.float32)
    solve(2, np.float64)
    fronts.with_precision(front, one, front.neighbors[:0], np.zeros((1, 3)))
    solve(DRAW_WIDTH, np.float64)


if __name__ == "__main__":
    import gc

    gc.disable()
    compile_solver()
