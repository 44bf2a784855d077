"""Regular grids to predict on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamnngp.errors import InputError
from streamnngp.records import Batch, Frame, Targets, Variable

MAX_CELLS = 3_000_000_000  # the globe at 0.005 degrees has 2.6 billion
MAX_AXIS = 1_000_000  # because a batch holds at least one whole row
_DEFAULT_STEPS = 200  # along a region's longer side
_SLACK = 1e-3  # in steps: a node this far past the region's edge counts as on it


def grid_targets(
    coordinates: tuple[Variable, ...],
    geographic: bool,
    region: Sequence[float],
    step: float,
    rows: int,
    crs: str | None = None,
) -> Targets:
    """Nodes `step` apart from the south-west corner of `region` (west, east, south, north).

    The east and north edges are nodes too, if whole steps land on them. A geographic region with
    west > east crosses the date line. Batches hold whole rows, about `rows` targets in all.
    """
    if len(coordinates) != 2:
        raise InputError(
            f"--grid needs two coordinates and these data have {len(coordinates)}; "
            "list the targets in a file and use --at."
        )
    if not (math.isfinite(step) and step > 0):
        raise InputError(f"--grid must be a positive step, such as 0.05, not {step:g}.")
    west, east, south, north = _checked_region(region, geographic)
    _check_size((east - west) / step + 1, (north - south) / step + 1, step)
    x, y = _axis(west, east, step), _axis(south, north, step)
    if geographic:
        # Around the globe, a rounded step can put the last node almost on the first. Drop it.
        x = x[x < west + 360 - min(step, 1) / 4]
        y = np.minimum(y, 90.0)
    frame = Frame(coordinates, geographic, (len(y), len(x)), (x, y), crs)
    return Targets(frame, _Nodes(x, y, max(1, rows // len(x))))


def default_step(region: Sequence[float]) -> float:
    west, east, south, north = region
    side = max(east - west + 360 * (west > east), north - south)
    return side / _DEFAULT_STEPS if side > 0 else 1.0


@dataclass(frozen=True)
class _Nodes:
    x: np.ndarray
    y: np.ndarray
    rows: int

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, len(self.y), self.rows):
            nodes = np.meshgrid(self.x, self.y[start : start + self.rows], copy=False)
            coordinates = np.stack(nodes, axis=-1).reshape(-1, 2)
            yield Batch(coordinates, np.empty((len(coordinates), 0)))


def _checked_region(region: Sequence[float], geographic: bool) -> tuple[float, float, float, float]:
    if len(region) != 4 or not all(map(math.isfinite, region)):
        raise InputError("--region must be four finite numbers; give it as WEST,EAST,SOUTH,NORTH.")
    west, east, south, north = map(float, region)
    if south > north:
        problem = f"its south ({south:g}) beyond its north ({north:g})"
    elif not geographic and west > east:
        problem = f"its west ({west:g}) beyond its east ({east:g})"
    elif geographic and (south < -90 or north > 90):
        problem = f"latitudes ({south:g} to {north:g}) outside -90 to 90"
    elif geographic and abs(east - west) > 360 + 1e-9:
        problem = f"longitudes ({west:g} to {east:g}) more than 360 degrees apart"
    else:
        return west, east + 360 if west > east else east, south, north
    raise InputError(f"--region has {problem}; give it as WEST,EAST,SOUTH,NORTH.")


def _check_size(columns: float, rows: float, step: float) -> None:
    if columns * rows > MAX_CELLS or max(columns, rows) > MAX_AXIS:
        raise InputError(
            f"--grid {step:g} makes {columns:.7g} by {rows:.7g} cells, past the limit of "
            f"{MAX_CELLS:,} in all or {MAX_AXIS:,} a side; use a larger step or a smaller --region."
        )


def _axis(start: float, stop: float, step: float) -> np.ndarray:
    nodes = start + step * np.arange(math.floor((stop - start) / step + _SLACK) + 1)
    # Rounding to 14 digits makes 0.1 + 0.05 exactly 0.15. Adding 0 turns -0 into 0.
    decimals = 14 - math.ceil(math.log10(max(abs(start), abs(stop), step)))
    nodes = np.round(nodes, decimals) + 0.0
    if not (np.diff(nodes) > 0).all():
        raise InputError(
            f"--grid {step:g} is too fine for coordinates as large as {stop:g}; use a larger step."
        )
    return nodes
