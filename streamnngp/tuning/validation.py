"""Cross-validates models on the same folds, a task for each, and says which is clearly better."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamnngp.errors import ConvergenceError
from streamnngp.inference.outputs import Sites
from streamnngp.inference.problem import Nodes, prepare
from streamnngp.inference.registry import inference_of, specify
from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Model
from streamnngp.numerics.statistics import scores
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.folds import Folds, make_folds
from streamnngp.tuning.sample import Sample, in_chunks

_TOLERANCE = 1e-4
_DRAWS = 16
_USUAL_TASKS = 4
# After so many held-out rows, a comparison is settled if its standard error is so small a share of
# the score. A wide lead settles nothing, as a few large blocks can give one by chance.
_FIRST_ROWS, _PRECISE = 8000, 0.01
_MOST_BIAS = 0.03  # of the values' level, by which a choice may move the held-out mean


class Fold:
    """One of the folds on the sample's shelf. It serves any number of kernels and values of delta2.

    If the held-out rows are `in_gaps`, they are predicted jointly where the model can do that.
    `tasks` is how many folds share the threads.
    """

    def __init__(
        self,
        sample: Sample,
        number: int,
        model: Model,
        score: str,
        in_gaps: bool,
        regional: bool = True,
        tasks: int = _USUAL_TASKS,
    ) -> None:
        held = sample.get("folds")["fold"] == number
        train, test = sample.batch.take(~held), sample.batch.take(held)
        model = specify(
            sample.whole, model.changed(draws=_DRAWS * (score == "crps"), parameters="fixed")
        )
        self.model, self.score, self.test = replace(model, observations=len(train)), score, test
        jointly = in_gaps and inference_of(model).is_joint
        work = Workspace.on_idle_threads(sample.size, tasks)
        targets = Nodes([lambda: test], len(test))
        given = in_chunks(train), targets if jointly else None, _TOLERANCE, regional
        self.problem = prepare(work, self.model, *given)
        self.sites = Sites.of(model, test, jointly)
        self.response = model.likelihood.working(test).response

    def predict(self, **options: float) -> Outputs:
        """At the held-out rows, with some parameters changed. NaN if the solver fails."""
        try:
            posterior = self.problem.condition(self.model.changed(**options))
        except ConvergenceError:
            names = ("mean", "sd", "signal_sd", "upper")
            return dict.fromkeys(names, np.full(len(self.response), np.nan))
        return self.problem.inference.predict(posterior.fit, posterior.shelf, self.sites, 0)

    def appraise(self) -> np.ndarray:
        """(4, n): see `Likelihood.appraised`."""
        return np.array(self.model.likelihood.appraised(self.predict(), self.test))

    def appraise_means(self) -> np.ndarray:
        """The same for the means as forecasts without spread, since a family's CRPS is slow."""
        means = self.model.likelihood.reported(self.predict(), self.test)["mean"]
        misses = means - self.test.observed
        return np.array([misses**2, np.abs(misses), misses == 0, misses])

    def losses(self, phi: float, delta2s: Sequence[float]) -> Iterator[np.ndarray]:
        """For each delta2, the held-out rows' squared errors or CRPS."""
        for delta2 in delta2s:
            outputs = self.predict(phi=phi, delta2=delta2)
            errors = self.response - outputs["mean"]
            yield errors**2 if self.score == "rmspe" else scores.normal_crps(errors, outputs["sd"])


Measure = Callable[[Fold], np.ndarray]


class Appraisal(NamedTuple):
    summary: dict[str, Any]  # rmse, crps and coverage; None if the solver failed
    losses: np.ndarray  # summed over each block, or whatever else is held out whole
    rows: int
    bias: float = 0.0  # the mean prediction less the mean value, as a share of the values' level

    @property
    def total(self) -> float:
        return float(np.nan_to_num(self.losses.sum(), nan=np.inf))

    @property
    def crps(self) -> str:
        figure = self.summary["crps"]
        return "none (it did not converge)" if figure is None else f"{figure:.4g}"

    def standard_error(self, other: "Appraisal") -> float:
        """Of the difference between the two totals."""
        return float(np.std(self.losses - other.losses) * np.sqrt(len(self.losses)))

    def beats(self, other: "Appraisal", margin: float) -> bool:
        """Whether it is better by a standard error, and by at least this share."""
        return other.total - self.total > max(self.standard_error(other), margin * self.total)

    def added_bias(self, plain: "Appraisal") -> str | None:
        """In words, how it takes the held-out mean farther off than a plainer model, if it does.

        CRPS cannot see this: it rewards a model for giving up on a few large values.
        """
        shift = self.bias - plain.bias
        if not min(abs(shift), self.bias * np.sign(shift)) > _MOST_BIAS:
            return None
        return f"would {'raise' if shift > 0 else 'lower'} the held-out mean by {abs(shift):.0%}"


def gap_folds(tuner: Tuner) -> Folds:
    """The folds that `auto` judges by, shared with the tasks."""
    method, seed = tuner.method, tuner.choices.get("seed")
    scheme = method.fold_by or "blocks"
    folds = make_folds(tuner.sample, scheme, method.folds, seed, method.block_size)
    folds.share(tuner.sample)
    return folds


def cross_validate(
    runner: Runner,
    tuner: Tuner,
    folds: Folds,
    models: Sequence[Model],
    rows: int,
    measure: Measure = Fold.appraise,
) -> list[Appraisal]:
    """Folds are run until they have held out so many rows."""
    return Judge(runner, tuner, folds, rows, measure).on(folds.enough(rows), models)


@dataclass
class Judge:
    """Cross-validates each model on each fold at most once."""

    runner: Runner
    tuner: Tuner
    folds: Folds
    rows: int  # held out, after which further folds are not run
    measure: Measure = Fold.appraise
    _known: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    def __call__(self, models: Sequence[Model], next_up: Sequence[Model] = ()) -> list[Appraisal]:
        """On the first folds alone, if those leave no doubt that matters.

        Models that are likely to be `next_up` are done too, if threads would stand idle.
        """
        first = self.folds.enough(min(_FIRST_ROWS, self.rows))
        results = self.on(first, models, next_up)
        best = min(results, key=lambda each: each.total)
        if any(each.standard_error(best) > _PRECISE * best.total for each in results):
            return self.on(self.folds.enough(self.rows), models)
        return results

    def on(
        self, used: range, models: Sequence[Model], next_up: Sequence[Model] = ()
    ) -> list[Appraisal]:
        def lacking(models: Sequence[Model]) -> list[tuple[Model, int]]:
            return [(x, k) for x in models for k in used if (_key(x), k) not in self._known]

        if jobs := lacking(models):
            if len(jobs) % self.runner.threads:
                jobs = lacking(next_up[::-1]) + jobs  # the slowest start first
            with self.runner.progress.stage("cross-validate"):
                shared = self.tuner.sample, len(jobs), self.measure
                found = run_each(self.runner, "fold", _validate, jobs, *shared)
            self._known.update(zip(((_key(x), k) for x, k in jobs), found, strict=True))
        held = np.concatenate([self.folds.unit[self.folds.fold == k] for k in used])
        units = np.unique(held, return_inverse=True)[1]
        return [self._appraisal([self._known[_key(x), k] for k in used], units) for x in models]

    def _appraisal(self, outcomes: list[np.ndarray], units: np.ndarray) -> Appraisal:
        squares, crps, covered, misses = np.hstack(outcomes)
        figures = {"rmse": squares.mean() ** 0.5, "crps": crps.mean(), "coverage": covered.mean()}
        summary = {
            x: float(each) if np.isfinite(crps).all() else None for x, each in figures.items()
        }
        losses = squares if self.tuner.method.score == "rmspe" else crps
        bias = float(misses.mean() / self.tuner.sample.whole.level)
        return Appraisal(summary, np.bincount(units, losses), len(units), bias)


def _key(model: Model) -> str:
    return repr(model.options())


def _validate(job: tuple[Model, int], sample: Sample, tasks: int, measure: Measure) -> np.ndarray:
    model, number = job
    # Regional factors only widen intervals, at a small price in CRPS that is paid on purpose. It
    # must not count against a local variance.
    model = model.changed(ordering="multiscale")
    return measure(Fold(sample, number, model, "crps", True, regional=False, tasks=tasks))
