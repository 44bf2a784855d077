"""streamnngp beside MuyGPyS, GPBoost and the paper's recipe, in one run.

Needs `pip install muygpys gpboost`, and `muygpys_peer.py` beside the test data's folder.
Run from the project's root, as `python -m benchmarks.peers`.
"""

import argparse
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import (
    DATA,
    FLAGS,
    MODEL,
    POINTS,
    heading,
    python,
    row,
    streamnngp,
    warm_up,
    workload,
)
from streamnngp import Store

DRAWS = 300


def rmse(means, test):
    return float(np.sqrt(np.mean((np.asarray(means) - pd.read_parquet(test).value) ** 2)))


def commands(folder, train, test, model):
    """From Parquet to held-out means and sds, a process for each command."""
    store, out = folder / "commands.zarr", folder / "out.parquet"
    shutil.rmtree(store, ignore_errors=True)
    runs = [
        streamnngp("ingest", store, train, "--value", "value"),
        streamnngp("fit", store, *FLAGS, "--model", model),
        streamnngp("predict", store, "--at", test, "--out", out),
    ]
    seconds, error = [each.seconds for each in runs], rmse(pd.read_parquet(out)["mean"], test)
    return sum(seconds), max(each.peak for each in runs), error, *seconds


def muygpys(folder, train, test, repeats):
    """The systems take turns, and each figure is a median."""

    def peer():
        run = python(DATA.parent / "muygpys_peer.py", train, test)
        return run.seconds, run.peak, run.result["rmse"]

    jobs = {"MuyGPyS": peer}
    jobs |= {x: partial(commands, folder, train, test, x) for x in ("response", "latent")}
    rounds = [[job() for job in jobs.values()] for _ in range(repeats)]
    found = dict(zip(jobs, (np.median(x, axis=0) for x in zip(*rounds, strict=True)), strict=True))
    heading("system", "seconds", "peak GB", "RMSE", "over MuyGPyS", "ingest, fit and predict")
    for name, (seconds, peak, error, *parts) in found.items():
        each = ", ".join(f"{part:.1f}" for part in parts)
        row(name, seconds, peak, f"{error:.5f}", seconds / found["MuyGPyS"][0], each)
    return found["latent"][:3]


def in_process(folder, train, test):
    """The same work in this process, the second time that it does it."""
    for _ in range(2):
        shutil.rmtree(folder / "warm.zarr", ignore_errors=True)
        started, store = time.perf_counter(), Store(folder / "warm.zarr")
        store.ingest(train, value="value")
        store.fit(**MODEL)
        means = store.predict(at=test)["mean"]
    return time.perf_counter() - started, "", rmse(means, test)


def draws(folder, train, test):
    """All that asking for draws adds to a fit, writing them to the disk included."""
    store = folder / "commands.zarr"
    bare, full = (streamnngp("fit", store, *FLAGS, "--draws", n).seconds for n in (0, DRAWS))
    recipe = python("-m", "benchmarks.rivals", "recipe", train, test).result
    heading(f"{DRAWS} draws", "seconds", "ratio")
    row("streamnngp", full - bare, "")
    for name, key in (("machine precision", "exact"), ("streamnngp's tolerance", "loose")):
        row(f"the recipe at {name}", DRAWS * recipe[key], DRAWS * recipe[key] / (full - bare))
    print(f"\nThe recipe has {recipe['entries']:,} entries; its mean took {recipe['mean']:.1f} s.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=POINTS, help="points, a tenth of them held out")
    parser.add_argument("--repeats", type=int, default=5, help="beside MuyGPyS")
    parser.add_argument("--only-muygpys", action="store_true")
    parser.add_argument("--no-gpboost", action="store_true", help="it takes most of the time")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".") as name:
        warm_up(folder := Path(name))
        large = workload(folder, options.n)
        ours = {"commands": (large, muygpys(folder, *large, options.repeats))}
        if options.only_muygpys:
            return
        small = workload(folder, 555_556)
        ours["500k, warm"] = (small, in_process(folder, *small))
        draws(folder, *large)
        heading("job", "system", "seconds", "peak GB", "RMSE", "ratio")
        for job, (files, (seconds, peak, error)) in ours.items():
            row(job, "streamnngp", seconds, peak, f"{error:.5f}", "")
            if not options.no_gpboost:
                run = python("-m", "benchmarks.rivals", "gpboost", *files)
                theirs, score = run.result["seconds"], f"{run.result['rmse']:.5f}"
                row(job, "GPBoost", theirs, run.peak, score, theirs / seconds)


if __name__ == "__main__":
    main()
