"""Small jobs and the first compilation, beside the last release.

Run from the project's root, as `python -m benchmarks.startup`.
"""

import argparse
import os
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.harness import DATA, heading, python, released, row, streamnngp, warm_up

TERRA = (DATA / "swaths" / "modis_terra_l2p.nc", "--value", "sea_surface_temperature")
# Code that turns each piece off, and whether it bears only on the first run.
WITHOUT = {
    "a second process to draw": ("import streamnngp.report.painter as p; next(p._jobs)", False),
    "a second process to compile": (
        "import streamnngp.runtime.second_process as p; p._PRECOMPILER = 'os'",
        True,
    ),
}


def small_table(folder):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 300))
    value = np.sin(5 * x) * np.cos(4 * y) + rng.normal(0, 0.1, len(x))
    pd.DataFrame({"x": x, "y": y, "value": value}).to_csv(folder / "small.csv", index=False)
    return folder / "small.csv", "--value", "value"


def spared(folder, small, switch, is_first):
    """Seconds without a piece of machinery, and with it."""

    def run(code):
        store = Path(tempfile.mkdtemp(dir=folder), "store.zarr")
        cache = str(store.with_name("code") if is_first else folder / "code1")
        program = f"{code}; from streamnngp.cli import main; main()"
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return python("-c", program, "run", store, *small, "--json", env=env).seconds

    return run(switch), run("pass")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = range(parser.parse_args().repeats)
    with tempfile.TemporaryDirectory() as name:
        commands, small = (released(folder := Path(name)), streamnngp), small_table(folder)
        warm_up(folder)

        def run(command, *arguments):
            store = Path(tempfile.mkdtemp(dir=folder), "store.zarr")
            caches = {"NUMBA_CACHE_DIR": str(folder / f"code{commands.index(command)}")}
            return command("run", store, *arguments, env=os.environ | caches).seconds

        def show(job, old, new):
            row(job, float(old), float(new), float(new / old))

        def both(*arguments):
            return np.array([run(command, *arguments) for command in commands])

        heading("job", "seconds, release", "seconds", "ratio")
        first, later = both(*small), np.median([both(*small) for _ in repeats], axis=0)
        show("compiling, in the first `run`", *first - later)
        show("`run` on 300 rows", *later)
        terra = (*TERRA, "--grid", 0.02, "--out", folder / "terra.nc")
        both(*terra)  # on the sphere, some loops are compiled again
        show("`run` on the Terra swath", *both(*terra))

        for name, (switch, is_first) in WITHOUT.items():
            rounds = [
                spared(folder, small, switch, is_first) for _ in repeats[: 1 if is_first else None]
            ]
            show(f"`run` on 300 rows, beside one without {name}", *np.median(rounds, axis=0))
        streamnngp("run", store := folder / "small.zarr", *small)
        pairs = [
            (python("-c", "import xarray; print({})").seconds, streamnngp("info", store).seconds)
            for _ in range(9)
        ]
        show("`info`, beside `import xarray`", *map(median, zip(*pairs, strict=True)))


if __name__ == "__main__":
    main()
