"""One picture of a job: what was observed, the filled map, and its uncertainty."""

from __future__ import annotations

import math
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import cell_edges
from streamnngp.readers.places.reference_systems import Projection
from streamnngp.records import StrPath, Variable
from streamnngp.report.atlas import dress
from streamnngp.report.geography import Geography
from streamnngp.report.images import MAX_PIXELS, Canvas, thicken
from streamnngp.report.style import INK, labelled, robust_scale, soften
from streamnngp.writers.destination import check_place, staged
from streamnngp.writers.recognition import SOFTWARE

_WIDEST_ROW = 1.7  # maps wider than this many times their height are stacked
_BAR_INCHES = 0.14


def quicklook(observations: xr.Dataset, prediction: xr.Dataset, out: StrPath) -> None:
    """Save `quicklook_figure` as a PNG."""
    check_place(out)
    figure = quicklook_figure(observations, prediction)
    with staged(out) as path:
        figure.savefig(
            path,
            format="png",
            dpi=140,
            bbox_inches="tight",
            pad_inches=0.2,
            metadata={"Software": SOFTWARE},
        )


def quicklook_figure(observations: xr.Dataset, prediction: xr.Dataset) -> Figure:
    """Three maps: the observations and the mean on one colour scale, then the sd.

    `prediction` has `mean` and `sd` on a grid. `observations` has `value` and the same
    coordinates along one dimension, and is read a chunk at a time.
    """
    prediction, canvas = thinned(prediction)
    observed, count = bin_observations(observations, canvas)
    mean, sd = prediction["mean"], prediction["sd"]
    attrs = {**mean.attrs, "long_name": "value", **observations["value"].attrs}
    label = labelled(attrs["long_name"], attrs.get("units"))
    shared = robust_scale(observed, mean.values)
    sd_label = labelled("standard deviation", sd.attrs.get("units", attrs.get("units")))
    panels = (
        (f"Observations ({count:,})", thicken(observed), "RdYlBu_r", shared, label),
        ("Posterior mean", mean.values, "RdYlBu_r", shared, label),
        ("Predictive standard deviation", sd.values, "magma", robust_scale(sd.values), sd_label),
    )
    figure, maps, bars, orientation = _arrange(canvas)
    for axes, bar, (title, values, colours, scale, text) in zip(maps, bars, panels, strict=True):
        image = axes.pcolorfast(canvas.x_edges, canvas.y_edges, values, cmap=colours, norm=scale)
        axes.set_title(title, loc="left", fontsize=12, fontweight="bold", color=INK)
        dress(axes, canvas)
        colorbar = figure.colorbar(image, cax=bar, orientation=orientation, extend="both")
        colorbar.set_label(text, color=INK, parse_math=False)
        soften(bar)
    return figure


def _arrange(canvas: Canvas) -> tuple[Figure, list[Axes], list[Axes], str]:
    """Maps side by side with bars below or, if they are wide, stacked with bars beside."""
    ratio = canvas.ratio
    stacked = ratio > _WIDEST_ROW
    if stacked:
        width, height = 8.0, max(8.0 / ratio, 1.5)
        size = (width + 2.2, 3 * (height + 1.0))
    else:
        height = min(4.2 / ratio, 6.0)
        width = max(height * ratio, 3.0)
        size = (3 * (width + 0.9), height + 1.8)
    figure = Figure(figsize=size)
    maps, bars = [], []
    for index in range(3):
        if stacked:
            bottom = 0.6 + (2 - index) * (height + 1.0)
            box, bar = (0.8, bottom, width, height), (width + 1.0, bottom, _BAR_INCHES, height)
        else:
            left = 0.8 + index * (width + 0.9)
            box, bar = (left, 1.3, width, height), (left, 0.6, width, _BAR_INCHES)
        maps.append(figure.add_axes(tuple(np.divide(box, size * 2))))
        bars.append(figure.add_axes(tuple(np.divide(bar, size * 2))))
    return figure, maps, bars, "vertical" if stacked else "horizontal"


def thinned(prediction: xr.Dataset) -> tuple[xr.Dataset, Canvas]:
    """A gridded prediction of any size, reduced to fit a figure."""
    dims = prediction["mean"].dims
    if len(dims) != 2 or not all(dim in prediction.coords for dim in dims):
        raise InputError("A map needs a prediction on a grid; predict with --grid STEP.")
    strides = {
        dim: slice(None, None, math.ceil(prediction.sizes[dim] / MAX_PIXELS)) for dim in dims
    }
    reduced = prediction[["mean", "sd"]].isel(strides).compute().sortby(list(dims))
    y, x = (reduced[dim] for dim in dims)
    axes = Variable(str(x.name), x.attrs), Variable(str(y.name), y.attrs)
    canvas = Canvas(*axes, cell_edges(x.values), cell_edges(y.values))
    if not canvas.geographic:
        return reduced, canvas
    plain = Projection(middle=float(canvas.x_edges[[0, -1]].mean()))
    return reduced, replace(canvas, geography=Geography(plain, canvas.extent))


def bin_observations(observations: xr.Dataset, canvas: Canvas) -> tuple[np.ndarray, int]:
    """The mean of `value` in each cell, NaN where there is none, and how many were counted."""
    x, y = (_coordinate(observations, axis) for axis in (canvas.x, canvas.y))
    arrays = xr.unify_chunks(x.chunk(), y.chunk(), observations["value"].chunk())
    x, y, value = (array.data for array in arrays)
    if canvas.geographic:
        x = canvas.x_edges[0] + (x - canvas.x_edges[0]) % 360
    edges = (canvas.y_edges, canvas.x_edges)
    counts, sums = dask.compute(
        da.histogram2d(y, x, edges)[0], da.histogram2d(y, x, edges, weights=value)[0]
    )
    means = np.divide(sums, counts, out=np.full(counts.shape, np.nan), where=counts > 0)
    return means, int(counts.sum())


def _coordinate(observations: xr.Dataset, axis: Variable) -> xr.DataArray:
    # Writers rename a coordinate that a file cannot hold, and keep its name as `long_name`.
    for name in (axis.name, axis.attrs.get("long_name")):
        if name in observations.variables:
            return observations[name].reset_coords(drop=True)
    raise InputError(f"The observations have no '{axis.name}'; map a prediction made from them.")
