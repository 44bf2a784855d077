"""One fold of cross-validation, run whole inside one task."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamnngp.engine.workspace import Workspace
from streamnngp.errors import ConvergenceError
from streamnngp.models import adapting, joint
from streamnngp.models.fitting import specify
from streamnngp.models.observation_models import FamilyNoise
from streamnngp.models.outputs import Outputs, Sites
from streamnngp.models.registry import model_of
from streamnngp.models.settings import Settings
from streamnngp.numerics import scores
from streamnngp.tuning.sample import Sample, in_chunks

_TOLERANCE = 1e-4
_DRAWS = 16
_USUAL_TASKS = 4


class Fold:
    """Builds its neighbour sets once, for any number of kernels and values of delta2.

    If the held-out rows are `in_gaps`, they are predicted jointly where the model can do that.
    `tasks` is how many folds share the threads.
    """

    def __init__(
        self,
        sample: Sample,
        held: np.ndarray,
        settings: Settings,
        score: str,
        in_gaps: bool,
        regional: bool = True,
        tasks: int = _USUAL_TASKS,
    ) -> None:
        train, test = sample.batch.take(~held), sample.batch.take(held)
        spec = specify(sample.whole, replace(settings, draws=_DRAWS if score == "crps" else 0))
        self.spec = spec = replace(spec, observations=len(train))
        self.model, self.score = model_of(spec), score
        self.work = Workspace.on_idle_threads(sample.size, tasks)
        jointly, chunks = in_gaps and self.model.is_joint, spec.chunks(in_chunks(train))
        if jointly:
            aside = Workspace.on_idle_threads(len(train), tasks)
            graph = joint.graph_of_rows(
                self.work, aside, spec, chunks, [lambda: test], len(test), regional
            )
        else:
            graph = adapting.adapted(self.work, spec, spec.graph(self.work, chunks), chunks)
        self.fit = self.model.refitter(self.work, graph, chunks, _TOLERANCE)
        self.sites = Sites.of(spec, test, jointly)
        self.test, self.response = test, spec.observation_model.working(test).response

    @classmethod
    def numbered(
        cls,
        sample: Sample,
        number: int,
        settings: Settings,
        score: str,
        in_gaps: bool,
        regional: bool = True,
        tasks: int = _USUAL_TASKS,
    ) -> "Fold":
        """One of the folds on the sample's shelf."""
        held = sample.get("folds")["fold"] == number
        return cls(sample, held, settings, score, in_gaps, regional, tasks)

    def predict(self, **options: float) -> Outputs:
        """At the held-out rows, with some parameters changed. NaN if the solver fails."""
        try:
            fit = self.fit(self.spec.changed(**options))
        except ConvergenceError:
            names = ("mean", "sd", "signal_sd", "upper")
            return dict.fromkeys(names, np.full(len(self.response), np.nan))
        return self.model.predict(fit, self.work.shelf, self.sites, 0)

    def appraise(self) -> np.ndarray:
        """The held-out rows' squared errors, CRPS, whether the intervals cover them, and misses.

        A miss is the map's `mean` less the value, in the data's units.
        """
        outputs, noise, values = self.predict(), self.spec.observation_model, self.test.value
        found = noise.reported(outputs, self.test)
        if isinstance(noise, FamilyNoise) and values is not None:
            covered = (found["lower"] <= values) & (values <= found["upper"])
            misses, crps = found["mean"] - values, noise.forecast(outputs, self.test).crps(values)
            return np.array([misses**2, crps, covered, misses])
        errors = self.response - outputs["mean"]
        covered = np.abs(errors) <= outputs["upper"] - outputs["mean"]
        mean = np.clip(found["mean"], *self.spec.limits or (-np.inf, np.inf))
        misses = mean - (np.exp(self.response) if noise.logarithmic else self.response)
        return np.array([errors**2, scores.normal_crps(errors, outputs["sd"]), covered, misses])

    def losses(self, phi: float, delta2s: Sequence[float]) -> Iterator[np.ndarray]:
        """For each delta2, the held-out rows' squared errors or CRPS."""
        for delta2 in delta2s:
            outputs = self.predict(phi=phi, delta2=delta2)
            errors = self.response - outputs["mean"]
            yield errors**2 if self.score == "rmspe" else scores.normal_crps(errors, outputs["sd"])
