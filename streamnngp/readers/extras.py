"""Libraries that a plain installation leaves out."""

from importlib import import_module
from types import ModuleType

from streamnngp.errors import InputError

# By module: its extra, and the packages in that.
_EXTRAS = {
    "pyhdf": ("hdf4", "pyhdf"),
    "eccodes": ("grib", "eccodes"),
    "healpix": ("healpix", "healpix"),
    "pyogrio": ("vector", "pyogrio shapely"),
    "shapely": ("vector", "pyogrio shapely"),
}


def needed(module: str, kind: str) -> ModuleType:
    """Import a module for a file of this kind, or say how to install what it lacks."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if (library := (error.name or "").partition(".")[0]) not in _EXTRAS:
            raise
        extra, packages = _EXTRAS[library]
        raise InputError(
            f"it is {kind}, which needs the {extra} extra: pip install {packages}."
        ) from None
