"""Numbers that stand for "no data" without being declared so."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamnngp.readers.places import axes
from streamnngp.readers.source import Field, Piece, warn

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_USUAL = np.array(
    [*_NINES, *(-x for x in _NINES), -8888, -32768, -32767, 32767, 65535, 1e20, -1e20], np.float32
)
_HUGE = 1e30  # every number beyond this counts as one code
_MOST_CODES = 3  # at each end
_FAR = 2.0  # times the range of the data
Pieces = Callable[[], Iterable[tuple[Piece, np.ndarray]]]  # each piece, and its rows that count


def is_usual(numbers: np.ndarray) -> np.ndarray:
    return (np.abs(rounded := _rounded(numbers)) == np.float32(_HUGE)) | np.isin(rounded, _USUAL)


def blank_out(numbers: np.ndarray, field: Field, missing: Sequence[str]) -> np.ndarray:
    """Replace the numbers in `--missing` by NaN, except a possible longitude or latitude."""
    for word in missing:
        with suppress(ValueError), np.errstate(over="ignore"):
            marker = float(word)
            if abs(marker) > 360 or axes.role_of(field) not in ("longitude", "latitude"):
                numbers = np.where(numbers == marker, np.nan, numbers)
    return numbers


def codes_in(chunks: Iterable[np.ndarray], is_packed: bool) -> list[float]:
    """The usual codes that stand well apart from all the other numbers, in ascending order.

    Packing may take the greatest value to the end of its type, so a packed code must be repeated.
    """
    counts, low, high = Counter[float](), math.inf, -math.inf
    huge = np.empty(0)  # If these vary, they are measurements.
    for chunk in chunks:
        huge = np.union1d(huge, chunk[np.abs(chunk) >= _HUGE])[: _MOST_CODES + 1]
        numbers = _rounded(chunk[np.isfinite(chunk)])
        found = np.unique(numbers[usual := is_usual(numbers)], return_counts=True)
        counts.update(dict(zip(*(each.tolist() for each in found), strict=True)))
        low, high = numbers[~usual].min(initial=low), numbers[~usual].max(initial=high)
    codes = []
    for code in sorted(counts, key=abs):
        gap, size = max(low - code, code - high), abs(code)
        if low > high:  # There is nothing to compare it with.
            is_code = size >= 9999 or (code < 0 and counts[code] > 1)
        else:  # A measurement may happen to equal a code, but seldom does so three times.
            is_apart = gap > (high - low) / 10 or code < 0 <= low
            is_code = is_apart and gap > size / (10 if counts[code] > 2 else 2)
        is_code &= size < _HUGE / 2 or len(huge) <= _MOST_CODES
        if is_code and (counts[code] > 2 or not is_packed):
            codes.append(code)
        else:
            low, high = min(low, code), max(high, code)
    return sorted(codes)


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """In single precision, where a code is the same number whatever type the file gave it."""
    return np.clip(numbers, -_HUGE, _HUGE).astype(np.float32)


class Codes:
    """Finds a field's undeclared codes. The file is read an extra time only if it may hold any."""

    def __init__(
        self, path: Path | str, field: Field, missing: Sequence[str], file: Pieces
    ) -> None:
        self.path, self.field, self.file = path, field, file
        self.found: list[float] | None = [] if "none" in missing else None
        packing = (field.attrs.get("scale_factor", 1), field.attrs.get("add_offset", 0))
        self.is_packed = field.bits < 64 and bool(np.any(packing[0] != 1) or np.any(packing[1]))

    def among(self, piece: Piece, rows: np.ndarray) -> np.ndarray:
        """Which of a piece's rows hold a code. Only the given `rows` need be right."""
        numbers = self._stored(piece)
        # A code lies beyond the data, so a piece that holds one has one at an end.
        ends = np.array([end.reduce(numbers[rows], initial=np.nan) for end in (np.fmin, np.fmax)])
        if self.found is None and is_usual(ends).any():
            self.found = codes_in((self._stored(x)[own] for x, own in self.file()), self.is_packed)
            tell(self.path, self.field, self.found)
        return np.isin(_rounded(numbers), self.found) if self.found else np.zeros(len(piece), bool)

    def _stored(self, piece: Piece) -> np.ndarray:
        numbers = piece.numbers(self.field)
        if not self.is_packed:
            return numbers
        return np.where(np.isnan(numbers), np.nan, piece.bits(self.field)[0].view(np.int64))


def tell(path: Path | str, field: Field, codes: Sequence[float]) -> None:
    if listed := " and ".join(f"{x:.7g}" + " or beyond" * (abs(x) > _HUGE / 2) for x in codes):
        warn(
            path,
            f"{field.path} holds {listed}, far from its other numbers, which is taken to mean no "
            "data and is dropped; --missing none keeps every number.",
        )


class SentinelWatch:
    """Looks through what was kept for round numbers, far from the rest, that may yet be codes."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[float] = Counter()  # of the round numbers at either end
        self.low, self.high = math.inf, -math.inf  # of the rest

    def see(self, numbers: np.ndarray) -> None:
        for peeled in range(_MOST_CODES + 1):
            if not len(numbers):
                return
            ends = np.array([numbers.min(), numbers.max()])
            codes = set(ends[is_usual(ends) | (ends == np.round(ends))].tolist())
            if not codes or peeled == _MOST_CODES:
                break
            for code in codes:
                self.counts[code] += int(np.count_nonzero(found := numbers == code))
                numbers = numbers[~found]
        self.low, self.high = min(self.low, ends[0]), max(self.high, ends[1])

    def warnings(self) -> list[str]:
        """A usual code need only be outside the data. Another must be repeated, and far outside."""
        low, high, suspects = self.low, self.high, []
        usual = dict(zip(self.counts, is_usual(np.array(list(self.counts))), strict=True))
        plain = [number for number in self.counts if not usual[number]]
        if low > high and plain:
            low, high = min(plain), max(plain)
        for number in sorted(self.counts, key=lambda each: max(low - each, each - high)):
            margin = max(high - low, 0) * (0.1 if usual[number] else _FAR)
            is_alone = not usual[number] and (self.counts[number] < 2 or low >= high)
            if is_alone or low - margin <= number <= high + margin:
                low, high = (low, high) if usual[number] else (min(low, number), max(high, number))
            else:
                suspects.append(number)
        return [
            f"{self.name} is {number:.7g} in {self.counts[number]:,} of its rows, which were kept; "
            f"if that means no data, give --missing={number:.7g}."
            for number in sorted(suspects, key=self.counts.__getitem__, reverse=True)[:3]
        ]
