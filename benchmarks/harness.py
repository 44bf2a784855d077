"""What the benchmarks share: the workload, and commands timed with their peak memory."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from streamnngp import simulate

DATA = Path(os.environ.get("STREAMNNGP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

RELEASE = "e1cccee"

# The paper's sea surface temperature study.
POINTS, HOLDOUT = 2_827_252, 0.1
PHI, DELTA2, NEIGHBORS = 0.007, 0.001, 10
MODEL = {"phi": PHI, "delta2": DELTA2, "neighbors": NEIGHBORS}
FLAGS = [word for name, value in MODEL.items() for word in (f"--{name}", value)]

# Seconds between samples of memory. Sampling takes processor time from what is being timed.
_INTERVAL = 0.1


class Run(NamedTuple):
    seconds: float
    peak: float  # GB, resident, summed over all the command's processes
    result: dict
    disk: float  # GB, the most that it added to the current folder's file system


def workload(folder, count, holdout=HOLDOUT):
    """Parquet files of a cloudy 4.6 km grid: the training rows, and those held out."""
    options = {"layout": "grid", "phi": PHI, "delta2": DELTA2, "holdout": holdout}
    made = simulate(folder / f"{count}.parquet", n=count, **options)
    return made["files"][0], made["test_file"]


def new_store(folder):
    return Path(tempfile.mkdtemp(dir=folder), "store.zarr")


def python(*arguments, interval=_INTERVAL, **where):
    """Run a Python program that prints one JSON object, last. `where` is a `cwd` or an `env`."""
    started, peak, used = time.perf_counter(), 0, [psutil.disk_usage(".").used]
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **where) as process:
        watched = psutil.Process(process.pid)
        while True:
            with suppress(psutil.NoSuchProcess):
                family = [watched, *watched.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            used.append(psutil.disk_usage(".").used)
            with suppress(subprocess.TimeoutExpired):
                printed, _ = process.communicate(timeout=interval)
                break
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    seconds, result = time.perf_counter() - started, json.loads(printed.splitlines()[-1])
    return Run(seconds, peak / 1e9, result, (max(used) - used[0]) / 1e9)


def streamnngp(*arguments, **options):
    return python("-m", "streamnngp", *arguments, "--json", **options)


def released(folder):
    """The last release's command, run from a copy in this folder. Give it absolute paths."""
    archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(copy := folder / "release", filter="data")
    compileall.compile_dir(copy / "streamnngp", quiet=1)
    return partial(streamnngp, cwd=copy)


def warm_up(folder, command=streamnngp):
    """Compile the modules and the loops, which happens once with installation."""
    compileall.compile_dir(Path(__file__).parents[1] / "streamnngp", quiet=1)
    (train, test), store = workload(folder, 200_000), new_store(folder)
    command("ingest", store, train, "--value", "value")
    for model in ("response", "latent"):
        command("fit", store, *FLAGS, "--draws", 16, "--model", model)
        command("score", store, test)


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
