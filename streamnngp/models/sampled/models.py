"""The four sampled models. Their chains run as independent tasks."""

import logging
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.runners import run_each
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import InputError
from streamnngp.models.design import Design
from streamnngp.models.gp import FullProcess, dense_likelihood
from streamnngp.models.interface import Chunks, Model, labelled, one_tile_bytes
from streamnngp.models.outputs import Outputs, Sites
from streamnngp.models.response import Response, keep_data
from streamnngp.models.sampled import diagnostics, mixture, start
from streamnngp.models.sampled.chains import (
    SCALARS,
    Chain,
    Field,
    gibbs_chain,
    metropolis_chain,
    states,
    warmup,
)
from streamnngp.models.sampled.mixture import COMPONENTS, SAMPLES, STATES
from streamnngp.models.sampled.problem import Problem
from streamnngp.models.settings import DEFAULTS, Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.collapsed import Collapsed
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.marginal import Likelihood
from streamnngp.storage.shelves import Bundle, Shelf

logger = logging.getLogger("streamnngp")

_COMPONENTS = 32


class Sampled(Model):
    is_sampled = is_costly = True
    ignores: ClassVar[tuple[str, ...]] = ("phi", "delta2")
    ignores_because = "the model samples phi and delta2"
    remedy: ClassVar[str] = "raise --samples"  # for chains that have not converged
    run_chain = staticmethod(metropolis_chain)

    def likelihood(self, problem: Problem) -> Likelihood:
        """G and log |K| as a function of phi and delta2."""
        return problem.response_likelihood

    @abstractmethod
    def keep(self, work: Workspace, problem: Problem, chains: list[Chain]) -> None:
        """Put on the shelf the members of the mixture that predicts."""

    def fit(
        self, work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Chunks
    ) -> Fit:
        runner, stage, shelves = work.runner, work.runner.progress.stage, (work.shelf, work.scratch)
        problem = Problem(spec, graph.tiles, graph.totals.scatter, *shelves, self.likelihood)
        with stage("start"):
            run_each(runner, "gather", problem.gather, graph.tiles)
            ((problem, proposal),) = run_each(runner, "start", start.prepare, [problem])
        with stage("chains"):
            numbers = range(spec.settings.chains or 0)
            runner.expect_long_steps()
            chains = run_each(runner, "chain", self.run_chain, numbers, problem, proposal)
        with stage("summarize"):
            samples = np.array([chain.samples for chain in chains])
            work.shelf.put(SAMPLES, {"samples": samples})
            self.keep(work, problem, chains)
            report = diagnostics.report(problem.spec, samples, self.remedy)
        for warning in report["warnings"]:
            logger.warning("%s", warning)
        phi, sigma2, tau2 = (report[name][0] for name in ("phi", "sigma2", "tau2"))
        report["iterations"] = warmup(samples.shape[1]) + samples.shape[1]
        return problem.spec.changed(phi=phi, delta2=tau2 / sigma2).fitted(
            _matching(np.concatenate(samples)), graph.locations, len(graph.tiles), sampling=report
        )

    def completed(self, settings: Settings, design: Design) -> Settings:
        chains = settings.chains or DEFAULTS["chains"]
        samples = settings.samples or DEFAULTS["samples"]
        if (settings.draws or 0) > chains * samples:
            raise InputError(
                f"{chains} chain(s) of {samples:,} samples cannot give {settings.draws:,} draws; "
                "lower --draws, or raise --samples."
            )
        return replace(settings, chains=chains, samples=samples)

    def summary(self, fit: Fit) -> dict[str, Any]:
        report = fit.sampling
        assert report is not None
        betas = dict(zip(fit.design.names, map(labelled, report["beta"]), strict=True))
        scalars = {name: labelled(report[name]) for name in ("sigma2", "tau2", "phi", "delta2")}
        return report | scalars | {"beta": betas}

    def chains(self, fit: Fit, shelf: Shelf) -> np.ndarray:
        return np.array(shelf.get(SAMPLES)["samples"])


class MixtureOfFits(Sampled):
    """Predicts by a conjugate model, fitted at some of the sampled phi and delta2."""

    conjugate: ClassVar[Model]

    def fit(
        self, work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Chunks
    ) -> Fit:
        keep_data(work, graph)
        return super().fit(work, spec, graph, chunks)

    def keep(self, work: Workspace, problem: Problem, chains: list[Chain]) -> None:
        pooled = np.concatenate([chain.samples for chain in chains])
        chosen = _representatives(pooled, problem.spec.settings.seed)
        work.shelf.put(COMPONENTS, *run_each(work.runner, "mix", _components, [chosen], problem))

    def predict(self, fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Outputs:
        parts = mixture.components(fit, shelf, draws)
        return mixture.mix(
            fit, (self.conjugate.predict(each, shelf, sites, n) for each, n in parts)
        )

    def paired_samples(self, fit: Fit, shelf: Shelf, draws: int) -> np.ndarray:
        parts = mixture.components(fit, shelf, draws)
        samples = [self.conjugate.paired_samples(each, shelf, n).T for each, n in parts]
        return mixture.in_turn(samples).T


class MixtureOfStates(Sampled):
    """Predicts from the samples that kept their w."""

    def keep(self, work: Workspace, problem: Problem, chains: list[Chain]) -> None:
        work.shelf.put(STATES, _states([chain.field for chain in chains if chain.field]))

    def predict(self, fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Outputs:
        return mixture.mix(fit, mixture.state_outputs(fit, shelf, sites, draws))

    def paired_samples(self, fit: Fit, shelf: Shelf, draws: int) -> np.ndarray:
        return np.array(shelf.get(STATES)["samples"][:draws])

    def most_draws(self, spec: Specification) -> int:
        return states(spec)

    def task_bytes(self, spec: Specification) -> int:
        return one_tile_bytes(spec) + 12 * spec.observations * states(spec)


class SampledResponse(MixtureOfFits):
    name, stand_in, conjugate = "response-mcmc", "response", Response()


class SampledFullProcess(MixtureOfFits):
    name, lighter, conjugate = "gp-mcmc", "collapsed-mcmc", FullProcess()
    has_neighbors = False

    def likelihood(self, problem: Problem) -> Likelihood:
        return dense_likelihood(problem.spec, problem.scatter, problem.shelf)

    def task_bytes(self, spec: Specification) -> int:
        return self.conjugate.task_bytes(spec)


class SampledLatent(MixtureOfStates):
    """The Gibbs sampler. It needs no likelihood, and uses the response model's only to start."""

    name, lighter = "latent-mcmc", "response-mcmc"
    remedy = "raise --samples, or use --model collapsed-mcmc"
    run_chain = staticmethod(gibbs_chain)


class SampledCollapsed(MixtureOfStates):
    name, lighter = "collapsed-mcmc", "latent-mcmc"

    def likelihood(self, problem: Problem) -> Likelihood:
        spec = problem.spec
        return Collapsed(problem.tile(), problem.scatter, spec.observations, spec.settings.kernel)

    def task_bytes(self, spec: Specification) -> int:
        n, m = spec.observations, min(spec.settings.neighbors, spec.observations)
        axes = len(spec.design.trend_axes) - (spec.metric.geometry == "sphere")
        solid = axes + (spec.settings.time_scale is not None) > 2
        # The sparse factor's entries for each location, a little above those measured.
        entries = min(m**1.5 * (n ** (1 / 3) if solid else math.log2(n + 1) ** 2 / 40), n / 2)
        # Three copies of that factor coexist.
        return super().task_bytes(spec) + int(n * (30 * (m + 1) * (m + 2) + 48 * entries))


def _states(fields: list[Field]) -> Bundle:
    """The chains' states in turn, shifted to the mean of all the samples, which is more exact."""
    count = sum(len(field.w) for field in fields)
    samples = np.empty((count, fields[0].samples.shape[1]))
    w = np.empty((count, fields[0].w.shape[1]), np.float32)
    for number, field in enumerate(fields):
        samples[number :: len(fields)], w[number :: len(fields)] = field.samples, field.w
    mean = np.average([each.mean for each in fields], 0, [len(each.w) for each in fields])
    beta = samples[:, len(SCALARS) :]
    beta += mean[: beta.shape[1]] - beta.mean(axis=0)
    w += mean[beta.shape[1] :] - w.mean(axis=0, dtype=float)
    return {"samples": samples, "w": w}


def _representatives(pooled: np.ndarray, seed: int) -> np.ndarray:
    """phi and delta2 at even quantiles of delta2, which matters most to prediction."""
    ranks = ((np.arange(_COMPONENTS) + 0.5) / _COMPONENTS * len(pooled)).astype(int)
    rows = np.argsort(pooled[:, 1], kind="stable")[ranks]
    return pooled[np.random.default_rng([seed, 4]).permutation(rows), :2]


def _components(chosen: np.ndarray, problem: Problem) -> Bundle:
    marginal = problem.marginal()
    found = [marginal.given(phi, delta2)[1] for phi, delta2 in chosen]
    fields = zip(Posterior._fields, zip(*found, strict=True), strict=True)
    return {"parameters": chosen} | {name: np.array(each) for name, each in fields}


def _matching(pooled: np.ndarray) -> Posterior:
    """The normal-inverse-gamma distribution with the samples' means and variances."""
    sigma2, beta = pooled[:, 2], pooled[:, len(SCALARS) :]
    shape = 2 + 1 / np.var(sigma2 / sigma2.mean())
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(beta.T)) / sigma2.mean())
    root = vectors * np.sqrt(np.maximum(values, 0))
    return Posterior(beta.mean(axis=0), root, float(shape), float(sigma2.mean() * (shape - 1)))
