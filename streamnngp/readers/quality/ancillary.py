"""Tells a file's own data from the variables that only describe it."""

from __future__ import annotations

import re
from collections.abc import Sequence

from streamnngp.readers.source import Field, Source

# By these CF attributes, one variable names others that describe it.
LINKS = (
    "ancillary_variables", "bounds", "cell_measures", "climatology", "coordinates",
    "formula_terms", "grid_mapping",
)  # fmt: skip
_BOUNDS = re.compile(r"(?i)(^|_)(bnds|bounds|vertices|corners?)(_|$)")


def without_ancillary(source: Source, fields: Sequence[Field]) -> list[Field]:
    """Those of `fields` that describe no other variable, or all of them if each one does."""
    linked = {
        word.rpartition("/")[2]
        for field in source.fields
        for link in LINKS
        for word in field.text(link).replace(",", " ").split()
    }
    return [
        field
        for field in fields
        if field.name not in linked and not _BOUNDS.search(field.name)
        if field.text("standard_name") != "cell_area"
    ] or list(fields)
