"""Brings a latent fit up to date by solving again only around what changed."""

import numpy as np

from streamnngp.engine.influence import find_change
from streamnngp.engine.patch import Patch, TooLargeError
from streamnngp.engine.plan import Plan
from streamnngp.engine.retiling import retile
from streamnngp.engine.runners import run_each
from streamnngp.engine.tiling import Rows, Tiling
from streamnngp.models import draws
from streamnngp.models.layout import Workspace
from streamnngp.models.merging import merge_tile, redraw
from streamnngp.models.patching import solve_mean
from streamnngp.models.specification import Fit, Specification
from streamnngp.storage.shelves import MemoryShelf, Shelf

_SMALL = 20_000  # locations; a patch of more must be under half of all to be worth it


def most_changes(work: Workspace, old: Fit) -> int:
    """How many locations a patch may have."""
    plan = Plan.for_fit(work.budget, old.settings.neighbors, len(old.design.names) + 5)
    return min(work.budget.share // plan.bytes_per_location, max(old.locations // 2, _SMALL))


def update_latent(
    work: Workspace, model: Specification, changes: Rows, old: Fit, old_shelf: Shelf, staging: Shelf
) -> Fit | None:
    """The fit after the changes, which are in the old fit's frame. None if they reach too far."""
    settings, runner, stage = model.settings, work.runner, work.runner.progress.stage
    columns = changes.points.shape[1] + changes.columns.shape[1]
    tile_size = Plan.for_fit(work.budget, settings.neighbors, columns).tile_size
    with stage("order"):
        shelves = (old_shelf, work.shelf, work.scratch, staging)
        retiling = retile(runner, changes, settings.ordering, tile_size, *shelves)
    totals, counts = old_shelf.get("field/index"), Tiling.on(work.shelf).counts
    parameters = (settings.correlation, settings.delta2, settings.neighbors)
    patch = Patch(runner, *parameters, most_changes(work, old), work.shelf, work.scratch)
    solved = MemoryShelf() if runner.shares_memory else work.scratch
    try:
        with stage("neighbors"):
            change = find_change(runner, retiling, settings.neighbors)
            patch.begin(change)
        with stage("solve"):
            sizes = totals["grams"].sum(axis=0).diagonal()
            errors = solve_mean(patch, change.touched, retiling, sizes, solved)
    except TooLargeError:
        return None
    del patch
    with stage("draw"):
        blocks = draws.blocks_of(model.draws)
        iterations = run_each(runner, "draw", redraw, blocks, settings.seed, retiling, solved)
    with stage("merge"):
        arguments = (retiling, solved, settings.delta2, model.draws)
        grams = np.array(run_each(runner, "merge", merge_tile, range(len(counts)), *arguments))
    if model.draws:
        work.shelf.adopt("gains/index", old_shelf, "gains/index")
    scatter = totals["scatter"] + retiling.scatter
    work.shelf.put("field/index", totals | {"grams": grams, "scatter": scatter})
    return Fit(
        **vars(model),
        posterior=model.update(grams.sum(axis=0) + scatter / settings.delta2),
        locations=int(counts.sum()),
        tiles=len(counts),
        errors=tuple(errors),
        draw_iterations=max(iterations, default=0),
    )
