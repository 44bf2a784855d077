"""Decodes stored numbers by their CF fill value, valid range, sign, scale_factor and offset."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.quality import flags
from streamnngp.readers.source import Field, whole_numbers

RANGE = ("valid_range", "valid_min", "valid_max")
_FEW_STEPS = 500
# The keys are in lower case and without underscores, so that they match HDF producers' spellings.
_CF_NAMES = {
    "fillvalue": "_FillValue", "missingvalue": "missing_value", "nodata": "missing_value",
    "codemissingvalue": "missing_value", "badvaluescaled": "missing_value",
    "validrange": "valid_range", "validmin": "valid_min", "validmax": "valid_max",
    "units": "units", "unit": "units", "longname": "long_name",
}  # fmt: skip
# These apply to integers only. On floats they may be left from an unpacking, or mean another thing.
_INTEGER_NAMES = {
    "scalefactor": "scale_factor", "slope": "scale_factor",
    "addoffset": "add_offset", "offset": "add_offset", "intercept": "add_offset",
}  # fmt: skip


def cf_attributes(attrs: Mapping[str, Any], integers: bool = False) -> dict[str, Any]:
    """Attributes with text as `str`, and other producers' spellings under their CF names."""
    plain = {key: _text(attribute) for key, attribute in attrs.items()}
    spellings = _CF_NAMES | _INTEGER_NAMES if integers else _CF_NAMES
    for key, attribute in list(plain.items()):
        if name := spellings.get(re.sub("[_ ]", "", key).lower()):
            plain.setdefault(name, attribute)
    return plain


def _text(attribute: Any) -> Any:
    if isinstance(attribute, np.ndarray) and attribute.dtype.kind in "SUO" and attribute.size == 1:
        attribute = attribute.item()
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    return attribute.rstrip("\0") if isinstance(attribute, str) else attribute


class Packing:
    """How one variable's stored numbers become physical values."""

    def __init__(self, field: Field, stored: np.dtype) -> None:
        self.field = field
        self.stored = stored.newbyteorder("=")
        bounds = self._numbers("valid_range")
        low = bounds[:1] if len(bounds) == 2 else self._numbers("valid_min")
        high = bounds[1:] if len(bounds) == 2 else self._numbers("valid_max")
        self.dtype = self._true_type(low, high)
        self.scale_factor = self._decimal("scale_factor", 1.0)
        self.offset = self._decimal("add_offset", 0.0)
        self.packed = (self.scale_factor, self.offset) != (1.0, 0.0)
        self.fills = [
            fill
            for attribute in ("_FillValue", "missing_value")
            for fill in self._as_stored(self._numbers(attribute))
        ]
        self.flags = self._as_stored(np.array(flags.numbers_in(field, "flag_values")))
        self.drops_flags = flags.is_measured(field)  # the numbers only; `bits` still has them
        self.range_is_unpacked = self._is_unpacked(low, high)
        self.low, self.high = self._bound(low, -np.inf), self._bound(high, np.inf)
        if self.low > self.high:  # no producer means to declare everything invalid
            self.low, self.high = -np.inf, np.inf

    def decode(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Physical values with NaN where missing, and which were outside the valid range."""
        raw, fill = self.native(raw)
        if self.drops_flags:
            fill = fill | np.isin(raw, self.flags)
        with np.errstate(over="ignore", invalid="ignore"):
            numbers = self._unpack(raw)
            tested = numbers if self.range_is_unpacked else raw
            outside = ((tested < self.low) | (tested > self.high)) & ~fill
        return np.where(fill | outside, np.nan, numbers), outside

    def bits(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stored integers as uint64, and which of them are present.

        The valid range is not applied, because products set flag bits above their `valid_max`.
        """
        raw, fill = self.native(raw)
        if raw.dtype.kind == "f":
            bits, present = whole_numbers(raw.astype(np.float64))
            return bits, present & ~fill
        return raw.astype(self.stored).astype(np.uint64), ~fill

    def _true_type(self, low: np.ndarray, high: np.ndarray) -> np.dtype:
        """The type that the producer meant, which may differ in sign from the stored one.

        A format without unsigned integers marks them with `_Unsigned`. Unsigned bytes can also be
        recognised by their valid range.
        """
        sign = {"true": "u", "false": "i"}.get(self.field.text("_Unsigned").lower())
        if sign is None and self.stored == np.int8 and len(low) and high.dtype.kind in "iu":
            sign = "u" if len(high) and low[0] >= 0 and not 0 <= high[0] <= 127 else None
        if sign is None or self.stored.kind not in "iu":
            return self.stored
        return np.dtype(f"{sign}{self.stored.itemsize}")

    def native(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in their true type, and which are fill or masked."""
        fill = np.ma.getmaskarray(raw)
        raw = np.asarray(raw).astype(self.stored, copy=False).view(self.dtype)
        for marker in self.fills:
            fill = fill | (raw == marker)
        return raw, fill

    def _unpack(self, raw: np.ndarray) -> np.ndarray:
        if not self.packed:
            return raw if raw.dtype == np.float32 else raw.astype(np.float64)
        numbers = raw.astype(np.float64) * self.scale_factor + self.offset
        places = max(_decimal_places(self.scale_factor), _decimal_places(self.offset))
        # Without rounding, 70 * 0.01 is above 0.7 and would fail `--where "qa_value <= 0.7"`.
        return np.round(numbers, places) if raw.dtype.kind in "iu" and places <= 9 else numbers

    def _numbers(self, attribute: str) -> np.ndarray:
        declared = self.field.attrs.get(attribute)
        if isinstance(declared, str):
            words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", declared)
            whole = all(word.lstrip("+-").isdigit() for word in words)
            declared = [int(word) if whole else float(word) for word in words]
        numbers = np.ravel([] if declared is None else declared)
        return numbers if numbers.dtype.kind in "iuf" else np.array([])

    def _decimal(self, attribute: str, default: float) -> float:
        numbers = np.unique(self._numbers(attribute))
        if len(numbers) > 1 or (len(numbers) == 0 and self.field.text(attribute)):
            raise InputError(
                f"the {attribute} of {self.field.path} is not one number; give --scale and "
                "--add-offset."
            )
        if len(numbers) and not np.isfinite(numbers[0]):
            return default
        return as_meant(numbers[0]) if len(numbers) else default

    def _as_stored(self, numbers: np.ndarray) -> list[Any]:
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return list(numbers.astype(self.dtype))
        if self.dtype == self.stored:
            return numbers.tolist()
        span, limits = 2 ** (8 * self.dtype.itemsize), np.iinfo(self.dtype)
        wrap = numbers.dtype.kind in "iu"
        return [
            (number - limits.min) % span + limits.min if wrap else number
            for number in numbers.tolist()
        ]

    def _bound(self, numbers: np.ndarray, default: float) -> Any:
        if len(numbers) == 0:
            return default
        return as_meant(numbers[0]) if self.range_is_unpacked else self._as_stored(numbers)[0]

    def _is_unpacked(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether the valid range is in physical units, although CF asks for packed ones.

        Floating-point bounds on packed integers are taken as physical. The exception is bounds that
        make sense only as packed: they are whole numbers, one lies far beyond every physical value
        that the variable can take, and they span a fair share of the integer type.
        """
        bounds = np.concatenate([bound for bound in (low, high) if len(bound)] or [low])
        if not self.packed or self.dtype.kind not in "iu":
            return False
        limits = np.iinfo(self.dtype)
        least, most = sorted(
            end * self.scale_factor + self.offset for end in (limits.min, limits.max)
        )
        storable = (bounds == np.round(bounds)) & (bounds >= limits.min) & (bounds <= limits.max)
        unreachable = (bounds < 2 * least - most) | (bounds > 2 * most - least)
        if bounds.dtype.kind != "f":
            # Text does not show whether 45 was a float. No wide type is packed into so few steps.
            is_text = any(isinstance(self.field.attrs.get(name), str) for name in RANGE)
            few = len(bounds) == 2 and np.ptp(bounds) < _FEW_STEPS < limits.max
            return bool(is_text and few and not unreachable.any())
        wide = np.abs(bounds).max(initial=0) > min(limits.max / 20, 2000)
        return not (storable.all() and unreachable.any() and wide)


def default_fill(dtype: np.dtype, attrs: Mapping[str, Any]) -> Any:
    """What netCDF leaves in a cell that was never written, or None if that may be a value.

    Bytes have no default fill. Read as unsigned, another type's would be an ordinary value.
    """
    from netCDF4 import default_fillvals

    is_wide = dtype.kind in "iuf" and dtype.itemsize > 1 and attrs.get("_Unsigned") != "true"
    fill = default_fillvals.get(dtype.str[1:])
    return dtype.type(fill) if is_wide and fill is not None else None


def as_meant(number: Any) -> float:
    """0.01, and not the 0.009999999776 of a float32, even one that has been widened since."""
    with np.errstate(over="ignore"):
        narrow = np.float32(number)
    short = float(f"{narrow:.6g}")
    was_narrow = (
        abs(float(narrow) - float(number)) <= 1e-12 * abs(float(number))
        or float(f"{narrow:.9g}") == number
    )
    return short if was_narrow and np.float32(short) == narrow else float(str(number))


def _decimal_places(number: float) -> int:
    exponent = Decimal(repr(number)).as_tuple().exponent
    return -exponent if isinstance(exponent, int) else 0
