"""One picture of a job: what was observed, the filled map, and its uncertainty."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamnngp.report.images import Canvas, bin_observations, thicken
from streamnngp.writers.destination import StrPath, check_place, staged

_NO_DATA = "#d9dce1"
_INK = "#30343b"
_WIDEST_ROW = 1.7  # maps wider than this many times their height are stacked
_BAR_INCHES = 0.14


def quicklook(observations: xr.Dataset, prediction: xr.Dataset, out: StrPath) -> None:
    """Save `quicklook_figure` as a PNG."""
    check_place(out)
    figure = quicklook_figure(observations, prediction)
    with staged(out) as path:
        figure.savefig(path, format="png", dpi=140, bbox_inches="tight", pad_inches=0.2)


def quicklook_figure(observations: xr.Dataset, prediction: xr.Dataset) -> Figure:
    """Three maps: the observations and the mean on one colour scale, then the sd.

    `prediction` has `mean` and `sd` on a grid. `observations` has `value` and the same
    coordinates along one dimension, and is read a chunk at a time.
    """
    canvas = Canvas.of(prediction)
    observed, count = bin_observations(observations, canvas)
    mean, sd = canvas.prediction["mean"], canvas.prediction["sd"]
    attrs = {**mean.attrs, "long_name": "value", **observations["value"].attrs}
    label = _label(attrs["long_name"], attrs.get("units"))
    shared = _scale(observed, mean.values)
    sd_label = _label("standard deviation", sd.attrs.get("units", attrs.get("units")))
    panels = (
        (f"Observations ({count:,})", thicken(observed), "RdYlBu_r", shared, label),
        ("Posterior mean", mean.values, "RdYlBu_r", shared, label),
        ("Predictive standard deviation", sd.values, "magma", _scale(sd.values), sd_label),
    )
    figure, maps, bars, orientation = _arrange(canvas)
    for axes, bar, (title, values, colours, scale, text) in zip(maps, bars, panels, strict=True):
        image = axes.pcolorfast(canvas.x_edges, canvas.y_edges, values, cmap=colours, norm=scale)
        axes.set_title(title, loc="left", fontsize=12, fontweight="bold", color=_INK)
        _dress(axes, canvas)
        colorbar = figure.colorbar(image, cax=bar, orientation=orientation, extend="both")
        colorbar.set_label(text, color=_INK, parse_math=False)
        _soften(bar)
    return figure


def _arrange(canvas: Canvas) -> tuple[Figure, list[Axes], list[Axes], str]:
    """Maps side by side with bars below or, if they are wide, stacked with bars beside."""
    ratio = np.ptp(canvas.x_edges) / (np.ptp(canvas.y_edges) * _aspect(canvas))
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


def _aspect(canvas: Canvas) -> float:
    """The length of a unit of y over that of a unit of x, at the middle of the map."""
    if not canvas.geographic:
        return 1.0
    middle = (canvas.y_edges[0] + canvas.y_edges[-1]) / 2
    return 1 / max(math.cos(math.radians(middle)), 0.05)


def _dress(axes: Axes, canvas: Canvas) -> None:
    axes.set_aspect(_aspect(canvas))
    axes.set_facecolor(_NO_DATA)
    for axis, coordinate in ((axes.xaxis, canvas.x), (axes.yaxis, canvas.y)):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
        if not canvas.geographic:
            name = coordinate.attrs.get("long_name", coordinate.name)
            text = _label(name, coordinate.attrs.get("units"))
            axis.set_label_text(text, color=_INK, parse_math=False)
    if canvas.geographic:
        axes.xaxis.set_major_formatter(lambda lon, _: _degrees((lon + 180) % 360 - 180, "WE"))
        axes.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "SN"))
    _soften(axes)


def _soften(axes: Axes) -> None:
    axes.tick_params(labelsize=9, colors=_INK, length=3, width=0.5)
    for spine in axes.spines.values():
        spine.set(color=_INK, linewidth=0.5)
        spine.set_facecolor("none")


def _degrees(angle: float, sides: str) -> str:
    size = round(abs(angle), 6)
    return f"{size:.9g}°{'' if size in (0, 180) else sides[int(angle > 0)]}"


def _scale(*images: np.ndarray) -> Normalize:
    """A colour scale that a few outliers cannot wash out."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    return Normalize(*np.percentile(values, [0.2, 99.8])) if len(values) else Normalize(0, 1)


def _label(name: Any, units: Any) -> str:
    return f"{name} ({units})" if units and units != "1" else str(name)
