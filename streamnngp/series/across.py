"""Draws that are joint across steps, so that a mean over a month has an honest interval.

Each step's own fit gives its means and sds. One more fit, of all the steps that are asked for, says
only how their errors go together. Patterns have no place in that fit, so a lasting layer stands for
them: like them, it is known only as well as each place's history shows it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Model
from streamnngp.numerics.geometry import DAY
from streamnngp.options.model import DELTA2_RANGE
from streamnngp.records import Reader
from streamnngp.series.patterns import MOST_IMAGES
from streamnngp.series.timeline import Timeline

_APART = 3.0  # times the data's extent, that a step counts as if steps stand alone
_LASTING = (0.3, 0.99)  # the least and the most share that stands for patterns


def one_model(
    fit: Model, sigma2: float, timeline: Timeline, numbers: Sequence[int], extent: float
) -> tuple[Model, list[Reader]]:
    """The model of these steps together, and its observations."""
    used = {each for number in numbers for each in timeline.informing(number, fit)}
    model = fit.changed(patterns="none", nearby_steps=None, variance="constant", noise="gaussian")
    if fit.steps.has_patterns:
        used |= {each for number in numbers for each in timeline.nearest(number, MOST_IMAGES // 2)}
        share = fit.lasting or float(np.clip(1 - sigma2 / fit.mean.residual_variance, *_LASTING))
        delta2 = max(fit.likelihood.delta2 * (1 - share) / (1 - fit.lasting), DELTA2_RANGE[0])
        scale = fit.field.time_scale or _APART * (extent or 1.0) * DAY / timeline.calendar.seconds
        model = model.changed(lasting=share, delta2=delta2, time_scale=scale)
        model = model.with_metric(replace(model.field.metric, time_scale=scale))
    steps = [timeline.steps[each] for each in sorted(used)]
    readers = [read for step in steps for read in step.readers]
    return replace(model, observations=sum(step.count for step in steps)), readers


def draws_about(own: Outputs, together: Outputs) -> np.ndarray:
    """The draws of the one fit, moved to each step's own mean and sd."""
    scale = own["signal_sd"] / np.maximum(together["signal_sd"], 1e-300)
    return np.asarray(
        own["mean"][:, None] + scale[:, None] * (together["draws"] - together["mean"][:, None])
    )
