"""The options that say how to read files."""

import os
from collections.abc import Sequence
from typing import Annotated, TypedDict

from streamnngp.options.checks import anything, path, several
from streamnngp.options.option import Option

Names = str | Sequence[str] | None
GEOMETRIES = ("sphere", "plane", "sinusoidal")
_AUTOMATIC = "auto when run or watch creates a store, and otherwise the store's choice or none"


class CoordinateOptions(TypedDict, total=False):
    coords: Annotated[
        Names,
        Option(
            "A,B",
            "The coordinates.",
            several,
            otherwise="found by CF metadata or by their usual names",
            is_list=True,
        ),
    ]
    geometry: Annotated[
        str | None,
        Option(
            "NAME",
            "How distance is measured.",
            choices=GEOMETRIES,
            otherwise="sphere for lon/lat, and otherwise plane",
            can_be_off=True,
        ),
    ]
    time: Annotated[
        str | None,
        Option("NAME", "Each observation's time, or NAME+OFFSET. Without it, files are pooled."),
    ]


class FileOptions(CoordinateOptions, total=False):
    value: Annotated[
        str | None, Option("NAME", "The column, variable (or group/variable) or band to model.")
    ]
    covariates: Annotated[
        Names, Option("A,B", "Regressors, numeric or categorical.", several, is_list=True)
    ]
    noise_sd: Annotated[str | None, Option("NAME", "Each observation's stated error.")]
    where: Annotated[
        str | None,
        Option("CONDITION", 'Keep the observations that match, as in "quality_level >= 4".'),
    ]
    bias: Annotated[
        str | None, Option("NAME", "Each observation's stated bias, which is subtracted.")
    ]
    screen: Annotated[
        str | None,
        Option(
            "NAME",
            "A cloud test for swaths and grids. auto takes it for infrared sea temperature "
            "without quality flags.",
            choices=("auto", "uniformity", "none"),
            otherwise=_AUTOMATIC,
            can_be_off=True,
        ),
    ]
    select: Annotated[
        Names,
        Option(
            "DIM=VALUE",
            "Read one slice of an extra dimension. DIM=#0 is the first.",
            several,
            repeated=True,
            is_list=True,
        ),
    ]
    missing: Annotated[
        Names,
        Option(
            "WORD",
            "A further number or word that means no data.",
            anything,
            repeated=True,
            is_list=True,
        ),
    ]
    encoding: Annotated[str | None, Option("NAME", "A text table's code page, such as cp1252.")]
    decimal: Annotated[
        str | None,
        Option("MARK", "A text table's decimal mark.", choices=(".", ","), can_be_off=True),
    ]
    date_order: Annotated[
        str | None,
        Option(
            "ORDER",
            "How to read dates such as 01/02/2024.",
            choices=("dmy", "mdy"),
            can_be_off=True,
        ),
    ]
    sheet: Annotated[str | None, Option("NAME", "Which sheet of a workbook to read.")]


class ReadingOptions(FileOptions, total=False):
    sensor: Annotated[
        str | None,
        Option(
            "NAME",
            "The instrument that made these files. Each remembers its own reading options, and "
            "gets its own bias and noise.",
        ),
    ]
    profile: Annotated[
        str | None,
        Option(
            "auto|none|NAME",
            "A named set of reading options, built in or from `catalog`. auto recognises the "
            "product, and applies its quality flags, bias and errors.",
            otherwise=_AUTOMATIC,
        ),
    ]
    catalog: Annotated[
        str | os.PathLike[str] | None,
        Option("FILE", "A YAML file of named sources and profiles.", path),
    ]
    source: Annotated[
        Names, Option("NAME", "Files that `catalog` names.", several, repeated=True, is_list=True)
    ]
