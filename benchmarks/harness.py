"""What the benchmarks share: the workload, and commands timed with their peak memory."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from streamnngp import simulate

DATA = Path(os.environ.get("STREAMNNGP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

# The paper's sea surface temperature study.
POINTS, HOLDOUT = 2_827_252, 0.1
PHI, DELTA2, NEIGHBORS = 0.007, 0.001, 10
MODEL = {"phi": PHI, "delta2": DELTA2, "neighbors": NEIGHBORS}
FLAGS = [word for name, value in MODEL.items() for word in (f"--{name}", value)]

# Seconds between samples of memory. Sampling takes processor time from what is being timed.
_INTERVAL = 0.02


class Run(NamedTuple):
    seconds: float
    peak: float  # GB, resident, summed over all the command's processes
    result: dict


def workload(folder, count, holdout=HOLDOUT):
    """Parquet files of a cloudy 4.6 km grid: the training rows, and those held out."""
    options = {"layout": "grid", "phi": PHI, "delta2": DELTA2, "holdout": holdout}
    made = simulate(folder / f"{count}.parquet", n=count, **options)
    return made["files"][0], made["test_file"]


def python(*arguments, interval=_INTERVAL):
    """Run a Python program that prints one JSON object, last."""
    started, peak = time.perf_counter(), 0
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        watched = psutil.Process(process.pid)
        while True:
            with suppress(psutil.NoSuchProcess):
                family = [watched, *watched.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            with suppress(subprocess.TimeoutExpired):
                printed, _ = process.communicate(timeout=interval)
                break
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return Run(time.perf_counter() - started, peak / 1e9, json.loads(printed.splitlines()[-1]))


def streamnngp(*arguments, interval=_INTERVAL):
    return python("-m", "streamnngp", *arguments, "--json", interval=interval)


def warm_up(folder):
    """Compile the kernels, which happens once after installation."""
    train, test = workload(folder, 200_000)
    streamnngp("ingest", folder / "warm.zarr", train, "--value", "value")
    streamnngp("fit", folder / "warm.zarr", *FLAGS, "--draws", 16)
    streamnngp("score", folder / "warm.zarr", test)


def row(*cells):
    text = (f"{cell:.3g}" if isinstance(cell, float) and cell < 1000 else cell for cell in cells)
    print(
        "|",
        " | ".join(f"{t:,.0f}" if isinstance(t, int | float) else t for t in text),
        "|",
        flush=True,
    )


def heading(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|")
