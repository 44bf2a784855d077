"""A fit's posterior samples, laid out for ArviZ."""

import numpy as np
import xarray as xr

from streamnngp._version import __version__
from streamnngp.jobs import contents
from streamnngp.models.registry import model_of
from streamnngp.models.sampled.diagnostics import parameters
from streamnngp.models.specification import Fit
from streamnngp.storage.repository import Session


def samples(session: Session) -> xr.DataTree:
    """The parameters' samples, in two groups.

    `posterior` has them by chain and draw. `paired` has those behind each draw of `predict`.
    """
    fit, shelf = contents.fitted(session)
    model = model_of(fit)
    groups = {
        "posterior": _dataset(fit, model.chains(fit, shelf), ("chain", "draw")),
        "paired": _dataset(fit, model.paired_samples(fit, shelf, fit.draws), ("draw",)),
    }
    return xr.DataTree.from_dict(groups)


def _dataset(fit: Fit, rows: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
    named = parameters(fit.design, rows)
    names = ["sigma2", "tau2", "phi", "delta2"][: 4 if fit.sampling else 2]
    if not model_of(fit).has_field:
        names.remove("sigma2")
    if fit.settings.has_family:  # which fixes the one, and has no other
        names = []
    return xr.Dataset(
        {"beta": ((*dims, "coefficient"), named["beta"])}
        | {name: (dims, named[name]) for name in names},
        {dim: np.arange(size) for dim, size in zip(dims, rows.shape, strict=False)}
        | {"coefficient": list(fit.design.names)},
        {
            "model": fit.settings.model,
            "inference_library": "streamnngp",
            "inference_library_version": __version__,
        },
    )
