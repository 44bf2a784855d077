"""The figures of a store with times: its latest steps, and the patterns among its steps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from streamnngp.report import atlas, style
from streamnngp.report.findings import Findings, Plate, Strip
from streamnngp.report.images import Canvas, spread, thicken
from streamnngp.report.maps import VALUES
from streamnngp.report.style import labelled, robust_scale

_WIDTH, _TALLEST = 11.4, 2.4  # inches, of a figure and of each map
_LEFT, _GAP, _TOP, _HEADING = 0.3, 0.1, 0.35, 0.25


def step_plates(findings: Findings) -> Iterator[Plate]:
    if strip := findings.strip:
        yield _days(findings, strip)
        if len(strip.patterns):
            yield _patterns(findings, strip)


def _days(findings: Findings, strip: Strip) -> Plate:
    figure, (above, below) = _panels("The latest steps", strip.canvas, 2, strip.labels)
    scale = robust_scale(*strip.observed)
    scale = LogNorm(scale.vmin, scale.vmax) if findings.logarithmic else scale
    for upper, lower, seen, filled in zip(above, below, strip.observed, strip.filled, strict=True):
        atlas.show(upper, strip.canvas, thicken(seen), VALUES, scale, labels=False)
        image = atlas.show(lower, strip.canvas, spread(filled), VALUES, scale, True, False)
    for axes, name in ((above[0], "observed"), (below[0], "filled")):
        axes.text(
            -0.02,
            0.5,
            name,
            transform=axes.transAxes,
            rotation=90,
            ha="right",
            va="center",
            color=style.INK,
        )
    _bar(below[-1], image, labelled(findings.store["name"], findings.store["units"]))
    caption = "What each step observed, and its map."
    if findings.fit["steps"]:
        caption += f" For speed, these maps use at most {strip.most:,} observations each."
    return Plate("days", figure, caption, is_wide=True)


def _patterns(findings: Findings, strip: Strip) -> Plate:
    names = [
        f"{number}: {share:.0%} of the variance" for number, share in enumerate(strip.shares, 1)
    ]
    figure, (row,) = _panels("Leading patterns", strip.canvas, 1, ["what lasts", *names])
    for axes, pattern in zip(row, strip.patterns, strict=True):
        scale = CenteredNorm(0, robust_scale(np.abs(strip.patterns)).vmax)
        image = atlas.show(axes, strip.canvas, spread(pattern), "PuOr_r", scale, True, False)
    _bar(row[-1], image, labelled("anomaly", findings.response_units))
    caption = (
        "What the steps have in common, and the main ways in which they differ, each at its "
        "typical size and with either sign. "
    )
    if findings.fit["patterns"] == "auto":
        caption += "They come from the other steps, which fill the latest one's gaps."
    else:
        caption += "They come from the maps above; this fit does not use them."
    return Plate("patterns", figure, caption, is_wide=True)


def _panels(
    title: str, canvas: Canvas, rows: int, headings: Sequence[str]
) -> tuple[Figure, list[list[Axes]]]:
    width = min((_WIDTH - _LEFT - style.BAR_ROOM) / len(headings) - _GAP, _TALLEST * canvas.ratio)
    height = width / canvas.ratio
    figure = Figure(figsize=(_WIDTH, _TOP + _HEADING + rows * (height + _GAP)))
    figure.set_label(title)
    figure.text(
        _LEFT / _WIDTH,
        1 - 0.25 / figure.get_figheight(),
        title,
        fontsize=12,
        fontweight="bold",
        color=style.INK,
    )
    panels = [
        [
            style.add_axes(
                figure, _LEFT + column * (width + _GAP), _GAP + row * (height + _GAP), width, height
            )
            for column in range(len(headings))
        ]
        for row in reversed(range(rows))
    ]
    for axes, heading in zip(panels[0], headings, strict=True):
        axes.set_title(heading, fontsize=9, y=1.0, color=style.INK)
    return figure, panels


def _bar(axes: Axes, image: Any, label: str) -> None:
    figure: Any = axes.figure
    right, height = axes.get_position().x1 * _WIDTH, figure.get_figheight() - _TOP - _GAP
    place = style.add_axes(figure, right + 0.15, _GAP, 0.13, height)
    bar = figure.colorbar(image, place, extend="both")
    bar.set_label(
        style.shortened(label, int(13 * height)), color=style.INK, fontsize=9, parse_math=False
    )
    style.soften(place)
    if isinstance(image.norm, LogNorm):
        style.mark_log_axis(bar.long_axis, *image.get_clim())
