"""Time and peak memory of `simulate`. Run it as `python -m benchmarks.simulator`."""

import tempfile
from pathlib import Path

from benchmarks.harness import heading, row, streamnngp

CASES = [("points", 2.5e6), ("grid", 2.5e6), ("swaths", 2.5e6), ("grid", 100e6)]


def measure(layout, count):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        out = Path(folder, "swaths" if layout == "swaths" else "rows.parquet")
        return streamnngp("simulate", out, "--layout", layout, "--n", int(count))


def main():
    measure("grid", 1000)  # compiles
    heading("layout", "n", "seconds", "peak GB")
    for layout, count in CASES:
        run = measure(layout, count)
        row(layout, count, run.seconds, run.peak)


if __name__ == "__main__":
    main()
