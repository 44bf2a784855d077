"""Reads covariates: numbers in the store's units, and categories as columns of 0 and 1."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, rasters, units
from streamnngp.readers.options import Reading, Schema
from streamnngp.readers.source import Field, Piece, warn
from streamnngp.records import Variable

MAX_LEVELS = 100


def collect_levels(
    path: Path | str, field: Field, labels_by_piece: Iterable[np.ndarray]
) -> tuple[str, ...]:
    """A category's levels, sorted. The first gets no column, since the intercept covers it."""
    counts: Counter[str] = Counter()
    levels: dict[str, str] = {}
    for labels in labels_by_piece:
        counts.update(labels[labels != ""])
        rarest_first = sorted(counts, key=lambda label: (counts[label], label))
        levels = {names.label_key(label): label for label in rarest_first}
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"the covariate {field.path} is text with more than the limit of {MAX_LEVELS} "
                "categories; merge some, or leave it out of --covariates."
            )
    if len(levels) < 2:
        raise InputError(
            f"the covariate {field.path} has fewer than two categories among the observations; "
            "start with a file that has them all, or leave it out of --covariates."
        )
    for label in sorted(counts.keys() - levels.values()):
        warn(path, f"{label!r} in {field.path} is taken to be {levels[names.label_key(label)]!r}.")
    return tuple(levels[key] for key in sorted(levels))


def indicator_variables(field: Field, levels: Sequence[str]) -> list[Variable]:
    return [Variable(f"{field.name}={level}") for level in levels[1:]]


class Covariates:
    """Reads the columns of `Schema.covariates` from one file."""

    def __init__(self, fields: Sequence[Field], reading: Reading, schema: Schema) -> None:
        self.fields, self.reading, self.schema = list(fields), reading, schema
        self.width = len(schema.covariates)
        self.levels: dict[Field, tuple[str, ...]] = {}
        self.conversions: dict[Field, units.Conversion] = {}
        self.column: dict[Field, int] = {}
        column = 0
        for name, field in zip(reading.covariates, fields, strict=True):
            self.column[field] = column
            if name in schema.categories:
                self.levels[field] = schema.categories[name]
                column += len(self.levels[field]) - 1
            else:
                self.conversions[field] = units.to_units_of(schema.covariates[column], field)
                column += 1

    def __call__(self, piece: Piece, location: Sequence[np.ndarray]) -> np.ndarray:
        """An array (rows, columns), with NaN where a covariate is missing or its level unknown."""
        matrix = np.empty((len(piece), self.width))
        if count := len(self.reading.rasters):
            matrix[:, -count:] = rasters.sampled(self.reading, self.schema, location)
        for field, conversion in self.conversions.items():
            matrix[:, self.column[field]] = conversion(piece.numbers(field))
        for field, levels in self.levels.items():
            rows = np.vstack([np.eye(len(levels))[:, 1:], np.full(len(levels) - 1, np.nan)])
            columns = slice(self.column[field], self.column[field] + len(levels) - 1)
            matrix[:, columns] = rows[_level_numbers(piece.labels(field), levels)]
        matrix[np.isinf(matrix)] = np.nan
        return matrix

    def unknown_category(self, piece: Piece, rows: np.ndarray) -> str | None:
        """Describe a category among `rows` that the store's first file did not have."""
        for field, levels in self.levels.items():
            known = {"", *map(names.label_key, levels)}
            seen = set(piece.labels(field)[rows])
            if unknown := [label for label in seen if names.label_key(label) not in known]:
                return (
                    f"{field.path} has the category {min(unknown)!r}, which is not among the "
                    f"store's ({names.listing(levels)})"
                )
        return None


def _level_numbers(labels: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    """Each label's place among the levels, or -1."""
    places = {names.label_key(level): place for place, level in enumerate(levels)}
    return np.array([places.get(key, -1) for key in names.label_keys(labels)], int)
