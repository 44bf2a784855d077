"""Writes a solved patch into an updated fit's tiles. Files that it leaves alone are shared."""

from typing import NamedTuple

import numpy as np

from streamnngp.engine.patch import NODE, Members
from streamnngp.engine.retiling import Retiling
from streamnngp.engine.search import ROW_MASK, Places
from streamnngp.engine.system import Piece
from streamnngp.engine.tiling import ROW_BITS, Tiling, ids_of
from streamnngp.models import draws, latent
from streamnngp.models.patching import solve_draws
from streamnngp.numerics.combine import copy_rows
from streamnngp.storage.shelves import Shelf


class _Spots(NamedTuple):
    """Some of a tile's locations that are in the patch."""

    members: np.ndarray
    entries: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, tile: int, members: Members, chosen: np.ndarray) -> "_Spots":
        start, stop = np.searchsorted(members.ids, [tile << ROW_BITS, (tile + 1) << ROW_BITS])
        found = start + np.flatnonzero(chosen[start:stop])
        return cls(found, members.entries[found].astype(int), members.ids[found] & ROW_MASK)


def redraw(block: range, seed: int, retiling: Retiling, solved: Shelf) -> int:
    """Put a block's draws on every tile, and return the iterations taken."""
    deviations, squares, iterations = solve_draws(block, seed, retiling.old, solved)
    solved.put(f"patch/squares{block.start}", {"squares": squares})
    members, folder = Members(**solved.get("patch/members")), f"draws{block.start}"
    precision = Piece.on(solved, NODE).front.precision
    for tile, kept in enumerate(retiling.kept):
        free = _Spots.of(tile, members, members.free)
        if kept >= 0:
            before = retiling.old.get(f"{folder}/{kept}")["deviations"][free.rows]
            moves = deviations[free.entries, : len(block)] - before
            if (moves**2 * precision[free.entries, None] <= (draws.TOLERANCE / 10) ** 2).all():
                retiling.shelf.adopt(f"{folder}/{tile}", retiling.old, f"{folder}/{kept}")
                continue
        array = _carried(tile, retiling, folder, "deviations")
        copy_rows(array, free.rows, deviations, free.entries)
        retiling.shelf.put(f"{folder}/{tile}", {"deviations": array})
    return iterations


def merge_tile(
    tile: int, retiling: Retiling, solved: Shelf, delta2: float, count: int
) -> np.ndarray:
    """Put a tile's other arrays on the new shelf, and return its share of G."""
    old, shelf, scratch, kept = retiling.old, retiling.shelf, retiling.scratch, retiling.kept[tile]
    members = Members(**solved.get("patch/members"))
    free, with_rows = (_Spots.of(tile, members, each) for each in (members.free, members.has_row))
    shelf.adopt(f"data/{tile}", scratch, f"data/{tile}")

    reach = scratch.get(f"reach/{tile}")["squares"]
    if (reach[with_rows.rows] == members.reach[with_rows.members]).all():
        shelf.adopt(f"reach/{tile}", scratch, f"reach/{tile}")
    else:
        (reach := reach.copy())[with_rows.rows] = members.reach[with_rows.members]
        shelf.put(f"reach/{tile}", {"squares": reach})

    if count and kept >= 0 and not len(free.rows):
        shelf.adopt(f"gains/{tile}", old, f"gains/{kept}")
    elif count:
        squares = np.zeros((len(free.rows), 2))
        for block in draws.blocks_of(count):
            squares += solved.get(f"patch/squares{block.start}")["squares"].take(free.entries, 0)
        inverse_diagonal = Piece.on(solved, NODE).front.inverse_diagonal[free.entries]
        gains = _carried(tile, retiling, "gains", "gains")
        gains[free.rows] = draws.gains(squares, inverse_diagonal, count)
        shelf.put(f"gains/{tile}", {"gains": gains})

    if kept >= 0 and not len(with_rows.rows):
        shelf.adopt(f"field/{tile}", old, f"field/{kept}")
        return np.asarray(old.get("field/index")["grams"][kept])
    field = {name: _carried(tile, retiling, "field", name) for name in ("columns", "white")}
    for name, spots in (("columns", free), ("white", with_rows)):
        copy_rows(field[name], spots.rows, solved.get("patch/field")[name], spots.entries)
    shelf.put(f"field/{tile}", field)
    return latent.tile_gram(scratch.get(f"data/{tile}"), field["columns"], field["white"], delta2)


def _carried(tile: int, retiling: Retiling, folder: str, name: str) -> np.ndarray:
    """A copy of the old fit's rows for a new tile, with zeros for new locations."""
    like = retiling.old.get(f"{folder}/{max(retiling.kept[tile], 0)}")[name]
    if retiling.kept[tile] >= 0:
        return np.array(like)
    count = Tiling.on(retiling.shelf).counts[tile]
    origins = Places.of(retiling.origins(ids_of(tile, count)))
    return origins.read(retiling.old, folder, name, np.zeros((count, *like.shape[1:]), like.dtype))
