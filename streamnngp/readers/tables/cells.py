"""What the text of one cell means: a number, an angle, or no data."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Fewer words mean "missing" in text than among numbers, because "none" can name a category.
MISSING_LABELS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "\\n"})
MISSING_NUMBERS = MISSING_LABELS | {
    "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "*", "none", "nil",
    "n.a.", "n.a", "n/d", "missing", "nodata", "no data", "unknown", "-nan", "#na", "#n/a n/a",
    "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "1.#qnan", "-1.#ind",
    "(null)", "(blank)", "masked",
}  # fmt: skip
BOOLEANS = {"true": 1.0, "false": 0.0}

# Only in numbers like 1.234 and 1,234 could the mark be for either decimals or thousands.
AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_EXPONENT = r"(?P<exponent>[eEdD][+-]?[0-9]+)?"
_FORMS = {
    mark: re.compile(
        rf"(?P<whole>[+-]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[ '{other}])[0-9]{{3}}"
        rf"(?:(?P=gap)[0-9]{{3}})*))(?:[{mark}](?P<fraction>[0-9]*))?{_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ", "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{PRIME}": "'",
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"', "\N{DOUBLE PRIME}": '"',
        "\N{MASCULINE ORDINAL INDICATOR}": "°", "\N{RING ABOVE}": "°",
        **{chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)},  # full-width forms
    }
)  # fmt: skip
_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-])? ?{_PART}(?:(?: ?[°d:] ?| ){_PART}(?:(?: ?[':] ?| ){_PART})?)?"
    r""" ?(?:°|deg|''|'|")? ?([NSEW])?""",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """A cell's text without the spaces, invisible marks and leftover quotes around it."""
    text = text.strip().strip("\ufeff\u200b\x1a").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def number(text: str, mark: str = ".") -> float | None:
    """The number in the text, or None. `mark` is the decimal mark to assume if it is ambiguous."""
    text = text.translate(_TYPOGRAPHY).removeprefix("'")
    for form in (_FORMS[mark], *_FORMS.values()):
        match = form.fullmatch(text)
        if match and (match["whole"].strip("+-") or match["fraction"]):
            whole = re.sub(r"[ ',.]", "", match["whole"])
            return float(f"{whole}.{match['fraction'] or 0}e{(match['exponent'] or 'e0')[1:]}")
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return float("-inf" if text.startswith("-") else "inf")
    return BOOLEANS.get(text.lower())


def bare(text: str, units: str | None) -> str:
    """A number without its column's units, which some people type again in each cell."""
    rest = text.removesuffix(units or "").rstrip()
    return rest if rest[-1:].isdigit() and not (units or "")[:1].isdigit() else text


def angle(text: str) -> tuple[float, str] | None:
    """Signed degrees, and the hemisphere's letter if any, from `6.88 N` or `6°52'48"S`."""
    match = _ANGLE.fullmatch(text.translate(_TYPOGRAPHY))
    if match is None or (match[1] and match[5]):
        return None
    written = [part for part in match.group(2, 3, 4) if part]
    parts = [float(part.replace(",", ".")) for part in written]
    if any(part >= 60 for part in parts[1:]) or not all(part.isdigit() for part in written[:-1]):
        return None
    side = (match[1] or match[5] or "").upper()
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if side in ("S", "W", "-") else degrees, side.strip("+-")


def is_numeric(text: str) -> bool:
    return number(text) is not None or angle(text) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    marks: set[str] = set()
    for text in texts:
        text = text.translate(_TYPOGRAPHY)
        fitting = [
            mark
            for mark, form in _FORMS.items()
            if (match := form.fullmatch(text)) and match["whole"] and not match["exponent"]
        ]
        marks.update(fitting if len(fitting) == 1 else ())
    return marks
