"""What a file says about the quality of its values, and how much of a profile it can follow."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, units
from streamnngp.readers.source import Field, Request, Source
from streamnngp.readers.where.condition import Condition

LITTLE = 0.1  # an automatic choice that keeps a smaller share of the values is in doubt
_ROWS = 200_000
_QUALITY = re.compile(r"(^|_)(qual(ity)?|q[acf]|qartod|flags?|cloud_?mask|confidence)\d*(_|$)")
_NONE_OF = re.compile(r"not \(([\w.]+(?: or [\w.]+)*)\)")


def flag_variables(source: Source, value: Field) -> list[Field]:
    """The flags among the value's CF ancillary variables, and those on its pixels."""
    declared = [
        field
        for name in value.text("ancillary_variables").replace(",", " ").split()
        for field in names.matches(source.fields, name)
        if "flag_meanings" in field.attrs or _is_quality(field)
    ]
    named = [x for x in source.fields if _is_quality(x) and x.shape[-2:] == value.shape[-2:]]
    named.sort(key=lambda field: names.closeness(field, value), reverse=True)
    found = [field for field in dict.fromkeys(declared + named) if field is not value]
    return [field for field in found if source.fits(field, value)]


def _is_quality(field: Field) -> bool:
    described = (field.name, field.text("standard_name"))
    return any(_QUALITY.search(names.simplify(each)) for each in described)


def in_words(option: str, wanted: str) -> str:
    """What a profile's option does."""
    if flags := _flags(wanted):
        return "drops what is flagged " + " or ".join(flag.rpartition(".")[2] for flag in flags)
    effects = {"where": "keeps {}", "bias": "subtracts {}", "noise_sd": "takes {} as the error"}
    return effects[option].format(wanted)


def usable(
    option: str, wanted: str, source: Source, coordinates: Sequence[Field], value: Field
) -> str | None:
    """As much of a profile's option as the file has variables for, unless they are blank."""
    with suppress(InputError):  # the user did not ask for these variables
        found: str | None = wanted
        if listed := _flags(wanted):
            found = _none_of([flag for flag in listed if _can_test(flag, source, value)])
        elif option != "where":
            units.of_difference(value.variable(), names.require(source, wanted, "", value), value)
        if found and not _is_blank(option, found, source, coordinates, value):
            return found
    return None


def waived(
    where: str, advisory: Sequence[str], source: Source, coordinates: Sequence[Field], value: Field
) -> tuple[str | None, str]:
    """`where`, less one advisory flag if that flag is why it keeps almost nothing.

    Also returns a clause that says what was left out, which is empty if nothing was.
    """
    flags = _flags(where)
    candidates = [flag for flag in flags if flag.rpartition(".")[2] in advisory]
    if not candidates:
        return where, ""
    relaxed = [_none_of([flag for flag in flags if flag != spared]) for spared in candidates]
    tests = [Condition(each, source, value) if each else None for each in (where, *relaxed)]
    fields = [value, *Condition(where, source, value).fields]
    total, kept = 0, np.zeros(len(tests), int)
    for piece in source.pieces(Request(coordinates, fields, value, "observations"), _ROWS):
        present = np.isfinite(piece.numbers(value))
        total += int(present.sum())
        kept += [np.sum(present & test.holds(piece) if test else present) for test in tests]
    best = int(np.argmax(kept[1:]))
    if not kept[0] < LITTLE * total <= kept[1 + best]:
        return where, ""
    return relaxed[best], (
        f"the advisory flag {candidates[best].rpartition('.')[2]} is left out, because with it "
        "under a tenth of the values remain"
    )


def _is_blank(
    option: str, wanted: str, source: Source, coordinates: Sequence[Field], value: Field
) -> bool:
    """Whether the file has values, and the option's variables say nothing about any of them."""
    name = f"`{wanted}`"
    tests = {"where": f"({wanted}) or not ({wanted})", "bias": f"{name} == {name}"}
    known = Condition(tests.get(option, f"{name} > 0"), source, value)
    request = Request(coordinates, [value, *known.fields], value, "observations")

    def answers() -> Iterator[bool]:
        for piece in source.pieces(request, _ROWS):
            if (present := np.isfinite(piece.numbers(value))).any():
                yield bool(known.holds(piece)[present].any())

    found = answers()
    return not (next(found, True) or any(found))


def _flags(condition: str) -> list[str]:
    """The flags A, B, ... of a condition of the form `not (A or B ...)`. Others have none."""
    listed = _NONE_OF.fullmatch(" ".join(condition.split()))
    return listed[1].split(" or ") if listed else []


def _none_of(flags: Sequence[str]) -> str | None:
    return f"not ({' or '.join(flags)})" if flags else None


def _can_test(condition: str, source: Source, value: Field) -> bool:
    with suppress(InputError):
        fields = Condition(condition, source, value).fields
        return all(source.fits(field, value) for field in fields)
    return False
