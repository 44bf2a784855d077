"""`simulate` checks its options, writes the files, and reports the true parameters."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from streamnngp.errors import InputError
from streamnngp.options import checked, defaults, documented, pick
from streamnngp.options.checks import local_path
from streamnngp.options.simulation import SimulationOptions
from streamnngp.records import StrPath
from streamnngp.simulation import swaths, tables
from streamnngp.simulation.days import write_days
from streamnngp.simulation.truth import Truth
from streamnngp.writers.destination import Destination

_DEFAULT_CLOUDS, _DEFAULT_DAYS = 0.4, 30
_IN_FOLDERS = ("swaths", "days")


@documented(SimulationOptions)
def simulate(
    out: str | os.PathLike[str],
    *,
    n: int = 100_000,
    layout: str = "points",
    kernel: str = "exponential",
    phi: float | None = None,
    delta2: float = 0.01,
    sigma2: float = 1.0,
    clouds: float | None = None,
    holdout: float = 0.0,
    seed: int = 0,
    days: int | None = None,
    overwrite: bool | None = None,
) -> dict[str, Any]:
    """Write `n` noisy observations of a random field, in bounded memory, and describe them.

    `out` is a .parquet or .csv file, or a folder for swaths or days. The result names the files
    written, and gives their counts and the true parameters, ready for JSON.
    """
    arguments = pick(locals(), SimulationOptions)
    given = defaults(SimulationOptions) | checked(arguments, SimulationOptions)
    layout, on_points = given["layout"], given["layout"] == "points"
    if on_points and given["clouds"]:
        raise InputError("Points have no clouds; leave out --clouds, or use --layout grid.")
    if given["days"] and layout != "days":
        raise InputError("--days goes with --layout days; leave it out, or give both.")
    if layout in _IN_FOLDERS and given["holdout"]:
        raise InputError("Swaths cannot be split; leave out --holdout, or use --layout grid.")
    n, holdout, clouds = given["n"], given["holdout"], given["clouds"]
    if clouds is None:
        clouds = 0.0 if on_points else _DEFAULT_CLOUDS
    truth = Truth(
        phi=given["phi"] or (7.0 if on_points else 0.007),
        mean=swaths.MEAN_KELVIN if layout in _IN_FOLDERS else 0.0,
        **{name: given[name] for name in ("kernel", "delta2", "sigma2", "seed")},
    )
    place = Destination(Path(local_path("The output", out)).expanduser(), bool(given["overwrite"]))
    written = _write(place, layout, truth, n, clouds, holdout, given["days"] or _DEFAULT_DAYS)
    return {"layout": layout, **written, "clouds": clouds, **asdict(truth)}


def _write(
    place: Destination, layout: str, truth: Truth, n: int, clouds: float, holdout: float, days: int
) -> dict[str, Any]:
    if layout == "swaths":
        files = swaths.write_swaths(place, truth, n, clouds)
        return _summary(files, n, "sea_surface_temperature")
    if layout == "days":
        return _summary(write_days(place, truth, n, clouds, days), n, "sea_surface_temperature")
    if (out := place.path).suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"--layout {layout} writes a table; end '{out}' with .parquet or .csv.")
    if layout == "points":
        frame, batches = tables.PLANE, tables.scattered_points(truth, n)
    else:
        frame, batches = tables.SPHERE, tables.clear_cells(truth, n, clouds)
    paths = [out, out.with_stem(f"{out.stem}_test")] if holdout else [out]
    places = [place.at(path) for path in paths]
    counts = tables.write_tables(places, frame, truth, batches, holdout)
    held = {"test_file": str(paths[1]), "held_out": counts[1]} if holdout else {}
    return _summary([out], counts[0], "value") | held


def _summary(files: Sequence[StrPath], observations: int, value: str) -> dict[str, Any]:
    return {
        "files": list(map(str, files)),
        "value": value,
        "observations": observations,
        "test_file": None,
        "held_out": 0,
    }
