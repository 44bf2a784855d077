"""The conjugate gradient driver. It holds a few numbers for each right-hand side.

Each iteration is two sweeps of the tree of fronts. Vectors stay on a shelf, and are put under
a new name at each iteration so that any task can be repeated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamnngp.engine.dissection import Node, Tree, sweep_down, sweep_up
from streamnngp.engine.runners import Runner
from streamnngp.engine.system import Piece
from streamnngp.errors import ConvergenceError
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import Shelf, aligned

MAX_ITERATIONS = 1000

# Adds a front's part of b to the flow, and returns the normals for `sweeps.begin`, or None.
Load = Callable[[Node, Piece, np.ndarray], np.ndarray | None]


class Rising(NamedTuple):
    """What a front hands to its parent."""

    border: np.ndarray
    total: Any  # summed over the subtree


class Falling(NamedTuple):
    """What a front hands to its children."""

    borders: list[np.ndarray]
    total: Any  # goes on with the first child, so that the leaves' totals add up to the whole


@dataclass(frozen=True)
class Block:
    """Right-hand sides that are solved together, and where their vectors are."""

    name: str
    width: int
    dtype: type
    fronts: Shelf
    vectors: Shelf

    def zeros(self, entries: int) -> np.ndarray:
        return aligned((entries, self.width), self.dtype)

    def lanes(self, values: np.ndarray | float = 0.0) -> tuple[Any, ...]:
        return tuple(np.full(self.width, values, self.dtype))

    def folder(self, vector: str, iteration: int) -> str:
        return f"{self.name}-{vector}-{iteration}"

    def gathered(self, piece: Piece, children: tuple[Rising, ...]) -> np.ndarray:
        """A front's flow, holding what its children handed up."""
        flow = self.zeros(piece.entries)
        for link, child in zip(piece.links, children, strict=False):
            flow[link] += child.border
        return flow


@dataclass(frozen=True)
class Solution:
    block: Block
    errors: list[float]  # estimated after each iteration: the worst over the block

    @property
    def folder(self) -> str:
        return self.block.folder("state", len(self.errors))

    def at(self, node: Node) -> np.ndarray:
        """The solution at all of a front's entries, its border's too."""
        return self.block.vectors.get(f"{self.folder}/{node.number}")["solution"]

    def drop(self) -> None:
        self.block.vectors.drop(self.folder)


def solve(
    runner: Runner,
    tree: Tree,
    block: Block,
    load: Load,
    tolerance: float,
    ceiling: np.ndarray | float = np.inf,
) -> Solution:
    """Solve H x = b until the estimated relative error of every side is within tolerance.

    The estimate is the larger of two. In H's norm it is sqrt(r' M^-1 r / x' H x). That makes
    little of smooth errors, so in the Euclidean norm it is the last step's length over the
    longest's, times the rate of convergence.

    A caller who needs `ceiling - x' H x` gives the ceiling. Where that difference is the smaller,
    it stands in for x' H x.
    """
    energy = sweep_up(runner, "precondition", tree, _begin, block, load).total
    beta, gained = np.zeros((2, block.width))
    errors: list[float] = []
    steps = []
    for iteration in range(MAX_ITERATIONS):
        leaves = sweep_down(runner, "precondition", tree, _descend, block, iteration, beta)
        block.vectors.drop(block.folder("direction", iteration - 1))
        curvature, length = np.sum([leaf.total for leaf in leaves], axis=0)
        alpha = _ratio(energy, curvature)
        steps.append(alpha**2 * length)
        previous = energy
        energy = sweep_up(runner, "matvec", tree, _ascend, block, iteration, alpha).total
        block.vectors.drop(block.folder("state", iteration))
        beta = _ratio(energy, previous)
        gained += alpha * previous
        size = np.minimum(gained, np.maximum(ceiling - gained, 1e-13 * gained))
        squares = _ratio(energy, size), _ratio(steps[-1], np.max(steps, axis=0)) * beta
        errors.append(float(np.sqrt(np.max(squares))))
        runner.progress.note(f"iteration {iteration + 1}, error {errors[-1]:.0e}")
        if errors[-1] <= tolerance:
            block.vectors.drop(block.folder("direction", iteration))
            return Solution(block, errors)
        if not np.isfinite(errors[-1]):
            break
    raise ConvergenceError(
        f"The solver's relative error was still {errors[-1]:.1e} after {len(errors)} iterations, "
        f"against a tolerance of {tolerance:.0e}; try --ordering multiscale, a rougher --kernel "
        "such as exponential, or a larger --phi."
    )


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A side that is zero, or solved exactly, takes no further step."""
    with np.errstate(invalid="ignore", over="ignore"):
        return numerator / np.where(denominator == 0, 1.0, denominator)


def rising(piece: Piece, flow: np.ndarray, total: Any, children: tuple[Rising, ...]) -> Rising:
    return Rising(flow[: piece.border].copy(), total + sum(child.total for child in children))


def falling(node: Node, piece: Piece, flow: np.ndarray, total: Any) -> Falling:
    return Falling([flow[link] for link in piece.links] if node.children else [], total)


def _begin(node: Node, block: Block, load: Load, *children: Rising) -> Rising:
    piece = Piece.on(block.fronts, node)
    flow = block.gathered(piece, children)
    normals = load(node, piece, flow)
    if normals is None:
        normals = np.empty((2, 0, block.width), np.float32)
    residual = block.zeros(piece.entries - piece.border)
    energy = sweeps.begin(piece.front, block.lanes(), normals, flow, residual)
    block.vectors.put(f"{block.folder('state', 0)}/{node.number}", {"residual": residual})
    return rising(piece, flow, energy, children)


def _descend(
    node: Node, block: Block, iteration: int, beta: np.ndarray, parent: Falling | None = None
) -> Falling:
    piece = Piece.on(block.fronts, node)
    flow = block.zeros(piece.entries)
    if parent:
        flow[: piece.border] = parent.borders[node.position]
    residual = block.vectors.get(f"{block.folder('state', iteration)}/{node.number}")["residual"]
    if iteration:
        key = f"{block.folder('direction', iteration - 1)}/{node.number}"
        direction = block.vectors.take(key)["direction"]
    else:
        direction = block.zeros(piece.entries)
    curvature = sweeps.descend(piece.front, block.lanes(beta), flow, residual, direction)
    key = f"{block.folder('direction', iteration)}/{node.number}"
    block.vectors.put(key, {"direction": direction})
    inherited = parent.total if parent and node.position == 0 else 0.0
    return falling(node, piece, flow, curvature + inherited)


def _ascend(
    node: Node, block: Block, iteration: int, alpha: np.ndarray, *children: Rising
) -> Rising:
    piece = Piece.on(block.fronts, node)
    flow = block.gathered(piece, children)
    state = block.vectors.take(f"{block.folder('state', iteration)}/{node.number}")
    if not iteration:
        state["solution"] = block.zeros(piece.entries)
    turned = block.vectors.get(f"{block.folder('direction', iteration)}/{node.number}")
    energy = sweeps.ascend(piece.front, block.lanes(alpha), flow, **state, **turned)
    block.vectors.put(f"{block.folder('state', iteration + 1)}/{node.number}", state)
    return rising(piece, flow, energy, children)
