"""The conjugate gradient driver. It holds a few numbers for each right-hand side.

Each iteration is two sweeps of the tree of fronts. Vectors stay on a shelf, and are put under
a new name at each iteration so that any task can be repeated.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamnngp.engine.dissection import Node, Tree, sweep_down, sweep_up
from streamnngp.engine.runners import Runner
from streamnngp.engine.system import Piece
from streamnngp.errors import ConvergenceError
from streamnngp.numerics import sweeps
from streamnngp.storage.shelves import Shelf, aligned

MAX_ITERATIONS = 1000
_MARGIN = 10  # by which a foreseen error must be within tolerance
_NO_KEYS = np.empty(0, np.uint64)

# Adds a front's part of b to the flow. Returns the keys of the draws whose noise b has, or None.
Load = Callable[[Node, Piece, np.ndarray], np.ndarray | None]
# Gives x at all of a front's entries.
Start = Callable[[Node], np.ndarray]


class Rising(NamedTuple):
    """What a front hands to its parent."""

    border: np.ndarray
    total: Any  # summed over the subtree


class Falling(NamedTuple):
    """What a front hands to its children."""

    borders: list[np.ndarray]
    total: Any  # goes on with the first child, so that the leaves' totals add up to the whole


class _Buffer(threading.local):
    """Each thread reuses one flow, which then stays in the cache and costs no page faults."""

    memory = np.empty(0, np.uint8)


_buffer = _Buffer()


@dataclass(frozen=True)
class Block:
    """Right-hand sides that are solved together, and where their vectors are."""

    name: str
    width: int
    dtype: type
    fronts: Shelf
    vectors: Shelf

    def empty(self, entries: int) -> np.ndarray:
        return self.vectors.empty((entries, self.width), self.dtype)

    def lanes(self, values: np.ndarray | float = 0.0) -> tuple[Any, ...]:
        return tuple(np.full(self.width, values, self.dtype))

    def folder(self, vector: str, iteration: int) -> str:
        return f"{self.name}-{vector}-{iteration}"

    def key(self, vector: str, iteration: int, node: Node) -> str:
        return f"{self.folder(vector, iteration)}/{node.number}"

    def flow(self, piece: Piece) -> np.ndarray:
        """Holds anything, and lasts until this thread asks for another."""
        size = piece.entries * self.width * np.dtype(self.dtype).itemsize
        if len(_buffer.memory) < size:
            _buffer.memory = aligned((size,), np.uint8)
        return _buffer.memory[:size].view(self.dtype).reshape(-1, self.width)

    def gathered(self, piece: Piece, children: tuple[Rising, ...]) -> np.ndarray:
        """A flow that holds what the front's children handed up."""
        flow = self.flow(piece)
        flow.fill(0)
        for link, child in zip(piece.links, children, strict=False):
            sweeps.add_at(flow, link, child.border)
        return flow


@dataclass(frozen=True)
class Solution:
    block: Block
    errors: list[float]  # estimated after each iteration: the worst over the block
    last_step: np.ndarray | None = None  # alpha, if the last iteration made no ascent

    def at(self, node: Node) -> np.ndarray:
        """The solution at all of a front's entries, its border's too."""
        block = self.block
        solution = block.vectors.get(block.key("state", self._ascents, node))["solution"]
        if self.last_step is None:
            return np.asarray(solution)
        direction = block.vectors.get(block.key("direction", self._ascents, node))["direction"]
        advanced = aligned(solution.shape, block.dtype, np.empty)
        sweeps.advance(block.lanes(self.last_step), solution, direction, advanced)
        return advanced

    def drop(self) -> None:
        for vector in ("state", "direction"):
            self.block.vectors.drop(self.block.folder(vector, self._ascents))

    @property
    def _ascents(self) -> int:
        return len(self.errors) - (self.last_step is not None)


def solve(
    runner: Runner,
    tree: Tree,
    block: Block,
    load: Load,
    tolerance: float,
    ceiling: np.ndarray | float = np.inf,
    foresee: bool = False,
) -> Solution:
    """Solve H x = b until the estimated relative error of every side is within tolerance.

    The estimate is the larger of two. In H's norm it is sqrt(r' M^-1 r / x' H x). That makes
    little of smooth errors, so in the Euclidean norm it is the last step's length over the
    longest's, times the rate of convergence.

    A caller who needs `ceiling - x' H x` gives the ceiling. Where that difference is the smaller,
    it stands in for x' H x.

    An ascent that would only confirm convergence is a third of a short solve. With `foresee`, it
    is left out where the step would more than do at half the last one's rate, in digits gained.
    """
    gains, steps = [], []

    def squared_errors(now: _Iteration) -> np.ndarray:
        gains.append(now.gain)
        steps.append(now.step)
        gained = np.sum(gains, axis=0)
        size = np.minimum(gained, np.maximum(ceiling - gained, 1e-13 * gained))
        return np.maximum(
            _ratio(now.energy, size), _ratio(now.step, np.max(steps, axis=0)) * now.rate
        )

    return _iterate(runner, tree, block, load, None, tolerance, squared_errors, foresee)


def refine(
    runner: Runner,
    tree: Tree,
    block: Block,
    load: Load,
    start: Start,
    tolerance: float,
    size: np.ndarray,
    foresee: bool = False,
) -> Solution:
    """The same from a warm start, until sqrt(r' M^-1 r / size) is within tolerance."""
    return _iterate(
        runner, tree, block, load, start, tolerance, lambda now: _ratio(now.energy, size), foresee
    )


def exact_energy(runner: Runner, tree: Tree, solution: Solution, load: Load) -> np.ndarray:
    """r' M^-1 r for a solution, with r computed afresh in float64."""
    block = replace(solution.block, dtype=np.float64)
    return np.asarray(
        sweep_up(runner, "matvec", tree, _begin, block, load, solution.at, False).total
    )


class _Iteration(NamedTuple):
    energy: np.ndarray  # r' M^-1 r
    rate: np.ndarray  # over the last iteration's
    gain: np.ndarray  # in x' H x
    step: np.ndarray  # squared length


def _iterate(
    runner: Runner,
    tree: Tree,
    block: Block,
    load: Load,
    start: Start | None,
    tolerance: float,
    squared_errors: Callable[[_Iteration], np.ndarray],
    foresee: bool,
) -> Solution:
    energy = sweep_up(runner, "precondition", tree, _begin, block, load, start, True).total
    beta = np.zeros(block.width)
    errors: list[float] = []
    foreseen = np.inf
    for iteration in range(MAX_ITERATIONS):
        leaves = sweep_down(runner, "precondition", tree, _descend, block, iteration, beta)
        block.vectors.drop(block.folder("direction", iteration - 1))
        curvature, length = np.sum([leaf.total for leaf in leaves], axis=0)
        alpha, previous = _ratio(energy, curvature), energy
        if foresee and _MARGIN * foreseen <= tolerance:
            return Solution(block, [*errors, foreseen], alpha)
        energy = sweep_up(runner, "matvec", tree, _ascend, block, iteration, alpha).total
        block.vectors.drop(block.folder("state", iteration))
        beta = _ratio(energy, previous)
        now = _Iteration(energy, beta, alpha * previous, alpha**2 * length)
        errors.append(float(np.sqrt(np.max(squared_errors(now)))))
        runner.progress.note(f"iteration {iteration + 1}, error {errors[-1]:.0e}")
        if errors[-1] <= tolerance:
            block.vectors.drop(block.folder("direction", iteration))
            return Solution(block, errors)
        if not np.isfinite(errors[-1]):
            break
        foreseen = errors[-1] * float(beta.max()) ** 0.25
    raise ConvergenceError(
        f"The solver's relative error was still {errors[-1]:.1e} after {len(errors)} iterations, "
        f"against a tolerance of {tolerance:.0e}; try --ordering multiscale, a rougher --kernel "
        "such as exponential, or a larger --phi."
    )


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A side that is zero, or solved exactly, takes no further step."""
    return numerator / (denominator + (denominator == 0))


def rising(piece: Piece, flow: np.ndarray, total: Any, children: tuple[Rising, ...]) -> Rising:
    return Rising(flow[: piece.border].copy(), sum((child.total for child in children), total))


def falling(
    node: Node, piece: Piece, flow: np.ndarray, total: Any, parent: Falling | None
) -> Falling:
    borders = [np.take(flow, link, axis=0) for link in piece.links] if node.children else []
    return Falling(borders, total + parent.total if parent and not node.position else total)


def _begin(
    node: Node, block: Block, load: Load, start: Start | None, keep: bool, *children: Rising
) -> Rising:
    piece = Piece.on(block.fronts, node)
    flow = block.gathered(piece, children)
    keys = load(node, piece, flow)
    state = {"solution": start(node)} if start else {}
    # A row's flow is spent once its residual is known, so one that is not kept can go there.
    state["residual"] = block.empty(piece.entries - piece.border) if keep else flow[piece.border :]
    given = state.get("solution", flow[:0])
    keys = _NO_KEYS if keys is None else keys
    energy = sweeps.begin(piece.front, block.lanes(), keys, given, flow, state["residual"])
    if keep:
        block.vectors.put(block.key("state", 0, node), state)
    return rising(piece, flow, energy, children)


def _descend(
    node: Node, block: Block, iteration: int, beta: np.ndarray, parent: Falling | None = None
) -> Falling:
    piece = Piece.on(block.fronts, node)
    if iteration:
        flow = block.flow(piece)
        direction = block.vectors.take(block.key("direction", iteration - 1, node))["direction"]
    else:
        flow = direction = block.empty(piece.entries)
    flow[:1] = 0  # an absent neighbour is the first entry, with no weight
    if parent:
        flow[: piece.border] = parent.borders[node.position]
    residual = block.vectors.get(block.key("state", iteration, node))["residual"]
    totals = sweeps.descend(piece.front, block.lanes(beta), flow, residual, direction)
    block.vectors.put(block.key("direction", iteration, node), {"direction": direction})
    return falling(node, piece, flow, totals, parent)


def _ascend(
    node: Node, block: Block, iteration: int, alpha: np.ndarray, *children: Rising
) -> Rising:
    piece = Piece.on(block.fronts, node)
    flow = block.gathered(piece, children)
    state = block.vectors.take(block.key("state", iteration, node))
    if from_zero := "solution" not in state:
        state["solution"] = block.empty(piece.entries)
    turned = block.vectors.get(block.key("direction", iteration, node))
    energy = sweeps.ascend(
        piece.front, block.lanes(alpha), flow, **state, **turned, from_zero=from_zero
    )
    block.vectors.put(block.key("state", iteration + 1, node), state)
    return rising(piece, flow, energy, children)
