"""How every figure looks."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from streamnngp.report.geography import in_degrees
from streamnngp.report.images import Canvas

INK = "#30343b"
BLUE, ORANGE, GREY = "#2166ac", "#d6602d", "#9aa0aa"
# In inches.
MARGINS = (0.9, 0.3, 0.55, 0.4)  # left, right, bottom and top
BAR_ROOM, _BAR = 1.2, 0.13
_UNDER, _BESIDE = 0.27, 0.3  # a label's top under the axes, and its foot from the figure's edge


def new_figure(
    title: str, size: tuple[float, float] = (5.6, 3.6), margins: tuple[float, ...] = MARGINS
) -> tuple[Figure, Axes]:
    """The margins are fixed, as measuring the labels would take longer than all the drawing."""
    figure, (left, right, bottom, top) = Figure(figsize=size), margins
    figure.set_label(title)
    axes = add_axes(figure, left, bottom, size[0] - left - right, size[1] - bottom - top)
    axes.set_title(title, loc="left", y=1.0, fontsize=12, fontweight="bold", color=INK)
    soften(axes)
    _place_label(axes.xaxis, -_UNDER)
    _place_label(axes.yaxis, _BESIDE - left)
    return figure, axes


def _place_label(axis: Axis, inches: float) -> None:
    """So far from the axes' lower or left edge. Matplotlib would measure every tick to choose."""
    axes: Any = axis.axes
    x, y = (0.5, 0.0) if axis is axes.xaxis else (0.0, 0.5)
    shift = ScaledTranslation(0 if x else inches, 0 if y else inches, axes.figure.dpi_scale_trans)
    axis.set_label_coords(x, y, axes.transAxes + shift)


def colour_bar(axes: Axes, shown: Any, extend: str, under: float | None = None) -> Colorbar:
    """Beside the axes, or so many inches under them."""
    figure: Any = axes.figure
    left, bottom, width, height = axes.get_position().bounds * np.tile(figure.get_size_inches(), 2)
    if under is None:
        place, way = (left + width + 0.15, bottom, _BAR, height), "vertical"
    else:
        place, way = (left, bottom - under - _BAR, width, _BAR), "horizontal"
    bar: Colorbar = figure.colorbar(shown, add_axes(figure, *place), orientation=way, extend=extend)
    soften(bar.ax)
    return bar


def add_axes(figure: Figure, *inches: float) -> Axes:
    return figure.add_axes(tuple(np.divide(inches, np.tile(figure.get_size_inches(), 2))))


def mark_log_axis(axis: Axis, low: float, high: float) -> None:
    """With a few ticks in plain figures."""
    decades = np.log10(high / low)
    subs = (1,) if decades > 2.5 else (1, 3) if decades > 1.7 else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subs, numticks=8) if decades > 0.7 else MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def name_axes(axes: Axes, x: str, y: str) -> None:
    """Label the axes. Names come from users' files, so a dollar sign must not start a formula."""
    axes.set_xlabel(x, color=INK, parse_math=False)
    axes.set_ylabel(y, color=INK, parse_math=False)


def mark_map_axes(axes: Axes, canvas: Canvas) -> None:
    for axis, coordinate in ((axes.xaxis, canvas.x), (axes.yaxis, canvas.y)):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
        if not canvas.geographic:
            name = coordinate.attrs.get("long_name", coordinate.name)
            text = labelled(name, coordinate.attrs.get("units"))
            axis.set_label_text(text, color=INK, parse_math=False)
    if canvas.geographic:
        axes.xaxis.set_major_formatter(lambda lon, _: in_degrees((lon + 180) % 360 - 180, "WE"))
        axes.yaxis.set_major_formatter(lambda lat, _: in_degrees(lat, "SN"))


def soften(axes: Axes) -> None:
    axes.tick_params(labelsize=9, colors=INK, length=3, width=0.5)
    for spine in axes.spines.values():
        spine.set(color=INK, linewidth=0.5)
        spine.set_facecolor("none")


def robust_scale(*images: np.ndarray) -> Normalize:
    """A colour scale that a few outliers cannot wash out."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    return Normalize(*np.percentile(values, [0.2, 99.8])) if len(values) else Normalize(0, 1)


def shortened(text: str, width: int) -> str:
    return textwrap.shorten(text, width, placeholder="…") if " " in text[:width] else text[:width]


def labelled(name: Any, units: Any) -> str:
    name = shortened(str(name), 48)
    return f"{name} ({units})" if units and units != "1" else name
