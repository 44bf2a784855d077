"""A barrier: a location conditions only on the neighbours that it can reach in a straight line.

Any neighbour sets give a valid process, but a location that reaches none is independent of all
before it, and would show as a spot in a gap. So the order changes too. A location near a wall
waits for the level whose cells are about as small as its clearance. By then the open water beside
it has its locations, and it can reach them.

A location on closed ground stands for the nearest open ground. It comes after all the others, so
it cannot join the two sides of a spit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamnngp.numerics.geometry import Metric, coordinates_of, embed
from streamnngp.numerics.search.cells import half_width, highest_within
from streamnngp.numerics.search.ordering import levels_in, with_levels
from streamnngp.numerics.search.walls import Walls, lifted

_ROOM = 4.0  # times a location's clearance, the widest that its level's cells may be
_SHEAR = 3.5  # the most by which the sinusoidal projection shortens a distance
_CLOSED = 31_000  # levels by which closed ground comes later


@dataclass(frozen=True)
class Barrier:
    """Small enough to pass to tasks, which load the walls themselves."""

    load: Callable[[], Walls]  # on the sphere, unless the geometry is a plane
    metric: Metric

    def places(self, points: np.ndarray) -> np.ndarray:
        embedded = self.metric.embedded(points)[:, : 3 if self.metric.geometry == "sphere" else 2]
        if self._is_sheared:
            return embed("sphere", coordinates_of("sinusoidal", embedded))
        return lifted(embedded)

    @property
    def _is_sheared(self) -> bool:
        return self.metric.geometry == "sinusoidal"

    def postponed(self, points: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """From the points' ranks in the multiscale ordering."""
        levels = levels_in(ranks)
        needed = half_width(levels) / _ROOM
        clear = self.load().clearances(self.places(points), needed)[0]
        lowered = np.where(clear < needed, highest_within(_ROOM * np.abs(clear)), levels)
        return with_levels(ranks, np.where(clear < 0, levels - _CLOSED, lowered))

    def near_walls(self, points: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The rows that have a wall within these squared distances."""
        reach = np.sqrt(squares) * (_SHEAR if self._is_sheared else 1 + 1e-6) * self.metric.slack
        return np.flatnonzero(np.abs(self.load().clearances(self.places(points), reach)[0]) < reach)

    def blocks(self, points: np.ndarray, sources: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Whether each point cannot reach each of `sources[sets]`. A negative entry gives False."""
        walls, own, theirs = self.load(), self.places(points), self.places(sources)
        own_open, their_open = walls.in_the_open(own), walls.in_the_open(theirs)
        blocked = walls.crossed(own_open, their_open, sets)
        # Two on closed ground also reach each other over it, unless they lean to opposite shores.
        rows = np.flatnonzero((own_open != own).any(axis=1) & blocked.any(axis=1))
        leaning = np.einsum("id,ijd->ij", (own_open - own)[rows], (their_open - theirs)[sets[rows]])
        alike = blocked[rows] & (leaning > 0)
        blocked[rows] &= ~alike | walls.crossed(own[rows], theirs, np.where(alike, sets[rows], -1))
        return blocked
