"""Match the names that users type to a file's fields."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers.options import Reading
from streamnngp.readers.source import Field, Source

MAX_LISTED = 30


def simplify(name: str) -> str:
    """A name in a form that ignores letter case, stray spaces, and a space written as `_`."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def label_key(label: str) -> str:
    """A key that is equal for spellings of one category, such as `Reef`, `reef` and `reef.`."""
    return simplify(label).rstrip(".") or label


def label_keys(labels: np.ndarray) -> np.ndarray:
    keys = {label: label_key(label) for label in set(labels)}
    return np.array([keys[label] for label in labels], object)


def listing(names: Iterable[str]) -> str:
    """Join names for a message, on one line, cutting a long list short."""
    shown = [name if name.isprintable() else repr(name) for name in names]
    rest = f" and {len(shown) - MAX_LISTED} more" if len(shown) > MAX_LISTED else ""
    return ", ".join(name[:100] for name in shown[:MAX_LISTED]) + rest


def matches(fields: Sequence[Field], name: str) -> list[Field]:
    """The fields that `name` can mean. Looser spellings count only if no exact one matches."""
    spellings: tuple[Callable[[str], str], ...] = (str, simplify)
    for spell in spellings:
        wanted = spell(name)
        whole = [
            field
            for field in fields
            if wanted in map(spell, (field.path, f"/{field.path}", *field.aliases))
        ]
        ending = [field for field in fields if spell(field.path).endswith(f"/{wanted}")]
        if found := whole or [field for field in ending if field.group]:
            return found
    groups, _, last = name.lstrip("/").rpartition("/")
    return [
        field
        for field in (fields if is_pattern(name) else ())
        if field.name == last and fnmatchcase("/".join(("", *field.group)), f"*/{groups}")
    ]


def for_each_group(source: Source, reading: Reading) -> list[Reading]:
    """One reading for each variable that a value such as `gt*/heights/h_ph` stands for."""
    if not is_pattern(reading.value or ""):
        return [reading]
    found = [each for each in matches(source.fields, str(reading.value)) if 0 not in each.shape]
    return [replace(reading, value=f"/{field.path}") for field in found] or [reading]


def is_pattern(name: str) -> bool:
    """Whether a name has `*` among its groups."""
    return "*" in name.rpartition("/")[0]


def closeness(field: Field, value: Field | None) -> tuple[int, int]:
    """A sort key for how near a field's group is to the value's.

    The value's own group is nearest. Then comes its parent, then the parent's other subgroups, and
    so on upwards.
    """
    if value is None:
        return 0, -len(field.group)
    shared = 0
    for ours, theirs in zip(field.group, value.group, strict=False):
        if ours != theirs:
            break
        shared += 1
    return shared, shared - len(field.group)


def find(source: Source, name: str, option: str, near: Field | None = None) -> Field | None:
    """The field called `name`, if any. Of several, the one closest to `near`."""
    found = matches(source.fields, name)
    if near is not None and len(found) > 1:
        found = [field for field in found if source.fits(field, near)] or found
        best = max(closeness(field, near) for field in found)
        found = [field for field in found if closeness(field, near) == best]
    if len(found) > 1 and is_pattern(name) and near is None:  # one group stands for them all
        return max(found, key=lambda field: 0 not in field.shape)
    if len(found) > 1:
        paths = [field.path for field in found]
        remedy = f"give one of {listing(paths)}" if len(set(paths)) > 1 else "rename all but one"
        raise InputError(f"{option} {name!r} matches {len(found)} {source.noun}s; {remedy}.")
    return found[0] if found else None


def require(source: Source, name: str, option: str, near: Field | None = None) -> Field:
    field = find(source, name, option, near)
    if field is None:
        raise InputError(
            f"there is no {source.noun} {name!r}; choose {option} from {candidates(source, name)}."
        )
    return field


def candidates(source: Source, typed: str = "") -> str:
    """List field names for a message: those most like `typed`, then numeric maps, then the rest."""
    repeats = Counter(field.name for field in source.fields)
    usable = [field for field in source.fields if field.kind != "other"]
    usable.sort(key=lambda field: (field.kind != "number", -min(len(field.shape), 2)))
    names = [field.path if repeats[field.name] > 1 else field.name for field in usable]
    alike = difflib.get_close_matches(typed[:100], names)
    return listing(dict.fromkeys(alike + names)) or f"a file that has {source.noun}s"
