"""Finds a sample's outliers, and decides whether the noise needs heavy tails.

A few gross errors would pass for a large nugget, and spoil every other estimate too. So under
heavy-tailed noise, the parameters are estimated from the sample without its outliers.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from streamnngp.engine.runners import Runner, run_each
from streamnngp.engine.survey import residuals_of
from streamnngp.engine.workspace import Workspace
from streamnngp.models import adapting
from streamnngp.models.fitting import specify
from streamnngp.models.settings import Settings
from streamnngp.numerics import robust
from streamnngp.tuning import neighborhoods
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.comparing import cross_validate, gap_folds
from streamnngp.tuning.sample import Sample, in_chunks

_ROUNDS = 2  # of finding the outliers and estimating without them
_SUSPECT = 1.3  # the mean squared z-score above which heavy tails are tried; 1 if there are none
_HELD_OUT, _MARGIN = 20_000, 0.01


class Verdict(NamedTuple):
    tuner: Tuner  # on the sample to estimate from
    noise: str
    reasons: list[str]
    meanwhile: Sequence[Any] = ()  # the results of those tasks, if the sample is as it was


def judge_noise(
    runner: Runner,
    tuner: Tuner,
    start: Settings,
    variance: str,
    is_chosen: bool,
    meanwhile: Sequence[Callable[[], Any]],
) -> Verdict:
    """`variance` is the kind to judge under. `is_chosen` means the user asked for the tails.

    `meanwhile` has tasks on the sample, for threads that its survey leaves idle.
    """
    cleaned, stage, done = tuner, runner.progress.stage, list[Any]()
    with stage("outliers"):
        (plain,) = (settings,) = run_each(runner, "likelihood", _estimate, [tuner], start)
        for number in range(_ROUNDS):
            heavy = settings.changed(noise="student", variance=variance)
            tasks = [partial(_scores, tuner.sample, heavy), *(() if number else meanwhile)]
            scores, *results = run_each(runner, "leave-out", call, tasks)
            done += results
            if not (number or is_chosen) and np.mean(scores**2) < _SUSPECT:
                return Verdict(tuner, "gaussian", [], done)
            kept = np.abs(scores) <= robust.OUTLIER
            cleaned = replace(tuner, sample=tuner.sample.only(kept, f"cleaned{number}"))
            (settings,) = run_each(runner, "likelihood", _estimate, [cleaned], settings)
    found = f"{1 - kept.mean():.1%} of the observations disagree with their neighbours"
    if is_chosen:
        return Verdict(cleaned, "student", [f"Noise: {found}, and were left out of the estimates"])
    rivals = [
        plain.changed(variance=variance),
        settings.changed(noise="student", variance=variance),
    ]
    normal, tailed = cross_validate(runner, tuner, gap_folds(tuner), rivals, _HELD_OUT)
    if not tailed.beats(normal, _MARGIN):
        reason = f"Noise: gaussian, with a CRPS of {normal.crps} against {tailed.crps} for student"
        return Verdict(tuner, "gaussian", [reason], done)
    reason = (
        f"Noise: student, since {found}, and discounting them lowers CRPS from {normal.crps} to "
        f"{tailed.crps}; --noise gaussian undoes that"
    )
    return Verdict(cleaned, "student", [reason])


def _estimate(tuner: Tuner, start: Settings) -> Settings:
    neighborhoods.select(tuner.sample, start)
    return tuner.estimate(tuner.with_nugget(start), anisotropy=False).settings


def _scores(sample: Sample, settings: Settings) -> np.ndarray:
    """Each row's leave-one-out z-score."""
    spec = replace(specify(sample.whole, settings), observations=sample.size)
    work, chunks = Workspace.on_idle_threads(sample.size), spec.chunks(in_chunks(sample.batch))
    adapting.tile(work, spec, chunks)
    survey, _, variance = adapting.survey(work, spec, chunks)
    survey.predict()
    rows, factors = survey.rows, survey.factors
    return np.concatenate(
        [residuals_of(k, rows, factors).scores(variance)[rows.as_read(k)] for k in rows.chunks]
    )
