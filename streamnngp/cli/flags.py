"""The options that several commands share. `Store` checks their values and has the defaults."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


def flag(name: str, metavar: str, help: str, type: Any = str) -> Decorator:
    return click.option(f"--{name}", metavar=metavar, help=help, type=type)


def group(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


store = click.argument("store")
json = click.option("--json", is_flag=True, help="Print one JSON object.")

running = group(
    flag("memory", "SIZE", "Budget for the whole job, such as 4GB [default: half the machine's]."),
    flag("workers", "N", "Tasks to run at once [default: one for each core].", int),
    flag("scheduler", "ADDRESS", "An existing Dask cluster, or `synchronous` for none."),
    flag("tile-size", "N", "The most points in a tile [default: from the budget].", int),
    json,
)

file_format = group(
    flag("coords", "A,B", "Coordinates [default: found by CF metadata or usual names]."),
    flag("select", "DIM=VALUE,...", "One slice of an extra dimension; DIM=#0 is the first."),
    flag("missing", "A,B", "Further numbers or words that mean no data."),
    flag("encoding", "NAME", "A text table's code page, such as cp1252."),
    flag("decimal", ".|,", "A text table's decimal mark."),
    flag("sheet", "NAME", "A workbook's sheet."),
)
value = flag("value", "NAME", "The column, variable (or group/variable) or band to model.")
where = flag("where", "CONDITION", 'Keep matching observations, as in "quality_level >= 4".')
reading = group(
    value,
    flag("geometry", "NAME", "sphere, plane or sinusoidal [default: sphere for lon/lat]."),
    flag("covariates", "A,B", "Regressors."),
    flag("noise-sd", "NAME", "Each observation's stated error."),
    flag("bias", "NAME", "Each observation's stated bias, which is subtracted."),
    where,
    file_format,
)

model = group(
    flag("model", "NAME", "latent [default]."),
    flag("kernel", "NAME", "exponential [default], matern32 or matern52."),
    flag("phi", "DECAY", "Decay of correlation: exp(-phi d), with d in km for lon/lat."),
    flag("delta2", "RATIO", "Noise variance over the field's variance."),
    flag("neighbors", "M", "Neighbours that each location conditions on [default: 15].", int),
    flag("ordering", "NAME", "multiscale [default], x (the paper's) or random."),
    flag("trend", "NAME", "constant [default], or linear in the coordinates."),
    flag("sigma2-prior", "A,B", "Inverse-gamma shape and scale [default: 2, from the data]."),
    flag("beta-prior", "MEAN,VAR", "Normal prior, with variance VAR times sigma2 [default: flat]."),
    flag("draws", "N", "Posterior draws; 0 for means only [default: 64 or 256, by size].", int),
    flag("seed", "N", "Seed of the draws [default: 0].", int),
)

targets = group(
    flag("at", "FILE", "Predict at this file's locations, in its order."),
    flag("grid", "STEP", "Predict on a grid of this step, in the coordinates' units."),
    flag("region", "W,E,S,N", "The grid's extent [default: the data's]."),
    flag("like", "FILE", "Predict on this file's grid or swath."),
)
