"""Decides whether a series gets patterns, a space-time kernel or both, and then tunes it.

In the model with both, each step's data weighs them. Either alone is quicker, so it is taken unless
it is clearly worse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

from streamnngp.inference.registry import specify
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.options.model import ACROSS_STEPS
from streamnngp.runtime.plan import Budget
from streamnngp.runtime.runners import Runner
from streamnngp.series.library import Library, Mesh
from streamnngp.series.patterns import MOST_IMAGES
from streamnngp.series.timeline import Timeline
from streamnngp.storage.shelves import MemoryShelf, Shelf
from streamnngp.tuning.choices import ADDED_LAST, Choices
from streamnngp.tuning.method import Method, Tuning
from streamnngp.tuning.sample import take_sample
from streamnngp.tuning.steps import clouds
from streamnngp.tuning.steps.leftover import leftover, time_scale_for
from streamnngp.tuning.tune import tune

FEWEST_STEPS = 3
_FEWEST_FOR_PATTERNS, _FEWEST_ALONE = 40, 500  # observations in a typical step
_FEWEST_FOR_SLOPES = 15  # for patterns, if there are covariates
_LEAST_OVERLAP = 0.3
_MARGIN = 0.06  # of the squared error, which a quicker model may lose
_WORTH_SPARING = 2000  # observations in a typical step
_SAMPLE, _STEPS = 60_000, 6
_RING = 8  # neighbours, whose distance gives the spacing
_REPEATING = 0.9  # of the places that are near another step's, the share that are the same
_MOST_NEARBY = 7  # steps on each side; if more are needed, one fit of all is cheaper
_NEIGHBORS, _PROBES, _SATISFIED = 20, 4000, 0.9


def is_open(choices: Choices, method: Method, timeline: Timeline, has_covariates: bool) -> bool:
    """Whether tuning would decide on patterns, given enough steps."""
    decided = choices.given.keys() & {"patterns", "phi", "delta2", *ACROSS_STEPS}
    able = choices.takes("patterns", "auto") and method.name == "auto"
    fewest = _FEWEST_FOR_SLOPES if has_covariates else _FEWEST_FOR_PATTERNS
    return able and not decided and timeline.typical_count >= fewest


@dataclass(frozen=True)
class Chooser:
    runner: Runner
    budget: Budget
    data: Observations
    timeline: Timeline
    library: Callable[[], Library]  # which is learned only if it is asked for
    steps: int  # that there are, counting those that only the library still has
    choices: Choices
    method: Method
    spare: Callable[[], Shelf]  # gives an empty shelf
    is_trial: bool = False

    def tuning(self) -> Tuning:
        given = self.choices, self.method, self.timeline, bool(self.data.covariate_names)
        if self.choices.get("patterns") == "auto":
            stands_alone = self.choices.provisional().steps.stand_alone
            tuning = self._with_patterns(self._leftover()) if stands_alone else self._with_both()
        elif is_open(*given) and self.steps >= FEWEST_STEPS:
            tuning = self._winner()
        else:
            tuning = self._in_time()
        model = tuning.model.changed(time_step=self.timeline.calendar.span)
        return replace(tuning, model=model, details=tuning.details | {"steps": self.steps})

    def _winner(self) -> Tuning:
        runner, data, timeline = self.runner, self.data, self.timeline
        if not data.extent or survey_places(runner, data, timeline).overlap < _LEAST_OVERLAP:
            return self._in_time("Patterns: none, since the steps seldom observe the same places")
        if not (borrowed := clouds.borrow(runner, timeline, self.library(), data)):
            return self._in_time("Patterns: none, since no step has gaps that the others observe")
        found = self._contest(borrowed, left := self._leftover())
        kernel, patterns, both = (f"{each.summary['rmse']:.4g}" for each in found)
        figures = (
            f"RMSE is {patterns} with them alone, {kernel} with a space-time kernel and {both} "
            f"with both, on {found.both.rows:,} observations of {len(borrowed)} step(s) that were "
            "hidden under gaps"
        )
        best = min(found, key=lambda each: each.total)
        if not best.beats(found.kernel, _MARGIN):
            return self._in_time(f"Patterns: none, since {figures}; --patterns auto uses them")
        # Patterns alone can fail on a step that is unlike the others. For small steps, the time
        # that they save is not worth that risk.
        is_large = timeline.typical_count >= _WORTH_SPARING
        will_do = found.patterns.beats(found.both, _MARGIN) or (
            is_large
            and found.patterns.beats(found.kernel, _MARGIN)
            and not best.beats(found.patterns, _MARGIN)
        )
        tuning = self._with_patterns(left) if will_do else self._with_both()
        reason = f"Patterns: auto, since {figures}; --patterns none undoes that"
        return replace(tuning, reasons=[reason, *tuning.reasons])

    def _contest(self, borrowed: list[clouds.Cloud], left: Observations) -> clouds.Outcome:
        """Between kernels that the likelihood alone has estimated."""
        choices = self.choices.without(*ADDED_LAST)
        choices, method = choices.then({"lasting": 0.0}), Method("likelihood")
        quick = replace(self, choices=choices, method=method, is_trial=True)
        middle = borrowed[len(borrowed) // 2].number
        near = self.timeline.nearest(middle, clouds.nearby(self.timeline))
        tunings = (
            quick._with_patterns(left),
            quick._tune(self.timeline.observations(self.data, near), quick.choices),
        )
        first, second = (specify(self.data, each.model.changed(draws=0)) for each in tunings)
        return clouds.contest(self.runner, borrowed, self.timeline, self.library(), (first, second))

    def _leftover(self) -> Observations:
        # Under a rougher kernel, the patterns would be blended to mimic any smooth weather. What
        # was left would then have too short a range, and the sds in wide gaps would be too small.
        guess = {"kernel": "matern32", "phi": 6 / (self.data.extent or 1.0), "delta2": 0.01}
        given = {"patterns": "auto", "transform": self.choices.get("transform")}
        model = specify(self.data, Model.of(guess | given))
        with self.runner.progress.stage("patterns"):
            return leftover(
                self.runner, self.data, model, self.timeline, self.library(), self.spare()
            )

    def _with_patterns(self, left: Observations) -> Tuning:
        idle = (
            "patterns",
            "transform",
            "limits",
            "beta_prior",
            "time_step",
            "pass_error",
            *ACROSS_STEPS,
        )
        # The patterns carry any trend, and each step has a level of its own.
        fixed = {"time_scale": time_scale_for(left) or 1.0, "trend": self.choices.get("trend")}
        tuning = self._tune(left, self.choices.without(*idle).then(fixed))
        model = tuning.model.changed(patterns="auto", far_field="free")
        return replace(tuning, model=self.choices.over(model))

    def _with_both(self) -> Tuning:
        """The kernel is tuned on the observations, and suits what the patterns leave too."""
        # The patterns carry any trend, and whatever lasts.
        own = {
            name: self.choices.given.get(name, x)
            for name, x in (("trend", "constant"), ("lasting", 0.0))
        }
        data, timeline = self._latest(), self.timeline
        choices = self.choices.without("patterns").then(own | {"time_step": timeline.calendar.span})
        tuning, reasons = self._tune(data, choices), []
        if not (nearby := self.choices.get("nearby_steps")):
            nearby = clouds.nearby(timeline)
            reasons = [
                f"Nearby steps: {nearby} on each side, since the kernel carries over some of what "
                "the patterns miss; --patterns auto alone does without them"
            ]
        model = tuning.model.changed(
            patterns="auto",
            nearby_steps=nearby,
            far_field="free",
            lasting=tuning.model.lasting or None,
        )
        return replace(tuning, model=self.choices.over(model), reasons=reasons + tuning.reasons)

    def _latest(self) -> Observations:
        """Steps that are too small to be fitted alone are all needed for tuning."""
        is_small = self.timeline.typical_count < _FEWEST_ALONE
        if is_small or len(self.timeline.steps) <= MOST_IMAGES or self.method.fold_by == "granule":
            return self.data
        return self.timeline.observations(self.data, self.timeline.numbers[-MOST_IMAGES:])

    def _in_time(self, *reasons: str) -> Tuning:
        choices, timeline = self.choices, self.timeline
        may_split = (
            choices.takes("nearby_steps", 1)
            and self.method.name == "auto"
            and not (choices.fixes_covariance or "nearby_steps" in choices)
            and len(timeline.steps) >= FEWEST_STEPS
            and timeline.typical_count >= _FEWEST_ALONE
        )
        data = self._latest() if may_split else self.data
        tuning = self._tune(data, choices.then({"time_step": timeline.calendar.span}))
        model = tuning.model
        if may_split and (needed := steps_needed(self.runner, data, timeline, model)):
            model = model.changed(nearby_steps=needed)
            reasons += (
                f"Nearby steps: {needed} on each side, since they hold nearly all of a map's "
                "neighbours; --nearby-steps all undoes that",
            )
        return replace(tuning, model=model, reasons=[*reasons, *tuning.reasons])

    def _tune(self, data: Observations, choices: Choices) -> Tuning:
        in_doubt = None if self.is_trial else ()
        return tune(self.runner, self.budget, data, choices, self.method, self.spare(), in_doubt)


class Places(NamedTuple):
    mesh: Mesh
    overlap: float  # the share of the observations that are beside one of another step


def survey_places(runner: Runner, data: Observations, timeline: Timeline) -> Places:
    few = timeline.observations(data, timeline.fullest(MOST_IMAGES, _STEPS))
    sample = take_sample(runner, few, _SAMPLE, 0, MemoryShelf())
    dense = sample.windows >= 0
    points, steps = sample.points[dense], timeline.calendar.step_of(sample.batch.time)[dense]
    rings, others = [], [np.empty(0)]
    for step in np.unique(steps):
        own, rest = np.unique(points[steps == step], axis=0), points[steps != step]
        if (ring := min(_RING, len(own) - 1)) > 0:
            radii = scipy.spatial.KDTree(own).query(own, [ring + 1])[0][:, 0]
            rings.append(radii * np.sqrt(np.pi / ring))
        if len(rest):
            others.append(scipy.spatial.KDTree(rest).query(own)[0])
    spacing = float(np.median(np.concatenate(rings))) if rings else data.extent / 10 or 1.0
    distances = np.concatenate(others) / spacing
    near = distances[distances < 0.5]
    repeats = len(near) > 0 and np.mean(near < 0.01) >= _REPEATING
    mesh = Mesh(spacing, bool(repeats), data.geometry == "sphere")
    return Places(mesh, float(np.sum(distances < 1) / max(len(distances), 1)))


def steps_needed(
    runner: Runner, data: Observations, timeline: Timeline, model: Model
) -> int | None:
    """How many steps on each side hold nearly all of a map's neighbours, with one to spare.

    The map is taken to cover all the places that any step observes. None if it takes too many.
    """
    numbers = timeline.numbers[-2 * _MOST_NEARBY - 3 :]
    sample = take_sample(runner, timeline.observations(data, numbers), _SAMPLE, 0, MemoryShelf())
    dense, metric = np.flatnonzero(sample.windows >= 0), model.field.metric_for(data)
    time = sample.batch.time
    assert time is not None
    embedded, time = sample.points[dense], time[dense]
    ranks = np.searchsorted(numbers, timeline.calendar.step_of(time))
    middle, probes = len(numbers) // 2, embedded[:_PROBES]
    mapped = np.clip(middle + np.arange(len(probes)) % 3 - 1, 0, len(numbers) - 1)
    instants = np.array([timeline.steps[each].instant for each in numbers])[mapped]
    tree = scipy.spatial.KDTree(metric.place(embedded, time))
    nearest = tree.query(metric.place(probes, instants), np.arange(min(_NEIGHBORS, len(time))) + 1)
    needed = int(np.quantile(np.abs(ranks[nearest[1]] - mapped[:, None]).max(axis=1), _SATISFIED))
    # If the neighbours reach the ends of a short archive, nothing says that they would stop there.
    return needed + 1 if needed < min(_MOST_NEARBY, max(middle, 2)) else None
