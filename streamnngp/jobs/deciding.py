"""Settles a command's choices on a store: the user's, then the remembered, then the automatic."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner, run_each
from streamnngp.jobs import automatic, contents
from streamnngp.jobs import choices as kept
from streamnngp.models import deciding
from streamnngp.models.choices import ADVISED, Choices
from streamnngp.readers import Schema
from streamnngp.readers.shoreline import Shore
from streamnngp.records import Batch
from streamnngp.storage.repository import Session

_CHUNKS = 16  # that are sampled for their side of the shore


def decide(
    session: Session,
    runner: Runner,
    budget: Budget,
    command: kept.Command,
    given: Mapping[str, Any],
    over: str | None = None,
) -> Choices:
    """The session's manifest records the outcome, to be committed with the tuning or the fit."""
    contents.require_observations(session)
    manifest, schema = session.manifest, Schema.from_json(session.manifest.schema)
    own, earlier = kept.remembered(manifest, command, given), automatic.made(manifest)
    last = kept.of_fit(manifest)
    asks_anew = any(given.get(name) == "auto" != last.get(name) for name in ADVISED)
    stands = command == "update" and manifest.fit is not None and not asks_anew
    # Loading the shoreline would be a large part of a small update.
    has_verdict = stands and manifest.choices.get(automatic.MARINE, True) in (None, False)
    evidence = deciding.Evidence(
        manifest.statistics,
        schema.value,
        None if has_verdict else Shore.of(schema, manifest.geometry),
        manifest.geometry != "plane",
        partial(_waters, session, runner, budget),
    )
    is_paper = command == "fit" and own.fixes_covariance
    decision = deciding.decide(own, evidence, is_paper, earlier, stands)
    saved = {automatic.MARINE: decision.over == "sea"} | ({automatic.OVER: over} if over else {})
    # What `tune` chose for the model is in its estimates, and the fit's choices are still in force.
    settled = {automatic.OVER, *(ADVISED if command != "tune" else ())}
    entries = [each for each in earlier if each["option"] not in settled]
    entries += [each for each in decision.entries if each["option"] in settled]
    session.manifest = kept.saved(manifest, command, own, saved | {automatic.KEY: entries})
    return decision.choices


def _waters(session: Session, runner: Runner, budget: Budget, shore: Shore) -> np.ndarray:
    chunks = contents.observations(session, budget).chunks
    chosen = chunks[:: -(-len(chunks) // _CHUNKS)]
    return np.concatenate(run_each(runner, "sample", _waters_of, chosen, shore))


def _waters_of(read: Callable[[], Batch], shore: Shore) -> np.ndarray:
    return deciding.sampled_waters(read().coordinates, shore)
