"""Where data comes from, if not from a plain path."""

from __future__ import annotations

import os
from dataclasses import dataclass

import xarray as xr


@dataclass(frozen=True, eq=False)
class Labelled:
    """An xarray object, which may be lazy or backed by Dask."""

    data: xr.DataArray | xr.Dataset

    @property
    def value(self) -> str | None:
        """What a DataArray calls itself."""
        if not isinstance(self.data, xr.DataArray):
            return None
        return "value" if self.data.name is None else str(self.data.name)

    @property
    def name(self) -> str:
        kind = f"DataArray {self.value}" if self.value else "Dataset"
        return f"<xarray {kind}>"

    def __str__(self) -> str:
        return self.name


Origin = str | os.PathLike[str] | Labelled
