"""The report's maps, or its profiles where there is one coordinate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamnngp.report import style
from streamnngp.report.findings import Findings, Plate
from streamnngp.report.images import Canvas, smooth, thicken
from streamnngp.report.style import labelled, robust_scale

_WIDTH, _TALLEST = 5.6, 4.5  # inches, of the figure and of the map in it
_COARSE = 20_000  # pixels, below which a field is drawn smoothly
_VALUES = "RdYlBu_r"


class _Layer(NamedTuple):
    name: str
    variable: str
    title: str
    label: str
    colours: str
    scale: Normalize
    caption: str


def map_plates(findings: Findings) -> Iterator[Plate]:
    maps = findings.maps
    canvas = Canvas(*maps.axes, *maps.edges) if len(maps.axes) == 2 else None  # type: ignore[arg-type]
    for layer in _layers(findings):
        figure = _map(canvas, maps.images, layer) if canvas else _profile(findings, layer)
        yield Plate(layer.name, figure, layer.caption)


def _layers(findings: Findings) -> Iterator[_Layer]:
    maps, units = findings.maps.images, findings.store["units"]
    label = labelled(findings.store["name"], units)
    centre = "median" if findings.logarithmic else "mean"
    shared = robust_scale(maps["observed"])
    if findings.logarithmic:
        shared = LogNorm(shared.vmin, shared.vmax)
    caption = "The mean of the observations in each pixel; grey where there are none."
    yield _Layer("observations", "observed", "Observations", label, _VALUES, shared, caption)

    most = float(maps["count"].max())
    scale = LogNorm(1, most) if most > 30 else Normalize(0, most)
    caption = "Where the observations are, and how dense they are locally."
    yield _Layer("coverage", "count", "Coverage", "observations a pixel", "viridis", scale, caption)

    caption = "The filled field, on the observations' colour scale."
    yield _Layer("mean", centre, f"Posterior {centre}", label, _VALUES, shared, caption)
    if "sd" in maps:
        scale, text = robust_scale(maps["sd"]), labelled("standard deviation", units)
        scale = LogNorm(scale.vmin, scale.vmax) if findings.logarithmic else scale
        caption = "How far a new observation may lie from the mean, noise included."
        yield _Layer("sd", "sd", "Predictive standard deviation", text, "magma", scale, caption)
    if findings.model.has_field:
        scale, colours = _signed(robust_scale(maps["latent_mean"]))
        text = labelled("w", findings.response_units)
        caption = "What the intercept, the trend and the covariates leave to explain."
        yield _Layer("latent", "latent_mean", "Latent field", text, colours, scale, caption)
    if "draw" in maps:
        caption = "One field that could have given these observations, noise excluded."
        if findings.model.has_field and not findings.joint:
            caption += " It is not joint, so gaps may look speckled."
        yield _Layer("draw", "draw", "A posterior draw", label, _VALUES, shared, caption)


def _signed(scale: Normalize) -> tuple[Normalize, str]:
    """White at zero, unless the values all lie to one side of it."""
    low, high = scale.vmin or 0.0, scale.vmax or 0.0
    return (CenteredNorm(0, max(-low, high)), "PuOr_r") if low < 0 < high else (scale, "cividis")


def _map(canvas: Canvas, images: dict[str, np.ndarray], layer: _Layer) -> Figure:
    values = images[layer.variable]
    if is_observed := layer.variable in ("observed", "count"):
        values = np.where(images["count"] > 0, values, np.nan)
        # Gridded data falls unevenly into the pixels, so raw counts would show false stripes.
        values = thicken(smooth(values, 2.5) if layer.variable == "count" else values)
    wide = canvas.ratio > 1
    left, right, bottom, top = style.MARGINS
    under = bottom - 0.25 * canvas.geographic  # whose axes have no titles
    across = min(_WIDTH - left - (right if wide else style.BAR_ROOM), _TALLEST * canvas.ratio)
    below, beside = under + wide * style.BAR_ROOM * 0.7, _WIDTH - left - across
    size = (_WIDTH, below + across / canvas.ratio + top)
    figure, axes = style.new_figure(layer.title, size, (left, beside, below, top))
    extent = (*canvas.x_edges[[0, -1]], *canvas.y_edges[[0, -1]])
    blending = "nearest" if is_observed or values.size >= _COARSE else "bilinear"
    image = axes.imshow(
        values,
        layer.colours,
        layer.scale,
        origin="lower",
        extent=extent,
        interpolation=blending,
        interpolation_stage="data",
    )
    style.dress_map(axes, canvas)
    extend = "neither" if layer.variable == "count" else "both"
    bar = style.colour_bar(axes, image, extend, under if wide else None)
    bar.set_label(layer.label, color=style.INK, parse_math=False)
    if isinstance(layer.scale, LogNorm):
        style.mark_log_axis(bar.long_axis, *image.get_clim())
    elif layer.variable == "count":
        bar.locator = MaxNLocator(6, integer=True)
    return figure


def _profile(findings: Findings, layer: _Layer) -> Figure:
    (maps, (axis,), (edges,)), (figure, axes) = findings.maps, style.new_figure(layer.title)
    x, values = (edges[:-1] + edges[1:]) / 2, maps[layer.variable]
    if layer.name == "mean" and "lower" in maps:
        axes.fill_between(x, maps["lower"], maps["upper"], alpha=0.2, lw=0, label="95% interval")
        axes.legend(frameon=False, fontsize=9)
    axes.plot(x, values, "." if layer.variable == "observed" else "-", color=style.BLUE, ms=3, lw=1)
    style.name_axes(axes, labelled(axis.attrs["long_name"], axis.attrs.get("units")), layer.label)
    return figure
