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
    is_alone = len({granule.sensor for granule in manifest.granules}) == 1
    if is_alone and (family != "gaussian" or not manifest.first_sensor):
        session.drafts.pop(_DRAFT, None)
        return data
    if family != "gaussian":
        raise InputError(
            f"Sensors cannot be compared under the {family} family; use one sensor, and tell the "
            "instruments apart by a covariate."
        )
    key = (contents.fingerprint(manifest), transform)
    if session.drafts.get(_DRAFT, [None])[0] != key:
        from streamnngp.tuning.sensors import Comparison, compare  # it needs SciPy's optimisers

        shared, step, count = data, None, len(manifest.sensors)
        if data.has_time and not is_alone:
            timeline = timeline_of(session, runner, budget, {})
            shared = timeline.observations(data, _shared_steps(timeline))
            step = timeline.calendar.seconds
        with runner.progress.stage("sensors"):
            found = (
                Comparison.of_one(manifest.first_sensor, count)
                if is_alone
                else compare(runner, shared, count, transform, step)
            )
        level = manifest.first_sensor and _known_bias(session, manifest.first_sensor, transform)
        session.drafts[_DRAFT] = key, found.shifted(*level) if level else found
    return replace(data, calibration=session.drafts[_DRAFT][1].calibration)


def hand_over(session: Session, runner: Runner, budget: Budget, successor: int) -> None:
    """Before earlier sensors leave, compare with them the one that will come first."""
    if successor == session.manifest.first_sensor or session.manifest.fit is None:
        return
    settings = contents.fit_of(session.manifest).settings
    if not settings.has_family and _known_bias(session, successor, settings.transform) is None:
        calibrated(session, runner, budget, settings.transform)


def _known_bias(session: Session, sensor: int, transform: str) -> tuple[float, float] | None:
    """The latest mean and sd. They keep the map's level once the sensors before it have left."""
    (_, compared_as), found = session.drafts.get(_DRAFT, ((None, None), None))
    if compared_as == transform and sensor < len(found.bias_sds) and found.bias_sds[sensor] >= 0:
        return found.calibration.biases[sensor], found.bias_sds[sensor]
    fit = session.manifest.fit
    saved = fit and fit.get("sensors", {}).get(list(session.manifest.sensors)[sensor])
    if saved and contents.fit_of(session.manifest).settings.transform == transform:
        return saved["bias"]["mean"], saved["bias"]["sd"]
    return None


def summary(session: Session, fit: Fit) -> Mapping[str, Any]:
    """Each named sensor's `bias` and `noise_sd`, for a fit of what `calibrated` last gave."""
    manifest, found = session.manifest, {}
    for number in (
        sorted({granule.sensor for granule in manifest.granules}) if manifest.sensors else ()
    ):
        bias, sd, noise = 0.0, 0.0, (model_of(fit).estimates(fit)["tau2"] or 0.0) ** 0.5
        if fit.observation_model.calibration.biases:
            calibration, sds, noises = session.drafts[_DRAFT][1]
            bias, sd = calibration.biases[number], sds[number]
            noise = np.nan_to_num(noises[number], nan=noise)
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
