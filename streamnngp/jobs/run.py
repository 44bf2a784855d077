"""The whole job, on one cluster. Options are checked before anything is changed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamnngp.engine.plan import Budget
from streamnngp.engine.runners import Runner
from streamnngp.errors import InputError
from streamnngp.jobs import choices as kept
from streamnngp.jobs import (
    fit,
    ingest,
    masks,
    predictors,
    publishing,
    sensors,
    series,
    sources,
    summaries,
    tune,
)
from streamnngp.jobs.deciding import decide
from streamnngp.jobs.intake import Intake
from streamnngp.models import support
from streamnngp.models.fitting import specify
from streamnngp.numerics.metric import DAY
from streamnngp.options import pick, warn_of_no_effect
from streamnngp.options.commands import VersionOptions
from streamnngp.options.model import ModelOptions
from streamnngp.options.reading import ReadingOptions
from streamnngp.options.tuning import TUNING_METHODS, FoldOptions
from streamnngp.report.painter import Painter
from streamnngp.storage.manifest import Manifest
from streamnngp.storage.repository import Session
from streamnngp.tuning.method import Method

logger = logging.getLogger("streamnngp")


@dataclass(frozen=True)
class Job:
    files: list[sources.Source]
    reading: Mapping[str, Any]
    model: Mapping[str, Any]
    how: Mapping[str, Any]  # to tune, if the user said
    where: Mapping[str, Any]
    predictor: str
    over: Mapping[str, Any]  # which the store remembers, even without targets

    @classmethod
    def of(cls, files: Any, options: Mapping[str, Any]) -> "Job":
        """From checked options, whose `method` names a way to tune, to predict, or one of each."""
        how, where, predictor = pick(options, FoldOptions), publishing.wanted(options), "auto"
        for method in options.get("method", ()):
            if method in TUNING_METHODS:
                how["method"] = method
            else:
                predictor = method
        Method.of(how)
        over = {"over": where["over"]} if "over" in where else {}
        where = {} if where == over else where
        if where and "out" not in where:
            raise InputError("The predictions need a file; give --out, such as --out map.nc.")
        if not where and predictor != "auto":
            warn_of_no_effect(options, ["method"], "there are no targets to predict at")
        found, reading = sources.resolve(files, pick(options, ReadingOptions))
        return cls(
            found,
            reading | pick(options, VersionOptions),
            pick(options, ModelOptions),
            how,
            where,
            predictor,
            over,
        )

    def run(
        self, session: Session, runner: Runner, budget: Budget, painter: Painter
    ) -> dict[str, Any]:
        from streamnngp.jobs import report  # slow to import

        own = kept.remembered(session.manifest, "run", self.model)  # refuses contradictions
        intake = Intake(session, session.manifest)
        reading = ingest.read(intake, runner, budget, self.files, self.reading)
        grown = replace(session, manifest=(manifest := intake.manifest))
        _warn_of_pooling(manifest)
        masks.check(manifest, reading, self.over)
        if self.where:
            series.check(grown, reading, self.where)
        session.place(intake.moves())
        if own.has_family:  # a value that it cannot hold must not stay to spoil the next run
            data = sensors.calibrated(grown, runner, budget, "none", own.get("family"))
            support.check(runner, data, specify(data, own.provisional()).settings)
        session.commit(manifest)
        choices = decide(session, runner, budget, "run", self.model, self.over.get("over"))
        kept.warn_of_ignored(choices, self.model)
        if self.how:
            session.manifest = kept.as_tuned(session.manifest, own, self.how)
            session.manifest = tune.estimate(
                session, runner, budget, choices, Method.of(self.how), asked=True
            )
        fit.fit(session, runner, budget, choices)
        if self.where:
            predictors.keep_joint(session)  # the report's maps would repeat it
            series.make(session, runner, budget, reading, self.where, self.predictor)
        return (
            summaries.of_observations(session.manifest)
            | summaries.of_fit(session.manifest)
            | {
                "files": intake.reports,
                "removed": intake.replaced,
                "choices": summaries.of_choices(session.manifest),
                "tuning": session.manifest.tuning and summaries.of_tuning(session.manifest),
                "report": report.after_run(session, runner, budget, painter),
                "out": str(self.where["out"]) if self.where else None,
            }
        )


def _warn_of_pooling(manifest: Manifest) -> None:
    ends = [each.acquired for each in manifest.granules if each.acquired is not None]
    if len(days := sorted({int(end // DAY) for end in ends})) > 1:
        logger.warning(
            "The files are from %d days, %s to %s, and are pooled into one map. For a map of each "
            "day, make a new store with --time NAME, and give --out maps/{time}.nc.",
            len(days),
            *(np.datetime64(day, "D") for day in (days[0], days[-1])),
        )
