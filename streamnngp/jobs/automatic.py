"""The transform and the limits that are chosen for the user, and how long they stand."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamnngp.models.advice import Advice, advise
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.options import checked, flag_of
from streamnngp.options.model import ModelOptions
from streamnngp.readers import Schema
from streamnngp.storage.manifest import Manifest

logger = logging.getLogger("streamnngp")

# Among a manifest's choices: those made here, why the data is marine, and what `run` was told.
KEY, MARINE, OVER = "automatic", "marine", "over"


def made(manifest: Manifest) -> list[dict[str, Any]]:
    """The `option`, `value` and `reason` of each choice that was made for the user."""
    return list(manifest.choices.get(KEY, ()))


def over(manifest: Manifest) -> str:
    """Where a grid is predicted, unless a command says."""
    return str(manifest.choices.get(OVER, "sea" if manifest.choices.get(MARINE) else "all"))


def for_new_store(manifest: Manifest, given: Mapping[str, Any]) -> Manifest:
    """With the advice recorded, for each option that is `auto` or was left out."""
    wanted = [name for name in ADVISED if given.get(name, "auto") == "auto"]
    if "transform" not in given and _rules_out_transform(given):
        wanted.remove("transform")
    advice = {
        name: each for name, each in _advice(manifest, Choices(given)).items() if name in wanted
    }
    if "transform" in advice or given.get("transform") == "log":  # which is never negative
        advice.pop("limits", None)
    for name, each in advice.items():
        _announce(name, each)
    entries = [each.entry(name) for name, each in advice.items()]
    return _with_entries(manifest, made(manifest) + entries)


def standing(manifest: Manifest) -> dict[str, Any]:
    """What was chosen for the store, as checked options."""
    chosen = {each["option"]: each["value"] for each in made(manifest)}
    return checked({name: chosen[name] for name in ADVISED if name in chosen}, ModelOptions)


def beneath(manifest: Manifest, choices: Choices) -> Choices:
    """The choices, with what was chosen for the store wherever they are silent."""
    chosen = {} if choices.has_family else standing(manifest)
    if _rules_out_transform(choices.given):
        chosen.pop("transform", None)
    return Choices(chosen | dict(choices.given))


def settled(manifest: Manifest, choices: Choices) -> Choices:
    """The choices, with any `auto` replaced by what suits the store's observations."""
    if "auto" not in map(choices.get, ADVISED):
        return choices
    advice = _advice(manifest, choices)
    for name, each in advice.items():
        if choices.get(name) == "auto" and name not in standing(manifest):
            _announce(name, each)
    return choices.advised({name: each.value for name, each in advice.items()})


def reviewed(manifest: Manifest) -> Manifest:
    """Withdraws what later observations contradict. Gives the same object if there is nothing."""
    if not (chosen := standing(manifest)):
        return manifest
    moments = manifest.statistics.variables
    least, most = moments.low[0], moments.high[0]
    low, high = chosen.get("limits", (None, None))
    wrong = ["transform"] * bool("transform" in chosen and least <= 0)
    wrong += ["limits"] * bool((low is not None and least < low) or (high and most > high))
    if not wrong:
        return manifest
    logger.warning(
        "The values now run from %g to %g, so the %s that was chosen for this store is dropped",
        *(least, most, " and ".join(map(flag_of, wrong))),
    )
    fit = Choices.from_json(manifest.choices.get("fit", {}))
    fit = fit.without(*(name for name in wrong if fit.get(name) == chosen[name]))
    entries = [each for each in made(manifest) if each["option"] not in wrong]
    manifest = replace(manifest, choices=manifest.choices | {"fit": dict(fit.given)})
    return _with_entries(manifest, entries)


def warn_of_advice(manifest: Manifest, choices: Choices) -> None:
    """Say where `run` would have chosen otherwise."""
    advice = _advice(manifest, choices)
    for name in ADVISED:
        if choices.get("transform") == "log":
            return
        if name in advice and name not in choices:
            flag, (value, reason) = flag_of(name), advice[name]
            logger.warning(
                "`run` would choose %s %s, since %s. Give that to follow it, or %s none not to.",
                *(flag, value, reason, flag),
            )
            return


def suggest_family(manifest: Manifest, choices: Choices) -> None:
    moments = manifest.statistics.variables
    is_binary = (moments.low[0], moments.high[0]) == (0, 1) and moments.has_two_values[0]
    if is_binary and "family" not in choices:
        logger.warning(
            "Every value is 0 or 1. For a map of probabilities, give --family binomial; "
            "--family gaussian keeps this model."
        )


def _rules_out_transform(given: Mapping[str, Any]) -> bool:
    """phi and delta2 are meant for the values as they are, and a logarithm's mean needs draws."""
    return "phi" in given or "delta2" in given or given.get("draws") == 0


def _advice(manifest: Manifest, choices: Choices) -> dict[str, Advice]:
    if choices.has_family:  # whose link does the work of a transform and of limits
        return {}
    return advise(manifest.statistics, Schema.from_json(manifest.schema).value)


def _announce(name: str, advice: Advice) -> None:
    flag = flag_of(name)
    logger.info("Chose %s %s, since %s. To undo that, give %s none.", flag, *advice, flag)


def _with_entries(manifest: Manifest, entries: list[dict[str, Any]]) -> Manifest:
    return replace(manifest, choices=manifest.choices | {KEY: entries})
