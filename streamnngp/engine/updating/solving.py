"""Solves for the mean and the draws in a patch, which grows until it is large enough.

Inside the patch the solver starts from the old solution. Outside it, locations are *held* at their
old values. Changing the inside leaves a residual r on the held locations around it. Since H is at
least P, r' P^-1 r bounds the error of holding them. The patch grows until that bound is within the
solver's tolerance.
"""

from functools import partial, reduce
from operator import call

import numpy as np

from streamnngp.engine import draws, smoothing
from streamnngp.engine.dissection import Node
from streamnngp.engine.plan import DRAW_WIDTH
from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.search import Places
from streamnngp.engine.threads import idle_threads
from streamnngp.engine.updating.patch import Members, Patch, TooLargeError
from streamnngp.engine.updating.patch_system import PatchSystem
from streamnngp.engine.updating.retiling import Retiling
from streamnngp.numerics import sweeps
from streamnngp.numerics.fronts import Front
from streamnngp.storage.shelves import Shelf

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
        (equations, members), rough = patch.assemble(), number == 0
        jobs = [
            partial(PatchSystem.factored, equations, rough),
            partial(_read, members, retiling, len(allowed)),
        ]
        system, (origins, before, loads, after) = run_each(patch.local_runner, "factor", call, jobs)
        ids, precision = members.ids, equations.precision
        after[np.searchsorted(ids, last_ids)] = last
        loads *= precision[:, None]
        probed = np.searchsorted(ids, touched)
        signs = np.where(equations.keys[probed] & 1, 1.0, -1.0)
        loads[probed, columns] = signs / np.sqrt(system.inverse_diagonal[probed])
        del equations, jobs

        given = (loads, before, after, allowed, _ROUGH if rough else _INSIDE)
        errors, leaks, white = _settle(patch.local_runner, system, *given)
        excess = np.where(members.free, 0.0, leaks / precision)
        if not rough and excess.sum() <= 1:
            system.put(solved)
            solved.put("patch/members", members._asdict())
            solved.put("patch/origins", origins._asdict())
            solved.put("patch/field", {"columns": after, "white": white})
            return errors
        # Free the held locations that have a residual, except those where it is smallest.
        last_ids, last, leaking = ids, after, np.flatnonzero(excess)
        leaking = leaking[np.argsort(excess[leaking])]
        del system, origins, given, before, loads, white
        patch.set_free(ids[np.sort(leaking[np.cumsum(excess[leaking]) > _SPARED])])
    raise TooLargeError


def solve_draws(
    group: range, seed: int, old: Shelf, solved: Shelf
) -> tuple[np.ndarray, np.ndarray, int]:
    """Solve a group of draws in the patch.

    Returns the draws and their `sweeps.conditional_squares`, each with a row for every member of
    the patch, and the number of iterations.
    """
    system, free = PatchSystem.on(solved), solved.get("patch/members")["free"]
    dtype = np.float32 if old.get("gains/index")["single"] else np.float64
    deviations: np.ndarray = np.zeros((len(free), DRAW_WIDTH), dtype)
    Places(**solved.get("patch/origins")).read(old, f"draws{group.start}", "deviations", deviations)
    load = partial(draws.load_noise, draws.draw_keys(seed, group))
    # A short group is padded with columns that have no old solution. Their errors do not count.
    mask, runner = np.arange(DRAW_WIDTH) < len(group), idle_threads()
    size = np.where(mask, np.count_nonzero(free) or 1, np.inf)
    solution, errors = system.refine(runner, deviations, load, draws.TOLERANCE / 3, size, True)

    def measure(node: Node, front: Front, flow: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        return [sweeps.conditional_squares(front, tuple(mask.astype(dtype)), flow, x)]

    squares = np.empty((len(free), 2), np.float32)
    system.ascend(runner, solution, measure, [deviations, squares])
    return deviations, squares, len(errors)


def _read(
    members: Members, retiling: Retiling, width: int
) -> tuple[Places, np.ndarray, np.ndarray, np.ndarray]:
    """Where the members were in the old fit, their old solution, their data, and a start."""
    origins = retiling.origins(members.ids)
    before, loads = np.zeros((2, len(origins), width))
    (old_places := Places.of(origins)).read(retiling.old, "field", "columns", before)
    Places.of(members.ids).read(retiling.scratch, "data", "columns", loads)
    return old_places, before, loads, np.where((origins < 0)[:, None], loads, before)


def _settle(
    runner: Runner,
    system: PatchSystem,
    loads: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    allowed: np.ndarray,
    tolerance: float,
) -> tuple[list[float], np.ndarray, np.ndarray]:
    """Solve `after` in place.

    Returns the errors, each held location's largest r^2 over what is allowed, and D^-1/2 (I - A) R.
    """
    errors: list[float] = []
    leaks, whites = [], []
    for part in (slice(first, first + _WIDTH) for first in range(0, len(allowed), _WIDTH)):
        load, old, new = (np.ascontiguousarray(each[:, part]) for each in (loads, before, after))
        solution, found = system.refine(runner, new, system.loading(load), tolerance, allowed[part])
        errors = max(errors, [smoothing.TOLERANCE * each for each in found], key=len)
        leaks.append(np.empty(len(new)))
        whites.append(np.empty_like(new))
        measure = partial(_leaks_and_white, system, old, allowed[part])
        system.ascend(runner, solution, measure, [new, leaks[-1], whites[-1]])
        after[:, part] = new
    return errors, np.max(leaks, axis=0), np.hstack(whites)


def _leaks_and_white(
    system: PatchSystem,
    before: np.ndarray,
    allowed: np.ndarray,
    node: Node,
    front: Front,
    flow: np.ndarray,
    after: np.ndarray,
) -> list[np.ndarray]:
    step, residual = after - system.at(node, before), flow[len(flow) - len(front.A) :]
    sweeps.begin(front, _ZEROS, np.empty(0, np.uint64), step, flow, residual)
    leaks = reduce(np.maximum, (r**2 / most for r, most in zip(residual.T, allowed, strict=True)))
    return [leaks, sweeps.whiten(front, _ZEROS, after)]
