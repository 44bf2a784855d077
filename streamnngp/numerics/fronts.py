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

from streamnngp.numerics.jit import jit, jit_fast

# Fill below this share of a row's noise precision is not worth its cost. On precise data, most is.
_NEGLIGIBLE, _ROUGH = 2e-4, 2e-2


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
    weights: np.ndarray  # (r, m), A rounded to float32
    remainders: np.ndarray  # (r, m), the rest of A, which only float64 sweeps read
    scale: np.ndarray  # (r,), 1 / D
    precision: np.ndarray  # (r,), P
    keys: np.ndarray  # (r,)
    couplings: np.ndarray  # (r, m), C; float32 is plenty for a preconditioner
    inverse_pivots: np.ndarray  # (r,), 1 / E
    inverse_diagonal: np.ndarray  # (r,), 1 / H[i, i]


def join(groups: Sequence[Pending], ids: np.ndarray) -> tuple[Pending, list[np.ndarray]]:
    """The groups as one, given the union of their ids, and where each group's stand in it."""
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
    local = positions(pending.ids, pending.neighbors, np.arange(len(pending.ids)))
    own = pending.scale > 0
    shared = ~own | (pending.users[:, 0] < tiles.start) | (pending.users[:, 1] >= tiles.stop)
    # The shared locations take their ancestors with them; the rest follow theirs.
    placed = ~own
    _ancestors_first(local, np.flatnonzero(shared), placed)
    border = np.flatnonzero(placed)
    rows = _ancestors_first(local, np.flatnonzero(~placed), placed)

    entries = np.zeros(len(own) + 1, np.int32)  # the spare last one serves absent neighbours
    entries[np.r_[border, rows]] = np.arange(len(own))
    factor = (pending.weights, pending.scale, pending.precision, pending.updates)
    front = Front._make(
        [
            *_arrange(local, pending.weights, rows, entries),
            *(each[rows] for each in (pending.scale, pending.precision, pending.keys)),
            *_incomplete_cholesky(local, rows, *factor, np.ones(len(own), bool), _NEGLIGIBLE),
        ]
    )
    return front, entries[:-1], Pending(*(each[border] for each in pending))


def with_precision(
    front: Front, precision: np.ndarray, free: np.ndarray | None = None, rough: bool = False
) -> Front:
    """A front that has no border and no children, for another P.

    A solve with it leaves the rows that are not `free` as they start. A `rough` one is quicker
    to make and slower to converge.
    """
    count, m = front.neighbors.shape
    couplings, inverse_pivots, inverse_diagonal = _incomplete_cholesky(
        front.neighbors,
        np.arange(count),
        front.weights,
        front.scale,
        precision,
        np.zeros((count, m + 2)),
        np.ones(count, bool) if free is None else free,
        _ROUGH if rough else _NEGLIGIBLE,
    )
    return front._replace(
        precision=precision,
        couplings=couplings,
        inverse_pivots=inverse_pivots,
        inverse_diagonal=inverse_diagonal,
    )


def entry_order(local: np.ndarray) -> np.ndarray:
    """The row that stands at each entry of a front that has these rows and no others."""
    return _ancestors_first(local, np.arange(len(local)), np.zeros(len(local), bool))


def split_weights(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A front's `weights` and `remainders`."""
    rounded = weights.astype(np.float32)
    return rounded, (weights - rounded).astype(np.float32)


@jit
def _arrange(
    local: np.ndarray, weights: np.ndarray, rows: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = (len(rows), local.shape[1])
    neighbors = np.empty(shape, np.int32)
    rounded, remainders = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for index, row in enumerate(rows):
        for slot in range(shape[1]):
            neighbors[index, slot] = entries[local[row, slot]]
            rounded[index, slot] = weights[row, slot]
            remainders[index, slot] = weights[row, slot] - rounded[index, slot]
    return neighbors, rounded, remainders


@jit
def positions(ids: np.ndarray, neighbors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where each neighbour stands in the ascending `ids`, or -1. The rows are at `places`."""
    found = np.empty(neighbors.shape, np.int32)
    for row, own in enumerate(places):
        # The ids of a tile are consecutive, so most need no search.
        offset = own - ids[own]
        for slot in range(neighbors.shape[1]):
            wanted = neighbors[row, slot]
            place = wanted + offset
            if not (0 <= place < len(ids) and ids[place] == wanted):
                place, stop = 0, len(ids)
                if 0 <= wanted - ids[own] < stop:  # no farther off than its id is
                    place, stop = own, min(stop, wanted + offset + 1)
                elif 0 < ids[own] - wanted < stop:
                    place, stop = max(wanted + offset, 0), own + 1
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
    free: np.ndarray,
    least_share: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    m = local.shape[1]
    couplings = np.zeros((len(rows), m), np.float32)
    inverse_pivots, inverse_diagonal = np.empty(len(rows)), np.empty(len(rows))
    # The row's weight and coupling at each of its slots, and each location's slot: m if none.
    weight, coupling = np.zeros(m + 1), np.zeros(m + 1)
    slots = np.full(len(local) + 1, m, np.uint16)
    for index in range(len(rows) - 1, -1, -1):
        row = np.uint64(rows[index])
        own, told = scale[row] + precision[row], max(updates[row, m], 0.0)
        pivot = own + told
        inverse_pivots[index] = 1.0 / pivot if free[row] else 0.0
        inverse_diagonal[index] = 1.0 / (own + updates[row, m + 1])
        # Exact updates are positive semidefinite. With smooth kernels, dropping fill can break
        # that, and pivots would turn negative: keep what the Cauchy-Schwarz inequality allows.
        trust, negligible = 1.0, least_share * precision[row]
        for slot in range(m):
            if weights[row, slot] != 0:
                bound = told * max(updates[np.uint32(local[row, slot]), m], 0.0)
                if trust * updates[row, slot] ** 2 > bound:
                    trust = bound / updates[row, slot] ** 2
        for slot in range(m):
            if weights[row, slot] != 0:
                parent = np.uint32(local[row, slot])
                weight[slot], slots[parent + 1] = weights[row, slot], slot
                pull = scale[row] * weight[slot] - np.sqrt(trust) * updates[row, slot]
                coupling[slot] = pull * inverse_pivots[index] * free[parent]
                couplings[index, slot] = coupling[slot]
        for slot in range(m):
            if weights[row, slot] != 0:
                parent = np.uint32(local[row, slot])
                added, removed = scale[row] * weight[slot], pivot * coupling[slot]
                for other in range(m if abs(added) + abs(removed) > negligible else 0):
                    shared = slots[np.uint32(local[parent, other] + 1)]
                    updates[parent, other] += added * weight[shared] - removed * coupling[shared]
                updates[parent, m] += added * weight[slot] - removed * coupling[slot]
                updates[parent, m + 1] += added * weight[slot]
        for slot in range(m):
            slots[np.uint32(local[row, slot] + 1)] = m
    return couplings, inverse_pivots, inverse_diagonal
