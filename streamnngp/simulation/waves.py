"""The compiled sum of plane waves."""

import numpy as np

from streamnngp.numerics.jit import jit_allocating_fast

# Points are padded to a multiple of this. Each then goes through the same vector instructions, so
# its value does not depend on which other points are evaluated with it.
LANES = 512

# sin(2 pi t) / t as a polynomial in t^2, within 2e-8 of the sine for |t| <= 1/4.
_S0, _S1, _S2, _S3, _S4 = np.array(
    [6.28318516, -41.34165508, 81.60100634, -76.54982204, 39.53692211], dtype=np.float32
)
_QUARTER = np.float32(0.25)


@jit_allocating_fast
def sum_waves(
    axes: tuple[np.ndarray, ...], frequencies: np.ndarray, phases: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """sum_k heights[k] cos(2 pi (frequencies[k] . x + phases[k])) at each point x.

    `axes` holds d arrays whose length is a multiple of LANES; as a tuple it fixes d at compile
    time. Phases are reduced in float64, since they run to millions of turns. The rest is float32.
    """
    total = np.empty(len(axes[0]))
    points = np.empty((len(axes), LANES))
    sums = np.empty(LANES, np.float32)
    for start in range(0, len(total), LANES):
        for axis in range(len(axes)):
            points[axis] = axes[axis][start : start + LANES]
        sums[:] = 0
        for wave in range(len(phases)):
            phase, height = phases[wave], heights[wave]
            for lane in range(LANES):
                turns = phase
                for axis in range(len(axes)):
                    turns += frequencies[wave, axis] * points[axis, lane]
                t = _QUARTER - abs(np.float32(turns - np.rint(turns)))
                u = t * t
                sums[lane] += height * t * (_S0 + u * (_S1 + u * (_S2 + u * (_S3 + u * _S4))))
        total[start : start + LANES] = sums
    return total
