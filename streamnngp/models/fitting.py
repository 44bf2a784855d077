"""Fits whichever model the settings name."""

from streamnngp.models.latent import fit_latent
from streamnngp.models.layout import Workspace, lay_out
from streamnngp.models.observations import Observations
from streamnngp.models.response import fit_response
from streamnngp.models.specification import Fit, Specification

_FITTERS = {"latent": fit_latent, "response": fit_response}


def fit_model(work: Workspace, model: Specification, data: Observations) -> Fit:
    layout = lay_out(work, model, model.chunks(data.chunks))
    return _FITTERS[model.settings.model](work, model, layout)
