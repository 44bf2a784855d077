"""The posterior precision and its preconditioner, in pieces that form a tree.

    H = (I - A)' D^-1 (I - A) + P          M = (I - C)' E (I - C)

M is H's incomplete Cholesky factorisation, IC(0): C has A's pattern, and locations are
eliminated from last to first. A location can be eliminated once all that condition on it are.
So a tile eliminates its interior, and hands the rest, its *border*, to a parent that joins
several tiles and does the same. Each such piece is a *front*. This is nested dissection, and
it gives exactly the factor that one sweep over all locations would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit, jit_fast, jit_inline


class Pending(NamedTuple):
    """The k locations that a group of tiles has still to eliminate, or only refers to.

    The second kind has `ids`, `neighbors` and `updates`, and zeros elsewhere, so that groups
    are joined by adding.
    """

    ids: np.ndarray  # (k,), ascending
    neighbors: np.ndarray  # (k, m) ids, negative where absent
    weights: np.ndarray  # (k, m), A
    scale: np.ndarray  # (k,), 1 / D
    precision: np.ndarray  # (k,), P
    keys: np.ndarray  # (k,), for random numbers
    users: np.ndarray  # (k, 2), the first and last tile that conditions on the location
    updates: np.ndarray  # (k, m + 2), from eliminated rows: to C's pattern, to E, to H's diagonal


class Front(NamedTuple):
    """The r rows that one piece eliminates.

    A front's vectors have the border's entries first, then these rows'. Each row refers only
    to entries before its own.
    """

    neighbors: np.ndarray  # (r, m) entries
    weights: np.ndarray  # (r, m), A
    scale: np.ndarray  # (r,), 1 / D
    precision: np.ndarray  # (r,), P
    keys: np.ndarray  # (r,)
    couplings: np.ndarray  # (r, m), C; float32 is plenty for a preconditioner
    inverse_pivots: np.ndarray  # (r,), 1 / E
    inverse_diagonal: np.ndarray  # (r,), 1 / H[i, i]


def join(groups: Sequence[Pending]) -> tuple[Pending, list[np.ndarray]]:
    """The union of the groups, and where each group's locations stand in it."""
    ids = np.unique(np.concatenate([group.ids for group in groups]))
    joined = Pending(ids, *(np.zeros((len(ids), *a.shape[1:]), a.dtype) for a in groups[0][1:]))
    places = [np.searchsorted(ids, group.ids) for group in groups]
    for group, place in zip(groups, places, strict=True):
        joined.neighbors[place] = group.neighbors
        for total, part in zip(joined[2:], group[2:], strict=True):
            total[place] += part
    return joined, places


def eliminate(pending: Pending, tiles: range) -> tuple[Front, np.ndarray, Pending]:
    """Eliminate what no tile outside `tiles` depends on. Changes `pending.updates`.

    Returns the front, each pending location's entry in the front's vectors, and the border.
    """
    local = positions(pending.ids, pending.neighbors, 0)
    own = pending.scale > 0
    shared = ~own | (pending.users[:, 0] < tiles.start) | (pending.users[:, 1] >= tiles.stop)
    # The shared locations take their ancestors with them; the rest follow theirs.
    placed = ~own
    _ancestors_first(local, np.flatnonzero(shared), placed)
    border = np.flatnonzero(placed)
    rows = _ancestors_first(local, np.flatnonzero(~placed), placed)

    entries = np.zeros(len(own) + 1, np.int32)  # the spare last one serves absent neighbours
    entries[np.r_[border, rows]] = np.arange(len(own))
    kept = (pending.weights, pending.scale, pending.precision, pending.keys)
    neighbors, *factor = (np.take(each, rows, axis=0) for each in (local, *kept))
    preconditioner = _incomplete_cholesky(local, rows, *kept[:3], pending.updates)
    front = Front._make([np.take(entries, neighbors), *factor, *preconditioner])
    return front, entries[:-1], Pending(*(each[border] for each in pending))


def with_precision(front: Front, precision: np.ndarray) -> Front:
    """A front that has no border and no children, for another P."""
    local = np.where(front.weights == 0, np.int32(-1), front.neighbors)
    updates = np.zeros((len(local), local.shape[1] + 2))
    preconditioner = _incomplete_cholesky(
        local, np.arange(len(local)), front.weights, front.scale, precision, updates
    )
    return Front._make([*front[:3], precision, front.keys, *preconditioner])


@jit
def positions(ids: np.ndarray, neighbors: np.ndarray, first: int) -> np.ndarray:
    """Where each neighbour stands in the ascending `ids`, or -1. Rows start at `ids[first]`."""
    found = np.empty(neighbors.shape, np.int32)
    for row in range(len(neighbors)):
        # The ids of a tile are consecutive, so most need no search.
        offset = first + row - ids[first + row]
        for slot in range(neighbors.shape[1]):
            wanted = neighbors[row, slot]
            place = wanted + offset
            if not (0 <= place < len(ids) and ids[place] == wanted):
                place, stop = 0, len(ids)
                while stop - place > 1:
                    middle = (place + stop) // 2
                    place, stop = (middle, stop) if ids[middle] <= wanted else (place, middle)
            found[row, slot] = place if ids[place] == wanted else -1
    return found


@jit
def _ancestors_first(local: np.ndarray, wanted: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """Place the wanted rows, each after its ancestors. Rows near in space stay near in memory."""
    order = np.empty(len(local), np.int64)
    path, next_slots = np.empty(len(local), np.int64), np.empty(len(local), np.int64)
    count = 0
    for root in wanted:
        if placed[root]:
            continue
        placed[root] = True
        path[0], next_slots[0], depth = root, 0, 0
        while depth >= 0:
            row = path[depth]
            for slot in range(next_slots[depth], local.shape[1]):
                parent = local[row, slot]
                if parent >= 0 and not placed[parent]:
                    placed[parent] = True
                    next_slots[depth] = slot + 1
                    depth += 1
                    path[depth], next_slots[depth] = parent, 0
                    break
            else:
                order[count] = row
                count += 1
                depth -= 1
    return order[:count]


@jit_fast
def _incomplete_cholesky(
    local: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    precision: np.ndarray,
    updates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    m = local.shape[1]
    couplings = np.empty((len(rows), m), np.float32)
    inverse_pivots, inverse_diagonal = np.empty(len(rows)), np.empty(len(rows))
    spread = np.zeros((len(local) + 1, 2))  # this row of A and of C, by location
    for index in range(len(rows) - 1, -1, -1):
        row = rows[index]
        own = scale[row] + precision[row]
        pivot = own + max(updates[row, m], 0.0)
        trust = _trust(local, updates, row)
        inverse_pivots[index] = 1.0 / pivot
        inverse_diagonal[index] = 1.0 / (own + updates[row, m + 1])
        for slot in range(m):
            parent = local[row, slot]
            pull = scale[row] * weights[row, slot] - trust * updates[row, slot]
            couplings[index, slot] = pull / pivot
            if parent >= 0:
                spread[parent + 1, 0], spread[parent + 1, 1] = weights[row, slot], pull / pivot
        for slot in range(m):
            parent = local[row, slot]
            if parent < 0:
                continue
            weight, coupling = spread[parent + 1, 0], spread[parent + 1, 1]
            added, removed = scale[row] * weight, pivot * coupling
            for other in range(m):
                place = np.uint32(local[parent, other] + 1)
                updates[parent, other] += added * spread[place, 0] - removed * spread[place, 1]
            updates[parent, m] += added * weight - removed * coupling
            updates[parent, m + 1] += added * weight
        for slot in range(m):
            spread[local[row, slot] + 1, 0] = spread[local[row, slot] + 1, 1] = 0.0
    return couplings, inverse_pivots, inverse_diagonal


@jit_inline
def _trust(local: np.ndarray, updates: np.ndarray, row: int) -> float:
    """The largest share of a row's updates that the Cauchy-Schwarz inequality allows.

    Exact updates are positive semidefinite. Dropping fill can break that with smooth kernels,
    and pivots would then turn negative.
    """
    m = local.shape[1]
    share = 1.0
    for slot in range(m):
        if local[row, slot] >= 0:
            bound = max(updates[row, m], 0.0) * max(updates[local[row, slot], m], 0.0)
            if share * updates[row, slot] ** 2 > bound:
                share = bound / updates[row, slot] ** 2
    return np.sqrt(share)
