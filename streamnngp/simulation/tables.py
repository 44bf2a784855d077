"""Simulated tables: points on the unit square, or the clear cells of a cloudy grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict

import numpy as np

from streamnngp.numerics.geometry import EARTH_RADIUS, embed
from streamnngp.records import Frame, StrPath, Variable
from streamnngp.simulation.clouds import cloudy_bands, image_shape
from streamnngp.simulation.truth import BATCH_ROWS, Stream, Truth
from streamnngp.writers import OutputBatch, open_output

PLANE = Frame((Variable("x"), Variable("y")), geographic=False)
SPHERE = Frame((Variable("lon"), Variable("lat")), geographic=True)
_VARIABLES = (
    Variable("value", {"long_name": "simulated observation"}),
    Variable("signal", {"long_name": "simulated observation without its noise"}),
)
_CELLS_PER_DEGREE = 24
_LATITUDE_SPAN = 120  # a grid that would pass 60 degrees of latitude gets finer cells
_CENTRE = (-30.0, 0.0)
_CLOUD_CELLS = 60

Points = tuple[np.ndarray, np.ndarray]  # coordinates (n, 2), and the field there (n,)


def scattered_points(truth: Truth, n: int) -> Iterator[Points]:
    field = truth.field(2, resolution=0.5 / math.sqrt(n))
    rng = truth.rng(Stream.LOCATIONS)
    for start in range(0, n, BATCH_ROWS):
        points = rng.random((min(BATCH_ROWS, n - start), 2))
        yield points, field(points)


def clear_cells(truth: Truth, n: int, clouds: float) -> Iterator[Points]:
    rows, columns = shape = image_shape(n, clouds, aspect=0.75)
    per_degree = _CELLS_PER_DEGREE * math.ceil(rows / (_LATITUDE_SPAN * _CELLS_PER_DEGREE))
    field = truth.field(3, resolution=math.radians(EARTH_RADIUS) / per_degree)
    middle = np.array([columns // 2, rows // 2]) - 0.5
    size = min(_CLOUD_CELLS, columns / 8)
    for band in cloudy_bands(shape, n, size, truth.rng(Stream.CLOUDS)):
        lonlat = _CENTRE + (band.pixels[band.clear] - middle) / per_degree
        yield lonlat, field(embed("sphere", lonlat))


def write_tables(
    paths: Sequence[StrPath], frame: Frame, truth: Truth, batches: Iterable[Points], holdout: float
) -> list[int]:
    """Add noise, send the share `holdout` to the second path, and count each file's rows."""
    attrs = {"title": "Simulated observations", **asdict(truth)}
    noise, chooser = truth.rng(Stream.NOISE), truth.rng(Stream.HOLDOUT)
    seen = 0
    with ExitStack() as stack:
        outputs = [stack.enter_context(open_output(p, frame, _VARIABLES, attrs)) for p in paths]
        for points, latent in batches:
            signal = truth.mean + latent
            value = noise.normal(signal, truth.noise_sd)
            quota = round(holdout * (seen + len(points))) - round(holdout * seen)
            seen += len(points)
            held = np.zeros(len(points), dtype=bool)
            held[chooser.choice(len(points), quota, replace=False)] = True
            for output, rows in zip(outputs, (~held, held), strict=False):
                output.append(
                    OutputBatch(points[rows], {"value": value[rows], "signal": signal[rows]})
                )
    return [output.count for output in outputs]
