"""Importing this loads the compiled kernels, so that a kill lands in a command's own work."""

from dataclasses import replace

import numcodecs  # noqa: F401
import pyarrow.parquet  # noqa: F401

from streamnngp.engine.workspace import Workspace
from streamnngp.models.fitting import fit_model, specify
from streamnngp.models.observations import Observations
from streamnngp.models.settings import Settings
from streamnngp.records import Batch
from tests.fields import table

_rows = table(50).to_numpy()
_data = Observations.of(Batch(_rows[:, :2], _rows[:, :0], _rows[:, -1]))
_work = Workspace.in_memory(50)
_work = replace(_work, budget=replace(_work.budget, tile_size=20))
fit_model(_work, specify(_data, Settings.of({"phi": 1.0, "delta2": 0.1, "draws": 16})), _data)
