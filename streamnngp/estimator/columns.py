"""Which of a matrix's columns are coordinates, and which are regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamnngp.errors import InputError
from streamnngp.notices import logger
from streamnngp.options import checks
from streamnngp.options.reading import GEOMETRIES
from streamnngp.readers.places import axes
from streamnngp.readers.source import Field
from streamnngp.records import Batch


@dataclass(frozen=True)
class Columns:
    names: list[str]
    coordinates: list[int]
    covariates: list[int]
    geometry: str
    terms: Mapping[str, int]  # of the offset and the trials, if there are any

    @classmethod
    def of(
        cls,
        names: list[str],
        covariates: Sequence[str | int] | None,
        geometry: str,
        terms: Mapping[str, str | int | None],
    ) -> "Columns":
        checks.choice("geometry", geometry, GEOMETRIES)
        named = np.array([] if covariates is None else covariates, object, ndmin=1)
        regressors = [_position("covariates", each, names) for each in named]
        found = {key: _position(key, x, names) for key, x in terms.items() if x is not None}
        coordinates = [k for k in range(len(names)) if k not in (*regressors, *found.values())]
        if not coordinates:
            raise InputError("Every column of X is a covariate; add the coordinates to X.")
        if geometry != "plane" and len(coordinates) < 2:
            raise InputError(
                f"geometry={geometry!r} takes longitude and latitude, and X has one coordinate; "
                "add the other."
            )
        return cls(names, coordinates, regressors, geometry, found)

    def recognised(self, table: np.ndarray) -> "Columns":
        """On the sphere, if the coordinates are named as longitude and latitude are in a file."""
        roles = {axes.role_of(Field(self.names[k])): k for k in self.coordinates}
        if len(self.coordinates) != 2 or roles.keys() != {"longitude", "latitude"}:
            return self
        lon, lat = roles["longitude"], roles["latitude"]
        if np.abs(table[:, lat]).max() > 90:  # so they are not in degrees
            return self
        logger.info(
            "Chose geometry='sphere', since X has %s and %s. To undo that, give geometry='plane'.",
            *self.named([lon, lat]),
        )
        return replace(self, coordinates=[lon, lat], geometry="sphere")

    def batch(self, table: np.ndarray) -> Batch:
        coordinates = np.take(table, self.coordinates, axis=1)
        if self.geometry != "plane" and np.abs(coordinates[:, 1]).max() > 90:
            raise InputError("X has latitudes beyond 90 degrees; put longitude first.")
        terms: dict[str, Any] = {name: table[:, k].copy() for name, k in self.terms.items()}
        return Batch(coordinates, np.take(table, self.covariates, axis=1), **terms)

    def named(self, positions: list[int]) -> tuple[str, ...]:
        return tuple(self.names[k] for k in positions)


def _position(option: str, column: str | int, names: list[str]) -> int:
    if isinstance(column, str):
        return names.index(checks.choice(option, column, names))
    return checks.integer(option, column, -len(names), len(names) - 1) % len(names)
