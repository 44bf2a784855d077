"""Arrays that keep coordinates apart from the values, and link the two by counts or indices.

These are CF's ragged arrays (chapter 9) and its compression by gathering (section 8.2). A station's
variables are repeated for each of its observations, so the file reads as a table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.layout import Window
from streamnngp.readers.arrays.stored import Stored, whole
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field

# From indices along one dimension to those along another. A negative index stands for none.
Link = Callable[[np.ndarray], np.ndarray]


def spread(data: Dataset, value: Field) -> None:
    """Put the arrays of any dimension that the value's are linked to on the value's own."""
    if not (links := list(_links(data))):
        return
    sizes = dict(zip(value.dims, value.shape, strict=True))
    chains: dict[Any, tuple[Any, list[Link]]] = {name: (name, []) for name in sizes}
    for _ in links:
        for start, end, link in links:
            if start in chains and end not in chains:
                chains[end] = chains[start][0], [*chains[start][1], link]

    def along_value(stored: Stored) -> Stored:
        dims = stored.field.dims
        if not dims or not all(name in chains and name not in sizes for name in dims):
            return stored
        if len(roots := {chains[name][0] for name in dims}) > 1:
            return stored
        field = replace(stored.field, dims=(root := roots.pop(),), shape=(sizes[root],))
        read = partial(_read, stored, [chains[name][1] for name in dims])
        return replace(stored, field=field, read=read, chunks=None, list_chunks=None)

    levels = _pooled_levels(data, value)
    data.hold(
        replace(each, refusal=levels or each.refusal) if path == value.path else along_value(each)
        for path, each in data.arrays.items()
    )


def _pooled_levels(data: Dataset, value: Field) -> str | None:
    """A profile's levels have no dimension of their own here, which would call for `--select`."""
    reading = data.reading
    named = " ".join([reading.where or "", *(reading.coords or ()), *reading.covariates])
    compressed = " ".join(each.text("compress") for each in data.fields).split()
    is_profile = data.text("featureType").lower().endswith("profile")
    levels = [
        each.name
        for each in data.fields
        if axes.is_vertical(each) and each is not value
        if (is_profile and each.dims == value.dims) or each.name in compressed
    ]
    if not levels or any(name in named for name in levels):
        return None
    return f'it has several levels at each place; keep one, as with --where "{levels[0]} < 5".'


def _links(data: Dataset) -> Iterator[tuple[Any, Any, Link]]:
    sizes = {name: n for x in data.fields for name, n in zip(x.dims, x.shape, strict=True)}
    for stored in data.arrays.values():
        if len((field := stored.field).dims) != 1:
            continue
        if samples := field.text("sample_dimension"):
            yield samples, field.dims[0], _by_counts(stored)
        if instances := field.text("instance_dimension"):
            yield field.dims[0], instances, partial(_by_index, stored)
        listed = field.text("compress").split()
        if all(name in sizes for name in listed):
            shape = [sizes[name] for name in listed]
            for axis, name in enumerate(listed):
                yield field.dims[0], name, partial(_by_list, stored, shape, axis)


def _by_counts(counts: Stored) -> Link:
    ends = cache(lambda: np.cumsum(np.maximum(np.nan_to_num(whole(counts)), 0), dtype=np.int64))
    return lambda samples: np.where(samples < 0, -1, np.searchsorted(ends(), samples, "right"))


def _by_index(indices: Stored, samples: np.ndarray) -> np.ndarray:
    return np.nan_to_num(indices.packing.decode(_take(indices, [samples]))[0], nan=-1).astype(int)


def _by_list(listed: Stored, shape: Sequence[int], axis: int, samples: np.ndarray) -> np.ndarray:
    flat = _by_index(listed, samples)
    is_valid = (flat >= 0) & (flat < np.prod(shape))
    return np.where(is_valid, np.unravel_index(flat * is_valid, shape)[axis], -1)


def _read(stored: Stored, chains: Sequence[Sequence[Link]], window: Window) -> np.ndarray:
    indices = []
    for chain in chains:
        found = np.arange(window[0].start, window[0].stop)
        for link in chain:
            found = link(found)
        indices.append(found)
    return _take(stored, indices)


def _take(stored: Stored, indices: Sequence[np.ndarray]) -> np.ndarray:
    """The elements at these indices, masked where there is none."""
    pairs = zip(indices, stored.field.shape, strict=True)
    exists = np.all([(each >= 0) & (each < size) for each, size in pairs], axis=0)
    taken = np.ma.array(np.zeros(len(exists), stored.dtype), mask=True)
    if exists.any():
        kept = [each[exists] for each in indices]
        box = tuple(slice(int(each.min()), int(each.max()) + 1) for each in kept)
        part = np.asanyarray(stored.read(box)).reshape([x.stop - x.start for x in box])
        found = part[tuple(each - each.min() for each in kept)]
        taken = np.ma.array(np.zeros(len(exists), found.dtype), mask=True)
        taken[exists] = found
    return taken
