"""The models, by the names that `--model` takes."""

from streamnngp.errors import InputError
from streamnngp.models.gp import FullProcess
from streamnngp.models.interface import Model
from streamnngp.models.laplace import Laplace
from streamnngp.models.latent import Latent
from streamnngp.models.linear import Linear
from streamnngp.models.response import Response
from streamnngp.models.sampled.models import (
    SampledCollapsed,
    SampledFullProcess,
    SampledLatent,
    SampledResponse,
)
from streamnngp.models.specification import Specification

MODELS: dict[str, Model] = {
    model.name: model
    for model in (
        Latent(),
        Response(),
        FullProcess(),
        Linear(),
        SampledResponse(),
        SampledLatent(),
        SampledCollapsed(),
        SampledFullProcess(),
    )
}


def model_named(name: str, family: str) -> Model:
    if family == "gaussian":
        return MODELS[name]
    if name != Laplace.name:
        raise InputError(
            f"--family {family} needs the {Laplace.name} model, not {name}; leave out --model."
        )
    return Laplace(family)


def model_of(spec: Specification) -> Model:
    return model_named(spec.settings.model, spec.settings.family)
