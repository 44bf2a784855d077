"""The options that say how to tune a model."""

from collections.abc import Iterable
from typing import Annotated, Any, TypedDict

from streamnngp.errors import InputError
from streamnngp.options import checks
from streamnngp.options.checks import integer_from, number_from, positive
from streamnngp.options.model import DELTA2_RANGE, Numbers
from streamnngp.options.option import Option

TUNING_METHODS = ("auto", "cv", "likelihood", "variogram")
_LONGEST_GRID = 1000


def _grid_of(check: checks.Check) -> checks.Check:
    def grid(option: str, value: Any) -> tuple[float, ...]:
        import numpy as np

        items: Iterable[Any] = np.ravel(value.split(",") if isinstance(value, str) else value)
        values = sorted({check(option, each) for each in items})
        if not 0 < len(values) <= _LONGEST_GRID:
            raise InputError(
                f"{option} has {len(values):,} values; give from 1 to {_LONGEST_GRID:,}."
            )
        return tuple(values)

    return grid


class FoldOptions(TypedDict, total=False):
    folds: Annotated[
        int | None, Option("K", "How many folds cross-validation has.", integer_from(2, 100), 5)
    ]
    fold_by: Annotated[
        str | None,
        Option(
            "NAME",
            "What a fold holds out: single locations, squares, or whole files.",
            choices=("random", "blocks", "granule"),
            otherwise="blocks, or random for cv",
        ),
    ]
    block_size: Annotated[
        float | None,
        Option(
            "SIDE",
            "The side of the held-out squares, in km for lon/lat.",
            positive,
            otherwise="that of the data's gaps",
        ),
    ]
    score: Annotated[
        str | None,
        Option(
            "NAME",
            "What the folds are judged by.",
            choices=("rmspe", "crps"),
            otherwise="crps, or rmspe for cv",
        ),
    ]
    phi_grid: Annotated[
        Numbers,
        Option(
            "A,B,...",
            "The values of `phi` that cv tries.",
            _grid_of(positive),
            otherwise="a wide range, refined around the best",
        ),
    ]
    delta2_grid: Annotated[
        Numbers,
        Option(
            "A,B,...",
            "The values of `delta2` that cv tries.",
            _grid_of(number_from(*DELTA2_RANGE)),
            otherwise="a wide range, refined around the best",
        ),
    ]


class TuningOptions(FoldOptions, total=False):
    method: Annotated[
        str | None,
        Option("NAME", "How to tune. cv is the paper's.", choices=TUNING_METHODS, default="auto"),
    ]
