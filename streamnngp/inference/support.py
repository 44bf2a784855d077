"""Whether observations suit a family: what it cannot hold, and what it cannot learn from."""

import numpy as np

from streamnngp.model.family import FamilyLikelihood
from streamnngp.model.mean import LINK_PRIOR_SD
from streamnngp.model.model import Fit, Model
from streamnngp.model.observations import Observations
from streamnngp.records import Reader
from streamnngp.runtime.runners import Runner, run_each


def check(runner: Runner, data: Observations, model: Model) -> tuple[str, ...]:
    """Refuses impossible values. Gives warnings where only the prior keeps the answer finite."""
    if not model.likelihood.is_family:
        return ()
    least = np.min(run_each(runner, "support", _least, data.chunks, model.likelihood), axis=0)
    (low, high), (other_low, other_high) = ((each[0], -each[1]) for each in least)
    if np.isinf(least).any():
        which = "Every value is 0" if np.isinf(low[0]) else "Every trial is a success"
        return (f"{which}, so the map is nearly level, and its level depends on the prior",)
    separates = (high <= other_low) | (low >= other_high)
    return tuple(
        f"The covariate {name} separates the values: beyond some level of it they are all 0, or "
        "all successes. Only the prior keeps its coefficient finite; --beta-prior sets that prior"
        for name, each in zip(data.covariate_names, separates[1:], strict=True)
        if each and _varies(data, name)
    )


def _varies(data: Observations, name: str) -> bool:
    column, moments = 2 + data.covariate_names.index(name), data.statistics.variables
    return bool(moments.low[column] < moments.high[column])


def _least(read: Reader, likelihood: FamilyLikelihood) -> np.ndarray:
    """(2, 2, 1 + p): among rows with a success and then with a failure, the least x and -x."""
    likelihood.check(batch := read())
    columns = np.column_stack([np.ones(len(batch)), batch.covariates])
    kinds = batch.observed > 0, batch.observed < likelihood.distribution(batch).largest
    return np.array(
        [[(sign * columns[rows]).min(axis=0, initial=np.inf) for sign in (1, -1)] for rows in kinds]
    )


def about_coefficients(fit: Fit) -> tuple[str, ...]:
    sizes = np.abs(fit.regression.beta[1:])
    if fit.mean.beta_prior or not fit.mean.prior_sds or sizes.max(initial=0) < 2 * LINK_PRIOR_SD:
        return ()
    return (
        f"The coefficient of {fit.mean.names[1 + int(sizes.argmax())]} is so large that the "
        "covariates may together separate the values, and then only the prior keeps it finite; "
        "--beta-prior sets that prior",
    )
