"""Runs a sampled model's chains as independent tasks, and keeps what prediction needs."""

import logging
from dataclasses import replace

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.response import keep_data
from streamnngp.models.sampled import diagnostics, start
from streamnngp.models.sampled.chains import SCALARS, Field, run_chain, warmup
from streamnngp.models.sampled.mixture import COMPONENTS, SAMPLES, STATES, WITH_FIELD
from streamnngp.models.sampled.problem import Problem
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.conjugate import Posterior
from streamnngp.storage.shelves import Bundle

logger = logging.getLogger("streamnngp")

_COMPONENTS = 32


def fit_sampled(work: Workspace, model: Specification, layout: Layout) -> Fit:
    runner, stage = work.runner, work.runner.progress.stage
    problem = Problem(model, layout.tiles, layout.totals.scatter, work.shelf, work.scratch)
    with stage("start"):
        run_each(runner, "gather", problem.gather, layout.tiles)
        if model.settings.model not in WITH_FIELD:
            keep_data(work, layout)
        ((problem, proposal),) = run_each(runner, "start", start.prepare, [problem])
    with stage("chains"):
        numbers = range(model.settings.chains or 0)
        chains = run_each(runner, "chain", run_chain, numbers, problem, proposal)
    with stage("summarize"):
        samples = np.array([chain.samples for chain in chains])
        pooled = np.concatenate(samples)
        work.shelf.put(SAMPLES, {"samples": samples})
        if model.settings.model in WITH_FIELD:
            work.shelf.put(STATES, _states([chain.field for chain in chains]))
        else:
            chosen = _representatives(pooled, model.settings.seed)
            work.shelf.put(COMPONENTS, *run_each(runner, "mix", _components, [chosen], problem))
        report = diagnostics.report(problem.model, samples)
    for warning in report["warnings"]:
        logger.warning("%s", warning)
    phi, sigma2, tau2 = (report[name][0] for name in ("phi", "sigma2", "tau2"))
    settings = replace(problem.model.settings, phi=phi, delta2=tau2 / sigma2)
    return Fit(
        **vars(model) | {"settings": settings},
        posterior=_matching(pooled),
        locations=layout.locations,
        tiles=len(layout.tiles),
        sampling=report | {"iterations": warmup(samples.shape[1]) + samples.shape[1]},
    )


def _states(fields: list[Field]) -> Bundle:
    """The chains' states in turn, centred on the sharper estimate of their mean."""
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
