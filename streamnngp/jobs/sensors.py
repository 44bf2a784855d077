"""A store's instruments: how each one's files are read, and how they compare with the first."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents
from streamnngp.jobs.timeline import timeline_of
from streamnngp.models.interface import labelled
from streamnngp.models.observations import Observations
from streamnngp.models.registry import model_of
from streamnngp.models.specification import Fit
from streamnngp.models.steps.timeline import Timeline
from streamnngp.storage.repository import Session

_STEPS = 10  # the latest that a sensor shares with another, so that the cost stays bounded
_INTERVAL = np.array([0, -1.96, 1.96])
_DRAFT = "sensors"


def calibrated(
    session: Session, runner: Runner, budget: Budget, transform: str, family: str = "gaussian"
) -> Observations:
    """The store's observations, with their sensors compared."""
    data, manifest = contents.observations(session, budget), session.manifest
    if len({granule.sensor for granule in manifest.granules}) == 1:
        session.drafts.pop(_DRAFT, None)
        return data
    if family != "gaussian":
        raise InputError(
            f"Sensors cannot be compared under the {family} family; use one sensor, and tell the "
            "instruments apart by a covariate."
        )
    key = (contents.fingerprint(manifest), transform)
    if session.drafts.get(_DRAFT, [None])[0] != key:
        from streamnngp.tuning.sensors import compare  # most fits need none of SciPy's optimisers

        shared = data
        if data.has_time:
            timeline = timeline_of(session, runner, budget, None)
            shared = timeline.observations(data, _shared_steps(timeline))
        with runner.progress.stage("sensors"):
            session.drafts[_DRAFT] = key, compare(runner, shared, len(manifest.sensors), transform)
    return replace(data, calibration=session.drafts[_DRAFT][1].calibration)


def summary(session: Session, fit: Fit) -> Mapping[str, Any]:
    """Each named sensor's `bias` and `noise_sd`, for a fit of what `calibrated` last gave."""
    manifest, found = session.manifest, {}
    for number in (
        sorted({granule.sensor for granule in manifest.granules}) if manifest.sensors else ()
    ):
        bias, sd, noise = 0.0, 0.0, (model_of(fit).estimates(fit)["tau2"] or 0.0) ** 0.5
        if fit.observation_model.calibration.biases:
            calibration, sds, noises = session.drafts[_DRAFT][1]
            bias, sd, noise = calibration.biases[number], sds[number], noises[number]
        mean, lower, upper = bias + sd * _INTERVAL
        name = list(manifest.sensors)[number]
        found[name] = {"bias": labelled((mean, sd, lower, upper)), "noise_sd": float(noise)}
    return found


def _shared_steps(timeline: Timeline) -> list[int]:
    """For each sensor, steps that it shares with an earlier one, or else lie beside the first's."""
    steps, chosen = timeline.steps, set()
    first, *others = sorted({sensor for step in steps.values() for sensor in step.sensors})
    firsts = [number for number in steps if first in steps[number].sensors]
    for sensor in others:
        own = [number for number in steps if sensor in steps[number].sensors]
        shared = [number for number in own if min(steps[number].sensors) < sensor][-_STEPS:]
        if not shared:
            shared = sorted(own, key=lambda x: np.abs(np.subtract(firsts, x)).min())[: _STEPS // 2]
            shared += [min(firsts, key=lambda x: abs(x - number)) for number in shared]
        chosen |= set(shared)
    return sorted(chosen)
