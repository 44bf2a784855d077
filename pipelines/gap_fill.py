"""Gap-fill one satellite product: swaths in, a map and a report out.

python pipelines/gap_fill.py OUTPUT_FOLDER SWATH.nc...
"""

import sys
from pathlib import Path

from streamnngp import Store

folder, swaths = Path(sys.argv[1]), sys.argv[2:]
store = Store(folder / "sst.zarr", progress=True)

store.ingest(swaths, value="sea_surface_temperature", where="quality_level >= 4")
print(*store.tune().reasons, sep="\n")
store.fit()
# Step in degrees. Places more than 150 km from any observation are left empty.
store.predict(grid=0.05, max_distance=150, out=folder / "sst.nc")
store.report(folder / "sst.html")
