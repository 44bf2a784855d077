"""Opens a file of any format, together with any file that holds its coordinates."""

from __future__ import annotations

import glob
import re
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

_NUMBER = re.compile(r"\d+")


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
    """A store's earlier one serves only a file without coordinates, and only if it is its own."""
    given, earlier = data.reading.geolocation, data.reading.earlier_geolocation
    if not (wanted := given or earlier) or (not given and completing.is_located(data)):
        return None
    address = partial(Address, storage_options=data.reading.storage_options)
    place: Origin = address(wanted) if remote.is_url(wanted) else Path(wanted)
    name, path = Path(wanted).name, Path(str(origin))
    pattern = _counterpart(name, data.reading.located_file or path.name, path.name)
    is_local = isinstance(origin, str | Path)
    if isinstance(origin, Address) and wanted == name:
        place = address(f"{origin.location.partition('?')[0].rpartition('/')[0]}/{name}")
    elif is_local and (wanted == name or not given) and path.with_name(name).exists():
        place = path.with_name(name)
    folder = Path(str(place)).parent
    namesake = folder / path.name  # Some products have a folder for each granule.
    if pattern and len(own := [*path.parent.glob(pattern)] or [*folder.glob(pattern)]) == 1:
        place = own[0]
    elif not given and (pattern or (namesake.exists() and not namesake.samefile(path))):
        raise InputError(
            f"it has no coordinates, and the store's {name} is another granule's; give its own "
            "with --geolocation, or that one again if the grid is fixed."
        )
    with named_errors(place):
        other = _open(place, Reading(), cleanup)
        if not isinstance(other, Dataset):
            raise InputError("it is a table; give --geolocation a file of arrays.")
    return other


def _counterpart(geolocation: str, first: str, later: str) -> str | None:
    """A glob for the geolocation of the file `later`, given the one that served the file `first`.

    Numbers that a geolocation's name shares with its file's tell their granule from others. None
    means that the two files do not differ in those, so that one geolocation serves both.
    """
    ours, theirs, own = (_NUMBER.findall(each) for each in (first, later, geolocation))
    if (set(ours) & set(own)) <= set(theirs):
        return None
    renamed = dict(zip(ours, theirs, strict=False))
    return _NUMBER.sub(lambda number: renamed.get(number[0], "*"), glob.escape(geolocation))
