"""Runs each real file through `run` with only --value and a coarse --grid.

    python -m benchmarks.real_files DATA [--maps DIR] [--only TEXT]

DATA is the folder of test data. Its README.md has a table of the files, each with its value and
the count, minimum, mean and maximum that reading should give.
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from streamnngp import Store
from streamnngp.errors import InputError

ROW = re.compile(r"^\| `(\S+/\S+)` \| `(\S+)` \| ([\d,]+) \|([^|]*)\|", re.MULTILINE)
CELLS_ACROSS = 180


def agrees(found: float, listed: str) -> bool:
    """To the digits that are listed, which come from unpacking in single precision."""
    rounding = 0.5 * 10.0 ** -len(listed.strip().partition(".")[2])
    return abs(found - float(listed)) <= rounding + abs(found) * 2.0**-24


def seam(mean: xr.DataArray) -> str:
    """How a global map steps across the date line, and whether its pole has one value."""
    steps = np.abs(np.diff(mean.values, axis=1, append=mean.values[:, :1])).mean(axis=0)
    beside = np.r_[steps[-6:-1], steps[:5]].mean()
    return (
        f"mean step {steps[-1]:.3g} across the date line, {beside:.3g} in the ten columns beside "
        f"it; the northernmost row spans {np.ptp(mean.values[-1]):.3g}"
    )


def check(file: Path, value: str, count: int, listed: list[str], store: Store, out: Path) -> bool:
    """Print what becomes of a file. Only one without data, or at one location, may be refused."""
    try:
        held = store.ingest(file, value=value)
    except InputError as error:
        print(f"  refused: {error}")
        return count == 0
    figures = held["value"].values
    right = int(held["observations"]) == count and all(map(agrees, figures, listed))
    shown = " / ".join(f"{each:.7g}" for each in figures)
    print(f"  {int(held['observations']):,}; {shown}: {'as' if right else 'NOT AS'} listed")

    west, east, south, north = held.attrs["region"]
    extent = max(east - west, north - south)
    step, start = float(f"{extent / CELLS_ACROSS:.1g}") or 1.0, time.perf_counter()
    try:
        fit = store.run(file, value=value, grid=step, out=out)
    except InputError as error:
        print(f"  refused: {error}")
        return right and extent == 0
    with xr.open_dataset(out) as result:
        mean = result["mean"].load()
        sound = all(np.isfinite(each).all() for each in result.values()) and (result.sd > 0).all()
    print(
        f"  {fit.attrs['kernel']}, {time.perf_counter() - start:.0f} s, --grid {step:g}: mean "
        f"{mean.values.min():.5g} to {mean.values.max():.5g}, {'' if sound else 'NOT '}all finite"
    )
    if mean.shape[1] * step >= 360:
        print(f"  {seam(mean)}")
    return right and bool(sound)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--maps", type=Path, help="an existing folder to keep the maps in")
    parser.add_argument("--only", default="", help="files whose name holds this text")
    options = parser.parse_args()
    rows = ROW.findall((options.data / "README.md").read_text(encoding="utf-8"))
    passed = []
    for name, value, count, listed in (row for row in rows if options.only in row[0]):
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            store = Store(Path(scratch, "store.zarr"), scheduler="synchronous")
            out = Path(options.maps or scratch, f"{Path(name).stem}.nc")
            expected = int(count.replace(",", "")), listed.split("/")
            passed.append(check(options.data / name, value, *expected, store, out))
    print(f"{sum(passed)} of {len(passed)} files as expected")
    raise SystemExit(not (passed and all(passed)))


if __name__ == "__main__":
    main()
