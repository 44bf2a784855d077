"""The choices and estimates that a store keeps, and how each command combines them with its own.

A store remembers the options given to its last `tune`, and those of its last fit.

- `tune` starts from its own options alone.
- `fit` adds its own to those of `tune`.
- `update` adds its own to those of the last fit. `run` does too, but estimates the parameters anew.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamnngp.jobs import automatic, contents
from streamnngp.models.choices import NUMBERS, Choices, Estimates, resolve
from streamnngp.models.settings import DEFAULTS, WITHOUT_PATTERNS, Settings
from streamnngp.numerics import kernels
from streamnngp.options import checked, flag_of, pick, warn_of_no_effect
from streamnngp.options.model import ModelOptions
from streamnngp.options.tuning import TuningOptions
from streamnngp.storage.manifest import Manifest
from streamnngp.tuning.method import Method

logger = logging.getLogger("streamnngp")

# The choices that are dropped so that they can be estimated again. A prior is a belief, and stays.
RETUNED = tuple(name for name in NUMBERS if name != "sigma2_prior")
_PENDING = "pending"  # a key of the manifest's choices


def of_tune(manifest: Manifest) -> Choices:
    return Choices.from_json(pick(manifest.choices.get("tune", {}), ModelOptions))


def of_fit(manifest: Manifest) -> Choices:
    return Choices.from_json(manifest.choices.get("fit", {}))


def for_fit(manifest: Manifest, given: Mapping[str, Any]) -> Choices:
    """Given phi and delta2, `fit` is the paper's model, with nothing chosen for the user."""
    choices = _merged(of_tune(manifest), given)
    return choices if choices.fixes_covariance else automatic.beneath(manifest, choices)


def for_update(manifest: Manifest, given: Mapping[str, Any], *freed: str) -> Choices:
    """The choices for an update. `freed` names the earlier choices to leave out."""
    choices = _merged(of_tune(manifest), of_fit(manifest).given).without(*freed).then(given)
    return choices if manifest.fit else automatic.beneath(manifest, choices)


def for_run(manifest: Manifest, given: Mapping[str, Any]) -> Choices:
    lasting = of_fit(manifest).without(*RETUNED, "draws")
    earlier = _merged(of_tune(manifest).without(*RETUNED), lasting.given)
    return automatic.beneath(manifest, _merged(earlier, given))


def _merged(earlier: Choices, given: Mapping[str, Any]) -> Choices:
    """A decay that was chosen for one kernel does not carry over to another."""
    if earlier.then(given).get("kernel") != earlier.get("kernel"):
        earlier = earlier.without(*kernels.PARAMETERS)
    return earlier.then(given)


def how(manifest: Manifest) -> dict[str, Any]:
    """The tuning options that were given to the last `tune`."""
    return checked(pick(manifest.choices.get("tune", {}), TuningOptions), TuningOptions)


def method_for(manifest: Manifest, choices: Choices) -> Method:
    """The way that the user last asked to tune, unless it cannot estimate what is now wanted."""
    method = Method.of(how(manifest))
    return method if method.can_serve(choices) else Method()


def estimates(manifest: Manifest) -> Estimates | None:
    if (saved := manifest.tuning) is None:
        return None
    values, basis = checked(saved["estimates"], ModelOptions), Choices.from_json(saved["basis"])
    return Estimates(values, basis, saved["asked"], contents.is_current(manifest, saved))


def settings_for(manifest: Manifest, choices: Choices) -> Settings | None:
    """The settings to fit with, or None if something must be tuned first."""
    return resolve(choices, estimates(manifest), contents.columns(manifest).has_time)


def kept_for_tune(manifest: Manifest, choices: Choices, method: Mapping[str, Any]) -> Manifest:
    """Save `tune`'s options. Where the last fit was given the same options, these replace them."""
    made = automatic.standing(manifest)
    choices = choices.without(*(name for name in made if choices.get(name) == made[name]))
    saved: dict[str, Any] = {"tune": {**choices.given, **method}}
    if "fit" in manifest.choices:
        before = of_fit(manifest).given
        saved["fit"] = dict(_merged(of_fit(manifest), choices.given).given)
        changed = {name for name, each in choices.given.items() if each != before.get(name)}
        saved[_PENDING] = sorted({*pending(manifest), *changed} & saved["fit"].keys())
    return replace(manifest, choices=manifest.choices | plain(saved))


def pending(manifest: Manifest) -> list[str]:
    """The options that `tune` has changed since the last fit, which that fit does not follow."""
    return list(manifest.choices.get(_PENDING, ()))


def without_pending(manifest: Manifest) -> Manifest:
    rest = {key: each for key, each in manifest.choices.items() if key != _PENDING}
    return replace(manifest, choices=rest)


def kept_for_fit(manifest: Manifest, choices: Choices) -> Manifest:
    return replace(manifest, choices=manifest.choices | plain({"fit": dict(choices.given)}))


def plain(content: dict[str, Any]) -> dict[str, Any]:
    """The content as it will be read back from JSON, with lists in place of tuples."""
    return dict(json.loads(json.dumps(content)))


def warn_of_ignored(choices: Choices, given: Mapping[str, Any]) -> None:
    warn_of_no_effect(given, choices.model.ignores, choices.model.ignores_because)
    if choices.has_family and "delta2" in choices:
        warn_of_no_effect(given, ["sigma2_prior"], "under a family, delta2 fixes the variance")
    if choices.get("patterns") == "auto":
        warn_of_no_effect(given, WITHOUT_PATTERNS, "with patterns, each step is fitted on its own")


def warn_of_dropped(command: str, before: Choices, now: Choices) -> None:
    """Say which choices about the model's form were left behind, as that is easy to overlook."""
    dropped = [
        f"{flag_of(name)} {','.join(map(str, value)) if isinstance(value, tuple) else value}"
        for name, value in before.then(now.given).given.items()
        if name not in (*now.given, *RETUNED, "draws", "seed") and value != DEFAULTS[name]
    ]
    if dropped:
        keeps = ", or use `update`, which keeps them" if command == "fit" else ""
        logger.warning(
            "The last %s was given %s, and this one was not; to keep such options, give them "
            "again%s",
            *(command, ", ".join(dropped), keeps),
        )
