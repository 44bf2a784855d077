"""Choose the fields that locate a file's values."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

from streamnngp.errors import InputError
from streamnngp.readers import names
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes
from streamnngp.readers.places.reference_systems import horizontal, is_lon_lat
from streamnngp.readers.source import Field, Source
from streamnngp.records.frames import Schema

LON_LAT = ("longitude", "latitude")
PLANE = ("x", "y")


def roles(fields: Sequence[Field]) -> tuple[str | None, ...]:
    return tuple(axes.role_of(field) for field in fields)


def reference(
    source: Source, fields: Sequence[Field], value: Field | None
) -> tuple[bool, str | None]:
    """Whether the coordinates are longitude and latitude and, if not, their declared CRS."""
    if roles(fields)[:2] == LON_LAT:
        # Some files give the axes of a rotated grid the names and units of true ones.
        are_axes = len(fields) == 2 and _axes_spanned(fields) == 2 and len(fields[0].dims) == 1
        crs = source.crs(value, fields) if are_axes else None
        rotated = crs and horizontal(crs).is_geographic and horizontal(crs).is_derived
        return (False, crs) if rotated else (True, None)
    crs = source.crs(value, fields) if roles(fields) == PLANE else None
    return (True, None) if crs and is_lon_lat(crs) else (False, crs)


def datum(source: Source, fields: Sequence[Field], value: Field | None) -> str | None:
    """The CRS that the file declares for longitudes and latitudes."""
    crs = source.crs(value, fields[:2])
    return crs if crs and is_lon_lat(crs) else None


def choose_first(source: Source, reading: Reading, value: Field) -> list[Field]:
    """Choose the coordinate fields of a store's first file."""
    if reading.coords:
        fields = [names.require(source, name, "--coords", value) for name in reading.coords]
        if len(set(fields)) < len(fields):
            raise InputError("--coords names one coordinate twice; give different ones.")
        return _given(source, fields, reading)
    order = (PLANE, LON_LAT) if reading.geographic is False else (LON_LAT, PLANE)
    for wanted in order:
        if pair := _usual_pair(source, reading, value, wanted):
            return pair
    if halves := source.halves(None):
        return _longitude_first(halves, None)
    if misfits := _usual_pair(source, reading, None, LON_LAT):
        return misfits  # reading them fails, with a message that shows their dimensions
    raise InputError(
        f"no coordinates were recognised for {value.path}; "
        f"name them with --coords, from {names.candidates(source)}, or give --geolocation FILE."
    )


def choose_later(
    source: Source, reading: Reading, schema: Schema, value: Field | None
) -> list[Field]:
    """Find the store's coordinates in any file, which may spell them differently from the first."""
    known = [Field(variable.name, attrs=variable.attrs) for variable in schema.coordinates]
    if reading.coords:
        found = [names.find(source, name, "--coords", value) for name in reading.coords]
        if all(found):
            return _given(source, [field for field in found if field], reading)
    if len(known) == 2:
        kind = LON_LAT if schema.geographic else roles(known)
        convertible = schema.geographic or schema.crs
        pair = _usual_pair(source, reading, value, kind, known) if None not in kind else None
        if not pair and convertible and kind != LON_LAT:
            pair = _usual_pair(source, reading, value, LON_LAT)
        if not pair and schema.geographic and (reading.geographic or source.crs(value)):
            pair = _usual_pair(source, reading, value, PLANE)
        if not pair and kind == LON_LAT:
            pair = _usual_pair(source, reading, None, kind)  # they fail when read
        if pair := pair or _longitude_first(source.halves(None), None):
            return pair
    raise InputError(
        f"the coordinates {names.listing(field.name for field in known)} are not among its "
        f"{source.noun}s ({names.candidates(source)}); add them, or rename those that hold them."
    )


def _given(source: Source, fields: list[Field], reading: Reading) -> list[Field]:
    """The fields that `--coords` names, of which one alone may hold both coordinates."""
    halves = source.halves(fields[0]) if len(fields) == 1 else []
    return _longitude_first(halves or fields, reading.geographic)


def _longitude_first(fields: list[Field], geographic: bool | None) -> list[Field]:
    found = roles(fields)
    if found[:2] == LON_LAT[::-1] or (geographic and found[:2] == ("latitude", None)):
        return [fields[1], fields[0], *fields[2:]]
    return fields


def _usual_pair(
    source: Source,
    reading: Reading,
    value: Field | None,
    wanted: Sequence[str | None],
    known: Sequence[Field] = (),
) -> list[Field] | None:
    """The best pair of fields for the `wanted` roles, such as longitude and latitude."""
    taken = names.matches(source.fields, reading.value) if reading.value else []
    for name in {each.text(key) for each in source.fields for key in ("bounds", "climatology")}:
        taken += names.matches(source.fields, name) if name else []
    for name in set(reading.covariates if known else ()) - {field.name for field in known}:
        taken += [field for field in names.matches(source.fields, name) if field.name in PLANE]
    usable = {
        field: axis
        for field in source.fields
        if (axis := axes.recognise(field)) and axis.role in wanted and field not in taken
        if not axes.holds_hemisphere(field)
        if value is None or source.fits(field, value)
    }
    if any(axes.holds_minutes(field) for field in source.fields):
        usable = {field: axis for field, axis in usable.items() if not axes.holds_degrees(axis)}
    ranked = {
        (first, second): _rank((first, second), value, known)
        for first, second in product(usable, repeat=2)
        if (usable[first].role, usable[second].role) == tuple(wanted)
        and _belong_together(usable[first], usable[second])
        and (value is not None or first.group == second.group)
    }
    top = max(ranked.values(), default=None)
    best = [pair for pair, rank in ranked.items() if rank == top]
    if best and tuple(wanted) == LON_LAT and (spanned := _axes_spanned(best[0])) < 2:
        # A satellite's or a radar's own position does not locate its pixels.
        with suppress(InputError):
            if (pixels := _usual_pair(source, reading, value, PLANE)) and (
                _axes_spanned(pixels) > spanned
            ):
                return None
    if len(best) > 1:
        choices = " or ".join(f"{first.path},{second.path}" for first, second in best[:5])
        raise InputError(f"the coordinates could be {choices}; choose with --coords.")
    return list(best[0]) if best else None


def _belong_together(first: axes.Axis, second: axes.Axis) -> bool:
    return first.qualifier == second.qualifier or (first.declared and second.declared)


def _rank(pair: Sequence[Field], value: Field | None, known: Sequence[Field]) -> tuple[object, ...]:
    listed = value.text("coordinates").replace(",", " ").split() if value else []
    listed = [name.rpartition("/")[2] for name in listed]
    found = [axis for field in pair if (axis := axes.recognise(field))]
    # x and y often name a regressor and a response, so other names for plane axes rank higher.
    telling = [bool(axis.qualifier) == (axis.role in PLANE) for axis in found]
    are_axes = _axes_spanned(pair) == 2 and all(len(field.dims) == 1 for field in pair)
    # An ocean model's axes, such as xh and yh, have the units of degrees but are only nominal.
    are_true = all(axis.declared for axis in found) and all(axes.from_name(x.name) for x in pair)
    return (
        _axes_spanned(pair) > 0,
        are_axes and are_true,
        sum(field.name in listed for field in pair),
        are_axes,
        _axes_spanned(pair),
        not any(map(axes.is_of_platform, pair)),
        min(2, *(sum(size > 1 for size in field.shape) for field in pair)) if value else 0,
        value is not None and all(set(field.dims) <= set(value.dims) for field in pair),
        sum(ours.name == theirs.name for ours, theirs in zip(pair, known, strict=False)),
        min(names.closeness(field, value) for field in pair),
        sum(telling),
        sum(axis.declared for axis in found),
        found[0].qualifier == found[1].qualifier,
    )


def _axes_spanned(pair: Sequence[Field]) -> int:
    """How many axes the pair varies along, up to 2.

    This ranks a location for each pixel above a location for each scan line.
    """
    each = [
        [(name, size) for name, size in zip(field.dims, field.shape, strict=True) if size > 1]
        for field in pair
    ]
    return min(2, max(len({*each[0], *each[1]}), *map(len, each)))
