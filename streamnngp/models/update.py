"""Brings a latent fit up to date by solving again only around what changed.

The old solution is a warm start inside a patch, and is held outside it. Moving the inside leaves
a residual r on the held locations around it, and as H is at least P, r' P^-1 r bounds the error
of holding them. The patch grows until that bound is within the solver's tolerance.
"""

from functools import partial

import numpy as np

from streamnngp.engine.dissection import Node
from streamnngp.engine.influence import find_change
from streamnngp.engine.patch import NODE, Members, Patch, TooLargeError
from streamnngp.engine.plan import DRAW_WIDTH, Plan
from streamnngp.engine.retiling import Retiling, retile
from streamnngp.engine.runners import InlineRunner, run_each
from streamnngp.engine.search import ROW_MASK, distinct, fetch
from streamnngp.engine.solver import Block, Load, refine
from streamnngp.engine.system import Piece
from streamnngp.engine.tiling import ROW_BITS, Rows, Tiling, ids_of
from streamnngp.models import draws, latent
from streamnngp.models.layout import Workspace
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import Bundle, MemoryShelf, Shelf, aligned

_ROUNDS = 16
_SMALL = 20_000  # locations; a patch of more must be under half of all to be worth it


def most_changes(work: Workspace, old: Fit) -> int:
    """How many locations a patch may have."""
    plan = Plan.for_fit(work.budget, old.settings.neighbors, len(old.design.names) + 5)
    return min(work.budget.share // plan.bytes_per_location, max(old.locations // 2, _SMALL))


def update_latent(
    work: Workspace, model: Specification, changes: Rows, old: Fit, old_shelf: Shelf, staging: Shelf
) -> Fit | None:
    """The fit after the changes, which are in the old fit's frame. None if they reach too far."""
    settings, stage = model.settings, work.runner.progress.stage
    plan = Plan.for_fit(
        work.budget, settings.neighbors, changes.points.shape[1] + changes.columns.shape[1]
    )
    with stage("order"):
        shelves = (old_shelf, work.shelf, work.scratch, staging)
        retiling = retile(work.runner, changes, settings.ordering, plan.tile_size, *shelves)
    totals, counts = old_shelf.get("field/index"), Tiling.on(work.shelf).counts
    parameters = (
        settings.correlation,
        settings.delta2,
        settings.neighbors,
        most_changes(work, old),
    )
    patch = Patch(work.runner, *parameters, work.shelf, work.scratch)
    try:
        with stage("neighbors"):
            change = find_change(work.runner, retiling, settings.neighbors)
            patch.set_free(distinct(change.touched, patch.add_rows(change.rows)))
        with stage("solve"):
            errors = _solve_mean(
                patch, change.touched, retiling, totals["grams"].sum(axis=0).diagonal()
            )
    except TooLargeError:
        return None
    with stage("draw"):
        blocks = draws.blocks_of(model.draws)
        iterations = run_each(work.runner, "draw", _solve_draws, blocks, settings.seed, retiling)
    with stage("merge"):
        arguments = (retiling, settings.delta2, model.draws)
        grams = np.array(run_each(work.runner, "merge", _merge, range(len(counts)), *arguments))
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


def _in_front(
    members: Members, rows: np.ndarray, width: int, dtype: type = np.float64
) -> np.ndarray:
    vector = aligned((len(rows), width), dtype)
    sweeps.add_at(vector, members.entries, rows)
    return vector


def _refined(
    piece: Piece, start: np.ndarray, load: Load, tolerance: float, size: np.ndarray
) -> tuple[np.ndarray, list[float]]:
    piece.put(shelf := MemoryShelf(), NODE)
    block = Block("patch", start.shape[1], start.dtype.type, shelf, shelf)
    solution = refine(InlineRunner(), [NODE], block, load, lambda _: start, tolerance, size)
    return solution.at(NODE), solution.errors


def _add(sides: np.ndarray, node: Node, piece: Piece, flow: np.ndarray) -> None:
    flow += sides


def _leak(piece: Piece, step: np.ndarray) -> np.ndarray:
    """r^2 / P for the residual that a step leaves at each held entry."""
    residual, zeros = np.zeros_like(step), (0.0,) * step.shape[1]
    sweeps.begin(piece.front, zeros, np.empty(0, np.uint64), step, np.zeros_like(step), residual)
    held = piece.front.inverse_pivots == 0
    return residual**2 * (held / piece.front.precision)[:, None]


def _solve_mean(
    patch: Patch, touched: np.ndarray, retiling: Retiling, sizes: np.ndarray
) -> list[float]:
    """Grow the patch until it is large enough, and put it and its R on the scratch shelf.

    A last column probes for the draws, which may need more room than R. Its right-hand side is
    as large as theirs could be, where theirs has changed.
    """
    columns, solved = len(sizes), None
    allowed = np.r_[latent.TOLERANCE**2 * sizes, draws.TOLERANCE**2 * max(len(touched), 1), 1, 1, 1]
    allowed = np.maximum(allowed, 1e-200)[: columns + 1 + -(columns + 1) % 4]
    for _ in range(_ROUNDS):
        piece, members = patch.assemble()
        ids, width = members.ids, len(allowed)
        before = _in_front(members, retiling.carried("field", "columns", ids), width)
        sides = _in_front(members, fetch(retiling.scratch, "data", "columns", ids), width)
        sides *= piece.front.precision[:, None]
        probed = members.entries[np.searchsorted(ids, touched)]
        signs = np.where(piece.front.keys[probed] & 1, 1.0, -1.0)
        sides[probed, columns] = signs / np.sqrt(piece.front.inverse_diagonal[probed])
        after, leaks = before.copy(), []
        errors: list[float] = []
        if solved:
            after[members.entries[np.searchsorted(ids, solved[0])]] = solved[1]
        for part in (slice(first, first + 4) for first in range(0, width, 4)):
            start, load = after[:, part].copy(), partial(_add, sides[:, part])
            after[:, part], found = _refined(piece, start, load, 0.5, allowed[part])
            leaks.append(_leak(piece, after[:, part] - before[:, part]))
            errors = max(errors, [latent.TOLERANCE * each for each in found], key=len)
        excess = (np.hstack(leaks) / allowed).max(axis=1)[members.entries]
        if excess.sum() <= 1:
            _keep_patch(piece, members, after, columns, retiling.scratch)
            return errors
        solved = ids, after[members.entries]
        # All but the least, which together may use half of what is allowed.
        order = np.argsort(excess)
        patch.set_free(ids[np.sort(order[np.cumsum(excess[order]) > 0.5])])
    raise TooLargeError


def _keep_patch(
    piece: Piece, members: Members, solution: np.ndarray, columns: int, scratch: Shelf
) -> None:
    parts = np.split(solution, solution.shape[1] // 4, axis=1)
    white = np.hstack([sweeps.whiten(piece.front, (0.0,) * 4, part.copy()) for part in parts])
    piece.put(scratch, NODE)
    found = {"columns": solution, "white": white}
    scratch.put("patch/members", members._asdict())
    scratch.put(
        "patch/field", {name: each[members.entries, :columns] for name, each in found.items()}
    )


def _solve_draws(block: range, seed: int, retiling: Retiling) -> int:
    scratch = retiling.scratch
    piece, members = Piece.on(scratch, NODE), Members(**scratch.get("patch/members"))
    before = retiling.carried(f"draws{block.start}", "deviations", members.ids)
    dtype = np.float32 if retiling.old.get("gains/index")["single"] else np.float64
    load = partial(draws.load_noise, draws.draw_keys(seed, block))
    # The lanes that fill out a short block have no old solution, so their errors do not count.
    mask = np.arange(DRAW_WIDTH) < len(block)
    size = np.where(mask, max(members.free.sum(), 1), np.inf)
    after, errors = _refined(
        piece, _in_front(members, before, DRAW_WIDTH, dtype), load, draws.TOLERANCE / 3, size
    )
    squares = sweeps.conditional_squares(
        piece.front, tuple(mask.astype(dtype)), np.zeros_like(after), after
    )
    deviations = np.take(after, members.entries, axis=0)[:, : len(block)].astype(np.float32)
    moved = np.abs(deviations - before).max(axis=1, initial=0) * np.sqrt(
        piece.front.precision[members.entries]
    )
    scratch.put(
        f"patch/draws{block.start}", {"deviations": deviations, "squares": squares, "moved": moved}
    )
    return len(errors)


def _merge(tile: int, retiling: Retiling, delta2: float, count: int) -> np.ndarray:
    """Put a tile's arrays on the new shelf, and return its share of G."""
    old, shelf, scratch, kept = retiling.old, retiling.shelf, retiling.scratch, retiling.kept[tile]
    members = Members(**scratch.get("patch/members"))
    places = np.arange(*np.searchsorted(members.ids, [tile << ROW_BITS, (tile + 1) << ROW_BITS]))
    free, with_rows = places[members.free[places]], places[members.has_row[places]]
    data = scratch.get(f"data/{tile}")

    def merge(folder: str, changed: bool, **patches: tuple[np.ndarray, np.ndarray]) -> Bundle:
        if kept >= 0 and not changed:
            shelf.adopt(f"{folder}/{tile}", old, f"{folder}/{kept}")
            return {}
        arrays = {}
        for name, (values, chosen) in patches.items():
            if kept >= 0:
                arrays[name] = old.get(f"{folder}/{kept}")[name].copy()
            else:
                arrays[name] = retiling.carried(folder, name, ids_of(tile, len(data["weight"])))
            arrays[name][members.ids[chosen] & ROW_MASK] = values[chosen]
        shelf.put(f"{folder}/{tile}", arrays)
        return arrays

    shelf.adopt(f"data/{tile}", scratch, f"data/{tile}")
    stale = retiling.carried("reach", "squares", members.ids[with_rows]) != members.reach[with_rows]
    merge("reach", stale.any(), squares=(members.reach, with_rows))
    entries, squares = members.entries[free], np.zeros((len(free), 2))
    for block in draws.blocks_of(count):
        patch = scratch.get(f"patch/draws{block.start}")
        squares += patch["squares"][entries]
        moved = patch["moved"][free].max(initial=0) > draws.TOLERANCE / 10
        merge(f"draws{block.start}", moved, deviations=(patch["deviations"], free))
    if count:
        gains = np.empty(len(members.ids))
        gains[free] = draws.gains(
            squares, Piece.on(scratch, NODE).front.inverse_diagonal[entries], count
        )
        merge("gains", bool(len(free)), gains=(gains, free))
    patch = scratch.get("patch/field")
    field = merge(
        "field",
        bool(len(with_rows)),
        columns=(patch["columns"], free),
        white=(patch["white"], with_rows),
    )
    if not field:
        return np.asarray(old.get("field/index")["grams"][kept])
    return latent.tile_gram(data, field["columns"], field["white"], delta2)
