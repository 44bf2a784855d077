"""Tunes a store's model, and decides when a fit can use an earlier tuning."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import contents
from streamnngp.models import settings
from streamnngp.models.capacity import check_capacity
from streamnngp.models.observations import Observations
from streamnngp.models.settings import SAMPLED, SAMPLER_OPTIONS, Settings, parameters_of
from streamnngp.models.specification import specify
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning.request import NUMBERS, STRUCTURE, Request

logger = logging.getLogger("streamnngp")

_GUESS = Settings(phi=1.0, delta2=0.1)  # for models that sample these, or have no use for them
_SPATIAL = (
    *("kernel", "phi", "delta2", "smoothness", "phi2", "share", "anisotropy", "time_scale"),
    *("neighbors", "ordering"),
)


def tune(
    session: Session, runner: Runner, budget: Budget, request: Request, asked: bool
) -> Manifest:
    """The manifest with a new tuning, not yet committed. `asked` is false when a fit needs it."""
    from streamnngp.tuning import tune as methods  # most fits need none of SciPy's optimisers

    data, scratch = contents.observations(session, budget), DiskShelf(session.folder("tune"))
    tuning = methods.tune(runner, budget, data, _conjugate(request, data, budget), scratch)
    for warning in tuning.warnings:
        logger.warning("%s", warning)
    saved = {
        "granules": contents.fingerprint(session.manifest),
        "asked": asked,
        "fixed": dict(request.fixed),
        "chosen": tuning.chosen(),
        "report": {
            "method": request.method,
            "sigma2": tuning.sigma2,
            "reasons": tuning.reasons,
            "warnings": tuning.warnings,
        }
        | tuning.details,
    }
    return replace(session.manifest, tuning=json.loads(json.dumps(saved)))


def _conjugate(request: Request, data: Observations, budget: Budget) -> Request:
    """The request for the nearest-neighbour model that stands in for the one named."""
    if (name := request.fixed.get("model", "latent")) == "linear":
        raise InputError("The linear model has nothing to tune; fit it, or use another --model.")
    check_capacity(specify(data, request.settings(_GUESS)), budget)
    fixed = {key: each for key, each in request.fixed.items() if key not in SAMPLER_OPTIONS}
    stand_in = "response" if name.startswith("response") else "latent"
    return replace(request, fixed=fixed | {"model": stand_in})


def settings_for(manifest: Manifest, given: Mapping[str, Any]) -> Settings | None:
    """The given options, completed by the store's tuning. None if that needs a new one."""
    given, tuning = json.loads(json.dumps(given)), manifest.tuning
    if given.get("model") == "linear":
        _warn_of("the linear model has no spatial field", _SPATIAL, given)
        kept = {name: each for name, each in given.items() if name not in _SPATIAL}
        return Settings.checked(phi=_GUESS.phi, delta2=_GUESS.delta2, **kept)
    found = _completed(manifest, tuning, given)
    if found and found.model in SAMPLED:
        _warn_of(f"{found.model} samples phi and delta2", ("phi", "delta2"), given)
    return found


def _warn_of(reason: str, names: tuple[str, ...], given: Mapping[str, Any]) -> None:
    if flags := ["--" + name.replace("_", "-") for name in names if name in given]:
        logger.warning("The result does not depend on %s: %s", ", ".join(flags), reason)


def _completed(
    manifest: Manifest, tuning: Mapping[str, Any] | None, given: Mapping[str, Any]
) -> Settings | None:
    starts = {"phi": _GUESS.phi, "delta2": _GUESS.delta2} if given.get("model") in SAMPLED else {}
    complete = set(
        parameters_of(given.get("kernel", "exponential"), contents.columns(manifest).has_time)
    ) <= {*given, *starts}
    complete &= given.get("anisotropy") != "auto"
    if tuning is None or not _applies(manifest, tuning, given, complete):
        return Settings.checked(**{**starts, **given}) if complete else None
    inherited = tuning["fixed"] if tuning["asked"] else {}
    model = given.get("model", inherited.get("model", "latent"))
    inherited = {name: each for name, each in inherited.items() if settings.takes(model, name)}
    chosen = dict(tuning["chosen"])
    if any(given[name] != chosen[name] for name in NUMBERS if name in given):
        chosen["sigma2_prior"] = inherited.get("sigma2_prior")  # sigma2 moves with the others
    fixed = {name: each for name, each in given.items() if each != "auto"}
    return Settings(**settings.check(**inherited | chosen | fixed))


def _applies(
    manifest: Manifest, tuning: Mapping[str, Any], given: Mapping[str, Any], complete: bool
) -> bool:
    chosen, fixed = tuning["chosen"], tuning["fixed"]
    if any(
        given[name] not in (chosen[name], fixed.get(name)) for name in STRUCTURE if name in given
    ):
        return False
    if tuning["asked"]:
        return complete or contents.is_current(manifest, tuning)
    # A tuning that an earlier fit ran for itself serves only a fit that would run the same one.
    same = all(given.get(name) == fixed.get(name) for name in STRUCTURE + NUMBERS)
    return same and contents.is_current(manifest, tuning)
