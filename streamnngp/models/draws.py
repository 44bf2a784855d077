"""Exact draws of the latent field's deviation from its conditional mean.

For standard normals u1 and u2, b = (I - A)' D^-1/2 u1 + P^1/2 u2 has covariance H, so
x = H^-1 b ~ N(0, H^-1). Prediction scales these by sigma and adds beta's share.

The draws also give variances. Var(x[i]) is 1 / H[i, i] plus the variance of x[i]'s mean given
the rest, and only the second term is left to Monte Carlo. A location's `gain` scales its draws
to that sharper estimate, so that prediction takes little but correlations from them.
"""

from functools import partial

import numpy as np

from streamnngp.engine.dissection import Node, Tree, sweep_down, sweep_up
from streamnngp.engine.plan import DRAW_WIDTH
from streamnngp.engine.runners import InlineRunner, Runner, run_each
from streamnngp.engine.solver import Block, Falling, Rising, Solution, falling, rising, solve
from streamnngp.engine.system import Piece
from streamnngp.models.layout import Layout, Workspace
from streamnngp.numerics import noise, sweeps
from streamnngp.storage.shelves import MemoryShelf, Shelf

TOLERANCE = 1e-3  # far below the Monte Carlo error of any affordable number of draws


def blocks_of(draws: int) -> list[range]:
    return [range(first, min(first + DRAW_WIDTH, draws)) for first in range(0, draws, DRAW_WIDTH)]


def draw_fields(work: Workspace, layout: Layout, draws: int, seed: int) -> int:
    """Put each tile's draws and gains on the shelf. Returns the most iterations that a block took.

    Each block is one independent task if memory allows. Otherwise its solve goes through the graph.
    """
    arguments = (layout.tree, seed, work.shelf, work.scratch)
    if layout.plan.solves_in_one_task(layout.locations):
        iterations = run_each(work.runner, "draw", _draw_alone, blocks_of(draws), *arguments)
    else:
        iterations = [
            _draw(work.runner, work.scratch, each, *arguments) for each in blocks_of(draws)
        ]
    sweep_down(work.runner, "variance", layout.tree, _gains, draws, work.shelf, work.scratch)
    return max(iterations)


def _draw_alone(draws: range, tree: Tree, seed: int, shelf: Shelf, scratch: Shelf) -> int:
    return _draw(InlineRunner(), MemoryShelf(), draws, tree, seed, shelf, scratch)


def _draw(
    runner: Runner,
    vectors: Shelf,
    draws: range,
    tree: Tree,
    seed: int,
    shelf: Shelf,
    scratch: Shelf,
) -> int:
    block = Block(f"draw{draws.start}", DRAW_WIDTH, np.float64, scratch, vectors)
    # A short last block is filled out, so that a draw does not depend on how many there are.
    keys = noise.streams(seed, range(draws.start, draws.start + DRAW_WIDTH))
    solution = solve(runner, tree, block, partial(load_noise, keys), TOLERANCE)
    sweep_up(runner, "draw", tree, _keep, solution, draws, shelf, scratch)
    solution.drop()
    return len(solution.errors)


def load_noise(keys: np.ndarray, node: Node, piece: Piece, flow: np.ndarray) -> np.ndarray:
    return noise.normal_pairs(piece.front.keys, keys)


def _keep(
    node: Node, solution: Solution, draws: range, shelf: Shelf, scratch: Shelf, *children: Rising
) -> Rising:
    piece, deviations = Piece.on(scratch, node), solution.at(node)
    flow = solution.block.gathered(piece, children)
    sweeps.conditional_means(piece.front, solution.block.lanes(), flow, deviations)
    squares = {
        name: np.einsum("ij,ij->i", *[each[piece.border :, : len(draws)]] * 2)
        for name, each in (("draws", deviations), ("means", flow))
    }
    scratch.put(f"squares{draws.start}/{node.number}", squares)
    if not node.children:
        kept = np.take(deviations.astype(np.float32, copy=False), piece.links[0], axis=0)
        shelf.put(f"draws{draws.start}/{node.number}", {"deviations": kept[:, : len(draws)]})
    return rising(piece, flow, 0, children)


def _gains(
    node: Node, draws: int, shelf: Shelf, scratch: Shelf, parent: Falling | None = None
) -> Falling:
    piece = Piece.on(scratch, node)
    sharp = draws * piece.front.inverse_diagonal
    plain = np.zeros_like(sharp)
    for block in blocks_of(draws):
        squares = scratch.get(f"squares{block.start}/{node.number}")
        plain, sharp = plain + squares["draws"], sharp + squares["means"]
    inherited = parent.borders[node.position] if parent else np.empty(0)
    gains = np.r_[inherited, np.sqrt(sharp / np.maximum(plain, 1e-300))]
    if not node.children:
        shelf.put(f"gains/{node.number}", {"gains": gains[piece.links[0]]})
    return falling(node, piece, gains, 0)
