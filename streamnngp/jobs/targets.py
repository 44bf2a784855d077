"""Where to predict, from the options that say so."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamnngp import checks
from streamnngp.errors import InputError
from streamnngp.readers import Reading, Schema, read_targets
from streamnngp.records import Targets
from streamnngp.storage.manifest import Manifest
from streamnngp.writers import grid_targets


def open_targets(
    manifest: Manifest, reading: Reading, options: Mapping[str, Any], rows: int
) -> Targets:
    given = [name for name in ("at", "grid", "like") if name in options]
    if len(given) != 1:
        raise InputError("Say where to predict with exactly one of --at, --grid and --like.")
    schema = Schema.from_json(manifest.schema)
    if "grid" in options:
        return _grid(manifest, schema, options["grid"], options.get("region"), rows)
    if "region" in options:
        raise InputError(f"--region goes with --grid, not --{given[0]}; leave it out.")
    return read_targets(
        Path(options[given[0]]), reading, schema, rows, keep_shape="like" in options
    )


def _grid(manifest: Manifest, schema: Schema, step: Any, region: Any, rows: int) -> Targets:
    if schema.covariates:
        names = ", ".join(each.name for each in schema.covariates)
        raise InputError(
            f"A --grid has no values of the covariates ({names}); use --at or --like with a file "
            "that holds them."
        )
    if len(schema.coordinates) != 2:
        raise InputError(
            f"A --grid has two coordinates and the store has {len(schema.coordinates)}; use --at."
        )
    step = checks.positive("--grid", step)
    if region is None:
        region = _around(manifest.statistics.region(schema.geographic), step, schema.geographic)
    else:
        region = [checks.number("--region", x) for x in checks.parts("--region", region, "W,E,S,N")]
    return grid_targets(schema.coordinates, schema.geographic, region, step, rows, schema.crs)


def _around(extent: tuple[float, ...], step: float, geographic: bool) -> list[float]:
    """The least region in whole steps that holds the data."""
    west, east, south, north = (each / step for each in extent)
    if not all(map(math.isfinite, (west, east, south, north))):
        return list(extent)  # the step is absurd, which the grid's own check explains
    slack = 1e-6  # data that is on the grid but for rounding needs no further row
    west, south = (math.floor(each + slack) * step for each in (west, south))
    east, north = (math.ceil(each - slack) * step for each in (east, north))
    if geographic:
        pole = min(math.floor(90 / step + slack) * step, 90.0)
        east = min(east, west + 360)
        south, north = (min(max(each, -pole), pole) for each in (south, north))
    return [west, east, south, north]
