"""Chooses between patterns and a space-time kernel, and then tunes the one chosen."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.models.choices import ADDED_LAST, Choices
from streamnngp.models.fitting import specify
from streamnngp.models.observations import Observations
from streamnngp.models.settings import WITHOUT_PATTERNS, Settings
from streamnngp.models.steps.library import Library
from streamnngp.models.steps.patterns import MOST_IMAGES
from streamnngp.models.steps.timeline import Timeline
from streamnngp.storage.shelves import Shelf
from streamnngp.tuning.method import Method, Tuning
from streamnngp.tuning.steps import clouds
from streamnngp.tuning.steps.leftover import leftover, time_scale_for
from streamnngp.tuning.steps.places import steps_needed, survey_places
from streamnngp.tuning.tune import tune

FEWEST_STEPS = 3
_FEWEST_FOR_PATTERNS, _FEWEST_ALONE = 40, 500  # observations in a typical step
_LEAST_OVERLAP = 0.3
# If the ratio of the errors is between these, a kernel with two ranges gets its turn too.
_CLOSE, _RICHER = (0.4, 1.3), "matern32+exponential"
_MARGIN = 0.02  # by which patterns must win


def is_open(choices: Choices, method: Method, timeline: Timeline) -> bool:
    """Whether tuning would decide on patterns, given enough steps."""
    decided = choices.given.keys() & {"patterns", "phi", "delta2", *WITHOUT_PATTERNS}
    able = choices.model.takes("patterns", "auto") and method.name == "auto"
    return able and not decided and timeline.typical_count >= _FEWEST_FOR_PATTERNS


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

    def tuning(self) -> Tuning:
        if self.choices.get("patterns") == "auto":
            tuning = self._with_patterns(self._leftover())
        elif is_open(self.choices, self.method, self.timeline) and self.steps >= FEWEST_STEPS:
            tuning = self._winner()
        else:
            tuning = self._in_time()
        settings = tuning.settings.changed(time_step=self.timeline.calendar.span)
        return replace(tuning, settings=settings, details=tuning.details | {"steps": self.steps})

    def _winner(self) -> Tuning:
        runner, data, timeline = self.runner, self.data, self.timeline
        if not data.extent or survey_places(runner, data, timeline).overlap < _LEAST_OVERLAP:
            return self._in_time("Patterns: none, since the steps seldom observe the same places")
        if not (borrowed := clouds.borrow(runner, timeline, self.library(), data.geometry)):
            return self._in_time("Patterns: none, since no step has gaps that the others observe")
        found = self._contest(borrowed, left := self._leftover(), self.choices)
        if (
            _CLOSE[0] < found.with_patterns / max(found.without, 1e-300) < _CLOSE[1]
            and "kernel" not in self.choices
        ):
            again = self._contest(borrowed, left, self.choices.then({"kernel": _RICHER}))
            found = clouds.Outcome._make(map(min, found, again))
        figures = (
            f"RMSE is {found.with_patterns:.4g} with them and {found.without:.4g} with a "
            f"space-time kernel, on {found.rows:,} observations of {found.steps} step(s) that were "
            "hidden under other steps' gaps"
        )
        if not found.with_patterns < (1 - _MARGIN) * found.without:
            return self._in_time(f"Patterns: none, since {figures}; --patterns auto uses them")
        tuning = self._with_patterns(left)
        reason = f"Patterns: auto, since {figures}; --patterns none undoes that"
        return replace(tuning, reasons=[reason, *tuning.reasons])

    def _contest(
        self, borrowed: list[clouds.Cloud], left: Observations, choices: Choices
    ) -> clouds.Outcome:
        """Between kernels that the likelihood alone has estimated."""
        quick = replace(self, choices=choices.without(*ADDED_LAST), method=Method("likelihood"))
        near = self.timeline.nearest(borrowed[-1].number, clouds.NEARBY)
        tunings = (
            quick._with_patterns(left),
            quick._tune(self.timeline.observations(self.data, near), quick.choices),
        )
        first, second = (specify(self.data, each.settings.changed(draws=0)) for each in tunings)
        return clouds.contest(self.runner, borrowed, self.timeline, self.library(), (first, second))

    def _leftover(self) -> Observations:
        rough = {"phi": 6 / (self.data.extent or 1.0), "delta2": 0.01, "patterns": "auto"}
        spec = specify(self.data, Settings.of(rough | {"transform": self.choices.get("transform")}))
        with self.runner.progress.stage("patterns"):
            return leftover(
                self.runner, self.data, spec, self.timeline, self.library(), self.spare()
            )

    def _with_patterns(self, left: Observations) -> Tuning:
        idle = ("patterns", "transform", "limits", "beta_prior", "time_step", *WITHOUT_PATTERNS)
        # The patterns carry any trend, and each step has a level of its own.
        fixed = {"time_scale": time_scale_for(left) or 1.0, "trend": self.choices.get("trend")}
        tuning = self._tune(left, self.choices.without(*idle).then(fixed))
        settings = tuning.settings.changed(patterns="auto", far_field="free")
        return replace(tuning, settings=self.choices.over(settings))

    def _in_time(self, *reasons: str) -> Tuning:
        choices, timeline = self.choices, self.timeline
        may_split = (
            choices.model.takes("nearby_steps", 1)
            and self.method.name == "auto"
            and not (choices.fixes_covariance or "nearby_steps" in choices)
            and len(timeline.steps) >= FEWEST_STEPS
            and timeline.typical_count >= _FEWEST_ALONE
        )
        data = self.data
        if may_split and len(timeline.steps) > MOST_IMAGES and self.method.fold_by != "granule":
            data = timeline.observations(data, timeline.numbers[-MOST_IMAGES:])
        tuning = self._tune(data, choices.then({"time_step": timeline.calendar.span}))
        settings = tuning.settings
        if may_split and (needed := steps_needed(self.runner, data, timeline, settings)):
            settings = settings.changed(nearby_steps=needed)
            reasons += (
                f"Nearby steps: {needed} on each side, since they hold nearly all of a map's "
                "neighbours; --nearby-steps all undoes that",
            )
        return replace(tuning, settings=settings, reasons=[*reasons, *tuning.reasons])

    def _tune(self, data: Observations, choices: Choices) -> Tuning:
        return tune(self.runner, self.budget, data, choices, self.method, self.spare())
