"""Writes a solved patch into an updated fit's tiles.

Locations of low rank have distant neighbours, so a patch includes a few in almost every tile. Most
of those move by less than the solver's tolerance. A tile in which nothing moves further than that
shares its files with the old fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamnngp.engine import draws, smoothing
from streamnngp.engine.runners import run_each
from streamnngp.engine.search import ROW_MASK, Places
from streamnngp.engine.threads import idle_threads
from streamnngp.engine.tiling import Tiling, part_in
from streamnngp.engine.updating.patch import Members
from streamnngp.engine.updating.patch_system import PatchSystem
from streamnngp.engine.updating.retiling import Retiling
from streamnngp.engine.updating.solving import solve_draws
from streamnngp.numerics.combine import copy_rows
from streamnngp.storage.shelves import Bundle, Shelf

_LARGEST = 5  # about how many times its root mean square a solve's largest error is


class _Spots(NamedTuple):
    """Some of a tile's locations that are in the patch."""

    members: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, tile: int, members: Members, chosen: np.ndarray) -> "_Spots":
        part = part_in(tile, members.ids)
        found = part.start + np.flatnonzero(chosen[part])
        return cls(found, members.ids[found] & ROW_MASK)


class _Edit(NamedTuple):
    spots: _Spots
    values: np.ndarray  # with a row for each of the spots' members, and perhaps spare columns
    slack: Callable[[], Any] = lambda: 0.0  # an old value this close to the new one may be kept

    def is_slight(self, array: np.ndarray) -> bool:
        old = array.take(self.spots.rows, 0)
        self.apply_at(np.arange(len(old)), new := np.empty_like(old))
        with np.errstate(invalid="ignore"):  # a reach may be infinite
            return bool(((old == new) | (np.abs(old - new) <= self.slack())).all())

    def apply_at(self, rows: np.ndarray, array: np.ndarray) -> None:
        copy_rows(array, rows, self.values, self.spots.members)


def redraw(group: range, seed: int, retiling: Retiling, solved: Shelf) -> int:
    """Put a group's draws on every tile, and return the iterations taken."""
    deviations, squares, iterations = solve_draws(group, seed, retiling.old, solved)
    solved.put(f"patch/squares{group.start}", {"squares": squares})
    members = Members(**solved.get("patch/members"))
    slack = _LARGEST * draws.TOLERANCE * np.sqrt(PatchSystem.on(solved).inverse_diagonal)

    def merge(tile: int) -> None:
        free = _Spots.of(tile, members, members.free)
        edit = _Edit(free, deviations, lambda: slack[free.members, None])
        _merge(tile, retiling, f"draws{group.start}", deviations=edit)

    run_each(idle_threads(), "merge", merge, range(len(retiling.kept)))
    return iterations


def merge_tile(
    tile: int, retiling: Retiling, solved: Shelf, delta2: float, count: int
) -> np.ndarray:
    """Put a tile's other arrays on the new shelf, and return its share of G."""
    members = Members(**solved.get("patch/members"))
    free, with_rows = (_Spots.of(tile, members, each) for each in (members.free, members.has_row))
    inverse_diagonal = solved.get("patch/system")["inverse_diagonal"][free.members]
    kept = retiling.kept[tile]
    source, number = (retiling.old, kept) if kept >= 0 else (retiling.scratch, tile)
    retiling.shelf.adopt(f"data/{tile}", source, f"data/{number}")
    _merge(tile, retiling, "reach", squares=_Edit(with_rows, members.reach))
    if count:
        squares = np.zeros((len(free.rows), 2))
        for group in draws.groups_of(count):
            squares += solved.get(f"patch/squares{group.start}")["squares"].take(free.members, 0)
        factors = draws.corrections(squares, inverse_diagonal, count)
        spots = free._replace(members=np.arange(len(factors)))
        _merge(
            tile, retiling, "gains", gains=_Edit(spots, factors, lambda: draws.TOLERANCE * factors)
        )

    patch, grams = solved.get("patch/field"), retiling.old.get("field/index")["grams"]
    # The error that the mean may have in H's norm, divided evenly among the locations.
    sizes = grams.sum(axis=0).diagonal() / Tiling.on(retiling.old).counts.sum()
    slack = smoothing.TOLERANCE * np.sqrt(sizes)
    field = _merge(
        tile,
        retiling,
        "field",
        columns=_Edit(free, patch["columns"], lambda: np.outer(np.sqrt(inverse_diagonal), slack)),
        white=_Edit(with_rows, patch["white"], lambda: slack),
    )
    if field is None:
        return np.asarray(grams[retiling.kept[tile]])
    data = retiling.scratch.get(f"data/{tile}")
    return smoothing.tile_gram(data, field["columns"], field["white"], delta2)


def _merge(tile: int, retiling: Retiling, folder: str, **edits: _Edit) -> Bundle | None:
    """The tile's new arrays, or None if the edits are so slight that the old file is reused."""
    if (kept := retiling.kept[tile]) >= 0:
        old = retiling.old.get(f"{folder}/{kept}")
        if all(edit.is_slight(old[name]) for name, edit in edits.items()):
            retiling.shelf.adopt(f"{folder}/{tile}", retiling.old, f"{folder}/{kept}")
            return None
    arrays = {name: _carried(tile, retiling, folder, name) for name in edits}
    for name, edit in edits.items():
        edit.apply_at(edit.spots.rows, arrays[name])
    retiling.shelf.put(f"{folder}/{tile}", arrays)
    return arrays


def _carried(tile: int, retiling: Retiling, folder: str, name: str) -> np.ndarray:
    """A copy of the old fit's rows for a new tile, with zeros for new locations."""
    like = retiling.old.get(f"{folder}/{max(retiling.kept[tile], 0)}")[name]
    if retiling.kept[tile] >= 0:
        return np.array(like)
    origins = Places(**retiling.scratch.get(f"origins/{tile}"))
    rows = np.zeros((len(origins.order), *like.shape[1:]), like.dtype)
    return origins.read(retiling.old, folder, name, rows)
