"""The walls of a mask, on which a place is open if its nearest cell is."""

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.numerics.walls import Walls, lifted

_BEYOND = 10.0  # times the mask's extent, for which a wall goes on past its edge
_GUARDS, _POLES = 8, 200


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
