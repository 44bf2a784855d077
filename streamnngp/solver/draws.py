"""Exact draws of the latent field's deviation from its mean, given beta and for sigma = 1.

For standard normals u1 and u2, b = (I - A)' D^-1/2 u1 + P^1/2 u2 has covariance H, so
x = H^-1 b ~ N(0, H^-1). Draws are solved for in *groups* of 16.

The draws also give variances. Var(x[i]) is 1 / H[i, i], which is exact, plus the variance of the
mean of x[i] given all the other entries. Only the second term needs Monte Carlo. A location's
*correction* is the factor that gives its draws this better variance, so prediction takes little
but correlations from the draws. In a store the corrections are named `gains`.

Deep in a gap the exact term is small. So a graph that has targets among its locations also uses a
selected inverse of the preconditioner, which `numerics/algebra/probes.py` explains.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from streamnngp.errors import ConvergenceError
from streamnngp.numerics import randomness
from streamnngp.numerics.algebra import probes, sweeps
from streamnngp.runtime.plan import DRAW_WIDTH
from streamnngp.runtime.runners import Runner, idle_threads, run_each
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver.assembly import LinkedFront
from streamnngp.solver.dissection import Node, Tree, sweep_down, sweep_up
from streamnngp.solver.graph import NeighborGraph
from streamnngp.solver.iteration import (
    Falling,
    Rising,
    Sides,
    Solution,
    Solver,
    exact_energy,
    falling,
    rising,
    solve,
)
from streamnngp.solver.open_fronts import OpenFronts
from streamnngp.storage.arrays import GAINS, INDEX, IS_SINGLE, deviations_from, put
from streamnngp.storage.shelves import Shelf
from streamnngp.storage.vectors import SlabShelf

TOLERANCE = 1e-3  # far below the Monte Carlo error of any affordable number of draws
_TILES_EACH = 12  # for each thread, to keep it busy while the few largest fronts are swept


def groups_of(draws: int) -> list[range]:
    return [range(first, min(first + DRAW_WIDTH, draws)) for first in range(0, draws, DRAW_WIDTH)]


def draw_keys(seed: int, draws: range) -> np.ndarray:
    """A short last group is filled out, so that a draw does not depend on how many there are."""
    return randomness.streams(seed, range(draws.start, draws.start + DRAW_WIDTH))


def load_noise(keys: np.ndarray, node: Node, linked: LinkedFront, flow: np.ndarray) -> np.ndarray:
    return keys


def corrections(squares: np.ndarray, inverse_diagonal: np.ndarray, draws: int) -> np.ndarray:
    """From `sweeps.conditional_squares`, summed over all the groups."""
    return np.sqrt((draws * inverse_diagonal + squares[:, 1]) / np.maximum(squares[:, 0], 1e-300))


def draw_fields(work: Workspace, graph: NeighborGraph, draws: int, seed: int, easy: bool) -> int:
    """Put each tile's draws and corrections on the shelf, and return the most iterations taken.

    An `easy` system is solved in float32, which is kept only if the first group's residual,
    computed afresh in float64, is within tolerance too.
    """
    job = _Job(
        graph.tree,
        graph.locations,
        seed,
        np.float32,
        work.shelf,
        work.scratch,
        work.resumable,
        graph.has_targets,
    )
    iterations = _draw_all(work, graph, job, draws) if easy else [None]
    put(work.shelf, INDEX, {IS_SINGLE: None not in iterations})
    if None in iterations:
        iterations = _draw_all(work, graph, replace(job, dtype=np.float64), draws)
    sweep_down(work.runner, "variance", graph.tree, _correct, draws, job)
    return max(each or 0 for each in iterations)


def draw_directly(
    work: Workspace, graph: NeighborGraph, draws: int, seed: int, direct: Solver
) -> int:
    """The same with another solver. The preconditioner is then of no use for variances either."""
    job = _Job(
        graph.tree, graph.locations, seed, np.float64, work.shelf, work.scratch, False, False
    )
    shelves, groups = (OpenFronts(work.scratch), work.scratch), groups_of(draws)
    iterations = [_draw(work.runner, *shelves, group, job, direct) or 0 for group in groups]
    put(work.shelf, INDEX, {IS_SINGLE: False})
    sweep_down(work.runner, "variance", graph.tree, _correct, draws, job)
    return max(iterations)


@dataclass(frozen=True)
class _Job:
    tree: Tree
    locations: int
    seed: int
    dtype: type
    shelf: Shelf
    scratch: Shelf
    resumable: bool
    in_gaps: bool


def _draw_all(work: Workspace, graph: NeighborGraph, job: _Job, draws: int) -> list[int | None]:
    """Several groups are solved at once if the tiles are few for the cores, and memory allows."""
    runner, groups, shared = work.runner, groups_of(draws), work.runner.shares_memory
    size = (3 + job.in_gaps) * np.dtype(job.dtype).itemsize * DRAW_WIDTH
    most = min(len(groups), runner.threads)
    wanted = min(most, -(-_TILES_EACH * runner.threads // len(graph.tiles))) if shared else 1
    room = graph.plan.room(graph.locations, size, shared, wanted)
    fronts = OpenFronts(job.scratch, room.solves > 0 and room.for_fronts, graph.plan.exceeds_cache)
    if not room.solves:
        return _draw_in_turn(groups, runner, fronts, work.for_vectors(room.spare), job)
    tasks = room.solves if shared else most
    # The first group is also checked in float64, so it goes with the smallest share.
    edges = [len(groups) * task // tasks for task in range(tasks + 1)]
    shares = [groups[start:stop] for start, stop in pairwise(edges)]
    if shared and tasks == 1:
        return _draw_in_turn(groups, runner, fronts, SlabShelf(), job)
    return list(chain(*run_each(runner, "draw", _draw_in_task, shares, fronts, job)))


def _draw_in_task(groups: list[range], fronts: OpenFronts, job: _Job) -> list[int | None]:
    return _draw_in_turn(groups, idle_threads(), fronts, SlabShelf(), job)


def _draw_in_turn(
    groups: list[range], runner: Runner, fronts: OpenFronts, vectors: Shelf, job: _Job
) -> list[int | None]:
    iterations = []
    for draws in groups:
        iterations.append(_draw(runner, fronts, vectors, draws, job))
        if iterations[-1] is None:
            break
        if isinstance(vectors, SlabShelf):
            vectors.clear()
    return iterations


def _draw(
    runner: Runner,
    fronts: OpenFronts,
    vectors: Shelf,
    draws: range,
    job: _Job,
    direct: Solver | None = None,
) -> int | None:
    """The iterations taken, or None if float32 was not enough."""
    done = f"done/draws{draws.start}-{np.dtype(job.dtype).name}"
    if job.resumable and job.scratch.has(done):
        return int(job.scratch.get(done)["iterations"])
    sides = Sides(f"draw{draws.start}", DRAW_WIDTH, job.dtype, fronts, vectors, job.in_gaps)
    keys, single = draw_keys(job.seed, draws), job.dtype is np.float32
    try:
        solution = (direct or solve)(
            runner, job.tree, sides, partial(load_noise, keys), TOLERANCE, foresee=True
        )
    except ConvergenceError:
        if single:
            return None
        raise
    try:
        if single and not draws.start and not _is_exact_enough(runner, solution, keys, job):
            return None
        sweep_up(runner, "draw", job.tree, _keep, solution, draws, job.shelf, job.scratch)
        job.scratch.put(done, {"iterations": np.array(len(solution.errors))})
        return len(solution.errors)
    finally:
        solution.drop()


def _is_exact_enough(runner: Runner, solution: Solution, keys: np.ndarray, job: _Job) -> bool:
    """Two draws can show that rounding is far within tolerance. A closer call takes all."""
    allowed = TOLERANCE**2 * job.locations  # x' H x is a chi-square with so many degrees of freedom
    return any(
        exact_energy(runner, job.tree, solution, partial(load_noise, keys[:width]), width).mean()
        <= share * allowed
        for width, share in ((2, 0.05), (DRAW_WIDTH, 1.0))
    )


def _keep(
    node: Node, solution: Solution, draws: range, shelf: Shelf, scratch: Shelf, *children: Rising
) -> Rising:
    sides, deviations = solution.sides, solution.at(node)
    linked = sides.fronts.of(node)
    flow, mask = sides.gathered(linked, children), sides.lanes(np.arange(sides.width) < len(draws))
    squares = sweeps.conditional_squares(linked.front, mask, flow, deviations)
    sums = {"squares": squares}
    if sides.keeps_first:
        x, u = (each[linked.border :, : len(draws)] for each in (deviations, solution.first(node)))
        sums["products"] = np.column_stack([np.einsum("ij,ij->i", u, each) for each in (x, u)])
    scratch.put(f"squares{draws.start}/{node.number}", sums)
    if not node.children:
        kept = deviations.take(linked.links[0], 0).astype(np.float32, copy=False)
        put(shelf, node.number, {deviations_from(draws.start): kept[:, : len(draws)]})
    return rising(linked, flow, 0, children)


def _correct(node: Node, draws: int, job: _Job, parent: Falling | None = None) -> Falling:
    """What descends is each entry's correction, and then its probe if there are any."""
    linked = LinkedFront.on(job.scratch, node)
    front, border = linked.front, linked.border
    squares, products = np.zeros((2, linked.entries - border, 2))
    for group in groups_of(draws):
        sums = job.scratch.get(f"squares{group.start}/{node.number}")
        squares += sums["squares"]
        products += sums.get("products", 0.0)
    inherited = parent.borders[node.position] if parent else np.empty((0, 1 + probes.WIDTH))
    found = corrections(squares, front.inverse_diagonal, draws)
    vectors = np.empty((linked.entries, probes.WIDTH if job.in_gaps else 0), np.float32)
    if job.in_gaps:
        vectors[:border] = inherited[:, 1:]
        of_m = probes.descend(front, randomness.streams(job.seed, probes.STREAMS), vectors)
        sampled, moments = squares[:, 0] / draws, np.column_stack([squares[:, 0], products])
        variances = probes.combined_variances(
            found**2 * sampled, front.inverse_diagonal, of_m, moments, draws
        )
        found = np.sqrt(variances / np.maximum(sampled, 1e-300))
    found = np.r_[inherited[:, 0], found]
    if not node.children:
        put(job.shelf, node.number, {GAINS: found[linked.links[0]]})
        return Falling([], 0)
    return falling(node, linked, np.column_stack([found, vectors]), 0, parent)
