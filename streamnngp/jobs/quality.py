"""`--profile auto` and `--screen auto`: a new store's choices, from its first file."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamnngp import catalog as catalogs
from streamnngp.catalog.advice import advise
from streamnngp.jobs.sources import Source, keep
from streamnngp.readers import Reading, Schema
from streamnngp.readers.observations import typical_noise_sd

logger = logging.getLogger("streamnngp")

AUTOMATIC = {"profile": "auto", "screen": "auto"}  # the defaults of `run` and `watch`


def choose(
    files: Sequence[Source], reading: Reading, schema: Schema, options: Mapping[str, Any]
) -> tuple[Reading, list[dict[str, Any]]]:
    """Follow the advice where an option is `auto`, and warn of it where one is left out."""
    if all(options.get(name, "auto") != "auto" for name in AUTOMATIC):
        return reading, []
    catalog = catalogs.load(options.get("catalog"))
    for file in files:  # the first that has cells
        keep(file)
        if advice := advise(file, reading, catalog, options):
            break
    else:
        return reading, []
    choices = []
    for each in advice.suggestions:
        flag = f"--{each.option}"
        choice = f"{flag} {each.value}, since {each.reason}"
        if each.option not in options:
            advised = f"Make the store with {flag} auto to follow it, or {flag} none not to"
            logger.warning("%s: `run` would choose %s. %s.", file, choice, advised)
        elif options[each.option] == "auto":
            logger.info("Chose %s. To undo that, make the store with %s none.", choice, flag)
            automatic = (*reading.automatic, *each.changes)
            reading = replace(reading.changed(each.changes), automatic=automatic)
            if all(options.get(name) == "auto" for name in AUTOMATIC):
                reading = replace(reading, fallback=each.fallback)
            choices.append({"option": each.option, "value": each.value, "reason": each.reason})
    if "noise_sd" in reading.automatic:
        # Fixed now, so that a later file gives the same granule whenever it is read.
        reading = replace(reading, typical_noise_sd=typical_noise_sd(file, reading, schema) or 1.0)
    if advice.caution and options.get("profile", "auto") == "auto":
        logger.warning("%s: %s", file, advice.caution)
    return reading, choices
