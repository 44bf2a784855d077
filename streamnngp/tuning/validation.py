"""Cross-validates models on the same folds, a task for each, and says which is clearly better."""

from collections.abc import Iterator, Sequence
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
        model = specify(sample.whole, model.changed(draws=_DRAWS if score == "crps" else 0))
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

    def losses(self, phi: float, delta2s: Sequence[float]) -> Iterator[np.ndarray]:
        """For each delta2, the held-out rows' squared errors or CRPS."""
        for delta2 in delta2s:
            outputs = self.predict(phi=phi, delta2=delta2)
            errors = self.response - outputs["mean"]
            yield errors**2 if self.score == "rmspe" else scores.normal_crps(errors, outputs["sd"])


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
    runner: Runner, tuner: Tuner, folds: Folds, models: Sequence[Model], rows: int
) -> list[Appraisal]:
    """Folds are run until they have held out so many rows."""
    used = folds.enough(rows)
    jobs = [(model, k) for model in models for k in used]
    with runner.progress.stage("cross-validate"):
        outcomes = run_each(runner, "fold", _validate, jobs, tuner.sample, len(jobs))
    held = np.concatenate([folds.unit[folds.fold == k] for k in used])
    units, results = np.unique(held, return_inverse=True)[1], []
    for first in range(0, len(jobs), len(used)):
        squares, crps, covered, misses = np.hstack(outcomes[first : first + len(used)])
        figures = {"rmse": squares.mean() ** 0.5, "crps": crps.mean(), "coverage": covered.mean()}
        summary = {
            name: float(x) if np.isfinite(crps).all() else None for name, x in figures.items()
        }
        losses = squares if tuner.method.score == "rmspe" else crps
        bias = float(misses.mean() / tuner.sample.whole.level)
        results.append(Appraisal(summary, np.bincount(units, losses), len(units), bias))
    return results


@dataclass
class Judge:
    """Cross-validates each model once."""

    runner: Runner
    tuner: Tuner
    folds: Folds
    rows: int
    _known: dict[str, Appraisal] = field(default_factory=dict)

    def __call__(self, models: Sequence[Model], next_up: Sequence[Model] = ()) -> list[Appraisal]:
        """Models that are likely to be `next_up` are done too, if threads would stand idle."""
        if wanted := [each for each in models if _key(each) not in self._known]:
            if self.runner.threads > len(wanted) * len(self.folds.enough(self.rows)):
                wanted = [*next_up[::-1], *wanted]  # the slowest start first
            found = cross_validate(self.runner, self.tuner, self.folds, wanted, self.rows)
            self._known.update(zip(map(_key, wanted), found, strict=True))
        return [self._known[_key(each)] for each in models]


def _key(model: Model) -> str:
    return repr(model.options())


def _validate(job: tuple[Model, int], sample: Sample, tasks: int) -> np.ndarray:
    model, number = job
    # Regional factors only widen intervals, at a small price in CRPS that is paid on purpose. It
    # must not count against a local variance.
    model = model.changed(ordering="multiscale")
    fold = Fold(sample, number, model, "crps", True, regional=False, tasks=tasks)
    return fold.appraise()
