"""Solves for the mean and the draws in a patch, which grows until it is large enough.

The old solution is a warm start inside the patch, and is held outside it. Moving the inside leaves
a residual r on the held locations around it, and as H is at least P, r' P^-1 r bounds the error
of holding them. The patch grows until that bound is within the solver's tolerance.
"""

from functools import partial

import numpy as np

from streamnngp.engine.dissection import Node
from streamnngp.engine.patch import NODE, Members, Patch, TooLargeError
from streamnngp.engine.plan import DRAW_WIDTH
from streamnngp.engine.retiling import Retiling
from streamnngp.engine.runners import InlineRunner
from streamnngp.engine.search import Places
from streamnngp.engine.solver import Block, Load, refine
from streamnngp.engine.system import Piece
from streamnngp.models import draws, latent
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import MemoryShelf, Shelf, aligned

_ROUNDS = 16
_WIDTH = 4  # columns solved together
_ZEROS = (0.0,) * _WIDTH


def solve_mean(
    patch: Patch, touched: np.ndarray, retiling: Retiling, sizes: np.ndarray, solved: Shelf
) -> list[float]:
    """Put the patch and its R on `solved`, and return the solver's errors.

    A last column probes for the draws, which may need more room than R. Its right-hand side is
    as large as theirs could be, where theirs has changed.
    """
    columns = len(sizes)
    allowed = np.r_[latent.TOLERANCE**2 * sizes, draws.TOLERANCE**2 * max(len(touched), 1)]
    allowed = np.maximum(np.r_[allowed, np.ones(-len(allowed) % _WIDTH)], 1e-200)
    last_ids, last = np.empty(0, np.int64), np.empty((0, len(allowed)))
    for number in range(_ROUNDS):
        # The first patch is nearly always too small, and need only show where.
        piece, members = patch.assemble(rough := number == 0)
        ids, entries, front = members.ids, members.entries, piece.front
        origins = _by_entry(members, retiling.origins(ids))
        before, sides = np.zeros((2, len(ids), len(allowed)))
        old_places = Places.of(origins)
        old_places.read(retiling.old, "field", "columns", before)
        Places.of(_by_entry(members, ids)).read(retiling.scratch, "data", "columns", sides)
        after = np.where((origins < 0)[:, None], sides, before)
        after[entries[np.searchsorted(ids, last_ids)]] = last
        sides *= front.precision[:, None]
        probed = entries[np.searchsorted(ids, touched)]
        signs = np.where(front.keys[probed] & 1, 1.0, -1.0)
        sides[probed, columns] = signs / np.sqrt(front.inverse_diagonal[probed])

        errors, excess = _settle(piece, sides, before, after, allowed, rough)
        if not rough and excess.sum() <= 1:
            _keep(piece, members, old_places, after, solved)
            return errors
        last_ids, last, excess = ids, np.take(after, entries, axis=0), excess[entries]
        # All but the least, which together may use a part of what is allowed.
        leaking = np.flatnonzero(excess)
        leaking = leaking[np.argsort(excess[leaking])]
        del piece, front, old_places
        patch.set_free(ids[np.sort(leaking[np.cumsum(excess[leaking]) > 0.2])])
    raise TooLargeError


def solve_draws(
    block: range, seed: int, old: Shelf, solved: Shelf
) -> tuple[np.ndarray, np.ndarray, int]:
    """By entry, the draws and their conditional squares; and the iterations taken."""
    piece, origins = Piece.on(solved, NODE), Places(**solved.get("patch/origins"))
    dtype = np.float32 if old.get("gains/index")["single"] else np.float64
    start = aligned((piece.entries, DRAW_WIDTH), dtype)
    origins.read(old, f"draws{block.start}", "deviations", start)
    load = partial(draws.load_noise, draws.draw_keys(seed, block))
    # The lanes that fill out a short block have no old solution, so their errors do not count.
    mask = np.arange(DRAW_WIDTH) < len(block)
    size = np.where(mask, np.count_nonzero(piece.front.inverse_pivots) or 1, np.inf)
    after, errors = _refined(piece, start, load, draws.TOLERANCE / 3, size, foresee=True)
    flow = aligned(start.shape, dtype)
    squares = sweeps.conditional_squares(piece.front, tuple(mask.astype(dtype)), flow, after)
    return after, squares, len(errors)


def _by_entry(members: Members, values: np.ndarray) -> np.ndarray:
    arranged = np.empty_like(values)
    arranged[members.entries] = values
    return arranged


def _settle(
    piece: Piece,
    sides: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    allowed: np.ndarray,
    rough: bool,
) -> tuple[list[float], np.ndarray]:
    """Solve `after` in place. Returns the errors, and each entry's leak over what is allowed."""
    errors: list[float] = []
    held, excess = np.flatnonzero(piece.front.inverse_pivots == 0), np.zeros(piece.entries)
    for part in (slice(first, first + _WIDTH) for first in range(0, len(allowed), _WIDTH)):
        start, load = np.ascontiguousarray(after[:, part]), partial(_add, sides[:, part])
        after[:, part], found = _refined(piece, start, load, 1e4 if rough else 0.5, allowed[part])
        errors = max(errors, [latent.TOLERANCE * each for each in found], key=len)
        step = after[:, part] - before[:, part]
        residual = np.zeros_like(step)  # serves as the flow too
        sweeps.begin(piece.front, _ZEROS, np.empty(0, np.uint64), step, residual, residual)
        leaks = np.take(residual, held, axis=0).T ** 2 / allowed[part, None]
        excess[held] = np.maximum(excess[held], leaks.max(axis=0) / piece.front.precision[held])
    return errors, excess


def _refined(
    piece: Piece,
    start: np.ndarray,
    load: Load,
    tolerance: float,
    size: np.ndarray,
    foresee: bool = False,
) -> tuple[np.ndarray, list[float]]:
    piece.put(shelf := MemoryShelf(), NODE)
    block = Block("patch", start.shape[1], start.dtype.type, shelf, shelf)
    found = refine(InlineRunner(), [NODE], block, load, lambda _: start, tolerance, size, foresee)
    return found.at(NODE), found.errors


def _add(sides: np.ndarray, node: Node, piece: Piece, flow: np.ndarray) -> None:
    flow += sides


def _keep(
    piece: Piece, members: Members, origins: Places, solution: np.ndarray, solved: Shelf
) -> None:
    parts = map(np.ascontiguousarray, np.split(solution, solution.shape[1] // _WIDTH, axis=1))
    white = np.hstack([sweeps.whiten(piece.front, _ZEROS, part) for part in parts])
    piece.put(solved, NODE)
    solved.put("patch/members", members._asdict())
    solved.put("patch/origins", origins._asdict())
    solved.put("patch/field", {"columns": solution, "white": white})
