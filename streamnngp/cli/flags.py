"""The options that several commands share. `Store` checks their values and has the defaults."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


class _Option(click.Option):
    section = "Options"


class Command(click.Command):
    """Lists its own options first, and then the shared ones under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {_Option.section: []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                title = getattr(parameter, "section", _Option.section)
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def flag(name: str, metavar: str, help: str, type: Any = str) -> Decorator:
    return click.option(f"--{name}", cls=_Option, metavar=metavar, help=help, type=type)


def switch(name: str, help: str) -> Decorator:
    return click.option(f"--{name}", is_flag=True, default=None, help=help)


def repeated(name: str, metavar: str, help: str) -> Decorator:
    return click.option(
        f"--{name}",
        cls=_Option,
        metavar=metavar,
        help=f"{help} May be repeated.",
        multiple=True,
        callback=lambda context, option, values: values or None,
    )


def group(title: str, *decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", ()))
        for decorator in reversed(decorators):
            command = decorator(command)
        for parameter in command.__click_params__[before:]:
            if isinstance(parameter, _Option):
                parameter.section = title
        return command

    return decorate


store = click.argument("store")
files = click.argument("files", metavar="FILE...", nargs=-1)
json = click.option("--json", is_flag=True, help="Print one JSON object.")

running = group(
    "Running",
    flag("memory", "SIZE", "Budget for the whole job, such as 4GB [default: half the machine's]."),
    flag("workers", "N", "Tasks to run at once [default: one for each core].", int),
    flag("scheduler", "ADDRESS", "An existing Dask cluster, or `synchronous` for none."),
    flag("tile-size", "N", "The most points in a tile [default: from the budget].", int),
    flag("performance-report", "FILE.html", "Save Dask's report of where the time went."),
    json,
)

file_format = group(
    "Reading",
    flag("coords", "A,B", "Coordinates [default: found by CF metadata or usual names]."),
    repeated("select", "DIM=VALUE", "One slice of an extra dimension; DIM=#0 is the first."),
    repeated("missing", "WORD", "A further number or word that means no data."),
    flag("encoding", "NAME", "A text table's code page, such as cp1252."),
    flag("decimal", ".|,", "A text table's decimal mark."),
    flag("date-order", "dmy|mdy", "How to read dates such as 01/02/2024."),
    flag("profile", "NAME", "A set of reading options, built in or from --catalog."),
    flag("catalog", "FILE", "A YAML file of named sources and profiles."),
    flag("sheet", "NAME", "A workbook's sheet."),
)
value = flag("value", "NAME", "The column, variable (or group/variable) or band to model.")
where = flag("where", "CONDITION", 'Keep matching observations, as in "quality_level >= 4".')
reading = group(
    "Reading",
    value,
    flag("geometry", "NAME", "sphere, plane or sinusoidal [default: sphere for lon/lat]."),
    flag("covariates", "A,B", "Regressors."),
    flag("noise-sd", "NAME", "Each observation's stated error."),
    flag(
        "time", "NAME", "Each observation's time, or NAME+OFFSET; without it granules are pooled."
    ),
    flag("bias", "NAME", "Each observation's stated bias, which is subtracted."),
    where,
    repeated("source", "NAME", "Files that --catalog names."),
    file_format,
)

model = group(
    "The model",
    flag(
        "model",
        "NAME",
        "latent [default], response, gp, linear; or, sampled, response-mcmc, "
        "latent-mcmc, collapsed-mcmc, gp-mcmc.",
    ),
    flag("kernel", "NAME", "exponential, matern32, matern52, matern, gaussian, spherical, or A+B."),
    flag("phi", "DECAY", "Decay of correlation: exp(-phi d), with d in km for lon/lat."),
    flag("delta2", "RATIO", "Noise variance over the field's variance."),
    flag("smoothness", "NU", "Of the matern kernel."),
    flag("phi2", "DECAY", "Of a sum's second kernel."),
    flag("share", "PART", "Of the variance that is a sum's first kernel's."),
    flag(
        "anisotropy", "RATIO,ANGLE", "Range along over across, and degrees from east; auto; none."
    ),
    flag("time-scale", "DISTANCE", "The distance that one day counts as."),
    flag("transform", "NAME", "log, for skewed positive data; results keep the data's units."),
    flag("neighbors", "M", "Neighbours that each location conditions on [default: 20].", int),
    flag("search", "NAME", "For neighbours: exact, approximate, or auto [default]."),
    flag("ordering", "NAME", "multiscale [default], x (the paper's) or random."),
    flag("trend", "NAME", "constant, or linear in the coordinates."),
    flag("sigma2-prior", "A,B", "Inverse-gamma shape and scale [default: 2, from the data]."),
    flag("beta-prior", "MEAN,VAR", "Normal prior, with variance VAR times sigma2 [default: flat]."),
    flag("tau2-prior", "A,B", "For sampled models: inverse-gamma shape and scale."),
    flag("phi-prior", "LOW,HIGH", "For sampled models: uniform."),
    flag("chains", "N", "For sampled models: independent chains.", int),
    flag("samples", "N", "For sampled models: samples kept from each chain.", int),
    flag("draws", "N", "Posterior draws; 0 for means only [default: 64 or 256, by size].", int),
    flag("seed", "N", "Seed of the draws [default: 0].", int),
)

search = group(
    "Tuning",
    flag("folds", "K", "Folds of cross-validation [default: 5].", int),
    flag("fold-by", "NAME", "random, blocks or granule [default: blocks; random for cv]."),
    flag("block-size", "SIDE", "In km for lon/lat [default: sized to the data's gaps]."),
    flag("score", "NAME", "rmspe or crps [default: crps; rmspe for cv]."),
    flag("phi-grid", "A,B,...", "The values that cv tries [default: a wide range, refined]."),
    flag("delta2-grid", "A,B,...", "The same for delta2."),
)
window = flag("window", "SPAN", "Drop granules this much older than the newest, as in 8d or 36h.")
predictor = flag(
    "method", "NAME", "neighbors (the paper's), joint, or auto [default]: joint in gaps."
)

targets = group(
    "Where to predict",
    flag("at", "FILE", "Predict at this file's locations, in its order."),
    flag("grid", "STEP", "Predict on a grid of this step, in the coordinates' units."),
    flag("region", "W,E,S,N", "The grid's extent [default: the data's]."),
    flag("like", "FILE", "Predict on this file's grid or swath."),
    flag("when", "DATE", "The time to predict at [default: --at's own, or the latest observed]."),
    flag("mask", "FILE", "Predict only where this file's nearest cell meets --mask-where."),
    flag("mask-where", "CONDITION", 'Such as "mask == 1" [default: its one variable is not 0].'),
    flag("max-distance", "D", "Leave empty what is farther than this from data; km for lon/lat."),
)
