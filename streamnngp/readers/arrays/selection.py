"""`--select`: pick one step along a dimension such as depth or time."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field, Piece
from streamnngp.readers.times import decoding


def dimension_names(frame: Field) -> list[str]:
    return [name or f"dim_{axis}" for axis, name in enumerate(frame.dims)]


def choices(select: Sequence[str], frame: Field) -> dict[int, str]:
    """The step that `select` asks for along each axis of the frame that it names."""
    known = [names.simplify(name) for name in dimension_names(frame)]
    found: dict[int, str] = {}
    for item in select:
        name, _, wanted = item.partition("=")
        if not name.strip() or not wanted.strip():
            raise InputError(f"--select {item!r} is incomplete; write it as depth=10 or depth=#0.")
        if names.simplify(name) in known:
            found[known.index(names.simplify(name))] = wanted.strip()
    return found


def is_time(name: str, labels: Field | None) -> bool:
    if labels and (decoding.is_time(labels) or labels.text("axis") == "T"):
        return True
    return names.simplify(name) in ("time", "t", "times", "ntime", "date", "tstep") and not (
        labels and axes.role_of(labels)
    )


def position(name: str, wanted: str, size: int, labels: tuple[Field, Piece] | None) -> int:
    """The index of the step that `wanted` names.

    `labels` is the coordinate variable of the dimension. Without one, a number is an index.
    """
    if wanted.startswith("#") or labels is None:
        digits = wanted.removeprefix("#")
        if re.fullmatch(r"[0-9]{1,18}", digits) and int(digits) < size:
            return int(digits)
        raise InputError(f"{name} has no step {wanted}; use --select {name}=#0 to #{size - 1}.")
    found, steps = _matching(wanted, *labels)
    if np.count_nonzero(found) != 1:
        raise InputError(
            f"--select {name}={wanted} matches {np.count_nonzero(found)} steps; "
            f"give a position such as #0, or one of {names.listing(steps)}."
        )
    return int(np.argmax(found))


def _matching(wanted: str, field: Field, piece: Piece) -> tuple[np.ndarray, list[str]]:
    if decoding.is_time(field):
        seconds = np.round(piece.times(field)).astype("datetime64[s]")
        steps = np.datetime_as_string(seconds)
        return np.char.startswith(steps, wanted.replace(" ", "T").rstrip("Z")), steps.tolist()
    if field.kind == "category":
        texts = piece.labels(field)
        return texts == wanted, texts.tolist()
    numbers = piece.numbers(field)
    shown = [f"{number:g}" for number in numbers]
    try:
        number = float(wanted)
    except ValueError:
        number = np.nan
    exact = numbers == number
    return exact if exact.any() else np.array(shown) == f"{number:g}", shown
