"""The steps of an update, from the changed rows to new tiles with their solutions."""

from typing import NamedTuple

import numpy as np

from streamnngp.engine import draws
from streamnngp.engine.plan import Plan
from streamnngp.engine.runners import run_each
from streamnngp.engine.tiling import Order, Rows, Tiling
from streamnngp.engine.updating.influence import find_change
from streamnngp.engine.updating.merging import merge_tile, redraw
from streamnngp.engine.updating.patch import Patch, TooLargeError
from streamnngp.engine.updating.retiling import retile
from streamnngp.engine.updating.solving import solve_mean
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import ConvergenceError
from streamnngp.numerics.kernels import Kernel
from streamnngp.storage.shelves import MemoryShelf, Shelf

_SMALL = 20_000  # locations; a patch of more must be under half of all to be worth it


class Solved(NamedTuple):
    """A solved system on a shelf, and how it was made."""

    shelf: Shelf
    kernel: Kernel
    delta2: float
    neighbors: int
    ordering: Order
    draws: int
    seed: int

    @property
    def locations(self) -> int:
        return int(Tiling.on(self.shelf).counts.sum())

    @property
    def can_be_patched(self) -> bool:
        """Whether a change leaves the distant rows of the system as they are."""
        return (
            self.ordering.name != "x"  # its ranks are positions, which any change shifts
            and self.locations > self.neighbors
            and bool(self.shelf.get("field/index")["exact"])
        )

    def largest_patch(self, work: Workspace) -> int:
        """The most locations that a patch may have."""
        columns = len(self.shelf.get("field/index")["scatter"])
        plan = Plan.for_fit(work.budget, self.neighbors, columns + 4, self.locations)
        return min(work.budget.share // plan.bytes_per_location, max(self.locations // 2, _SMALL))


class Effort(NamedTuple):
    errors: tuple[float, ...]  # of the solve for the mean, after each iteration
    draw_iterations: int


def apply_changes(work: Workspace, old: Solved, changes: Rows, staging: Shelf) -> Effort | None:
    """Put the changed system's solution on the shelf. None if a fit from scratch is better.

    A row of `changes` with a negative weight removes an observation.
    """
    runner, stage, old_shelf = work.runner, work.runner.progress.stage, old.shelf
    columns = changes.points.shape[1] + changes.columns.shape[1]
    plan = Plan.for_fit(work.budget, old.neighbors, columns, old.locations)
    tile_size = plan.as_tiled(int(Tiling.on(old_shelf).counts.max())).tile_size
    with stage("order"):
        shelves = (old_shelf, work.shelf, work.scratch, staging)
        retiling = retile(runner, changes, old.ordering, tile_size, *shelves)
    totals, counts = old_shelf.get("field/index"), Tiling.on(work.shelf).counts
    parameters = (old.kernel, old.delta2, old.neighbors, old.ordering.barrier)
    patch = Patch(runner, *parameters, old.largest_patch(work), work.shelf, work.scratch)
    solved = MemoryShelf() if runner.shares_memory else work.scratch
    try:
        with stage("neighbors"):
            change = find_change(runner, retiling, old.neighbors, old.ordering.barrier)
            patch.begin(change)
        with stage("solve"):
            sizes = totals["grams"].sum(axis=0).diagonal()
            errors = solve_mean(patch, change.touched, retiling, sizes, solved)
        del patch
        with stage("draw"):
            groups = draws.groups_of(old.draws)
            iterations = run_each(runner, "draw", redraw, groups, old.seed, retiling, solved)
    except (TooLargeError, ConvergenceError):
        return None
    with stage("merge"):
        arguments = (retiling, solved, old.delta2, old.draws)
        grams = np.array(run_each(runner, "merge", merge_tile, range(len(counts)), *arguments))
    if old.draws:
        work.shelf.adopt("gains/index", old_shelf, "gains/index")
    scatter = totals["scatter"] + retiling.scatter
    work.shelf.put("field/index", totals | {"grams": grams, "scatter": scatter})
    return Effort(tuple(errors), max(iterations, default=0))
