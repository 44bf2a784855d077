"""Time and peak memory against the number of points, under a fixed budget.

Run from the project's root, as `python -m benchmarks.scale`. A size may name its own budget, as
in 100e6:4GB. The folder needs about 550 bytes of disk a point.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import FLAGS, heading, row, streamnngp, warm_up, workload


def measure(folder, count, memory, everything):
    held = 250_000
    train, test = workload(folder, count + held, held / (count + held))
    store, limit = folder / "store.zarr", ("--memory", memory)
    runs = {"ingest": streamnngp("ingest", store, train, "--value", "value", *limit)}
    Path(train).unlink()
    runs["fit"] = streamnngp("fit", store, *FLAGS, "--draws", 0, *limit)
    if everything:
        runs["fit with 16 draws"] = streamnngp("fit", store, *FLAGS, "--draws", 16, *limit)
        targets = ("--at", test, "--out", folder / "p.nc", *limit)
        runs["predict"] = streamnngp("predict", store, *targets)
        runs["predict, joint"] = streamnngp("predict", store, *targets, "--method", "joint")
        runs["report"] = streamnngp("report", store, "--out", folder / "report.html", *limit)
        runs["tune"] = streamnngp("tune", store, *limit)
        adapting = ("--variance", "local", "--noise", "student", "--draws", 16, *limit)
        runs["fit, local and student"] = streamnngp("fit", store, *FLAGS, *adapting)
        runs["residuals"] = streamnngp("residuals", store, "--out", folder / "r.nc", *limit)
    show(count, memory, runs)
    shutil.rmtree(store)
    return runs["ingest"].seconds + runs["fit"].seconds, max(runs["ingest"].peak, runs["fit"].peak)


def measure_default(folder, count, memory):
    train, store = workload(folder, count, 0.0)[0], folder / "store.zarr"
    mapping = ("--grid", 0.1, "--out", folder / "map.nc", "--memory", memory)
    run = streamnngp("run", store, train, "--value", "value", *mapping)
    show(count, memory, {"run": run})
    shutil.rmtree(store)
    return run.seconds, run.peak


def show(count, memory, runs):
    for name, run in runs.items():
        stages = ", ".join(f"{k} {v:.0f}" for k, v in run.result.get("seconds", {}).items())
        row(count, memory, name, run.seconds, run.peak, run.disk, stages)


def plot(counts, seconds, peaks, out):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    time, memory = figure.subplots(1, 2)
    time.loglog(
        counts,
        [seconds[-1] * n / counts[-1] for n in counts],
        ":",
        color="gray",
        label="proportional",
    )
    time.loglog(counts, seconds, "o-")
    time.set(xlabel="points", ylabel="seconds", title="Time")
    time.legend(frameon=False)
    memory.semilogx(counts, peaks, "o-")
    memory.set(xlabel="points", ylabel="GB", title="Peak resident memory", ylim=(0, 2 * max(peaks)))
    figure.savefig(out, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["250e3", "2.5e6", "25e6"])
    parser.add_argument(
        "--everything",
        nargs="*",
        default=["2.5e6", "25e6"],
        help="sizes at which to draw, predict, report, tune and find residuals too",
    )
    parser.add_argument("--plot", default="scale.png")
    parser.add_argument("--default", action="store_true", help="time `run` with no model options")
    options = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as name:
        warm_up(folder := Path(name))
        heading("points", "budget", "command", "seconds", "peak GB", "disk GB", "stages")
        for size in options.sizes:
            count, _, memory = size.partition(":")
            job = folder, int(float(count)), memory or "2GB"
            results[job[1]] = (
                measure_default(*job)
                if options.default
                else measure(*job, size in options.everything)
            )
    plot(list(results), *zip(*results.values(), strict=True), options.plot)


if __name__ == "__main__":
    main()
