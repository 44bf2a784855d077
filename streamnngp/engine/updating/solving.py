"""Solves for the mean and the draws in a patch, which grows until it is large enough.

Inside the patch the solver starts from the old solution. Outside it, locations are *held* at their
old values. Changing the inside leaves a residual r on the held locations around it. Since H is at
least P, r' P^-1 r bounds the error of holding them. The patch grows until that bound is within the
solver's tolerance.
"""

from functools import partial
from operator import call

import numpy as np

from streamnngp.engine import draws, smoothing
from streamnngp.engine.assembly import LinkedFront
from streamnngp.engine.dissection import Node
from streamnngp.engine.open_fronts import OpenFronts
from streamnngp.engine.plan import DRAW_WIDTH
from streamnngp.engine.runners import InlineRunner, run_each
from streamnngp.engine.search import Places
from streamnngp.engine.solver import Load, Sides, refine
from streamnngp.engine.updating.patch import NODE, Members, Patch, TooLargeError
from streamnngp.engine.updating.retiling import Retiling
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import MemoryShelf, Shelf, aligned

_ROUNDS = 16  # of growth; a patch that is still too small is spreading without end
_SPARED = 0.2  # the share of the allowed error that a round of growth may leave unfixed
_ROUGH = 1e4  # times the tolerance: enough to show which way the patch must grow
_INSIDE = 0.5  # the share of the tolerance for the solve; the rest is for holding locations
_WIDTH = 4  # columns solved together
_ZEROS = (0.0,) * _WIDTH


def solve_mean(
    patch: Patch, touched: np.ndarray, retiling: Retiling, sizes: np.ndarray, solved: Shelf
) -> list[float]:
    """Put the patch and its smoothed columns R on `solved`, and return the solver's errors.

    The draws may need a larger patch than R does. So an extra column is solved to stand in for
    them. Its right-hand side is as large as the change in theirs could be, at the `touched`
    locations.
    """
    columns = len(sizes)
    allowed = np.r_[smoothing.TOLERANCE**2 * sizes, draws.TOLERANCE**2 * max(len(touched), 1)]
    allowed = np.maximum(np.r_[allowed, np.ones(-len(allowed) % _WIDTH)], 1e-200)
    last_ids, last = np.empty(0, np.int64), np.empty((0, len(allowed)))
    for number in range(_ROUNDS):
        # The first patch is nearly always too small. A rough solve shows where it must grow.
        factor, members = patch.assemble(rough := number == 0)
        jobs = [factor, partial(_read, members, retiling, len(allowed))]
        linked, (old_places, before, loads, after) = run_each(
            patch.local_runner, "factor", call, jobs
        )
        ids, entries, front = members.ids, members.entries, linked.front
        after[entries[np.searchsorted(ids, last_ids)]] = last
        loads *= front.precision[:, None]
        probed = entries[np.searchsorted(ids, touched)]
        signs = np.where(front.keys[probed] & 1, 1.0, -1.0)
        loads[probed, columns] = signs / np.sqrt(front.inverse_diagonal[probed])

        errors, excess = _settle(linked, loads, before, after, allowed, rough)
        if not rough and excess.sum() <= 1:
            _keep(linked, members, old_places, after, solved)
            return errors
        last_ids, last, excess = ids, np.take(after, entries, axis=0), excess[entries]
        # Free the held locations that have a residual, except those where it is smallest.
        leaking = np.flatnonzero(excess)
        leaking = leaking[np.argsort(excess[leaking])]
        del factor, jobs, linked, front, old_places
        patch.set_free(ids[np.sort(leaking[np.cumsum(excess[leaking]) > _SPARED])])
    raise TooLargeError


def solve_draws(
    group: range, seed: int, old: Shelf, solved: Shelf
) -> tuple[np.ndarray, np.ndarray, int]:
    """Solve a group of draws in the patch.

    Returns the draws and their `sweeps.conditional_squares`, each with a row for every entry of the
    patch's front, and the number of iterations.
    """
    linked, origins = LinkedFront.on(solved, NODE), Places(**solved.get("patch/origins"))
    dtype = np.float32 if old.get("gains/index")["single"] else np.float64
    start = aligned((linked.entries, DRAW_WIDTH), dtype)
    origins.read(old, f"draws{group.start}", "deviations", start)
    load = partial(draws.load_noise, draws.draw_keys(seed, group))
    # A short group is padded with columns that have no old solution. Their errors do not count.
    mask = np.arange(DRAW_WIDTH) < len(group)
    size = np.where(mask, np.count_nonzero(linked.front.inverse_pivots) or 1, np.inf)
    after, errors = _refined(linked, start, load, draws.TOLERANCE / 3, size, foresee=True)
    flow = aligned(start.shape, dtype)
    squares = sweeps.conditional_squares(linked.front, tuple(mask.astype(dtype)), flow, after)
    return after, squares, len(errors)


def _read(
    members: Members, retiling: Retiling, width: int
) -> tuple[Places, np.ndarray, np.ndarray, np.ndarray]:
    """Where the members were in the old fit, their old solution, their data, and a start."""
    origins = _by_entry(members, retiling.origins(members.ids))
    before, loads = np.zeros((2, len(origins), width))
    (old_places := Places.of(origins)).read(retiling.old, "field", "columns", before)
    Places.of(_by_entry(members, members.ids)).read(retiling.scratch, "data", "columns", loads)
    return old_places, before, loads, np.where((origins < 0)[:, None], loads, before)


def _by_entry(members: Members, values: np.ndarray) -> np.ndarray:
    arranged = np.empty_like(values)
    arranged[members.entries] = values
    return arranged


def _settle(
    linked: LinkedFront,
    loads: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    allowed: np.ndarray,
    rough: bool,
) -> tuple[list[float], np.ndarray]:
    """Solve `after` in place. Returns the errors, and each held entry's share of the bound."""
    errors: list[float] = []
    held, excess = np.flatnonzero(linked.front.inverse_pivots == 0), np.zeros(linked.entries)
    for part in (slice(first, first + _WIDTH) for first in range(0, len(allowed), _WIDTH)):
        start, load = np.ascontiguousarray(after[:, part]), partial(_add, loads[:, part])
        after[:, part], found = _refined(
            linked, start, load, _ROUGH if rough else _INSIDE, allowed[part]
        )
        errors = max(errors, [smoothing.TOLERANCE * each for each in found], key=len)
        step = after[:, part] - before[:, part]
        residual = np.zeros_like(step)  # serves as the flow too
        sweeps.begin(linked.front, _ZEROS, np.empty(0, np.uint64), step, residual, residual)
        leaks = np.take(residual, held, axis=0).T ** 2 / allowed[part, None]
        excess[held] = np.maximum(excess[held], leaks.max(axis=0) / linked.front.precision[held])
    return errors, excess


def _refined(
    linked: LinkedFront,
    start: np.ndarray,
    load: Load,
    tolerance: float,
    size: np.ndarray,
    foresee: bool = False,
) -> tuple[np.ndarray, list[float]]:
    linked.put(shelf := MemoryShelf(), NODE)
    sides = Sides("patch", start.shape[1], start.dtype.type, OpenFronts(shelf), shelf)
    found = refine(InlineRunner(), [NODE], sides, load, lambda _: start, tolerance, size, foresee)
    return found.at(NODE), found.errors


def _add(loads: np.ndarray, node: Node, linked: LinkedFront, flow: np.ndarray) -> None:
    flow += loads


def _keep(
    linked: LinkedFront, members: Members, origins: Places, solution: np.ndarray, solved: Shelf
) -> None:
    parts = map(np.ascontiguousarray, np.split(solution, solution.shape[1] // _WIDTH, axis=1))
    white = np.hstack([sweeps.whiten(linked.front, _ZEROS, part) for part in parts])
    linked.put(solved, NODE)
    solved.put("patch/members", members._asdict())
    solved.put("patch/origins", origins._asdict())
    solved.put("patch/field", {"columns": solution, "white": white})
