"""Draws an image as a map, with whatever says where it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from streamnngp.report import style
from streamnngp.report.images import Canvas

WIDTH, _TALLEST = 5.6, 4.5  # inches, of a figure and of the map in it
_COARSE = 20_000  # pixels, below which a field is drawn smoothly
_HIDDEN = {"sea": "#ece5d3", "land": "#dbe7f0"}  # by the side that is shown
_LABELS_ROOM = 0.09  # of a projected map, on each side
_NO_DATA, _GRATICULE = "#d9dce1", "#6b7280"


def new_map(title: str, canvas: Canvas) -> tuple[Figure, Axes, float | None]:
    """Also gives how far under the map a colour bar goes, or None if it goes beside it."""
    wide, is_framed = canvas.ratio > 1.05, bool(canvas.geography and canvas.geography.name)
    left, right, bottom, top = style.MARGINS
    under = bottom - 0.25 * (canvas.geographic or is_framed)  # whose axes have no titles
    left, under = (0.25, 0.1) if is_framed else (left, under)
    across = min(WIDTH - left - (right if wide else style.BAR_ROOM), _TALLEST * canvas.ratio)
    below, beside = under + wide * style.BAR_ROOM * 0.7, WIDTH - left - across
    size = (WIDTH, below + across / canvas.ratio + top)
    return *style.new_figure(title, size, (left, beside, below, top)), under if wide else None


def show(
    axes: Axes,
    canvas: Canvas,
    values: np.ndarray,
    colours: str | None = None,
    scale: Normalize | None = None,
    smooth: bool = False,
    labels: bool = True,
) -> Any:
    """Returns the image. A `smooth` one is blended between coarse pixels."""
    blending = "bilinear" if smooth and values.size < _COARSE else "nearest"
    how: dict[str, Any] = {"origin": "lower", "extent": canvas.extent}
    image = axes.imshow(
        values, colours, scale, interpolation=blending, interpolation_stage="data", **how
    )
    if canvas.ground is not None and canvas.ground.any():
        covers = to_rgba_array(["none", _HIDDEN.get(canvas.over, _NO_DATA), "white"])
        axes.imshow((255 * covers).astype(np.uint8)[canvas.ground], interpolation="nearest", **how)
    dress(axes, canvas, labels)
    return image


def dress(axes: Axes, canvas: Canvas, labels: bool = True) -> None:
    axes.set(
        aspect=canvas.aspect, facecolor=_NO_DATA, xlim=canvas.extent[:2], ylim=canvas.extent[2:]
    )
    style.soften(axes)
    geography = canvas.geography
    if geography and geography.name:
        axes.set_axis_off()
        left, right, bottom, top = canvas.extent
        axes.add_patch(
            Rectangle((left, bottom), right - left, top - bottom, fc=_NO_DATA, zorder=-1)
        )
        x, y = _LABELS_ROOM * labels * np.array([right - left, top - bottom])
        axes.set(xlim=(left - x, right + x), ylim=(bottom - y, top + y))
        axes.plot(*geography.outline.T, color=style.INK, lw=0.5, clip_on=False)
    elif labels:
        style.mark_map_axes(axes, canvas)
    else:
        axes.set(xticks=[], yticks=[])
    if geography is None:
        return
    axes.plot(*geography.coastlines.T, color=style.INK, lw=0.5 if labels else 0.35)
    if labels and canvas.geographic:
        axes.grid(color=_GRATICULE, lw=0.4, alpha=0.6)
    elif labels:
        _draw_graticule(axes, canvas)


def _draw_graticule(axes: Axes, canvas: Canvas) -> None:
    assert canvas.geography is not None
    lines, (left, right, bottom, top) = list(canvas.geography.graticule()), canvas.extent
    joined = np.concatenate(
        [np.r_[line.points, [[np.nan] * 2]] for line in lines] or [np.empty((0, 2))]
    )
    axes.plot(*joined.T, color=_GRATICULE, lw=0.4, alpha=0.6)
    slack = 1e-3 * (right - left)
    for points, label in lines:
        x, y = points.T
        points = points[
            (left - slack < x) & (x < right + slack) & (bottom - slack < y) & (y < top + slack)
        ]
        if len(points) > 1:
            away = (points[0] - points[1]) / np.hypot(*points[0] - points[1])
            # A map with axes of its own has its ticks outside, so these go inside.
            shift = away * (17, 8) * (1 if canvas.geography.name else -1)
            axes.annotate(
                label,
                points[0],
                shift,
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=8,
                color=style.INK,
                annotation_clip=False,
                path_effects=[withStroke(linewidth=1.5, foreground="white")],
            )
