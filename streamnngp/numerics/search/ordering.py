"""The order of the locations. Each has a *rank*, and conditions only on those of lower rank.

The multiscale ordering runs from coarse to fine, so that the first k locations cover the data
evenly for any k. It is decided like a knockout tournament over the cells of `cells`:

1. A cell with one location is represented by it. That location is the cell's *lead*.
2. When two halves are joined into a cell, their two leads compete. The one nearer the cell's
   centre becomes its lead, and goes on to the next round.
3. The loser's *level* is the height of the cut between the halves. Higher levels come first.

Within a level, locations are shuffled by a hash of their coordinates. That keeps chains of
dependence short, which lets the solver work on tiles independently.
"""

import numpy as np

from streamnngp.numerics.jit import jit
from streamnngp.numerics.randomness import location_keys
from streamnngp.numerics.search.cells import TOP, offset_from_center

LAST = np.iinfo(np.uint64).max  # a target's rank: it may condition on every location
_SHUFFLE_BITS = 48


def levels(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The level of each distinct, cell-sorted point. The overall winner's is `TOP`."""
    level = np.full(len(points), TOP, np.int64)
    _compete(points, cuts, level, *np.empty((2, len(points)), np.int64))
    return level


@jit
def _compete(
    points: np.ndarray,
    cuts: np.ndarray,
    level: np.ndarray,
    waiting: np.ndarray,
    heights: np.ndarray,
) -> None:
    """`waiting` is for the leads of left halves that await a rival."""
    depth = 0
    for row in range(len(points)):
        lead = row
        next_cut = cuts[row] if row < len(cuts) else TOP
        while depth > 0 and heights[depth - 1] <= next_cut:
            depth -= 1
            rival, height = waiting[depth], heights[depth]
            offset = offset_from_center(points, lead, height)
            if offset_from_center(points, rival, height) <= offset:
                lead, rival = rival, lead
            level[rival] = height
        waiting[depth], heights[depth] = lead, next_cut
        depth += 1


def multiscale_ranks(points: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Ranks of distinct, cell-sorted points.

    Given the points of one tile, every rank is final except that of the tile's lead, which has
    still to compete with other tiles. Calling this on all the tiles' leads gives theirs.
    """
    return with_levels(location_keys(points) >> (64 - _SHUFFLE_BITS), levels(points, cuts))


def levels_in(ranks: np.ndarray) -> np.ndarray:
    return TOP - (ranks >> _SHUFFLE_BITS).astype(np.int64)


def with_levels(ranks: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Multiscale ranks at other levels, with the same shuffle."""
    return (TOP - levels).astype(np.uint64) << _SHUFFLE_BITS | ranks & (1 << _SHUFFLE_BITS) - 1


def random_ranks(points: np.ndarray) -> np.ndarray:
    """A shuffle that depends on the locations alone."""
    return location_keys(points) >> 1


def coordinate_ranks(points: np.ndarray, strip: int) -> np.ndarray:
    """Ranks for one strip, sorted by the first axis and then the next.

    Every location of an earlier strip has a lower rank.
    """
    ranks = np.empty(len(points), np.uint64)
    ranks[np.lexsort(points.T[::-1])] = (strip << 32) + np.arange(len(points))
    return ranks
