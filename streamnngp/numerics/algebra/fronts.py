"""The posterior precision H and its preconditioner M, split into fronts that form a tree.

    H = (I - A)' D^-1 (I - A) + P          M = (I - C)' E (I - C)

M is H's incomplete Cholesky factorisation, IC(0): C has entries only where A has, E is diagonal,
and locations are eliminated from last to first. A location can be eliminated once all the
locations that condition on it have been.

So each tile eliminates the locations that no other tile depends on. The rest are its *border*.
A parent joins the borders of several tiles, and does the same. The rows that one tile or parent
eliminates are a *front*. This is nested dissection, and it gives exactly the factor that one
pass over all the locations would.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamnngp.numerics.combine import add_at, copy_rows, seek
from streamnngp.numerics.jit import jit, jit_fast
from streamnngp.numerics.lanes import prefetch

# Fill below this share of a row's noise precision is not worth its cost. On precise data, most is.
_NEGLIGIBLE = 2e-4
_AHEAD = 8  # rows to prefetch
_RECENT = 2**12  # ids whose positions a search remembers


class Pending(NamedTuple):
    """The k locations that a group of tiles has still to eliminate, or only refers to.

    A location that belongs to another group has only `ids`, `neighbors` and `fill`. Its other
    fields are zero, so that groups can be joined by adding them.
    """

    ids: np.ndarray  # (k,), ascending
    neighbors: np.ndarray  # (k, m) ids, negative where absent
    A: np.ndarray  # (k, m)
    inverse_D: np.ndarray  # (k,)
    precision: np.ndarray  # (k,), P
    keys: np.ndarray  # (k,), for random numbers
    users: np.ndarray  # (k, 2), the first and last tile that conditions on the location
    # (k, m + 2), what eliminated rows have added to the m entries of C, to E, and to H's diagonal
    fill: np.ndarray


class Front(NamedTuple):
    """The r rows that one tile, or one parent of tiles, eliminates.

    A front's vectors have an *entry* for each location: first the border's, then these rows'.
    Each row refers only to entries before its own.
    """

    neighbors: np.ndarray  # (r, m) entries
    A: np.ndarray  # (r, m), rounded to float32
    A_rest: np.ndarray  # (r, m), what rounding lost, which only float64 sweeps read
    inverse_D: np.ndarray  # (r,)
    precision: np.ndarray  # (r,), P
    keys: np.ndarray  # (r,)
    couplings: np.ndarray  # (r, m), C; float32 is plenty for a preconditioner
    inverse_pivots: np.ndarray  # (r,), 1 / E
    inverse_diagonal: np.ndarray  # (r,), 1 / H[i, i]


class Eliminated(NamedTuple):
    front: Front
    entries: np.ndarray  # (k,), of each pending location in the front's vectors
    border: Pending
    border_neighbors: np.ndarray  # (k - r, m) entries, negative where not in this front


def join(groups: Sequence[Pending], ids: np.ndarray) -> tuple[Pending, list[np.ndarray]]:
    """The groups as one, given the union of their ids, and where each group's stand in it."""
    joined = Pending(ids, *(np.zeros((len(ids), *a.shape[1:]), a.dtype) for a in groups[0][1:]))
    places = [seek(ids, group.ids) for group in groups]
    for group, place in zip(groups, places, strict=True):
        copy_rows(joined.neighbors, place, group.neighbors)
        for total, part in zip(joined[2:], group[2:], strict=True):
            if part.ndim > 1:
                add_at(total, place, part)
            else:
                total[place] += part
    return joined, places


def local_neighbors(ids: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Where the neighbours of each of the ascending ids stand among them, or -1."""
    return positions(ids, neighbors, np.arange(len(ids)))


def eliminate(
    pending: Pending, local: np.ndarray, tiles: range, free: np.ndarray | None = None
) -> Eliminated:
    """Eliminate what no tile outside `tiles` depends on. It changes `pending.fill`.

    Args:
        local: The `local_neighbors`.
        free: Which locations a solve may change; by default all.
    """
    own = pending.inverse_D > 0
    shared = ~own | (pending.users[:, 0] < tiles.start) | (pending.users[:, 1] >= tiles.stop)
    # The border is the shared locations, and all that those condition on, however indirectly.
    placed = ~own
    _ancestors_first(local, np.flatnonzero(shared), placed)
    border = np.flatnonzero(placed)
    rows = _ancestors_first(local, np.flatnonzero(~placed), placed)

    entries = np.zeros(len(own) + 1, np.int32)  # the spare last one serves absent neighbours
    entries[np.r_[border, rows]] = np.arange(len(own))
    factor = (pending.A, pending.inverse_D, pending.precision, pending.fill)
    free = np.ones(len(own), bool) if free is None else free
    front = Front._make(
        [
            *_arrange(local, pending.A, rows, entries),
            *(each[rows] for each in (pending.inverse_D, pending.precision, pending.keys)),
            *_incomplete_cholesky(local, rows, *factor, free),
        ]
    )
    border_neighbors = np.r_[entries[:-1], np.int32(-1)].take(local.take(border, 0))
    rest = Pending(*(each.take(border, 0) for each in pending))
    return Eliminated(front, entries[:-1], rest, border_neighbors)


def with_precision(
    front: Front, precision: np.ndarray, border_neighbors: np.ndarray, fill: np.ndarray
) -> Front:
    """The same rows of A and D with another P, and so with another preconditioner.

    Args:
        precision: P at all the front's entries.
        border_neighbors: As `eliminate` gave them.
        fill: (entries, m + 2), from the front's children. This front's own is added to it.
    """
    count, border = len(precision), len(border_neighbors)
    neighbors, A, inverse_D = front.neighbors, front.A, front.inverse_D
    if border:
        neighbors = np.concatenate([border_neighbors, neighbors])
        A, inverse_D = np.pad(A, ((border, 0), (0, 0))), np.pad(inverse_D, (border, 0))
    couplings, inverse_pivots, inverse_diagonal = _incomplete_cholesky(
        neighbors, np.arange(border, count), A, inverse_D, precision, fill, np.ones(count, bool)
    )
    return front._replace(
        precision=precision[border:],
        couplings=couplings,
        inverse_pivots=inverse_pivots,
        inverse_diagonal=inverse_diagonal,
    )


def _arrange(
    local: np.ndarray, A: np.ndarray, rows: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    neighbors = np.empty((len(rows), local.shape[1]), np.int32)
    rounded, A_rest = np.empty(neighbors.shape, np.float32), np.empty(neighbors.shape, np.float32)
    _copy_in_order(local, A, rows, entries, neighbors, rounded, A_rest)
    return neighbors, rounded, A_rest


@jit
def _copy_in_order(
    local: np.ndarray,
    A: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    neighbors: np.ndarray,
    rounded: np.ndarray,
    A_rest: np.ndarray,
) -> None:
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        for slot in range(local.shape[1]):
            neighbors[index, slot] = entries[local[row, slot]]
            high = np.float32(A[row, slot])
            rounded[index, slot], A_rest[index, slot] = high, A[row, slot] - high


def positions(ids: np.ndarray, neighbors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where each neighbour stands in the ascending `ids`, or -1. The rows are at `places`."""
    found = np.empty(neighbors.shape, np.int32)
    _find(ids, neighbors, places, found, np.zeros(_RECENT, np.int64))
    return found


@jit
def _find(
    ids: np.ndarray,
    neighbors: np.ndarray,
    places: np.ndarray,
    found: np.ndarray,
    recent: np.ndarray,
) -> None:
    for row, own in enumerate(places):
        # The ids of a tile are consecutive, so most need no search.
        offset = own - ids[own]
        for slot in range(neighbors.shape[1]):
            wanted = neighbors[row, slot]
            place = wanted + offset
            if not (0 <= place < len(ids) and ids[place] == wanted):
                bucket = (wanted + 7919 * (wanted >> 32)) & (_RECENT - 1)
                place = recent[bucket]
                if ids[place] != wanted:
                    place, span = 0, len(ids)
                    while span > 1:
                        place += (span >> 1) * (ids[place + (span >> 1)] <= wanted)
                        span -= span >> 1
                    recent[bucket] = place
            found[row, slot] = place if ids[place] == wanted else -1


def _ancestors_first(local: np.ndarray, wanted: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """The wanted rows and all that they condition on, each listed after its own neighbours.

    Rows already `placed` are skipped. Rows that are near in space stay near in the list.
    """
    order, path, next_slots = (np.empty(len(local), np.int64) for _ in range(3))
    return order[: _walk(local, wanted, placed, order, path, next_slots)]


@jit
def _walk(
    local: np.ndarray,
    wanted: np.ndarray,
    placed: np.ndarray,
    order: np.ndarray,
    path: np.ndarray,
    next_slots: np.ndarray,
) -> int:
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
    return count


def _incomplete_cholesky(
    local: np.ndarray,
    rows: np.ndarray,
    A: np.ndarray,
    inverse_D: np.ndarray,
    precision: np.ndarray,
    fill: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    m = local.shape[1]
    couplings = np.zeros((len(rows), m), np.float32)
    inverse_pivots, inverse_diagonal = np.empty(len(rows)), np.empty(len(rows))
    # The row's A and C at each of its slots, and each location's slot: m if it has none.
    a, coupling = np.zeros(m + 1), np.zeros(m + 1)
    slots = np.full(len(local) + 1, m, np.uint16)
    given = (local, rows, np.asarray(A, np.float64), inverse_D, precision, fill, free)
    _factorize(*given, couplings, inverse_pivots, inverse_diagonal, a, coupling, slots)
    return couplings, inverse_pivots, inverse_diagonal


@jit_fast
def _factorize(
    local: np.ndarray,
    rows: np.ndarray,
    A: np.ndarray,
    inverse_D: np.ndarray,
    precision: np.ndarray,
    fill: np.ndarray,
    free: np.ndarray,
    couplings: np.ndarray,
    inverse_pivots: np.ndarray,
    inverse_diagonal: np.ndarray,
    a: np.ndarray,
    coupling: np.ndarray,
    slots: np.ndarray,
) -> None:
    m = local.shape[1]
    for index in range(len(rows) - 1, -1, -1):
        row, later = np.uint64(rows[index]), rows[max(index - _AHEAD, 0)]
        prefetch(local, later)
        prefetch(A, later)
        prefetch(A, later + 1)
        prefetch(fill, later)
        prefetch(fill, later + 1)
        own, told = inverse_D[row] + precision[row], max(fill[row, m], 0.0)
        pivot = own + told
        inverse_pivots[index] = 1.0 / pivot if free[row] else 0.0
        inverse_diagonal[index] = 1.0 / (own + fill[row, m + 1])
        # With smooth kernels, dropping some fill can make the rest grow until pivots turn negative.
        # So it is limited as by Cauchy-Schwarz, with a guess for the neighbour's diagonal. The true
        # one is still being summed, and would make the factor depend on the order of elimination.
        trust, negligible = 1.0, _NEGLIGIBLE * precision[row]
        most = math.sqrt(told * (pivot + 2 * told))
        for slot in range(m):
            if A[row, slot] != 0 and trust * abs(fill[row, slot]) > most:
                trust = most / abs(fill[row, slot])
        for slot in range(m):
            if A[row, slot] != 0:
                parent = np.uint32(local[row, slot])
                a[slot], slots[parent + 1] = A[row, slot], slot
                pull = inverse_D[row] * a[slot] - trust * fill[row, slot]
                coupling[slot] = pull * inverse_pivots[index] * free[parent]
                couplings[index, slot] = coupling[slot]
        for slot in range(m):
            if A[row, slot] != 0:
                parent = np.uint32(local[row, slot])
                added, removed = inverse_D[row] * a[slot], pivot * coupling[slot]
                for other in range(m if abs(added) + abs(removed) > negligible else 0):
                    shared = slots[np.uint32(local[parent, other] + 1)]
                    fill[parent, other] += added * a[shared] - removed * coupling[shared]
                fill[parent, m] += added * a[slot] - removed * coupling[slot]
                fill[parent, m + 1] += added * a[slot]
        for slot in range(m):
            slots[np.uint32(local[row, slot] + 1)] = m
