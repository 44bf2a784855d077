"""Flags whose own metadata calls some values bad, so that they need no profile."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import flags, names
from streamnngp.readers.source import Field, Piece

_BAD = re.compile(
    r"(^|_)(bad|fail(ed|s|ure)?|suspect|suspicious|questionable|doubtful|invalid|erroneous|wrong"
    r"|rejected|unusable|unreliable|poor|worst|low_quality|not_(good|valid|usable|use))(_|$)"
    r"|^(missing|no)_(data|value)$|^missing$"
)
_DENIED = re.compile(r"(^|_)(no|not|non|none|without)_(?!good|valid|usable|use|data|value)")
# These schemes share their numbers, and their files often name the scheme in place of meanings.
_SCHEMES = re.compile(r"(?i)qartod|argo reference table 2(?![\da-z])|oceansites reference table 2")
_SCHEME = {"3": "suspect", "4": "bad", "9": "missing"}
_FLAG_WORDS = {"qc", "qa", "qf", "quality", "control", "flag", "flags", "level", "qartod", "agg"}


@dataclass(frozen=True)
class BadFlags:
    """A test that a row passes unless this field calls it bad. A row without a flag passes."""

    field: Field
    bad: dict[str, str]  # the meanings that are bad, by their numbers as text

    @property
    def fields(self) -> list[Field]:
        return [self.field]

    def holds(self, piece: Piece) -> np.ndarray:
        if "flag_masks" not in self.field.attrs:
            try:
                bits, present = flags.bits_of(piece, self.field)
            except InputError:  # The flags are digits that are stored as characters.
                return ~np.isin(piece.labels(self.field), list(self.bad))
            return ~(present & np.isin(bits, np.array(list(map(int, self.bad)), np.uint64)))
        found = (flags.is_set(piece, self.field, meaning) for meaning in self.bad.values())
        return ~np.any([is_set & present for is_set, present in found], axis=0)

    def in_words(self) -> str:
        return f"drops what {self.field.name} calls {' or '.join(self.bad.values())}"


def bad_flags_of(fields: Sequence[Field], value: Field, must_be_linked: bool) -> Iterator[BadFlags]:
    """The tests of those `fields` that the value names, or whose names fit no other variable."""
    linked = value.text("ancillary_variables").replace(",", " ").split()
    for field in fields:
        is_linked = any(names.matches([field], name) for name in linked)
        is_namesake = _words(field) - _FLAG_WORDS in (set(), _words(value))
        if (is_linked or (is_namesake and not must_be_linked)) and (bad := _bad_meanings(field)):
            yield BadFlags(field, bad)


def _words(field: Field) -> set[str]:
    return set(names.simplify(field.name).split("_"))


def _bad_meanings(field: Field) -> dict[str, str]:
    if not (meanings := flags.meanings(field)):
        return _SCHEME if _SCHEMES.search(f"{field.name} {field.text('conventions')}") else {}
    try:
        numbers = flags.integers(field, "flag_values") or flags.integers(field, "flag_masks")
    except InputError:  # The numbers do not match the meanings.
        return {}
    return {
        str(number): meaning
        for number, meaning in zip(numbers, meanings, strict=False)
        if _BAD.search(words := re.sub(r"\W", "_", meaning.lower())) and not _DENIED.search(words)
    }
