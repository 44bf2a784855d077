"""The conjugate response NNGP: the noise is inside the nearest-neighbour approximation.

There is no system to solve, and the likelihood is a sum over tiles. The price is that the
model has no joint posterior for the latent field.
"""

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.engine.system import Halo
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics import likelihood
from streamnngp.numerics.kernels import Kernel
from streamnngp.numerics.likelihood import Neighborhoods
from streamnngp.storage.shelves import Shelf


def fit_response(work: Workspace, model: Specification, layout: Layout) -> Fit:
    settings = model.settings
    with work.runner.progress.stage("factor"):
        sums = likelihood_sums(
            work, layout, model.observations, settings.correlation, settings.delta2
        )
        keep_data(work, layout)
    return conjugate_fit(model, layout, *sums)


def conjugate_fit(
    model: Specification, layout: Layout, gram: np.ndarray, log_determinant: float
) -> Fit:
    """The fit of any model whose G and log |K| are known."""
    assert model.settings.sigma2_prior is not None
    posterior = model.update(gram)
    evidence = likelihood.log_evidence(
        posterior, log_determinant, model.observations, *model.settings.sigma2_prior
    )
    return Fit(
        **vars(model),
        posterior=posterior,
        locations=layout.locations,
        tiles=len(layout.tiles),
        log_evidence=evidence,
    )


def keep_data(work: Workspace, layout: Layout) -> None:
    run_each(work.runner, "keep", _keep, layout.tiles, work.shelf, work.scratch)


def likelihood_sums(
    work: Workspace, layout: Layout, observations: int, kernel: Kernel, delta2: float
) -> tuple[np.ndarray, float]:
    """G and log |K| over all tiles."""
    arguments = (kernel, delta2, work.shelf, work.scratch)
    grams, logs = zip(
        *run_each(work.runner, "factor", _sums, layout.tiles, *arguments), strict=True
    )
    return sum(grams) + layout.totals.scatter / delta2, sum(logs) + observations * np.log(delta2)


def neighborhoods(tile: int, shelf: Shelf, scratch: Shelf) -> Neighborhoods:
    halo = Halo.around(tile, scratch)
    return Neighborhoods(
        halo.gather(shelf, "tiles", "points"),
        halo.gather(scratch, "data", "weight"),
        halo.gather(scratch, "data", "columns"),
        np.arange(halo.own.start, halo.own.stop),
        halo.neighbors(scratch),
    )


def _sums(
    tile: int, kernel: Kernel, delta2: float, shelf: Shelf, scratch: Shelf
) -> tuple[np.ndarray, float]:
    return likelihood.sums(neighborhoods(tile, shelf, scratch), kernel, delta2)


def _keep(tile: int, shelf: Shelf, scratch: Shelf) -> None:
    """Prediction regresses on the data itself, where the latent model has it smoothed."""
    shelf.put(f"field/{tile}", scratch.get(f"data/{tile}"))
