"""Line segments that part open ground from closed, on a plane or on a sphere.

A *wall* has the open side on its left, seen from above. Places are 3-D, with z = 0 on a plane. On a
sphere, the line between two places is the shorter arc of their great circle.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.jit import jit, jit_inline, jit_inner
from streamnngp.numerics.search.cells import sort_by_cell

_LEAF = 8  # walls
_LONGEST = 0.003  # radians, over which a chord sags by a millionth of the radius
_SAG = 2e-6  # of the radius
_TIE = 1 + 1e-9
_DEPTH = 128  # of a search's stack
_FRONTIER = 48  # nodes from which the searches around one place start
_BEYOND = 10.0  # times the mask's extent, for which a wall goes on past its edge
_GUARDS, _POLES = 8, 200


class Walls(NamedTuple):
    ends: np.ndarray  # (k, 2, 3), with near walls together
    basins: np.ndarray  # (k,), a label for what lies on the open side
    boxes: np.ndarray  # (nodes, 2, 3); node 1 is the root, and node i has the children 2i, 2i + 1
    radius: np.ndarray  # (1,), of the sphere, or 0 for a plane

    @classmethod
    def of(cls, ends: np.ndarray, basins: np.ndarray, radius: float) -> "Walls":
        """From at least one wall."""
        if radius:
            ends, basins = _shortened(ends, basins, radius)
        order = sort_by_cell(ends[:, 0] + 0.0)[0]
        ends, starts = ends.take(order, 0), np.arange(0, len(order), _LEAF)
        leaves = 1 << (len(starts) - 1).bit_length()
        boxes = np.empty((2 * leaves, 2, 3))
        for side, (extreme, none) in enumerate(((np.minimum, np.inf), (np.maximum, -np.inf))):
            corners = np.full((leaves, 3), none)
            corners[: len(starts)] = extreme.reduceat(extreme(ends[:, 0], ends[:, 1]), starts)
            while len(corners):
                boxes[len(corners) : 2 * len(corners), side] = corners
                corners = extreme(corners[:-1:2], corners[1::2])
        boxes[0] = 0.0
        return cls(ends, basins[order].astype(np.int32), boxes, np.array([float(radius)]))

    def clearances(self, places: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's distance from the walls up to its limit, and a wall that bounds its ground.

        The distance is negative on closed ground. It is quickest when near places come together.
        """
        found, nearest = np.empty(len(places)), np.empty(len(places), np.int64)
        limits = np.maximum(limits, 1e-300)
        _clearances(self, places, limits, found, nearest, np.empty(_DEPTH, np.int64))
        return found, nearest

    def in_the_open(self, places: np.ndarray) -> np.ndarray:
        """The places, with those on closed ground moved just beyond the nearest wall."""
        closed = np.flatnonzero(self.clearances(places, np.zeros(len(places)))[0] < 0)
        _, nearest = self.clearances(inside := places[closed], np.full(len(closed), np.inf))
        start, along = self.ends[nearest, 0], self.ends[nearest, 1] - self.ends[nearest, 0]
        share = np.sum((inside - start) * along, axis=1) / np.sum(along * along, axis=1)
        foot = start + np.clip(share, 0.01, 0.99)[:, None] * along
        up = foot / self.radius if self.radius[0] else np.array([0.0, 0.0, 1.0])
        moved = places.copy()
        moved[closed] = foot + 1e-4 * np.cross(up, along)
        return moved

    def crossed(self, origins: np.ndarray, places: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Whether a wall stands between each origin and each of `places[sets]` (n, m).

        A negative entry of `sets` gives False.
        """
        found, stacks = np.zeros(sets.shape, bool), np.empty((2, _DEPTH + _FRONTIER), np.int64)
        _crossed(self, origins, places, sets, found, *stacks)
        return found


def lifted(points: np.ndarray) -> np.ndarray:
    """Embedded points as places."""
    flat = points.shape[1] == 2
    return np.column_stack([points, np.zeros(len(points))]) if flat else np.array(points)


def _shortened(ends: np.ndarray, basins: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
    """Long walls in parts, so that their chords stay close to the sphere."""
    lengths = np.sqrt(np.einsum("ij,ij->i", along := ends[:, 1] - ends[:, 0], along))
    parts = np.ceil(lengths / (_LONGEST * radius)).astype(int)
    long = np.repeat(np.flatnonzero(parts > 1), parts[parts > 1])
    number = np.arange(len(long)) - np.searchsorted(long, long)
    shares = ((number[:, None] + [0, 1]) / parts[long, None])[..., None]
    cut = ends[long, :1] * (1 - shares) + ends[long, 1:] * shares
    inner = (shares > 0) & (shares < 1)  # the true ends keep every bit, so that no crack opens
    cut *= np.where(inner, radius / np.linalg.norm(cut, axis=2, keepdims=True), 1.0)
    return np.concatenate([ends[parts == 1], cut]), np.r_[basins[parts == 1], basins[long]]


@jit_inline
def _at(points: np.ndarray, row: Any) -> Any:
    return points[row, 0], points[row, 1], points[row, 2]


@jit_inline
def _end(pairs: np.ndarray, row: Any, side: int) -> Any:
    return pairs[row, side, 0], pairs[row, side, 1], pairs[row, side, 2]


@jit_inner
def _less(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@jit_inner
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit_inner
def _left(start: Any, along: Any, radius: float) -> Any:
    """A vector to the left of a line, and about as long."""
    x, y, z = (
        (start[0] / radius, start[1] / radius, start[2] / radius) if radius else (0.0, 0.0, 1.0)
    )
    return y * along[2] - z * along[1], z * along[0] - x * along[2], x * along[1] - y * along[0]


@jit_inner
def _gap(boxes: np.ndarray, node: Any, place: Any) -> float:
    """The squared distance to a box."""
    total = 0.0
    for axis in range(3):
        gap = max(max(boxes[node, 0, axis] - place[axis], place[axis] - boxes[node, 1, axis]), 0.0)
        total += gap * gap
    return total


@jit
def _clearances(
    walls: Walls,
    places: np.ndarray,
    limits: np.ndarray,
    found: np.ndarray,
    nearest: np.ndarray,
    stack: np.ndarray,
) -> None:
    ends, _, boxes, radii = walls
    leaves, anchor, free, sign, wall = len(boxes) // 2, (0.0, 0.0, 0.0), -1.0, 1.0, 0
    for row in range(len(places)):
        place = _at(places, row)
        moved = _less(place, anchor)
        apart = np.sqrt(_dot(moved, moved))
        if (apart + limits[row]) * _TIE + _SAG * radii[0] < free:  # inside the last clear circle
            found[row], nearest[row] = sign * limits[row], wall
            continue
        best, aside, depth = np.inf, 0.0, 1
        bound = ((free + apart) * 1.001) ** 2 if free > 0 else np.inf
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _gap(boxes, node, place) > bound:
                continue
            if node < leaves:
                nearer = 2 * node + (
                    _gap(boxes, 2 * node + 1, place) < _gap(boxes, 2 * node, place)
                )
                stack[depth], stack[depth + 1], depth = nearer ^ 1, nearer, depth + 2
                continue
            for each in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, len(ends))):
                start = _end(ends, each, 0)
                along, offset = _less(_end(ends, each, 1), start), _less(place, start)
                length = _dot(along, along)
                share = min(max(_dot(offset, along) / length, 0.0), 1.0)
                rest = _less(offset, (share * along[0], share * along[1], share * along[2]))
                square = _dot(rest, rest)
                if square > best * _TIE or length < 1e-14 * square:
                    continue
                # Of two walls that meet at the nearest corner, the one facing the place decides.
                beside = _dot(offset, _left(start, along, radii[0])) / np.sqrt(length)
                if square * _TIE < best or abs(beside) > abs(aside):
                    aside, wall = beside, each
                best = min(best, square)
                bound = min(bound, best * _TIE)
        along = _less(_end(ends, wall, 1), _end(ends, wall, 0))
        anchor, free = place, np.sqrt(best)
        sign = 1.0 if aside > 1e-9 * np.sqrt(min(_dot(along, along), 1e8 * best)) else -1.0
        found[row], nearest[row] = sign * max(min(free, limits[row]), 1e-300), wall


@jit
def _crossed(
    walls: Walls,
    origins: np.ndarray,
    places: np.ndarray,
    sets: np.ndarray,
    found: np.ndarray,
    frontier: np.ndarray,
    stack: np.ndarray,
) -> None:
    ends, _, boxes, radii = walls
    leaves, radius = len(boxes) // 2, radii[0]
    for row in range(len(origins)):
        origin, reach = _at(origins, row), 0.0
        for slot in range(sets.shape[1]):
            if sets[row, slot] >= 0:
                line = _less(_at(places, sets[row, slot]), origin)
                reach = max(reach, _dot(line, line))
        reach = (np.sqrt(reach) * _TIE + 2 * _SAG * radius) ** 2
        count, depth = 0, 1
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _gap(boxes, node, origin) > reach:
                continue
            size = _less(_end(boxes, node, 1), _end(boxes, node, 0))
            if node < leaves and _dot(size, size) > reach and count + depth < _FRONTIER:
                stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
            else:
                frontier[count], count = node, count + 1
        for slot in range(sets.shape[1] if count else 0):
            if sets[row, slot] >= 0:
                for each in range(count):
                    stack[each] = frontier[each]
                place = _at(places, sets[row, slot])
                found[row, slot] = _hits(ends, boxes, radius, origin, place, stack, count)


@jit_inner
def _hits(
    ends: np.ndarray, boxes: np.ndarray, radius: float, a: Any, b: Any, stack: Any, depth: int
) -> bool:
    leaves, line = len(boxes) // 2, _less(b, a)
    left = _left(a, line, radius)
    bulge = _dot(line, line) / (4 * radius) + _SAG * radius if radius else 0.0
    while depth:
        depth -= 1
        node, is_apart, lowest, highest = stack[depth], False, 0.0, 0.0
        for axis in range(3):
            low, high = boxes[node, 0, axis] - a[axis], boxes[node, 1, axis] - a[axis]
            is_apart |= (low > max(line[axis], 0.0) + bulge) | (high < min(line[axis], 0.0) - bulge)
            lowest += min(left[axis] * low, left[axis] * high)
            highest += max(left[axis] * low, left[axis] * high)
        if is_apart or lowest > 0 or highest < 0:
            continue
        if node < leaves:
            stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
            continue
        for each in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, len(ends))):
            c, d = _end(ends, each, 0), _end(ends, each, 1)
            # A corner on the line counts as to its right, so no line slips between two walls.
            at_c, at_d = _dot(left, _less(c, a)), _dot(left, _less(d, a))
            if (at_c > 0) == (at_d > 0):
                continue
            across = _left(c, _less(d, c), radius)
            at_a, at_b = _dot(across, _less(a, c)), _dot(across, _less(b, c))
            # On a sphere, these would also be opposite if the arcs met at each other's antipodes.
            if (at_a > 0) != (at_b > 0) and (at_a > 0) == (at_d > 0):
                return True
    return False


def walls_between(opened: np.ndarray, closed: np.ndarray, extent: float, radius: float) -> Walls:
    """From the distinct, embedded cells of both kinds, or at least those beside the other kind."""
    cells = np.concatenate([opened, closed])
    axes = _axes_away_from(cells / radius) if radius else np.eye(3)
    flat = _stereographic(cells @ axes.T, radius) if radius else cells
    flat = flat - (middle := flat.mean(axis=0))
    far = max(_BEYOND * extent, 3 * np.abs(flat).max())
    turns = np.exp(2j * np.pi * (np.arange(_GUARDS) + 0.3) / _GUARDS)
    diagram = scipy.spatial.Voronoi(np.r_[flat, far * np.column_stack([turns.real, turns.imag])])
    sides = np.sort(diagram.ridge_points, axis=1)
    wanted = (sides[:, 0] < len(opened)) & (len(opened) <= sides[:, 1]) & (sides[:, 1] < len(cells))
    corners = np.array(diagram.ridge_vertices)[wanted]
    x, y = (diagram.vertices[corners[:, 1]] - diagram.vertices[corners[:, 0]]).T
    to_open = flat[sides[wanted, 0]] - flat[sides[wanted, 1]]
    corners = np.where((x * to_open[:, 1] > y * to_open[:, 0])[:, None], corners, corners[:, ::-1])
    vertices = diagram.vertices + middle
    ends = (_on_sphere(vertices, radius) @ axes if radius else lifted(vertices))[corners]
    ends = ends[(ends[:, 0] != ends[:, 1]).any(axis=1)]
    return Walls.of(ends, np.zeros(len(ends), int), radius)


def _axes_away_from(directions: np.ndarray) -> np.ndarray:
    """Right-handed rows, of which the last has its antipode as far from the cells as may be."""
    tried = np.r_[
        [directions.mean(axis=0) + 1e-9], np.random.default_rng(0).normal(size=(_POLES, 3))
    ]
    tried /= np.linalg.norm(tried, axis=1, keepdims=True)
    up = max(tried, key=lambda each: (directions @ each).min())
    first = np.cross(np.eye(3)[np.argmin(np.abs(up))], up)
    return np.array([first := first / np.linalg.norm(first), np.cross(up, first), up])


def _stereographic(points: np.ndarray, radius: float) -> np.ndarray:
    """It keeps circles, and so which cells adjoin."""
    return np.asarray(2 * radius * points[:, :2] / (radius + points[:, 2:]))


def _on_sphere(flat: np.ndarray, radius: float) -> np.ndarray:
    share = 1 / (1 + np.sum(flat**2, axis=1, keepdims=True) / (2 * radius) ** 2)
    return np.hstack([flat * share, radius * (2 * share - 1)])
