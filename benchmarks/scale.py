"""Time and peak memory against the number of points, under a fixed budget.

Run from the project's root, as `python -m benchmarks.scale`. A size may name its own budget, as
in 100e6:4GB. The folder needs about 550 bytes of disk a point.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import FLAGS, heading, released, row, streamnngp, warm_up, workload


def measure(folder, count, memory, everything, release):
    held = 250_000
    train, test = workload(folder, count + held, held / (count + held))
    store, limit = folder / "store.zarr", ("--memory", memory)
    runs = {"ingest": streamnngp("ingest", store, train, "--value", "value", *limit)}
    if release:
        release("ingest", old := folder / "old.zarr", train, "--value", "value", *limit)
        runs["fit, in the release"] = release("fit", old, *FLAGS, "--draws", 0, *limit)
        shutil.rmtree(old)
    Path(train).unlink()
    runs["fit"] = streamnngp("fit", store, *FLAGS, "--draws", 0, *limit)
    if everything:
        runs["fit with 16 draws"] = streamnngp("fit", store, *FLAGS, "--draws", 16, *limit)
        runs["predict"] = streamnngp(
            "predict", store, "--at", test, "--out", folder / "p.nc", *limit
        )
        runs["report"] = streamnngp("report", store, "--out", folder / "report.html", *limit)
        runs["tune"] = streamnngp("tune", store, *limit)
        adapting = ("--variance", "local", "--noise", "student", "--draws", 16, *limit)
        runs["fit, local and student"] = streamnngp("fit", store, *FLAGS, *adapting)
        runs["residuals"] = streamnngp("residuals", store, "--out", folder / "r.nc", *limit)
    for name, run in runs.items():
        stages = ", ".join(f"{k} {v:.0f}" for k, v in run.result.get("seconds", {}).items())
        row(count, memory, name, run.seconds, run.peak, stages)
    shutil.rmtree(store)
    return runs["ingest"].seconds + runs["fit"].seconds, max(runs["ingest"].peak, runs["fit"].peak)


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
    time.set(xlabel="points", ylabel="seconds", title="Ingest and fit")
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
    parser.add_argument("--release", action="store_true", help="also fit with the last release")
    options = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as name:
        warm_up(folder := Path(name))
        if release := options.release and released(folder):
            warm_up(folder, release)
        heading("points", "budget", "command", "seconds", "peak GB", "stages")
        for size in options.sizes:
            count, _, memory = size.partition(":")
            results[int(float(count))] = measure(
                folder, int(float(count)), memory or "2GB", size in options.everything, release
            )
    plot(list(results), *zip(*results.values(), strict=True), options.plot)


if __name__ == "__main__":
    main()
