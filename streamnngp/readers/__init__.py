"""Files in, batches of observations or targets out."""

from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading, Schema
from streamnngp.readers.origins import Labelled
from streamnngp.readers.targets import read_targets

__all__ = ["Labelled", "Reading", "Schema", "describe", "read_observations", "read_targets"]
