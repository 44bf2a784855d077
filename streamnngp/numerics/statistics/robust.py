"""Heavy-tailed noise: a variance that outliers do not inflate, and a weight for each residual.

The noise is normal up to a z-score of 3. Beyond that it has the tails of Student's t with two
degrees of freedom: an observation's own noise variance grows as a third of its squared residual,
so the farther off it is, the less it pulls.
"""

import numpy as np

CORE = 3.0**2  # the squared z-score at which the tails begin
CLIPPED_MEAN = 0.99500728  # of min(z^2, CORE), for a standard normal z
OUTLIER = 3.5  # the z-score beyond which an observation is flagged: 1 in 2,000 of normal ones
_GROSS = 6.0**2  # the squared z-score beyond which a residual says nothing of the variance
_DEGREES = 2
_EDGES = 2.0 ** np.arange(-400, 400, 0.25)


def histogram(squares: np.ndarray) -> np.ndarray:
    """Counts and sums (2, bins) of squared scores. Those of several chunks can be added."""
    bins = np.clip(4 * (np.log2(squares + 1e-300) + 400), 0, len(_EDGES) - 1).astype(int)
    return np.array([np.bincount(bins, each, len(_EDGES)) for each in (None, squares)])


def variance(counted: np.ndarray, clipped: bool) -> float:
    """The mean square or, if `clipped`, Huber's: the s for which min(x, CORE s) averages s."""
    counts, sums = counted
    found = whole = max(sums.sum() / counts.sum(), 1e-300)
    for _ in range(200 * clipped):
        found = np.minimum(sums, CORE * found * counts).sum() / counts.sum() / CLIPPED_MEAN
    return float(max(found, 1e-12 * whole))


def tamed(squares: np.ndarray, typical: np.ndarray, is_local: bool) -> np.ndarray:
    """Squared scores, clipped. Once `typical` allows for rough places, gross ones are ignored."""
    clipped = np.minimum(squares, CORE * typical)
    return np.where(is_local & (squares > _GROSS * typical), typical, clipped)


def discounts(squares: np.ndarray, spread: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Factors for the weights. `spread` is each residual's variance, and `noise` is part of it."""
    return np.asarray(noise / (noise + spread * np.maximum(squares - CORE, 0) / (_DEGREES + 1)))
