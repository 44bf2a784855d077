"""Reads files of any supported format as batches of observations or of targets."""

from typing import TYPE_CHECKING

from streamnngp.lazy import lazy_names

if TYPE_CHECKING:
    from streamnngp.readers.damage import named_errors
    from streamnngp.readers.masks import read_mask
    from streamnngp.readers.observations import describe, read_observations, time_span
    from streamnngp.readers.options import Reading, Schema
    from streamnngp.readers.origins import Address, Labelled
    from streamnngp.readers.targets import FileTargets, read_targets

__all__ = [
    "Address",
    "FileTargets",
    "Labelled",
    "Reading",
    "Schema",
    "describe",
    "named_errors",
    "read_mask",
    "read_observations",
    "read_targets",
    "time_span",
]
_HOMES = {
    "named_errors": "damage",
    "read_mask": "masks",
    "describe": "observations",
    "time_span": "observations",
    "read_observations": "observations",
    "Reading": "options",
    "Schema": "options",
    "Address": "origins",
    "Labelled": "origins",
    "FileTargets": "targets",
    "read_targets": "targets",
}
__getattr__ = lazy_names(__name__, _HOMES)
