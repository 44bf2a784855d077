"""The conjugate latent NNGP: y = X beta + w + noise, with phi and delta2 fixed.

Write Q for the NNGP precision of w, P for that of the noise, H = Q + P and Z = [X y]. beta is
eliminated rather than solved for with w:

    R = H^-1 P Z                        each column of Z, smoothed
    G = (Z - R)' P (Z - R) + R' Q R     which is Z' (Q^-1 + P^-1)^-1 Z
    w | beta, sigma2 ~ N(R_y - R_x beta, sigma2 H^-1)

R minimises that form of G, so the solver's error enters G squared, and nothing cancels.
"""

from functools import partial

import numpy as np

from streamnngp.engine.dissection import Node, sweep_up
from streamnngp.engine.solver import Block, Solution, solve
from streamnngp.engine.system import Piece, build_fronts
from streamnngp.models.draws import draw_fields
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import Shelf

TOLERANCE = 1e-7
_WIDTH = 4  # columns of Z solved together


def fit_latent(work: Workspace, model: Specification, layout: Layout) -> Fit:
    with work.runner.progress.stage("factor"):
        factor(work, model.settings, layout)
        work.scratch.drop("neighbors")
    return solve_latent(work, model, layout)


def factor(work: Workspace, settings: Settings, layout: Layout) -> None:
    parameters = (settings.correlation, settings.delta2)
    build_fronts(work.runner, layout.tree, *parameters, layout.plan, work.shelf, work.scratch)


def solve_latent(
    work: Workspace, model: Specification, layout: Layout, tolerance: float = TOLERANCE
) -> Fit:
    """The posterior, once the fronts are built."""
    stage, delta2 = work.runner.progress.stage, model.settings.delta2
    with stage("solve"):
        gram, errors = _smooth(work, layout, delta2, tolerance)
    draw_iterations = 0
    if model.draws:
        with stage("draw"):
            draw_iterations = draw_fields(work, layout, model.draws, model.settings.seed)
    return Fit(
        **vars(model),
        posterior=model.update(gram + layout.totals.scatter / delta2),
        locations=layout.locations,
        tiles=len(layout.tiles),
        errors=tuple(errors),
        draw_iterations=draw_iterations,
    )


def _smooth(
    work: Workspace, layout: Layout, delta2: float, tolerance: float
) -> tuple[np.ndarray, list[float]]:
    """Put each tile's R on the shelf. Returns G, and the slowest solve's errors."""
    columns, scratch = len(layout.totals.scatter), work.scratch
    ceilings = np.r_[layout.totals.squares / delta2, np.zeros(_WIDTH)]  # G is Z' P Z - R' H R
    solutions = []
    for first in range(0, columns, _WIDTH):
        block = Block(f"mean{first}", _WIDTH, np.float64, scratch, scratch)
        load = partial(_load_data, scratch, first, delta2)
        solutions.append(
            solve(
                work.runner, layout.tree, block, load, tolerance, ceilings[first : first + _WIDTH]
            )
        )
    arguments = (solutions, columns, delta2, work.shelf, scratch)
    gram = sweep_up(work.runner, "gram", layout.tree, _gram, *arguments)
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
