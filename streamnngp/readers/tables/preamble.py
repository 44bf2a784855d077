"""What the lines above a text table declare: its missing values, and sometimes its columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from streamnngp.readers.source import Field

_NUMBER = r"[-+]?\d{1,40}(?:\.\d{0,40})?(?:[eE][-+]?\d{1,3})?"
_MISSING = re.compile(
    r"(?i)(?<![a-z])(?:(?:missing|no[ _-]?data|fill|undef(?:ined)?|bad)"
    r"(?:[ _-]?(?:data|values?|flags?|codes?|indicator)){0,2}|(?:below|above)_detection_limit"
    r"|[ul]lod_flag)"
    r"[\"']?(?: ?[:=,;\t]| is| are| marked| denoted)(?: as| by)?"
    rf"[ \t\"']{{0,9}}({_NUMBER})(?![\w%])"
)
_SETTING = re.compile(r"[#%\s]*(\w[\w ]{0,60}?) *[:=,;\t][\s,;\"]*(.*?)[\s,;\"]*")
_DELIMITERS = {"comma": ",", "space": " ", "tab": "\t", "semicolon": ";"}
_LONGEST = 2000  # characters of a line that are looked at


@dataclass(frozen=True)
class Declared:
    """A header that names the columns itself."""

    lines: int
    delimiter: str | None  # if it says
    titles: Sequence[str]
    units: Sequence[str]
    attrs: Mapping[str, Any] = field(default_factory=dict)  # of the file
    columns: Sequence[Mapping[str, Any]] = ()  # further attributes of each


def declared(lines: Sequence[str]) -> Declared | None:
    first = lines[0].strip().lower() if lines else ""
    with suppress(KeyError, IndexError, ValueError, StopIteration):  # then it is read as any table
        if first.startswith("/begin_header"):
            return _seabass(lines)
        if re.fullmatch(r"\d{2,3} ?, ?1001(,.*)?", first):
            return _icartt(lines)
    return None


def settings(above: Sequence[str]) -> dict[str, str]:
    """Lines such as `# start date: 2024-06-01` are a table's attributes."""
    return {match[1]: match[2] for line in above if (match := _SETTING.fullmatch(line[:200]))}


def with_declarations(
    fields: Sequence[Field], above: Sequence[str], own: Declared | None
) -> list[Field]:
    """A small count, as in "missing values: 3", is not taken for a code."""
    codes = [float(each) for line in above for each in _MISSING.findall(line[:_LONGEST])]
    codes = [each for each in codes if own or each < 0 or str(each).startswith("99") or each > 1e9]
    changed = []
    for each in fields:
        attrs = dict(own.columns[each.position]) if own and own.columns else {}
        attrs["missing_value"] = [*attrs.get("missing_value", ()), *codes]
        changed.append(replace(each, attrs={**each.attrs, **attrs}))
    return changed


def _seabass(lines: Sequence[str]) -> Declared:
    end = next(at for at, line in enumerate(lines) if line.lower().startswith("/end_header"))
    pairs = (line[1:].partition("=") for line in lines[:end] if line.startswith("/"))
    attrs = {key.strip().lower(): text.strip() for key, _, text in pairs}
    titles, units = (re.split(" *, *", text) for text in (attrs["fields"], attrs.get("units", "")))
    units = ["" if each.lower() == "none" else each for each in units]
    return Declared(
        end + 1, _DELIMITERS.get(attrs.get("delimiter", "").lower()), titles, units, attrs
    )


def _icartt(lines: Sequence[str]) -> Declared:
    """Its first column is seconds from the day's start. Each other has a scale and a code."""
    rows = [[cell.strip() for cell in line.split(",")] for line in lines]
    end, count, (year, month, day) = int(rows[0][0]), int(rows[9][0]), map(int, rows[6][:3])
    scales, codes = ([float(each) for each in row[:count]] for row in rows[10:12])
    described = [rows[8], *rows[12 : 12 + count]]
    units = [f"seconds since {year}-{month}-{day}", *(row[1] for row in described[1:])]
    columns = [
        {"scale_factor": scale, "missing_value": [code]}
        for scale, code, _ in zip(scales, codes, described[1:], strict=True)
    ]
    return Declared(end, ",", [row[0] for row in described], units, columns=[{}, *columns])
