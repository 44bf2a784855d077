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

from streamnngp.engine.dissection import Node, sweep_down
from streamnngp.engine.solver import Block, Falling, Solution, falling, solve
from streamnngp.engine.system import Piece, build_fronts
from streamnngp.models.draws import draw_fields
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import Bundle, Shelf

TOLERANCE = 1e-7
_EASY = 12  # iterations for the mean, within which draws are tried in float32


def fit_latent(work: Workspace, model: Specification, layout: Layout) -> Fit:
    with work.runner.progress.stage("factor"):
        work.once("factor", partial(factor, work, model.settings, layout))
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
        errors = work.once("solve", partial(_smooth, work, layout, delta2, tolerance))["errors"]
    gram = work.shelf.get("field/index")["grams"].sum(axis=0)
    draw_iterations = 0
    if model.draws:
        with stage("draw"):
            draw_iterations = draw_fields(
                work, layout, model.draws, model.settings.seed, len(errors) <= _EASY
            )
    return Fit(
        **vars(model),
        posterior=model.update(gram + layout.totals.scatter / delta2),
        locations=layout.locations,
        tiles=len(layout.tiles),
        errors=tuple(errors.tolist()),
        draw_iterations=draw_iterations,
    )


def _column_blocks(columns: int) -> list[range]:
    """The columns of Z that are solved together. The last block may run past them."""
    width = 2 if columns == 2 else 4
    return [range(first, first + width) for first in range(0, columns, width)]


def _smooth(work: Workspace, layout: Layout, delta2: float, tolerance: float) -> Bundle:
    """Put each tile's R and share of G on the shelf. Returns the slowest solve's errors."""
    columns, scratch = len(layout.totals.squares), work.scratch
    ceilings = np.r_[layout.totals.squares / delta2, np.zeros(4)]  # G is Z' P Z - R' H R
    solutions = []
    for sides in _column_blocks(columns):
        block = Block(f"mean{sides.start}", len(sides), np.float64, scratch, scratch)
        load = partial(_load_data, scratch, sides, delta2)
        solutions.append(solve(work.runner, layout.tree, block, load, tolerance, ceilings[sides]))
    arguments = (solutions, columns, delta2, work.shelf, scratch)
    leaves = sweep_down(work.runner, "gram", layout.tree, _gram, *arguments)
    index = {"grams": np.array([leaf.total for leaf in leaves]), "scatter": layout.totals.scatter}
    work.shelf.put("field/index", index | {"exact": np.array(layout.recall is None)})
    for solution in solutions:
        solution.drop()
    return {"errors": np.array(max((solution.errors for solution in solutions), key=len))}


def _load_data(
    scratch: Shelf, sides: range, delta2: float, node: Node, piece: Piece, flow: np.ndarray
) -> None:
    if not node.children:
        data = scratch.get(f"data/{node.number}")
        columns = data["columns"][:, sides.start : sides.stop]
        sweeps.add_at(flow, piece.links[0], columns * (data["weight"] / delta2)[:, None])


def tile_gram(data: Bundle, smoothed: np.ndarray, white: np.ndarray, delta2: float) -> np.ndarray:
    """Some locations' share of G, from their rows of R and of D^-1/2 (I - A) R."""
    rough = data["columns"] - smoothed
    return white.T @ white + (rough * (data["weight"] / delta2)[:, None]).T @ rough


def _gram(
    node: Node,
    solutions: list[Solution],
    columns: int,
    delta2: float,
    shelf: Shelf,
    scratch: Shelf,
    parent: Falling | None = None,
) -> Falling:
    piece, tile = Piece.on(scratch, node), node.number
    blocks = [solution.at(node) for solution in solutions]
    zeros = solutions[0].block.lanes()
    white = np.hstack([sweeps.whiten(piece.front, zeros, block) for block in blocks])
    if parent:
        white = np.concatenate([parent.borders[node.position], white])
    if node.children:
        return falling(node, piece, white, 0, parent)
    smoothed, white = (
        np.take(each, piece.links[0], 0)[:, :columns].copy() for each in (np.hstack(blocks), white)
    )
    shelf.put(f"field/{tile}", {"columns": smoothed, "white": white})
    for folder in ("data", "reach"):  # for updates
        shelf.adopt(f"{folder}/{tile}", scratch, f"{folder}/{tile}")
    return Falling([], tile_gram(scratch.get(f"data/{tile}"), smoothed, white, delta2))
