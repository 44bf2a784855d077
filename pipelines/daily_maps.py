"""From a month of simulated swaths by two sensors to a map for each day.

python pipelines/daily_maps.py OUTPUT_FOLDER [DAYS]

All but the last day are the archive. The last then arrives as it would in daily operation.
"""

import sys
from pathlib import Path

from streamnngp import Store, simulate

folder, days = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 30
folder.mkdir(exist_ok=True)
simulate(folder / "swaths", layout="days", days=days, n=2000 * days)
first, second = (sorted(folder.glob(f"swaths/{sensor}-*.nc")) for sensor in "ab")

store = Store(folder / "sst.zarr")
reading = {"value": "sea_surface_temperature", "time": "time+sst_dtime", "profile": "auto"}
# A fixed region keeps every day's map on one grid, wherever later swaths fall.
maps = {"grid": 0.2, "region": (-43, -37, 31, 39), "out": folder / "maps" / "{time}.nc"}

store.ingest(first[:-1], sensor="a", **reading)
store.ingest(second[:-1], sensor="b", **reading)
fit = store.fit()
print(f"patterns: {fit.patterns}; b reads {fit.sensors['b']['bias']['mean']:.2f} K higher than a")
store.predict(**maps)

# The store remembers how each sensor's files are read, and only the new day's map is written.
store.ingest(first[-1], sensor="a")
print(*store.update(second[-1], sensor="b", **maps).written, sep="\n")
