"""Reads each row's `--time`: an instant, perhaps plus an offset, as in `time+sst_dtime`."""

from __future__ import annotations

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, times
from streamnngp.readers.source import Field, Piece, Source


class Clock:
    def __init__(self, source: Source, option: str, value: Field | None) -> None:
        self.fields = [
            names.require(source, name, "--time", value) for name in _terms(source, option)
        ]
        first = self.fields[0]
        if times.seconds_in(first.units) and names.simplify(first.name) != "time":
            reference = names.find(source, "time", "--time", value)
            self.fields[:0] = [reference] if reference else []

    @staticmethod
    def is_in(source: Source, option: str) -> bool:
        return all(names.matches(source.fields, name) for name in _terms(source, option))

    def __call__(self, piece: Piece) -> np.ndarray:
        """Seconds since 1970 UTC."""
        instant, *offsets = self.fields
        return sum((_duration(piece, field) for field in offsets), piece.times(instant))


def _terms(source: Source, option: str) -> list[str]:
    if names.matches(source.fields, option):
        return [option]
    return [name.strip() for name in option.split("+")]


def _duration(piece: Piece, field: Field) -> np.ndarray:
    if step := times.seconds_in((field.units or "").partition(" since ")[0]):
        return piece.numbers(field).astype(np.float64) * step
    if (digits := len(units := (field.units or "").lower())) > 2 and "hhmmss".startswith(units):
        rest, seconds = np.divmod(piece.numbers(field).astype(np.float64) * 10 ** (6 - digits), 100)
        return np.asarray(3600 * (rest // 100) + 60 * (rest % 100) + seconds)
    if field.kind == "category":
        labels = piece.labels(field)
        on_first_day = np.where(labels == "", "", "1970-01-01 " + labels)
        seconds = times.DateReader(Field(field.path), None)(on_first_day)
        if np.array_equal(np.isnan(seconds), labels == ""):
            return seconds
    raise InputError(
        f"{field.path} is neither a time of day nor in units of time, so --time cannot add it; "
        "give it units such as seconds."
    )
