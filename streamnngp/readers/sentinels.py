"""Numbers that stand for "no data" without being declared so."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from streamnngp.readers import axes
from streamnngp.readers.source import Field

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_USUAL = np.array(
    [*_NINES, *(-nines for nines in _NINES), -8888, -32768, -32767, 32767, 65535], np.float32
)
_HUGE = 1e20
_MOST_CODES = 3  # at each end
_FAR = 2.0  # times the range of the data


def is_usual(numbers: np.ndarray) -> np.ndarray:
    clipped = np.clip(numbers, -_HUGE, _HUGE)
    return (np.abs(clipped) == _HUGE) | np.isin(clipped.astype(np.float32), _USUAL)


def blank_out(numbers: np.ndarray, field: Field, missing: Sequence[str]) -> np.ndarray:
    """Replace the numbers in `--missing` by NaN, except a possible longitude or latitude."""
    for word in missing:
        with suppress(ValueError), np.errstate(over="ignore"):
            marker = float(word)
            if abs(marker) > 360 or axes.role_of(field) not in ("longitude", "latitude"):
                numbers = np.where(numbers == marker, np.nan, numbers)
    return numbers


class SentinelWatch:
    """Looks through a field for codes: round numbers that lie far from the rest of its data."""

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
