"""Reads covariates: numbers in the store's units, and categories as columns of 0 and 1."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, rasters
from streamnngp.readers.measures import Measure
from streamnngp.readers.options import Reading
from streamnngp.readers.source import Field, Piece, Source, warn
from streamnngp.records import Variable
from streamnngp.records.frames import Schema

MAX_LEVELS = 100


def is_categorical(field: Field, reading: Reading) -> bool:
    is_named = any(names.matches([field], name) for name in reading.categorical)
    return field.kind == "category" or field.is_label or is_named


def labels_of(piece: Piece, field: Field) -> np.ndarray:
    """Each row's category as text, which for the numbers 2 and 2.0 alike is `2`."""
    if field.kind == "number":
        with suppress(InputError):  # A column of codes may have words among them.
            numbers, codes = np.unique(piece.numbers(field), return_inverse=True)
            texts = [np.format_float_positional(x + 0, trim="-") for x in numbers]
            return np.where(np.isfinite(numbers), texts, "").astype(object)[codes]
    return piece.labels(field)


def _key(label: str) -> str:
    """Equal for spellings of one category. It puts whole numbers in their order."""
    whole = re.fullmatch(r"(\d+)(\.0*)?", label)
    return whole[1].zfill(20) if whole else names.label_key(label)


def collect_levels(
    path: Path | str, field: Field, labels_by_piece: Iterable[np.ndarray]
) -> tuple[str, ...]:
    """A category's levels, sorted. The first gets no column, since the intercept covers it."""
    counts: Counter[str] = Counter()
    levels: dict[str, str] = {}
    for labels in labels_by_piece:
        counts.update(labels[labels != ""])
        rarest_first = sorted(counts, key=lambda label: (counts[label], label))
        levels = {_key(label): label for label in rarest_first}
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"the covariate {field.path} has more than the limit of {MAX_LEVELS} "
                "categories; merge some, or leave it out of --covariates."
            )
    if len(levels) < 2:
        raise InputError(
            f"the covariate {field.path} has fewer than two categories among the observations; "
            "start with a file that has them all, or leave it out of --covariates."
        )
    for label in sorted(counts.keys() - levels.values()):
        warn(path, f"{label!r} in {field.path} is taken to be {levels[_key(label)]!r}.")
    return tuple(levels[key] for key in sorted(levels))


def indicator_variables(field: Field, levels: Sequence[str]) -> list[Variable]:
    return [Variable(f"{field.name}={level}") for level in levels[1:]]


class Covariates:
    """Reads the columns of `Schema.covariates` from one file."""

    def __init__(
        self, source: Source, fields: Sequence[Field], reading: Reading, schema: Schema
    ) -> None:
        self.fields, self.reading, self.schema = list(fields), reading, schema
        self.width = len(schema.covariates)
        self.levels: dict[Field, tuple[str, ...]] = {}
        self.measures: dict[Field, Measure] = {}
        self.column: dict[Field, int] = {}
        column = 0
        for name, field in zip(reading.covariates, fields, strict=True):
            self.column[field] = column
            if name in schema.categories:
                self.levels[field] = schema.categories[name]
                column += len(self.levels[field]) - 1
            elif any(names.matches([field], each) for each in reading.categorical):
                raise InputError(
                    f"the store takes {name} as a number; leave out --categorical, or ingest into "
                    "a new store."
                )
            else:
                self.measures[field] = Measure(source, field, schema.covariates[column], False)
                self.fields += self.measures[field].fields[1:]
                column += 1

    def __call__(
        self, piece: Piece, location: Sequence[np.ndarray], wanted: np.ndarray
    ) -> np.ndarray:
        """An array (rows, columns), with NaN where a covariate is missing or its level unknown."""
        matrix = np.empty((len(piece), self.width))
        if count := len(self.reading.rasters):
            matrix[:, -count:] = rasters.sampled(self.reading, self.schema, location)
        for field, measure in self.measures.items():
            matrix[:, self.column[field]] = measure(piece, wanted)
        for field, levels in self.levels.items():
            rows = np.vstack([np.eye(len(levels))[:, 1:], np.full(len(levels) - 1, np.nan)])
            columns = slice(self.column[field], self.column[field] + len(levels) - 1)
            matrix[:, columns] = rows[_level_numbers(labels_of(piece, field), levels)]
        matrix[np.isinf(matrix)] = np.nan
        return matrix

    def unknown_category(self, piece: Piece, rows: np.ndarray) -> str | None:
        """Describe a category among `rows` that the store's first file did not have."""
        for field, levels in self.levels.items():
            known = {"", *map(_key, levels)}
            seen = set(labels_of(piece, field)[rows])
            if unknown := [label for label in seen if _key(label) not in known]:
                return (
                    f"{field.path} has the category {min(unknown)!r}, which is not among the "
                    f"store's ({names.listing(levels)})"
                )
        return None


def _level_numbers(labels: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    """Each label's place among the levels, or -1."""
    places = {_key(level): place for place, level in enumerate(levels)}
    found = {label: places.get(_key(label), -1) for label in set(labels)}
    return np.array([found[label] for label in labels], int)
