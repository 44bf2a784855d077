"""The models that hold all the data in one task, and whether the budget allows them."""

import math

from streamnngp.engine.plan import Budget, format_bytes
from streamnngp.errors import InputError
from streamnngp.models.specification import Specification

IN_ONE_TASK = ("gp", "gp-mcmc", "latent-mcmc", "collapsed-mcmc")
_LIGHTER = {
    "gp": "latent",
    "gp-mcmc": "collapsed-mcmc",
    "collapsed-mcmc": "latent-mcmc",
    "latent-mcmc": "response-mcmc",
}


def check_capacity(model: Specification, budget: Budget) -> None:
    """Refuse a model that is too large, and name the nearest that is not."""
    name = model.settings.model
    if (needed := task_bytes(name, model)) <= budget.share:
        return
    other = _LIGHTER[name]
    while task_bytes(other, model) > budget.share:
        other = _LIGHTER[other]
    raise InputError(
        f"The {name} model of {model.observations:,} observations needs --memory "
        f"{format_bytes(budget.needed(needed))}, and the budget is {format_bytes(budget.memory)}; "
        f"use --model {other}, which fits it."
    )


def task_bytes(name: str, model: Specification) -> int:
    """What a task of the named model needs for these data. 0 if it works tile by tile."""
    if name not in IN_ONE_TASK:
        return 0
    n, m = model.observations, min(model.settings.neighbors, model.observations)
    linear = n * (1000 + 100 * m + 64 * len(model.design.names))
    if name in ("gp", "gp-mcmc"):
        return linear + 48 * n * n
    linear += 12 * n * model.states
    if name == "latent-mcmc":
        return linear
    # The factor's entries a location, a little above those measured. Three copies coexist.
    axes = len(model.design.trend_axes) - (model.space.geometry == "sphere")
    solid = axes + (model.settings.time_scale is not None) > 2
    fill = min(m**1.5 * (n ** (1 / 3) if solid else math.log2(n + 1) ** 2 / 40), n / 2)
    return linear + int(n * (30 * (m + 1) * (m + 2) + 48 * fill))
