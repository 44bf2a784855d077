"""The conjugate latent NNGP: y = X beta + w + noise, with phi and delta2 fixed.

Write Q for the NNGP precision of w, P for that of the noise, H = Q + P and Z = [X y]. beta is
eliminated rather than solved for with w:

    R = H^-1 P Z                        each column of Z, smoothed
    G = (Z - R)' P (Z - R) + R' Q R     which is Z' (Q^-1 + P^-1)^-1 Z
    w | beta, sigma2 ~ N(R_y - R_x beta, sigma2 H^-1)

R minimises that form of G, so the solver's error enters G squared, and nothing cancels.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.dissection import Node, Tree, dissect, sweep_up
from streamnngp.engine.plan import Budget, Plan
from streamnngp.engine.runners import Runner
from streamnngp.engine.solver import Block, Solution, solve
from streamnngp.engine.system import Piece, build_fronts, build_neighbors
from streamnngp.engine.tiling import build_tiles
from streamnngp.errors import InputError
from streamnngp.models.design import Design
from streamnngp.models.draws import default_draws, draw_fields
from streamnngp.models.fitted import Fit
from streamnngp.models.observations import Observations
from streamnngp.models.settings import Settings
from streamnngp.numerics import sweeps
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.geometry import Space
from streamnngp.storage.shelves import Shelf

TOLERANCE = 1e-8
_WIDTH = 4  # columns of Z solved together


def fit_latent(
    runner: Runner,
    budget: Budget,
    data: Observations,
    settings: Settings,
    shelf: Shelf,
    scratch: Shelf,
) -> Fit:
    """Fit, leaving on `shelf` all that prediction needs."""
    count, stage = data.statistics.count, runner.progress.stage
    design = Design.for_data(data, settings.trend, flat_prior=settings.beta_prior is None)
    settings = _with_defaults(settings, design, count)
    assert settings.sigma2_prior is not None
    prior_gram = design.prior_gram(settings.beta_prior)
    space = Space(data.geometry)
    columns = len(design.trend_axes) + len(design.names) + 1
    plan = Plan.for_fit(budget, settings.neighbors, columns)

    with stage("order"):
        chunks = [partial(design.rows, space, read) for read in data.chunks]
        tiling, scatter = build_tiles(
            runner, chunks, count, settings.ordering, plan.tile_size, shelf, scratch
        )
    locations = int(tiling.counts.sum())
    tree = dissect(tiling.cuts, chain=settings.ordering == "x")
    with stage("neighbors"):
        users = build_neighbors(runner, min(settings.neighbors, locations), shelf, scratch)
    with stage("factor"):
        build_fronts(
            runner, tree, users, settings.correlation, settings.delta2, plan, shelf, scratch
        )
        scratch.drop("neighbors")
    with stage("solve"):
        gram, errors = smooth(runner, tree, len(scatter), settings.delta2, shelf, scratch)
    gram += scatter / settings.delta2 + prior_gram
    posterior = Posterior.from_gram(gram, count, *settings.sigma2_prior)
    draw_iterations = 0
    if settings.draws:
        with stage("draw"):
            alone = plan.solves_in_one_task(locations)
            draw_iterations = draw_fields(
                runner, tree, settings.draws, settings.seed, alone, shelf, scratch
            )
    tiles = len(tiling.counts)
    return Fit(settings, space, design, posterior, count, locations, tiles, errors, draw_iterations)


def _with_defaults(settings: Settings, design: Design, count: int) -> Settings:
    prior = settings.sigma2_prior or (2.0, design.residual_variance / (1 + settings.delta2))
    if prior[0] + count / 2 <= 2:
        raise InputError(
            f"With {count} observation(s), sigma2 has no finite posterior sd; use a "
            "--sigma2-prior whose shape is 2 or more."
        )
    draws = default_draws(count) if settings.draws is None else settings.draws
    return replace(settings, sigma2_prior=prior, draws=draws)


def smooth(
    runner: Runner, tree: Tree, columns: int, delta2: float, shelf: Shelf, scratch: Shelf
) -> tuple[np.ndarray, list[float]]:
    """Put each tile's R on `shelf`. Returns G, and the slowest solve's errors."""
    solutions = []
    for first in range(0, columns, _WIDTH):
        block = Block(f"mean{first}", _WIDTH, np.float64, scratch, scratch)
        load = partial(_load_data, scratch, first, delta2)
        solutions.append(solve(runner, tree, block, load, TOLERANCE))
    gram = sweep_up(runner, "gram", tree, _gram, solutions, columns, delta2, shelf, scratch)
    for solution in solutions:
        solution.drop()
    return gram, max((solution.errors for solution in solutions), key=len)


def _load_data(
    scratch: Shelf, first: int, delta2: float, node: Node, piece: Piece, flow: np.ndarray
) -> None:
    if not node.children:
        data = scratch.get(f"data/{node.number}")
        columns = data["columns"][:, first : first + _WIDTH]
        flow[piece.links[0], : columns.shape[1]] = columns * (data["weight"] / delta2)[:, None]


def _gram(
    node: Node,
    solutions: list[Solution],
    columns: int,
    delta2: float,
    shelf: Shelf,
    scratch: Shelf,
    *children: np.ndarray,
) -> np.ndarray:
    piece = Piece.on(scratch, node)
    blocks = [solution.at(node) for solution in solutions]
    zeros = solutions[0].block.lanes()
    white = np.hstack([sweeps.whiten(piece.front, zeros, block) for block in blocks])
    gram = (white.T @ white)[:columns, :columns] + sum(children)
    if not node.children:
        data = scratch.get(f"data/{node.number}")
        smoothed = np.take(np.hstack(blocks), piece.links[0], axis=0)[:, :columns]
        shelf.put(f"field/{node.number}", {"columns": smoothed})
        rough = data["columns"] - smoothed
        gram += (rough * (data["weight"] / delta2)[:, None]).T @ rough
    return gram
