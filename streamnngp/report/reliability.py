"""The reliability diagram: whether held-out values average what was expected of them."""

import numpy as np

from streamnngp.report import style
from streamnngp.report.findings import Diagnostics, Findings, Forecasts, Plate

_GROUPS, _LEAST_IN_GROUP = 10, 20
_WIDE = 20  # the ratio of the groups' means, beyond which the axes are logarithmic


def grouped(checked: Diagnostics, forecasts: Forecasts) -> np.ndarray:
    """(3, groups): the expected mean, the observed, and how far chance alone may part them.

    Each is for one trial. The groups are equally large, and ordered by what was expected.
    """
    expected, trials, _ = forecasts
    order = np.argsort(expected / trials, kind="stable")
    columns = np.array([trials, expected, expected + checked.errors, checked.errors**2])
    groups = np.array_split(order, np.clip(len(order) // _LEAST_IN_GROUP, 1, _GROUPS))
    count, stated, observed, squares = np.transpose([columns[:, x].sum(axis=1) for x in groups])
    return np.array([stated, observed, 2 * np.sqrt(squares)]) / count


def reliability(findings: Findings, checked: Diagnostics, forecasts: Forecasts) -> Plate:
    figure, axes = style.new_figure("Reliability")
    expected, observed, margin = grouped(checked, forecasts)
    least, most = expected.min(), max(expected.max(), (observed + margin).max())
    ends = (0.0, 1.05 * most)
    if most > _WIDE * least > 0:
        ends = (min(least, observed[observed > 0].min(initial=np.inf)) / 2, 1.5 * most)
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            style.mark_log_axis(axis, *ends)
    axes.plot(ends, ends, color=style.GREY, lw=1)
    axes.vlines(expected, np.maximum(observed - margin, ends[0]), observed + margin, style.BLUE)
    axes.plot(expected, np.maximum(observed, ends[0]), "o", color=style.BLUE, ms=5, clip_on=False)
    axes.set(xlim=ends, ylim=ends)
    if findings.family == "binomial":
        style.name_axes(axes, "predicted probability", "observed frequency")
    else:
        style.name_axes(axes, "predicted mean", "observed mean")
    caption = (
        f"{len(checked.errors):,} observations held out {checked.folds}, and grouped by their "
        "predictions. Below the diagonal, predictions are too high. The bars are two standard "
        "errors, and are too short where neighbours err together. A point on the lower edge is 0."
    )
    return Plate("reliability", figure, caption)
