"""A command's JSON summary as an xarray Dataset, and back.

Numbers become variables, and so do objects of numbers, which get labelled dimensions. Text,
lists and other objects become attributes.
"""

from typing import Any

import xarray as xr

from streamnngp.models import STATISTICS


def as_dataset(summary: dict[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset()
    for name, entry in summary.items():
        if isinstance(entry, int | float):
            dataset[name] = entry
        elif name == "value":
            dataset[name] = xr.DataArray(list(entry.values()), {"measure": list(entry)})
        elif name in ("rhat", "ess"):
            dataset[name] = xr.DataArray(list(entry.values()), {"parameter": list(entry)})
        elif name == "beta":
            rows = [list(each.values()) for each in entry.values()]
            dataset[name] = xr.DataArray(
                rows, {"coefficient": list(entry), "statistic": STATISTICS}
            )
        elif isinstance(entry, dict) and list(entry) == STATISTICS:
            dataset[name] = xr.DataArray(list(entry.values()), {"statistic": STATISTICS})
        else:
            dataset.attrs[name] = entry
    return dataset


def as_summary(dataset: xr.Dataset) -> dict[str, Any]:
    return {str(name): _nested(each) for name, each in dataset.data_vars.items()} | dataset.attrs


def _nested(array: xr.DataArray) -> Any:
    if not array.ndim:
        return array.item()
    return {str(each[array.dims[0]].item()): _nested(each) for each in array}
