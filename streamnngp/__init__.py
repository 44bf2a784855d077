"""Exact Bayesian spatial inference for data larger than memory."""

from typing import TYPE_CHECKING

from streamnngp._version import __version__
from streamnngp.errors import ConvergenceError, InputError, StreamNNGPError
from streamnngp.lazy import lazy_names

if TYPE_CHECKING:
    from streamnngp.estimator import NNGPClassifier, NNGPRegressor
    from streamnngp.filling import fill
    from streamnngp.simulation import simulate
    from streamnngp.store import Store

__all__ = [
    "ConvergenceError",
    "InputError",
    "NNGPClassifier",
    "NNGPRegressor",
    "Store",
    "StreamNNGPError",
    "__version__",
    "fill",
    "simulate",
]

# Imported on first use, so that `streamnngp --help` does not wait for Dask and Numba.
_HOMES = {
    "NNGPClassifier": "estimator",
    "NNGPRegressor": "estimator",
    "fill": "filling",
    "Store": "store",
    "simulate": "simulation",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
