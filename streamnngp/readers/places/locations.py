"""Read locations in the store's coordinate system, and catch those that cannot be right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamnngp.errors import InputError
from streamnngp.readers import names, units
from streamnngp.readers.options import Reading
from streamnngp.readers.places import axes
from streamnngp.readers.places.coordinates import LON_LAT, choose_later, datum, reference
from streamnngp.readers.places.reference_systems import WGS84, crs_units_in, radians_in, transformer
from streamnngp.readers.quality import sentinels
from streamnngp.readers.source import Field, Piece, Source, warn
from streamnngp.records import Variable
from streamnngp.records.frames import Schema

MAX_LONGITUDE = 720.0  # room for tracks and model grids that run on past 360


def coordinate_variables(
    fields: Sequence[Field], geographic: bool, projected: bool
) -> tuple[Variable, ...]:
    """The names and attributes of a store's coordinates, from the fields of its first file."""
    if not geographic:
        return tuple(field.variable() for field in fields)
    if len(fields) < 2:
        raise InputError(
            "longitude and latitude are two coordinates, not one; "
            "give two with --coords, or use --geometry plane."
        )
    titles = ("lon", "lat") if projected else (fields[0].name, fields[1].name)
    angles = (
        Variable(name, {"units": f"degrees_{direction}", "standard_name": role})
        for name, role, direction in zip(titles, LON_LAT, ("east", "north"), strict=True)
    )
    return (*angles, *(field.variable() for field in fields[2:]))


class Locator:
    """Converts a file's coordinates to the store's."""

    def __init__(
        self, source: Source, reading: Reading, schema: Schema, value: Field | None
    ) -> None:
        fields = choose_later(source, reading, schema, value)
        lon_lat, crs = reference(source, fields, value)
        self.in_degrees = crs is None and (schema.geographic or (lon_lat and bool(schema.crs)))
        self.fields = list(fields)
        self.crs = datum(source, fields, value) if self.in_degrees else crs  # the file's own
        self.middle = schema.middle
        self.transformer = transformer(
            (self.crs or WGS84) if self.in_degrees else crs,
            WGS84 if schema.geographic else schema.crs,
        )
        self.shifts_datum = self.in_degrees and schema.geographic
        self.hemispheres: list[Field] = []
        self.after = [units.Conversion()] * 2
        if self.in_degrees:
            self.fields[:2] = map(_as_angle, fields, LON_LAT)
            self.before = [_to_degrees(field) for field in fields[:2]]
            self.before += map(units.to_units_of, schema.coordinates[2:], fields[2:])
            self.hemispheres = [
                field for field in source.fields if not field.dims and axes.holds_hemisphere(field)
            ]
            for field in filter(axes.counts_backwards, fields[:2]):
                warn(source.path, f"{field.path} counts west or south, so its sign is reversed.")
        elif self.transformer:
            self.before = [units.Conversion(crs_units_in(each.units, str(crs))) for each in fields]
        else:
            pairs = zip(schema.coordinates, fields, strict=True)
            self.before = [_between(*pair, crs and schema.crs) for pair in pairs]
        if self.transformer and not schema.geographic:
            stored = (variable.attrs.get("units") for variable in schema.coordinates)
            self.after = [units.Conversion(1 / crs_units_in(x, str(schema.crs))) for x in stored]

    def __call__(self, piece: Piece) -> list[np.ndarray]:
        """An array for each coordinate. A row with no usable location is not finite in some."""
        columns = self.convert([piece.numbers(field) for field in self.fields])
        for field in self.hemispheres:
            columns[:2] = _signed(columns[:2], names.label_keys(piece.labels(field)))
        if self.in_degrees:
            columns[:2] = self._on_the_globe(*columns[:2])
        return self.transformed(columns) if self.transformer else columns

    def transformed(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """pyproj gives longitudes within 180, which may not be how the store has them."""
        moved = self.transformer.transform(*(np.array(column) for column in columns[:2]))
        x, y = (conversion(each) for conversion, each in zip(self.after, moved, strict=True))
        if (near := columns[0] if self.shifts_datum else self.middle) is not None:
            with np.errstate(invalid="ignore"):
                x = x + 360 * np.round((near - x) / 360)
        return [x, y, *columns[2:]]

    def convert(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        for field, conversion, column in zip(self.fields, self.before, columns, strict=True):
            if conversion.factor < 0 and ((column < 0) & (column >= -360)).any():
                raise InputError(
                    f"{field.path} is labelled as west or south yet holds negative numbers, so "
                    "its direction is unclear; label it as degrees east or north."
                )
        return [conversion(column) for conversion, column in zip(self.before, columns, strict=True)]

    def _on_the_globe(self, lon: np.ndarray, lat: np.ndarray) -> list[np.ndarray]:
        # A pole computed in float32, or by adding up steps, overshoots a little.
        outside = (np.abs(lat) > 90.0001) | (np.abs(lon) > MAX_LONGITUDE)
        if outside.any():
            self._check_plausible(lon, lat, outside)
            lat = np.where(outside, np.nan, lat)
        return [lon, np.clip(lat, -90, 90)]

    def _check_plausible(self, lon: np.ndarray, lat: np.ndarray, outside: np.ndarray) -> None:
        meant = np.isfinite(lon) & np.isfinite(lat)
        meant &= ~(outside & (sentinels.is_usual(lon) | sentinels.is_usual(lat)))
        wrong = outside & meant
        if not wrong.any():
            return
        first, second = (field.path for field in self.fields)
        if np.abs(lon[meant]).max() <= 90 and np.abs(lat[wrong]).min() <= 360:
            raise InputError(
                f"the latitude {second} is {lat[wrong][0]:g} while {first} stays within 90, "
                "so they look swapped; exchange their names in the file, or correct that row."
            )
        if wrong.sum() > meant.sum() / 2:
            raise InputError(
                f"{first} and {second} hold ({lon[wrong][0]:g}, {lat[wrong][0]:g}), which is not "
                "in degrees; use --geometry plane for projected coordinates."
            )


def _signed(columns: Sequence[np.ndarray], sides: np.ndarray) -> list[np.ndarray]:
    """Negate degrees marked west or south, unless they are negative or above 180 already."""
    return [
        np.where(np.isin(sides, side) & (column > 0) & (column <= 180), -column, column)
        for column, side in zip(columns, (["w", "west"], ["s", "south"]), strict=True)
    ]


def _as_angle(field: Field, role: str) -> Field:
    """Mark the field as longitude or latitude, so that a table accepts `6.88 N` in it."""
    return replace(field, attrs={**field.attrs, "standard_name": role})


def _to_degrees(field: Field) -> units.Conversion:
    if field.text("standard_name") in ("grid_longitude", "grid_latitude"):
        raise InputError(
            f"{field.path} is about a rotated pole, which the file does not place; add its grid "
            "mapping, or use --geometry plane."
        )
    if (field.units or "").lower() in ("m", "km", "meter", "meters", "metre", "metres"):
        raise InputError(f"{field.path} is in {field.units}, not in degrees; use --geometry plane.")
    factor = float(np.degrees(radians_in(field.units) or np.radians(1)))
    return units.Conversion(-factor if axes.counts_backwards(field) else factor)


def _between(stored: Variable, field: Field, crs: str | None) -> units.Conversion:
    """For coordinates in the store's own reference system."""
    unit = stored.attrs.get("units")
    if crs is None or unit == field.units:
        return units.to_units_of(stored, field)
    return units.Conversion(crs_units_in(field.units or unit, crs) / crs_units_in(unit, crs))
