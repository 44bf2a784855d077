"""Importing this loads the compiled kernels, so that a kill lands in a command's own work."""

from dataclasses import replace

import numcodecs  # noqa: F401
import pyarrow.parquet  # noqa: F401
import zarr  # noqa: F401

from streamnngp.inference.problem import prepare
from streamnngp.inference.registry import specify
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.records import Batch
from streamnngp.runtime.workspace import Workspace
from tests.fields import table

_rows = table(50).to_numpy()
_data = Observations.of(Batch(_rows[:, :2], _rows[:, :0], _rows[:, -1]))
_work = Workspace.in_memory(50)
_work = replace(_work, budget=replace(_work.budget, tile_size=20))
_model = specify(_data, Model.of({"phi": 1.0, "delta2": 0.1, "draws": 16}))
prepare(_work, _model, _data.chunks).condition()
