"""Fits whichever model the settings name."""

from dataclasses import replace

from streamnngp.models.capacity import IN_ONE_TASK, check_capacity
from streamnngp.models.gp import fit_gp
from streamnngp.models.latent import fit_latent
from streamnngp.models.layout import Workspace, lay_out
from streamnngp.models.linear import fit_linear
from streamnngp.models.observations import Observations
from streamnngp.models.response import fit_response
from streamnngp.models.sampled.fitting import fit_sampled
from streamnngp.models.settings import SAMPLED
from streamnngp.models.specification import Fit, Specification

_FITTERS = {
    "latent": fit_latent,
    "response": fit_response,
    "gp": fit_gp,
    "linear": fit_linear,
    **dict.fromkeys(SAMPLED, fit_sampled),
}


def fit_model(work: Workspace, model: Specification, data: Observations) -> Fit:
    if model.settings.model in IN_ONE_TASK:
        check_capacity(model, work.budget)
        work = replace(work, budget=replace(work.budget, tile_size=model.observations))
    layout = lay_out(work, model, model.chunks(data.chunks))
    return replace(_FITTERS[model.settings.model](work, model, layout), recall=layout.recall)
