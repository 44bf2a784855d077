"""CF flags: bits and codes that `flag_meanings` gives names to."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.source import Field, Piece

_NO_UNITS = re.compile(
    r"(?i)|1|-+|none|n/?a|.*(less|no.?unit|flag|class|categor|code|enum|bit|mask|level|index|type|table).*"
)


def meanings(field: Field) -> list[str]:
    declared = field.attrs.get("flag_meanings", "")
    if isinstance(declared, str):
        return declared.replace(",", " ").split()
    return [str(meaning) for meaning in np.ravel(declared)]


def has_codes(field: Field) -> bool:
    return "flag_values" in field.attrs and "flag_masks" not in field.attrs


def is_measured(field: Field) -> bool:
    """Whether the metadata shows that `flag_values` are codes among measurements, not classes.

    Measurements have units or a scale, or a valid range that leaves out every code. Classes are
    most often counted from 0 or 1, whatever their units.
    """
    if not has_codes(field) or 1 in (codes := numbers_in(field, "flag_values")):
        return False
    bounds = numbers_in(field, "valid_range") or [
        *numbers_in(field, "valid_min"),
        *numbers_in(field, "valid_max"),
    ]
    is_apart = len(bounds) == 2 and not any(bounds[0] <= code <= bounds[1] for code in codes)
    is_scaled = numbers_in(field, "scale_factor") not in ([], [1])
    return (
        is_scaled
        or (is_apart and bounds[0] < bounds[1])
        or not _NO_UNITS.fullmatch(field.units or "")
    )


def is_coded(field: Field) -> bool:
    """Whether each number stands for exactly one named class."""
    return has_codes(field) and "flag_meanings" in field.attrs and not is_measured(field)


def is_set(piece: Piece, field: Field, meaning: str) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have the flag, and which have any flags at all (CF conventions, section 3.5)."""
    bits, present = bits_of(piece, field)
    masks, codes = integers(field, "flag_masks"), integers(field, "flag_values")
    if not masks and not codes:
        raise InputError(f"{field.path} gives its flags no numbers; test it by number instead.")
    found = np.zeros(len(bits), bool)
    for index, name in enumerate(meanings(field)):
        if name == meaning:
            masked = bits & np.uint64(masks[index]) if masks else bits
            found |= masked == np.uint64(codes[index]) if codes else masked != 0
    return found, present


def class_names(piece: Piece, field: Field) -> np.ndarray:
    """Each row's class name, for a field whose numbers stand for named classes."""
    bits, present = bits_of(piece, field)
    labels = np.full(len(bits), "", object)
    for code, meaning in zip(integers(field, "flag_values"), meanings(field), strict=True):
        labels[present & (bits == np.uint64(code))] = meaning
    return labels


def integers(field: Field, attribute: str) -> list[int]:
    if field.attrs.get(attribute) is None:
        return []
    listed = numbers_in(field, attribute)
    if len(listed) != len(meanings(field)):
        raise InputError(
            f"{field.path} has {len(listed)} {attribute} for {len(meanings(field))} flag_meanings, "
            f"so its names cannot be trusted; test it by number, as in '{field.name} & 2 == 0'."
        )
    return [int(number) & _all_bits(field) for number in listed]


def numbers_in(field: Field, attribute: str) -> list[Any]:
    """An attribute's numbers, which may be written as text. Integers stay exact."""
    listed = np.array(field.attrs.get(attribute, []), object).ravel().tolist()
    return [x for each in listed for x in (_written(each) if isinstance(each, str) else [each])]


def _written(text: str) -> list[float]:
    words = re.findall(r"0x[0-9a-f]{1,16}|-?\d{1,20}(?:\.\d*)?(?:e[-+]?\d+)?", text.lower())
    return [
        int(word, 16) if "x" in word else int(word) if word.lstrip("-").isdigit() else float(word)
        for word in words
    ]


def bits_of(piece: Piece, field: Field) -> tuple[np.ndarray, np.ndarray]:
    bits, present = piece.bits(field)
    return bits & np.uint64(_all_bits(field)), present


def _all_bits(field: Field) -> int:
    """Flags are compared in their stored width, where a byte's -56 and 200 are the same."""
    return (1 << field.bits) - 1
