"""Tunes a family's model by its approximate marginal likelihood.

Presences say so little each that folds could seldom tell two models apart. So the likelihood also
chooses the kernel, and whether the coast is a barrier.

With beta and w integrated out about their mode by Laplace's approximation, and V the prior variance
of beta, its logarithm is

    log p(y | mode) - (w' Q w + beta' V^-1 beta) / (2 sigma2) - (log |H| / |Q| + log |G_xx V|) / 2
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from streamnngp.errors import ConvergenceError, InputError
from streamnngp.inference.interface import Chunks
from streamnngp.inference.latent import Latent, newton
from streamnngp.inference.problem import Problem, prepare
from streamnngp.inference.registry import specify
from streamnngp.model.family import FamilyLikelihood
from streamnngp.model.model import Fit, Model
from streamnngp.numerics.statistics.families import FAMILIES
from streamnngp.records import Batch
from streamnngp.runtime.runners import Runner, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver.system import System
from streamnngp.storage.arrays import WHITE
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.method import Tuning
from streamnngp.tuning.parameters import Parameters, edge_warnings
from streamnngp.tuning.sample import Sample
from streamnngp.tuning.validation import Fold, cross_validate, gap_folds

LARGEST_SAMPLE = 60_000
_SMOOTHER = "matern32"
_MARGIN = 2.0  # in log likelihood, by which a model must beat the one that is preferred
_NEIGHBORS = 10  # more are slower, and under a rough kernel change nothing
_SD_RATE = 0.5  # of the exponential prior on the field's sd, which rules out only the absurd
_SHARP = 1000  # the shape of a prior on sigma2 that leaves nothing to estimate
_FIRST_STEP, _LAST_STEP, _TRIES_EACH = 1.0, 0.1, 25  # on logarithmic axes; for each parameter
_ENOUGH_HELD_OUT, _CENTRE_MARGIN = 20_000, 0.1  # rows; and a share of the squared error
_TIME_RATIO, _TIME_STEPS = 3.0, range(-5, 6)  # and the powers of it that multiply the first guess
_FAILED = 1e12
_SETTLED = 0.15  # the largest change in eta, which leaves an error of about its square
_TOLERANCE = 1e-3


class _Found(NamedTuple):
    model: Model
    score: float  # the log likelihood, plus the log prior
    on_edge: tuple[str, ...]


def choose(runner: Runner, tuner: Tuner, guess: Model, tries_coast: bool) -> Tuning:
    starts = [guess]
    if tuner.method.name == "auto" and not {"kernel", "phi", "delta2"} & set(tuner.choices.given):
        starts.append(tuner.starting(guess, _SMOOTHER))
    reasons = [
        f"These maximise the approximate marginal likelihood of {tuner.sample.size:,} values"
    ]
    with runner.progress.stage("likelihood"):
        best, *others = run_each(runner, "likelihood", estimate, starts, tuner)
        for other in others:
            gain = other.score - best.score
            best = other if gain > _MARGIN else best
            reasons.append(
                f"Kernel: {best.model.field.kernel.name}, since {_SMOOTHER} changes the log "
                f"likelihood by {gain:+,.1f} and needs {_MARGIN:+g}; --kernel chooses another"
            )
        if tries_coast:
            start = best.model.changed(barrier="coast")
            (parted,) = run_each(runner, "likelihood", estimate, [start], tuner)
            gain = parted.score - best.score
            best = parted if gain > -_MARGIN else best
            reasons.append(
                f"Barrier: {best.model.field.barrier}, since the data is marine, and the coast "
                f"changes the log likelihood by {gain:+,.1f} and needs {-_MARGIN:+g}; --barrier "
                "chooses otherwise"
            )
    warnings = edge_warnings(sorted(best.on_edge))
    details = {"sample": tuner.sample.size}
    return Tuning(best.model, 1 / best.model.likelihood.delta2, reasons, warnings, details)


def centred(runner: Runner, tuner: Tuner, tuning: Tuning) -> Tuning:
    """At the mode, if its means are clearly better.

    Under a log link a mean rests on the field's upper tail, which real data often lacks.
    """
    choices, model = tuner.choices, tuning.model
    if (
        FAMILIES[model.likelihood.family].link_name != "log"
        or "laplace" in choices
        or choices.fixes_covariance
    ):
        return tuning
    tuner = replace(tuner, method=replace(tuner.method, score="rmspe"))
    try:
        folds = gap_folds(tuner)
    except InputError:  # one block holds all the data
        return tuning
    models = [model.changed(laplace=each) for each in ("mean", "mode")]
    mean, mode = cross_validate(runner, tuner, folds, models, _ENOUGH_HELD_OUT, Fold.appraise_means)
    if None in (errors := (mean.summary["rmse"], mode.summary["rmse"])):
        return tuning
    best = models[mode.beats(mean, _CENTRE_MARGIN) and not mode.added_bias(mean)]
    reason = (
        f"Laplace: {best.options()['laplace']}, since held-out RMSE is {errors[0]:.4g} at the "
        f"mean and {errors[1]:.4g} at the mode, which must be clearly better and add no bias; "
        "--laplace chooses otherwise"
    )
    return replace(tuning, model=best, reasons=[*tuning.reasons, reason])


def estimate(start: Model, tuner: Tuner) -> _Found:
    free = tuner.free(start)
    if "delta2" in free and (prior := start.field.sigma2_prior):
        start = start.changed(delta2=prior[0] / prior[1])
        free = tuple(name for name in free if name != "delta2" or prior[0] < _SHARP)
    evidence, level = Evidence(tuner.sample), tuner.sample.whole.statistics.variables.mean[0]

    scored = partial(score, evidence)
    others = tuple(name for name in free if name != "time_scale")
    found = _maximized(scored, Parameters(start, others, tuner.decays, level))
    if others != free:
        scaled = _with_best_time_scale(scored, found)
        if scaled.model != found.model:
            found = _maximized(scored, Parameters(scaled.model, others, tuner.decays, level))
            found = found._replace(on_edge=found.on_edge + scaled.on_edge)
    return found


def score(evidence: "Evidence", model: Model) -> float:
    try:
        fewer = model.changed(neighbors=min(model.field.neighbors, _NEIGHBORS))
        return evidence(fewer) + _log_prior(model)
    except ConvergenceError:
        return -_FAILED


def _with_best_time_scale(score: Callable[[Model], float], start: _Found) -> _Found:
    """Each scale has its own ordering, which makes the score too rough for a local search."""
    first, scores = start.model.field.time_scale or 1.0, {0.0: start.score}

    def best_with(*steps: float) -> float:
        for step in set(steps) - scores.keys():
            scores[step] = score(start.model.changed(time_scale=first * _TIME_RATIO**step))
        return max(scores, key=scores.__getitem__)

    best = best_with(*_TIME_STEPS)
    best = best_with(*np.clip([best - 0.5, best + 0.5], _TIME_STEPS[0], _TIME_STEPS[-1]).tolist())
    model = start.model.changed(time_scale=first * _TIME_RATIO**best)
    return _Found(model, scores[best], ("time_scale",) * (abs(best) == _TIME_STEPS[-1]))


def _maximized(score: Callable[[Model], float], parameters: Parameters) -> _Found:
    if not parameters.free:
        return _Found(parameters.start, score(parameters.start), ())
    low, high = parameters.box()
    steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
    # This needs no gradient and few evaluations. SciPy lets one thread at a time use it.
    found = scipy.optimize.minimize(
        lambda vector: -score(parameters.model(vector)),
        parameters.initial(),
        method="COBYQA",
        bounds=scipy.optimize.Bounds(low, high),
        options=steps | {"maxfev": _TRIES_EACH * len(low)},
    )
    model = parameters.model(found.x)
    return _Found(model, -float(found.fun), parameters.on_edge(found.x, _LAST_STEP))


def _log_prior(model: Model) -> float:
    """Of log sigma2."""
    if model.field.sigma2_prior:
        shape, scale = model.field.sigma2_prior
        return float(shape * np.log(model.likelihood.delta2) - scale * model.likelihood.delta2)
    sd = model.likelihood.delta2**-0.5
    return float(np.log(sd) - _SD_RATE * sd)


class Evidence:
    """Call it with a model. Each call starts from the last one's mode."""

    def __init__(self, sample: Sample) -> None:
        self.data, self.batch = sample.whole, sample.batch
        self.last: Fit | None = None
        self._problem: Problem | None = None
        self._signals: list[np.ndarray] = []

    def __call__(self, model: Model) -> float:
        model, problem, self._problem = specify(self.data, model), self._problem, None
        if not (problem and problem.serves(model)):
            work, readers = Workspace.in_memory(len(self.batch)), [lambda: self.batch]
            problem = prepare(work, model, readers, tolerance=_TOLERANCE, signals=self._signals)
            problem.inference = _AtMode(self.batch)
        self.last = problem.condition(model).fit
        self._problem, self._signals = problem, [problem.system.signal(0)]
        assert self.last.log_evidence is not None
        return self.last.log_evidence


@dataclass
class _AtMode(Latent):
    """Stops near the mode, for rows that are one chunk and one tile."""

    batch: Batch
    last: Fit | None = None

    def fit(self, system: System, model: Model, chunks: Chunks) -> Fit:
        likelihood = model.likelihood
        assert isinstance(likelihood, FamilyLikelihood)
        if self.last and replace(self.last.likelihood, delta2=likelihood.delta2) != likelihood:
            system.reweigh(chunks, self.last.regression.beta)
        system.factor(model.field.kernel, likelihood.delta2)
        regression = model.regression_given(gram := newton(system, model, chunks, _SETTLED))
        eta = model.mean.offset + system.signal(0) + likelihood.known(self.batch)
        fit = likelihood.distribution(self.batch).log_density(self.batch.observed, eta).sum()
        combination, prior = np.r_[-regression.beta, 1.0], np.asarray(model.prior_gram)
        white = WHITE.of(system.work.shelf, 0) @ combination
        squares = likelihood.delta2 * (white @ white + combination @ prior @ combination)
        after, before = (np.linalg.slogdet(each[:-1, :-1])[1] for each in (gram + prior, prior))
        evidence = float(fit - (squares + system.log_determinant() + after - before) / 2)
        self.last = model.fitted(regression, system.graph.locations, 1, log_evidence=evidence)
        return self.last
