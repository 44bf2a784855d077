from collections import Counter
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from streamnngp.errors import InputError
from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading
from streamnngp.readers.targets import read_targets
from streamnngp.records.frames import Schema
from streamnngp.records.plain import as_read_back, typed


def joined(batches, **extra):
    """Batches as one record, with `table` holding the coordinates and the value side by side."""
    batches = list(batches)
    whole = SimpleNamespace(batches=batches, dropped=Counter(), **extra)
    for batch in batches:
        whole.dropped.update(batch.dropped)
    for name in ("coordinates", "covariates", "value", "noise_sd", "time"):
        parts = [getattr(batch, name) for batch in batches]
        assert all(part is None or part.dtype == np.float64 for part in parts)
        setattr(whole, name, np.concatenate(parts) if parts and parts[0] is not None else None)
    if whole.value is not None:
        whole.table = np.column_stack([whole.coordinates, whole.value]).tolist()
    return whole


@pytest.fixture
def read():
    """Read a file into a store whose first file was `first`, or the file itself."""

    def read(path, value="v", *, first=None, rows=1000, **options):
        reading = Reading(value, **options)
        schema = typed(as_read_back(describe(first or path, reading)), Schema)
        return joined(read_observations(path, reading, schema, rows), schema=schema)

    return read


@pytest.fixture
def targets():
    def targets(path, first, value="v", *, keep_shape=False, rows=1000, **options):
        reading = Reading(value, **options)
        found = read_targets(path, reading, describe(first, reading), rows, keep_shape)
        return joined(found.batches, frame=found.frame)

    return targets


@pytest.fixture
def refusal(read):
    """The message with which a file is refused, which must be one line that names the file."""

    def refusal(path, *args, **options):
        with pytest.raises(InputError) as caught:
            read(path, *args, **options)
        message = str(caught.value)
        assert message.startswith(f"{path}: ")
        assert "\n" not in message
        return message.removeprefix(f"{path}: ")

    return refusal


@pytest.fixture
def text_file(tmp_path):
    def text_file(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return text_file


@pytest.fixture
def netcdf(tmp_path):
    """Write {"group/name": ("dim dim", stored numbers, attributes)} exactly as given."""

    def netcdf(variables, name="granule.nc", form="NETCDF4", chunks=None, attrs=None):
        with netCDF4.Dataset(tmp_path / name, "w", format=form) as root:
            root.setncatts(attrs or {})
            for path, (dims, numbers, *rest) in variables.items():
                numbers, own = np.asarray(numbers), dict(*rest)
                if form != "NETCDF4" and numbers.dtype == np.int64:
                    numbers = numbers.astype("i4")
                for dim, size in zip(dims.split(), numbers.shape, strict=True):
                    if dim not in root.dimensions:
                        root.createDimension(dim, size)
                variable = root.createVariable(
                    path,
                    str if numbers.dtype.kind == "U" else numbers.dtype,
                    dims.split(),
                    fill_value=own.pop("_FillValue", None),
                    chunksizes=chunks if chunks and len(chunks) == numbers.ndim else None,
                )
                variable.set_auto_maskandscale(False)
                variable.setncatts(own)
                if numbers.size:
                    variable[...] = numbers
        return tmp_path / name

    return netcdf


@pytest.fixture
def track(netcdf):
    """A netCDF file of points along the equator, with `v` and any other variables."""

    def track(stored, attrs=(), name="track.nc", form="NETCDF4", **others):
        steps = np.arange(len(stored), dtype=float)
        variables = {"lon": ("n", steps), "lat": ("n", 0 * steps), "v": ("n", stored, attrs)}
        return netcdf(variables | {key: ("n", *rest) for key, rest in others.items()}, name, form)

    return track
