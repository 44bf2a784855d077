"""The options of `simulate`."""

from typing import Annotated

from streamnngp.options.checks import integer_from, number_from
from streamnngp.options.option import Option
from streamnngp.options.running import OverwriteOptions


class SimulationOptions(OverwriteOptions, total=False):
    n: Annotated[
        int,
        Option(
            "N",
            "How many observations, those held out included. For swaths, pixels of quality 4 or 5.",
            integer_from(1, 10**10),
            default=100_000,
        ),
    ]
    layout: Annotated[
        str,
        Option(
            "NAME",
            "Points on the unit square, a cloudy lon/lat grid, swaths as in GHRSST L2P files, "
            "or days of such swaths from two sensors.",
            choices=("points", "grid", "swaths", "days"),
            default="points",
        ),
    ]
    kernel: Annotated[
        str,
        Option(
            "NAME",
            "How correlation falls with distance.",
            choices=("exponential", "matern32", "matern52"),
            default="exponential",
        ),
    ]
    phi: Annotated[
        float | None,
        Option(
            "DECAY",
            "The decay of correlation.",
            number_from(1e-9, 1e9),
            otherwise="7 for points, and otherwise 0.007 a km",
        ),
    ]
    delta2: Annotated[
        float, Option("RATIO", "The noise's variance over the field's.", number_from(0, 1e9), 0.01)
    ]
    sigma2: Annotated[float, Option("VAR", "The field's variance.", number_from(1e-30, 1e30), 1.0)]
    clouds: Annotated[
        float | None,
        Option(
            "SHARE",
            "The share of a grid or swath that is lost to clouds.",
            number_from(0, 0.95),
            otherwise="0.4",
        ),
    ]
    holdout: Annotated[
        float,
        Option(
            "SHARE",
            "The share of a table's rows to write to NAME_test.EXT instead.",
            number_from(0, 0.95),
            default=0.0,
        ),
    ]
    seed: Annotated[
        int,
        Option("N", "The same seed and options give the same data.", integer_from(0, 2**63 - 1), 0),
    ]
    days: Annotated[
        int | None, Option("N", "How many, for that layout.", integer_from(1, 10_000), None, "30")
    ]
