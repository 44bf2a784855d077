"""The conjugate full Gaussian process, which the nearest-neighbour models approximate."""

import numpy as np

from streamnngp.engine.runners import run_each
from streamnngp.errors import ConvergenceError
from streamnngp.models.layout import Layout, Workspace
from streamnngp.models.outputs import Outputs, conjugate_outputs, target_normals
from streamnngp.models.response import conjugate_fit, keep_data
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.dense import Dense, DenseLikelihood
from streamnngp.storage.shelves import Shelf


def fit_gp(work: Workspace, model: Specification, layout: Layout) -> Fit:
    """The layout has one tile."""
    with work.runner.progress.stage("factor"):
        keep_data(work, layout)
        (sums,) = run_each(work.runner, "factor", _sums, [model], layout.totals.scatter, work.shelf)
    return conjugate_fit(model, layout, *sums)


def dense_likelihood(model: Specification, scatter: np.ndarray, shelf: Shelf) -> DenseLikelihood:
    return DenseLikelihood(_data(shelf), scatter, model.observations, model.settings.correlation)


def predict_gp(
    fit: Fit,
    shelf: Shelf,
    points: np.ndarray,
    regressors: np.ndarray,
    noise_weight: np.ndarray,
    draws: int,
) -> Outputs:
    settings = fit.settings
    normals = target_normals(points, settings.seed, range(draws))
    found = _data(shelf).krige(
        settings.correlation, settings.delta2, points, normals, settings.seed
    )
    return conjugate_outputs(fit, regressors, *found, noise_weight)


def _data(shelf: Shelf) -> Dense:
    data = shelf.get("field/0")
    return Dense(shelf.get("tiles/0")["points"], data["weight"], data["columns"])


def _sums(model: Specification, scatter: np.ndarray, shelf: Shelf) -> tuple[np.ndarray, float]:
    try:
        return dense_likelihood(model, scatter, shelf)(model.settings.phi, model.settings.delta2)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(
            "The covariance is singular to working precision; use a larger --delta2."
        ) from error
