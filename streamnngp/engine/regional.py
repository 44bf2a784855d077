"""Surveys a thinned copy of the locations, to find the variance at the scale of gaps.

Roughness from one pixel to the next is mostly noise in some places and fronts in others, so it says
little of how well a gap can be bridged. Residuals between locations several pixels apart do.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.engine.survey import StepOf, Survey
from streamnngp.engine.tiling import Order, Rows, Tiling, build_tiles
from streamnngp.engine.variances import regional_at, thinned
from streamnngp.numerics.barriers import Barrier
from streamnngp.numerics.local_variance import NEAREST
from streamnngp.numerics.randomness import location_keys, uniforms
from streamnngp.storage.shelves import Shelf

_KEPT, _FEWEST = 1 / 60, 150  # the share of the locations; with fewer, there is no such survey


def add_regional_factors(survey: Survey, step_of: StepOf | None) -> None:
    """To the tiles of a survey that has been localized."""
    work, shelves = survey.work, (survey.work.shelf, survey.work.scratch)
    counts = run_each(work.runner, "roughness", _count, survey.numbers, *shelves)
    if sum(counts) < _FEWEST:
        return
    chunks = [partial(_kept, tile, *shelves) for tile, count in enumerate(counts) if count]
    shelf, scratch = map(thinned, shelves)
    size = max(int(Tiling.on(work.shelf).counts.max()), NEAREST)
    build_tiles(work.runner, chunks, sum(counts), Order(), size, shelf, scratch)
    wide = Survey(
        replace(work, shelf=shelf, scratch=scratch),
        chunks,
        survey.kernel,
        survey.delta2,
        0,
        survey.barrier,
    )
    wide.predict()
    variance, index = wide.localize(1.0, False, step_of), work.shelf.get("variance/index")
    found = {"ratio": variance / index["sigma2"], "coarse": shelf.get("variance/index")["fine"]}
    logs = [np.log(shelf.get(f"roughness/{tile}")["area"]).sum() for tile in wide.numbers]
    found["ground"] = np.exp(np.sum(logs) / sum(counts))
    work.shelf.put("variance/index", index | {name: np.array(x) for name, x in found.items()})
    run_each(work.runner, "roughness", _put, survey.numbers, work.shelf, survey.barrier)
    wide.clear()


def _kept(tile: int, shelf: Shelf, scratch: Shelf) -> Rows:
    points, data = shelf.get(f"tiles/{tile}")["points"], scratch.get(f"data/{tile}")
    kept = uniforms(location_keys(points), 0) < _KEPT
    return Rows(points[kept], data["weight"][kept], data["columns"][kept])


def _count(tile: int, shelf: Shelf, scratch: Shelf) -> int:
    return len(_kept(tile, shelf, scratch).points)


def _put(tile: int, shelf: Shelf, barrier: Barrier | None) -> None:
    regional = regional_at(shelf, shelf.get(f"tiles/{tile}")["points"], barrier)
    shelf.put(f"variance/{tile}", shelf.get(f"variance/{tile}") | {"regional": regional})
