"""The conjugate latent NNGP, and the paper's Algorithm 1.

    y = X beta + w + noise      w ~ N(0, sigma2 Q^-1)      noise ~ N(0, sigma2 P^-1)

Q = (I - A)' D^-1 (I - A) is the NNGP's sparse precision, and P is diagonal: 1 / delta2, times
each observation's weight. The paper solves for gamma = (beta, w) in one system. Here beta is
eliminated from that system, which gives the same answer and leaves only H = Q + P to solve with.
For Z = [X y]:

    R = H^-1 P Z                        each column of Z, smoothed
    G = (Z - R)' P (Z - R) + R' Q R     which equals Z' (Q^-1 + P^-1)^-1 Z

R minimises that form of G, so the solver's error enters G only squared.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streamnngp.engine.draws import groups_of
from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.smoothing import total_gram
from streamnngp.engine.stencil import Stencil
from streamnngp.engine.system import System
from streamnngp.engine.tiling import Tiling
from streamnngp.engine.updating.update import Solved, apply_changes
from streamnngp.engine.variances import Factors, factors_at, faded_at
from streamnngp.engine.workspace import Workspace
from streamnngp.models.adapting import adapted
from streamnngp.models.interface import Change, Chunks, Model
from streamnngp.models.outputs import Outputs, Sites, conjugate_outputs, means, squared_norms
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.conjugate import Posterior
from streamnngp.numerics.factor import JITTER
from streamnngp.storage.shelves import Shelf


def algorithm_1(system: System, spec: Specification) -> Fit:
    """The posterior of beta, w and sigma2, for a fixed kernel and delta2."""
    settings, n, (a, b) = spec.settings, spec.observations, spec.sigma2_prior

    # Step 1. The prior beta ~ N(mu, sigma2 V) acts as p more rows of Z. A flat one adds nothing.
    G_prior = spec.prior_gram

    # Step 2. Make A and D, and solve for R by conjugate gradients. The posterior means are then
    #     beta = G_xx^-1 G_xy      w = R_y - R_x beta
    system.factor(settings.kernel, settings.delta2)
    G = G_prior + system.smooth()

    # Step 3. sigma2 ~ IG(a*, b*), with a* = a + n / 2 and b* = b + (G_yy - G_yx beta) / 2.
    posterior = Posterior.from_gram(spec.design.levelled(G), n, a, b)
    if (sigma2 := system.surveyed_variance) is not None:  # see `adapting`
        posterior = posterior._replace(scale=max(posterior.scale, b + sigma2 * n / 2))

    # Step 4. Draw v ~ N(0, H^-1). With sigma2 from step 3, `predict` makes each draw into
    #     beta ~ N(G_xx^-1 G_xy, sigma2 G_xx^-1)      w = R_y - R_x beta + sigma v
    system.draw(spec.draws, settings.seed)

    effort = {"errors": system.errors, "draw_iterations": system.draw_iterations}
    return spec.fitted(posterior, system.graph.locations, len(system.graph.tiles), **effort)


class Latent(Model):
    name = "latent"
    is_joint = can_adapt = True

    def fit(
        self, work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Chunks
    ) -> Fit:
        return self.solve(System(work, adapted(work, spec, graph, chunks)), spec, chunks)

    def refitter(
        self, work: Workspace, graph: NeighborGraph, chunks: Chunks, tolerance: float
    ) -> Callable[[Specification], Fit]:
        return partial(self.solve, System(work, graph, tolerance, one_kernel=False), chunks=chunks)

    def solve(self, system: System, spec: Specification, chunks: Chunks) -> Fit:
        return algorithm_1(system, spec)

    def predict(self, fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Outputs:
        """Each target is regressed on its nearest locations, which gives its own A and D.

        Its smoothed columns are then A R, and the variance of its w given beta is D + A H^-1 A'.
        Only that last term comes from the draws.
        """
        kernel, size = fit.settings.kernel, min(fit.settings.neighbors, fit.locations)
        stencil = sites.stencil(shelf, size)
        ones = np.ones(len(sites.points))
        A, D = (ones, JITTER * ones) if sites.in_graph else stencil.regress(kernel)
        if fit.settings.variance == "local" and fit.draws:
            factors = _local_factors(shelf, sites, stencil)
            sites, D = (
                replace(sites, weight=sites.weight / factors.factor),
                D * faded_at(shelf, sites.points, factors, D),
            )
        smoothed = stencil.apply(A, "field", "columns", len(fit.design.names) + 1)
        if not fit.draws:
            return means(fit, sites, smoothed)
        corrected = A * stencil.gather("gains", "gains")
        groups = groups_of(fit.draws)
        squares = sum(squared_norms(_combined(stencil, corrected, group)) for group in groups)
        deviations = np.sqrt(D)[:, None] * sites.normals(fit.settings.seed, range(draws))
        for group in groups[: len(groups_of(draws))]:
            wanted = deviations[:, group.start : group.stop]
            wanted += _combined(stencil, A, group)[:, : wanted.shape[1]]
        return conjugate_outputs(fit, sites, smoothed, D + squares / fit.draws, deviations)

    def refit_near(self, work: Workspace, spec: Specification, change: Change) -> Fit | None:
        old, settings = change.old, spec.settings
        parameters = (settings.kernel, settings.delta2, settings.neighbors, spec.ordering)
        solved = Solved(change.old_shelf, *parameters, spec.draws, settings.seed)
        if settings.adapts or not (_same_rows(old, spec) and solved.can_be_patched):
            return None
        if change.size > solved.largest_patch(work):
            return None
        # The old rows were standardised by the old design.
        spec = replace(spec, design=replace(old.design, far_field=spec.design.far_field))
        if (effort := apply_changes(work, solved, change.rows(spec), change.staging)) is None:
            return None
        counts = Tiling.on(work.shelf).counts
        posterior = spec.posterior_given(total_gram(work.shelf, settings.delta2))
        return spec.fitted(posterior, int(counts.sum()), len(counts), **effort._asdict())

    def has_variances(self, spec: Specification) -> bool:
        return spec.draws > 0

    def most_draws(self, spec: Specification) -> int:
        return spec.draws


def _local_factors(shelf: Shelf, sites: Sites, stencil: Stencil) -> Factors:
    if not sites.in_graph:
        return factors_at(shelf, sites.points, sites.barrier)
    read = partial(stencil.pairs.read, shelf, "variance")
    return Factors._make(read(name, np.empty(len(sites.points))) for name in Factors._fields)


def _combined(stencil: Stencil, A: np.ndarray, group: range) -> np.ndarray:
    """A v, for a group of the fit's draws v."""
    return stencil.apply(A, f"draws{group.start}", "deviations", len(group))


def _same_rows(old: Specification, new: Specification) -> bool:
    """Whether the observations that did not change would be given to the engine as before."""
    return (
        np.array_equal(old.metric.stretch or (), new.metric.stretch or ())
        and np.array_equal(old.design.trend_axes, new.design.trend_axes)
        and old.observation_model == new.observation_model
    )
