"""The statistical models, written in terms of the engine's steps.

Start with `latent`, which is the paper's algorithm, and `interface`, which all models share.
"""

from importlib import import_module
from typing import Any

STATISTICS = ["mean", "sd", "lower", "upper"]  # of a parameter's posterior


def registry_module() -> Any:
    """`registry`, for modules that `info` loads, which must not wait for the engine."""
    return import_module(f"{__name__}.registry")
