"""Run on a Dask cluster whose workers all see the output folder and the input files.

python pipelines/on_a_cluster.py tcp://SCHEDULER:8786 OUTPUT_FOLDER SWATH.nc...
"""

import sys
from pathlib import Path

from distributed import Client

from streamnngp import Store

address, folder, swaths = sys.argv[1], Path(sys.argv[2]), sys.argv[3:]

# Any client will do, such as one from dask-jobqueue. Tiles are sized to its workers' memory.
with Client(address):
    store = Store(folder / "sst.zarr", progress=True)
    store.ingest(swaths, value="sea_surface_temperature", where="quality_level >= 4")
    store.fit(phi=0.007, delta2=0.01)
    store.predict(grid=0.05, out=folder / "map.zarr")
