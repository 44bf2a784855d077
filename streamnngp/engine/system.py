"""The linear system of the latent model, as a few verbs that hide its tiles, fronts and tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamnngp.engine import smoothing
from streamnngp.engine.assembly import LinkedFront, build_fronts, set_precision
from streamnngp.engine.direct import DirectSolver
from streamnngp.engine.draws import draw_directly, draw_fields
from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.reweighing import Reweighable, Reweighing, put_variances
from streamnngp.engine.runners import drop
from streamnngp.engine.solver import Solver
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import ConvergenceError
from streamnngp.numerics.kernels import Kernel
from streamnngp.storage.shelves import Bundle

_EASY = 12  # iterations for the mean, within which draws are tried in float32


@dataclass
class System:
    """H = (I - A)' D^-1 (I - A) + P, over a graph's locations, with P = weight / delta2.

    It remembers what it has done, and repeats no step whose inputs are the same. What prediction
    needs is left on the workspace's shelf.
    """

    work: Workspace
    graph: NeighborGraph
    tolerance: float = smoothing.TOLERANCE
    one_kernel: bool = True  # then the neighbour sets can be deleted once A and D are known
    errors: tuple[float, ...] = field(default=(), init=False)  # of the last `smooth`, by iteration
    draw_iterations: int = field(default=0, init=False)  # the most that any draw took
    _kernel: Kernel | None = field(default=None, init=False)
    _delta2: float = field(default=1.0, init=False)
    _last: smoothing.Smoothed | None = field(default=None, init=False)
    _direct: Solver | None = field(default=None, init=False)
    _reweighing: Reweighing | None = field(default=None, init=False)

    @property
    def surveyed_variance(self) -> float | None:
        """The sigma2 that the local variance's factors multiply, if there are any."""
        has_any = self.graph.has_variances
        return float(self.work.shelf.get("variance/index")["sigma2"]) if has_any else None

    def factor(self, kernel: Kernel, delta2: float) -> None:
        """Make A, D, P and the preconditioner. If the kernel is unchanged, so are A and D."""
        work, graph = self.work, self.graph
        with work.runner.progress.stage("factor"):
            if kernel == self._kernel:
                set_precision(work.runner, graph.tree, delta2, work.scratch)
            else:
                parts = (work.runner, graph.tree, kernel, delta2, graph.plan)
                held = partial(work.held_open, graph.plan)
                work.once("factor", lambda: build_fronts(*parts, *held(), graph.has_variances))
                self._last = None
            if self.one_kernel:
                drop(work.runner, work.scratch, "neighbors")
        self._kernel, self._delta2 = kernel, delta2

    def smooth(self, roughly: float = 0.0) -> np.ndarray:
        """Solve H R = P Z, from the last solution if there is one, and return G.

        `roughly` is an error that will do, if it is more than the tolerance.
        """

        def solve() -> Bundle:
            last, self._last = self._last, None  # a solve that fails is no start for the next
            given = (self.work, self.graph, self._delta2, max(self.tolerance, roughly), last)
            try:
                self._last = smoothing.smooth(*given, self._direct)
            except ConvergenceError as failure:
                self._last = smoothing.smooth(*given, self._instead(failure))
            return {"errors": np.array(self._last.errors)}

        with self.work.runner.progress.stage("solve"):
            self.errors = tuple(self.work.once("solve", solve)["errors"].tolist())
        return smoothing.total_gram(self.work.shelf, self._delta2)

    def reweigh(
        self, chunks: Sequence[Reweighable], beta: np.ndarray, root: np.ndarray | None = None
    ) -> float:
        """Take the weights and responses that the observations have at the present signal.

        Returns the farthest that any signal lay from where it was last taken. With the `root` of
        beta's covariance, the chunks are also given the signal's variances.
        """
        # The finished stages' files are about to change, so a killed fit must start afresh.
        self.work.scratch.drop("done")
        self.work = work = replace(self.work, resumable=False)
        with work.runner.progress.stage("reweigh"):
            self._reweighing = self._reweighing or Reweighing(work, chunks)
            if root is not None:
                put_variances(work, self.graph.tree)
            totals, moved = self._reweighing(beta, root)
            set_precision(work.runner, self.graph.tree, self._delta2, work.scratch)
        self.graph, self._direct = replace(self.graph, totals=totals), None
        return moved

    def signal(self, chunk: int) -> np.ndarray:
        """Where `reweigh` last took each of a chunk's rows."""
        assert self._reweighing is not None
        return self._reweighing.signal(chunk)

    def log_determinant(self) -> float:
        """log |H| - log |Q|, with the preconditioner's determinant standing for H's."""
        fronts = (LinkedFront.on(self.work.scratch, node).front for node in self.graph.tree)
        return -float(sum(np.log(each.inverse_pivots * each.inverse_D).sum() for each in fronts))

    def draw(self, count: int, seed: int) -> None:
        """Make so many draws from N(0, H^-1)."""
        if self.one_kernel and self._last:  # no solve will start from it, and draws need the room
            for solution in self._last.solutions:
                solution.drop()
            self._last = None
        if count:
            with self.work.runner.progress.stage("draw"):
                self.draw_iterations = self._draw(count, seed)

    def _draw(self, count: int, seed: int) -> int:
        given = (self.work, self.graph, count, seed)
        if self._direct:
            return draw_directly(*given, self._direct)
        try:
            return draw_fields(*given, easy=len(self.errors) <= _EASY)
        except ConvergenceError as failure:
            return draw_directly(*given, self._instead(failure))

    def _instead(self, failure: ConvergenceError) -> Solver:
        """A search over parameters has no use for those that need it, so only a fit gets it."""
        if self._direct or not self.one_kernel:
            raise failure
        self._direct = DirectSolver(self.graph, self.work.scratch, failure)
        return self._direct
