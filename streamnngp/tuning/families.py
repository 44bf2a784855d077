"""Tunes a family's model by its approximate marginal likelihood; see `evidence`.

Presences say so little each that folds could seldom tell two models apart. So the likelihood also
chooses the kernel, and whether the coast is a barrier.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from streamnngp.engine.runners import Runner, run_each
from streamnngp.errors import ConvergenceError, InputError
from streamnngp.models.settings import Settings
from streamnngp.numerics.families import FAMILIES
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.comparing import cross_validate, gap_folds
from streamnngp.tuning.evidence import Evidence
from streamnngp.tuning.method import Tuning
from streamnngp.tuning.parameters import Parameters, edge_warnings

LARGEST_SAMPLE = 60_000
START = {"delta2": 1.0, "dispersion": 0.5}
_SMOOTHER = "matern32"
_MARGIN = 2.0  # in log likelihood, by which a model must beat the one that is preferred
_NEIGHBORS = 10  # more are slower, and under a rough kernel change nothing
_SD_RATE = 0.5  # of the exponential prior on the field's sd, which rules out only the absurd
_SHARP = 1000  # the shape of a prior on sigma2 that leaves nothing to estimate
_FIRST_STEP, _LAST_STEP, _TRIES_EACH = 1.0, 0.1, 25  # on logarithmic axes; for each parameter
_ENOUGH_HELD_OUT, _CENTRE_MARGIN = 20_000, 0.1  # rows; and a share of the squared error
_TIME_RATIO, _TIME_STEPS = 3.0, range(-5, 6)  # and the powers of it that multiply the first guess
_FAILED = 1e12


class _Found(NamedTuple):
    settings: Settings
    score: float  # the log likelihood, plus the log prior
    on_edge: tuple[str, ...]


def choose(runner: Runner, tuner: Tuner, guess: Settings, tries_coast: bool) -> Tuning:
    starts = [guess]
    if tuner.method.name == "auto" and not {"kernel", "phi", "delta2"} & set(tuner.choices.given):
        starts.append(tuner.starting(guess, _SMOOTHER))
    reasons = [
        f"These maximise the approximate marginal likelihood of {tuner.sample.size:,} values"
    ]
    with runner.progress.stage("likelihood"):
        best, *others = run_each(runner, "likelihood", _estimate, starts, tuner)
        for other in others:
            gain = other.score - best.score
            best = other if gain > _MARGIN else best
            reasons.append(
                f"Kernel: {best.settings.kernel.name}, since {_SMOOTHER} changes the log "
                f"likelihood by {gain:+,.1f} and needs {_MARGIN:+g}; --kernel chooses another"
            )
        if tries_coast:
            start = best.settings.changed(barrier="coast")
            (parted,) = run_each(runner, "likelihood", _estimate, [start], tuner)
            gain = parted.score - best.score
            best = parted if gain > -_MARGIN else best
            reasons.append(
                f"Barrier: {best.settings.barrier}, since the data is marine, and the coast "
                f"changes the log likelihood by {gain:+,.1f} and needs {-_MARGIN:+g}; --barrier "
                "chooses otherwise"
            )
    warnings = edge_warnings(sorted(best.on_edge))
    details = {"sample": tuner.sample.size}
    return Tuning(best.settings, 1 / best.settings.delta2, reasons, warnings, details)


def centred(runner: Runner, tuner: Tuner, tuning: Tuning) -> Tuning:
    """At the mode, if its means are clearly better.

    Under a log link a mean rests on the field's upper tail, which real data often lacks.
    """
    choices, settings = tuner.choices, tuning.settings
    if (
        FAMILIES[settings.family].link_name != "log"
        or "laplace" in choices
        or choices.fixes_covariance
    ):
        return tuning
    tuner = replace(tuner, method=replace(tuner.method, score="rmspe"))
    try:
        folds = gap_folds(tuner)
    except InputError:  # one block holds all the data
        return tuning
    models = [settings.changed(laplace=each) for each in ("mean", "mode")]
    mean, mode = cross_validate(runner, tuner, folds, models, _ENOUGH_HELD_OUT)
    if None in (errors := (mean.summary["rmse"], mode.summary["rmse"])):
        return tuning
    best = models[mode.beats(mean, _CENTRE_MARGIN) and not mode.added_bias(mean)]
    reason = (
        f"Laplace: {best.laplace}, since held-out RMSE is {errors[0]:.4g} at the mean and "
        f"{errors[1]:.4g} at the mode, which must be clearly better and add no bias; --laplace "
        "chooses otherwise"
    )
    return replace(tuning, settings=best, reasons=[*tuning.reasons, reason])


def _estimate(start: Settings, tuner: Tuner) -> _Found:
    free, neighbors = tuner.free(start), start.neighbors
    if "delta2" in free and (prior := start.sigma2_prior):
        start = replace(start, delta2=prior[0] / prior[1])
        free = tuple(name for name in free if name != "delta2" or prior[0] < _SHARP)
    fewer = replace(start, neighbors=min(neighbors, _NEIGHBORS))
    evidence = Evidence(tuner.sample)

    def score(settings: Settings) -> float:
        try:
            return evidence(settings) + _log_prior(settings)
        except ConvergenceError:
            return -_FAILED

    others = tuple(name for name in free if name != "time_scale")
    found = _maximized(score, Parameters(fewer, others, tuner.decays))
    if others != free:
        scaled = _with_best_time_scale(score, found)
        if scaled.settings != found.settings:
            found = _maximized(score, Parameters(scaled.settings, others, tuner.decays))
            found = found._replace(on_edge=found.on_edge + scaled.on_edge)
    return found._replace(settings=replace(found.settings, neighbors=neighbors))


def _with_best_time_scale(score: Callable[[Settings], float], start: _Found) -> _Found:
    """Each scale has its own ordering, which makes the score too rough for a local search."""
    first, scores = start.settings.time_scale or 1.0, {0.0: start.score}

    def best_with(*steps: float) -> float:
        for step in set(steps) - scores.keys():
            scores[step] = score(replace(start.settings, time_scale=first * _TIME_RATIO**step))
        return max(scores, key=scores.__getitem__)

    best = best_with(*_TIME_STEPS)
    best = best_with(*np.clip([best - 0.5, best + 0.5], _TIME_STEPS[0], _TIME_STEPS[-1]).tolist())
    settings = replace(start.settings, time_scale=first * _TIME_RATIO**best)
    return _Found(settings, scores[best], ("time_scale",) * (abs(best) == _TIME_STEPS[-1]))


def _maximized(score: Callable[[Settings], float], parameters: Parameters) -> _Found:
    if not parameters.free:
        return _Found(parameters.start, score(parameters.start), ())
    low, high = parameters.box()
    steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
    # This needs no gradient and few evaluations. SciPy lets one thread at a time use it.
    found = scipy.optimize.minimize(
        lambda vector: -score(parameters.settings(vector)),
        parameters.initial(),
        method="COBYQA",
        bounds=scipy.optimize.Bounds(low, high),
        options=steps | {"maxfev": _TRIES_EACH * len(low)},
    )
    settings = parameters.settings(found.x)
    return _Found(settings, -float(found.fun), parameters.on_edge(found.x, _LAST_STEP))


def _log_prior(settings: Settings) -> float:
    """Of log sigma2."""
    if settings.sigma2_prior:
        shape, scale = settings.sigma2_prior
        return float(shape * np.log(settings.delta2) - scale * settings.delta2)
    sd = settings.delta2**-0.5
    return float(np.log(sd) - _SD_RATE * sd)
