"""CF flags: bits and codes that `flag_meanings` gives names to."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.source import Field, Piece


def meanings(field: Field) -> list[str]:
    declared = field.attrs.get("flag_meanings", "")
    if isinstance(declared, str):
        return declared.replace(",", " ").split()
    return [str(meaning) for meaning in np.ravel(declared)]


def is_coded(field: Field) -> bool:
    """Whether each number stands for exactly one named class."""
    return "flag_masks" not in field.attrs and {"flag_values", "flag_meanings"} <= set(field.attrs)


def is_set(piece: Piece, field: Field, meaning: str) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have the flag, and which have any flags at all (CF conventions, section 3.5)."""
    bits, present = _bits(piece, field)
    masks, codes = _integers(field, "flag_masks"), _integers(field, "flag_values")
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
    bits, present = _bits(piece, field)
    labels = np.full(len(bits), "", object)
    for code, meaning in zip(_integers(field, "flag_values"), meanings(field), strict=True):
        labels[present & (bits == np.uint64(code))] = meaning
    return labels


def _integers(field: Field, attribute: str) -> list[int]:
    declared: Any = field.attrs.get(attribute)
    if declared is None:
        return []
    listed = _written(declared) if isinstance(declared, str) else np.ravel(declared)
    if len(listed) != len(meanings(field)):
        raise InputError(
            f"{field.path} has {len(listed)} {attribute} for {len(meanings(field))} flag_meanings, "
            f"so its names cannot be trusted; test it by number, as in '{field.name} & 2 == 0'."
        )
    return [int(number) & _all_bits(field) for number in listed]


def _written(text: str) -> list[int]:
    words = re.findall(r"0[xX][0-9a-fA-F]{1,16}|-?\d{1,20}", text)
    return [int(word, 16 if "x" in word.lower() else 10) for word in words]


def _bits(piece: Piece, field: Field) -> tuple[np.ndarray, np.ndarray]:
    bits, present = piece.bits(field)
    return bits & np.uint64(_all_bits(field)), present


def _all_bits(field: Field) -> int:
    """Flags are compared in their stored width, where a byte's -56 and 200 are the same."""
    return (1 << field.bits) - 1
