"""Scores the defaults on each pair of training and test files, against the figure listed for it.

Run from the project's root, as `python -m benchmarks.accuracy [NAME ...]`. The sets, their options
and the listed figures come from the table in the test data's README.md. NAME+other adds the set's
second sensor. The exit status is 1 if, in the mean of the seeds, a set is over 2% worse than its
listed figure. The test files are for scoring alone: nothing may be chosen by them.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import xarray as xr
from scipy.spatial import KDTree

from benchmarks.harness import DATA, heading, row, streamnngp

FOLDER = DATA / "accuracy"
SCORES = ("mae", "rmse", "crps", "coverage")
MOST_RATIO = 1.02
# The values of terra_test are from other days, and heaton's listed figure is a peer's.
NOT_JUDGED = ("terra_test", "heaton")
NEAREST = 30  # training values whose spread says how rough a place is
FIGURE = re.compile(r"\d[\d.]*(?:e-?\d+)?")


class Case(NamedTuple):
    train: Path
    test: Path
    options: list[str]
    score: str  # the one that is listed
    listed: float
    other: Path | None = None  # a second sensor's file


def cases() -> dict[str, Case]:
    text, found = (DATA / "README.md").read_text(encoding="utf-8"), {}
    for line in text.split("## accuracy/")[1].split("\n## ")[0].splitlines():
        if line.startswith("| `"):
            found |= cases_in_row(*line.split("|")[1:4])
    files = [DATA / "heaton" / f"{part}.csv.gz" for part in ("train", "test")]
    return found | {"heaton": Case(*files, ["--value", "temperature"], "rmse", 1.53)}


def cases_in_row(names: str, description: str, today: str) -> dict[str, Case]:
    """A row may list several sets, or a second figure for a set with its other sensor."""
    alone, _, with_other = re.sub(r"\(.*?\)", "", today).partition("with `other`")
    score, figures = alone.split(";")[0].split(maxsplit=1)
    options, found = " ".join(re.findall(r"`(--.*?)`", description)).split(), {}
    for name, figure in zip(re.findall(r"`(\w+)`", names), FIGURE.findall(figures), strict=True):
        if name == "terra_test":
            train, test = DATA / "swaths" / "modis_terra_l2p.nc", FOLDER / "terra_test.parquet"
            reading = ["--value", "sea_surface_temperature"]
        else:
            train, test = (FOLDER / f"{name}_{part}.parquet" for part in ("train", "test"))
            reading = ["--value", "value", *["--time", "time"] * _has_time(train)]
        found[name] = case = Case(train, test, reading + options, score.lower(), float(figure))
        for listed in FIGURE.findall(with_other):
            other = FOLDER / f"{name}_other.parquet"
            found[f"{name}+other"] = case._replace(listed=float(listed), other=other)
    return found


def _has_time(file: Path) -> bool:
    return "time" in pq.read_schema(file).names


def coverage_by_roughness(store: Path, case: Case) -> list[float]:
    """In each fifth of the test rows, from the calmest surroundings to the roughest."""
    out = store.with_name("predicted.nc")
    streamnngp("predict", store, "--at", case.test, "--out", out)
    train, test = pd.read_parquet(case.train), pd.read_parquet(case.test)
    axes = train.columns.drop("value")
    nearest = KDTree(train[axes]).query(test[axes], NEAREST)[1]
    fifth = pd.qcut(train.value.values[nearest].std(axis=1), 5, labels=False)
    with xr.open_dataset(out) as found:
        covered = (found.lower.values <= test.value) & (test.value <= found.upper.values)
    return list(np.bincount(fifth, covered) / np.bincount(fifth))


def measure(name: str, case: Case, seed: int, common: list[str], store: Path) -> dict:
    """`common` has options for every command."""
    reading, scoring = [case.train, *case.options], []
    if case.other:
        streamnngp("ingest", store, *reading, *common)
        reading, scoring = [case.other, "--sensor", "other"], ["--sensor", "first"]
    run = streamnngp("run", store, *reading, "--seed", seed, *common)
    score, fit = streamnngp("score", store, case.test, *scoring, *common).result, run.result
    keys = ("transform", "variance", "noise")
    extras = [fit[key] for key in keys if fit[key] in ("log", "local", "student")]
    found = {"model": ", ".join([fit["kernel"], *extras]), "seconds": run.seconds}
    if name == "kaust_1a2":
        found["fifths"] = coverage_by_roughness(store, case)
    return found | {key: score[key] for key in SCORES}


def report(name: str, case: Case, runs: list[dict]) -> float:
    """Print the means of a set's runs, and return the ratio to the listed figure."""
    means = {key: float(np.mean([each[key] for each in runs])) for key in (*SCORES, "seconds")}
    models = "; ".join(dict.fromkeys(each["model"] for each in runs))
    figures, ratio = [f"{means[key]:.4g}" for key in SCORES], means[case.score] / case.listed
    listed = f"{case.score.upper()} {case.listed:g}"
    row(name, models, *figures, means["seconds"], listed, f"{ratio:.3f}")
    if "fifths" in runs[0]:
        fifths = ", ".join(f"{x:.3f}" for x in np.mean([each["fifths"] for each in runs], axis=0))
        row(f"{name}, calmest fifth to roughest", *[""] * 4, fifths, *[""] * 3)
    return ratio


def main() -> None:
    every = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(every), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1, help="runs of each set, from seed 0 on")
    parser.add_argument("--workers", help="passed to each command")
    parser.add_argument("--keep", type=Path, help="a folder of finished runs, which are not redone")
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(every):
        parser.error(f"there is no {', '.join(unknown)}; the sets are {', '.join(every)}")
    common, worse = ["--workers", asked.workers] if asked.workers else [], []
    heading("set", "model", "MAE", "RMSE", "CRPS", "coverage", "seconds", "listed", "ratio")
    for name in asked.names:
        runs = []
        for seed in range(asked.seeds):
            with tempfile.TemporaryDirectory() as folder:
                kept = Path(asked.keep or folder, f"{name}.{seed}.json")
                if not kept.exists():
                    found = measure(name, every[name], seed, common, Path(folder, "store.zarr"))
                    kept.parent.mkdir(parents=True, exist_ok=True)
                    kept.write_text(json.dumps(found), encoding="utf-8")
                runs.append(json.loads(kept.read_text(encoding="utf-8")))
        if not report(name, every[name], runs) <= MOST_RATIO and name not in NOT_JUDGED:
            worse.append(name)
    if worse:
        raise SystemExit(f"Over {MOST_RATIO - 1:.0%} worse than listed: {', '.join(worse)}")


if __name__ == "__main__":
    main()
