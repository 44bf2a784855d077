"""Process swaths one at a time, keeping a map of the last eight days current.

python pipelines/incremental.py OUTPUT_FOLDER SWATH.nc...

Run it again with more swaths at any time: those already in the store change nothing.
"""

import sys
from pathlib import Path

from streamnngp import InputError, Store

folder, swaths = Path(sys.argv[1]), sorted(sys.argv[2:])
store = Store(folder / "sst.zarr")

for swath in swaths:
    try:
        # The first swath chooses the parameters. Pass retune=True to choose them again.
        result = store.update(
            swath, value="sea_surface_temperature", where="quality_level >= 4", window="8d"
        )
    except InputError as error:
        print(f"skipped: {error}")
        continue
    print(f"{Path(swath).name}: {result.refit}, {int(result.observations):,} observations")
    if result.refit != "unchanged":
        store.predict(grid=0.1, out=folder / "latest.nc")
