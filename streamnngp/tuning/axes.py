"""What a unit of each coordinate counts as, where they differ in kind, as depth does from easting.

Once the scales are known, the rest is tuned on coordinates that have been multiplied by them. The
ranges that are searched and the blocks that are held out then suit the data.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamnngp.model.model import Model
from streamnngp.model.observations import NO_BARRIERS, Observations
from streamnngp.numerics.geometry import Metric, map_axes
from streamnngp.records import Batch, Reader
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.choices import Choices
from streamnngp.tuning.folds import spacing
from streamnngp.tuning.likelihood import Estimate
from streamnngp.tuning.method import Tuning
from streamnngp.tuning.sample import statistics_of

_TRIED_FOR = (3, 4)  # coordinates. Two have an anisotropy instead, and more are seldom places.
_GAIN = 0.02  # in log likelihood for each row; other neighbour sets alone move it by half as much


class Rescaled(NamedTuple):
    data: Observations
    scales: tuple[float, ...]
    left: tuple[float, ...]  # of them, which the data does not have, as degrees cannot be scaled
    reasons: list[str]

    def within(self, choices: Choices) -> Choices:
        return choices.then({"axis_scales": self.left})

    def undone(self, tuning: Tuning) -> Tuning:
        """From a tuning of the scaled data to one of the data as it is."""
        model = tuning.model.changed(axis_scales=self.scales)
        return replace(tuning, model=model, reasons=self.reasons + tuning.reasons)


def scaled(runner: Runner, tuner: Tuner, guess: Model, data: Observations) -> Rescaled | None:
    """None if there are no scales that the data lacks, whether given or estimated."""
    scales, reasons = guess.field.axis_scales, list[str]()
    is_usual = len(data.coordinate_names) in _TRIED_FOR or "axis_scales" in tuner.choices
    if is_usual and tuner.looks_for("axis_scales"):
        with runner.progress.stage("likelihood"):
            scales, reasons = _estimated(runner, tuner, guess)
    angles = 0 if data.geometry == "plane" else 2
    # A wall, or a prior on a trend's slopes, is in the coordinates' own units.
    is_tied = "barrier" in tuner.choices or "beta_prior" in tuner.choices
    if not scales or set(scales[angles:]) <= {1} or (is_tied and not reasons):
        return None
    factors, left = np.ones(len(scales)), np.array(scales)
    if not is_tied:
        factors[angles:], left[angles:] = scales[angles:], 1.0
    chunks = [partial(_read, read, factors) for read in data.chunks]
    barriers = data.barriers if is_tied else NO_BARRIERS
    data = replace(
        data,
        chunks=chunks,
        statistics=replace(
            statistics_of(runner, chunks, data.geometry), offset=data.statistics.offset
        ),
        barriers=barriers,
    )
    return Rescaled(data, scales, tuple(left.tolist()), reasons)


def _estimated(
    runner: Runner, tuner: Tuner, guess: Model
) -> tuple[tuple[float, ...] | None, list[str]]:
    """The search starts from the coordinates as they are, and from each one's own spread."""
    whole = tuner.sample.whole
    spreads = (tuner.sample.points @ map_axes(whole.geometry, whole.center)).std(axis=0)
    if whole.geometry != "plane":
        spreads[:2] = spreads[:2].max()
    if not spreads.all():
        return None, []
    guess = guess.with_metric(Metric(whole.geometry))
    starts = [tuple(each.tolist()) for each in (np.ones(len(spreads)), spreads[0] / spreads)]
    plain, *scaled = run_each(
        runner, "likelihood", _estimate, enumerate([None, *starts]), tuner, guess
    )
    best = min(scaled, key=lambda each: each.bic)
    if (gain := plain.bic - best.bic) <= 2 * _GAIN * best.rows:
        return None, []
    scales = tuple(float(f"{each:.4g}") for each in best.model.field.axis_scales or ())
    pairs = (f"{x:g} for {name}" for x, name in zip(scales, whole.coordinate_names, strict=True))
    return scales, [
        f"Axis scales: {', '.join(pairs)}, which lower BIC by {gain:,.0f}; --axis-scales none "
        "undoes that"
    ]


def _estimate(start: tuple[int, tuple[float, ...] | None], tuner: Tuner, guess: Model) -> Estimate:
    number, scales = start
    sample = tuner.sample.only(np.ones(tuner.sample.size, bool), f"scaled{number}")
    if not scales:
        return replace(tuner, sample=sample).settled(guess)
    points = sample.points @ map_axes(sample.whole.geometry, sample.whole.center) * scales
    extent = float(np.linalg.norm(np.ptp(points, axis=0)))
    # The decays must leave room for the scales to move.
    decays = (0.1 / extent, 100 / max(spacing(points), 1e-7 * extent))
    guess = tuner.choices.over(guess.changed(axis_scales=scales, phi=6 / extent))
    return replace(tuner, sample=sample, moving=("axis_scales",), bounds=decays).settled(guess)


def _read(read: Reader, factors: np.ndarray) -> Batch:
    batch = read()
    return replace(batch, coordinates=batch.coordinates * factors)
