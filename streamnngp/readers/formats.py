"""Opens a file of any format, together with any file that holds its coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from streamnngp.errors import InputError
from streamnngp.readers import remote
from streamnngp.readers.arrays import completing
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.damage import named_errors
from streamnngp.readers.options import Reading
from streamnngp.readers.origins import Address, Labelled, Origin
from streamnngp.readers.signatures import identify
from streamnngp.readers.source import Source, warn


@contextmanager
def open_source(path: Origin, reading: Reading) -> Iterator[Source]:
    """Open a file. An InputError raised while it is open gets the file's name in its message."""
    with named_errors(path), ExitStack() as cleanup:
        source = _open(path, reading, cleanup)
        if isinstance(source, Dataset):
            completing.complete(source, _geolocation(path, source, cleanup))
        elif reading.geolocation:
            warn(source.path, "it is a table, so --geolocation does not apply to it.")
        yield source


def _open(origin: Origin, reading: Reading, cleanup: ExitStack) -> Source:
    if isinstance(origin, Labelled):
        from streamnngp.readers.arrays.labelled import open_object

        return open_object(origin, reading)
    if isinstance(origin, Address) and origin.is_remote_zarr:
        from streamnngp.readers.arrays.zarr_group import open_url

        return open_url(origin, reading)
    path = origin.fetch(cleanup) if isinstance(origin, Address) else Path(origin)
    module, actual = identify(path, cleanup)
    source: Source = module.open_file(actual, reading, cleanup)
    source.path = str(origin)
    return source


def _geolocation(origin: Origin, data: Dataset, cleanup: ExitStack) -> Dataset | None:
    """A store's earlier one serves only a file without coordinates, or a namesake does."""
    given, earlier = data.reading.geolocation, data.reading.earlier_geolocation
    if not (wanted := given or earlier) or (not given and completing.is_located(data)):
        return None
    address = partial(Address, storage_options=data.reading.storage_options)
    place: Origin = address(wanted) if remote.is_url(wanted) else Path(wanted)
    name = Path(wanted).name
    if wanted == name or not given:
        if isinstance(origin, Address) and wanted == name:
            place = address(f"{origin.location.partition('?')[0].rpartition('/')[0]}/{name}")
        elif isinstance(origin, str | Path) and (beside := Path(origin).with_name(name)).exists():
            place = beside
    if not given and str(place) == wanted:
        warn(
            data.path, f"it is located by the store's earlier {place}; --geolocation names another."
        )
    with named_errors(place):
        other = _open(place, Reading(), cleanup)
        if not isinstance(other, Dataset):
            raise InputError("it is a table; give --geolocation a file of arrays.")
    return other
