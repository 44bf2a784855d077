"""On each accuracy set, the default beside each single option that overrides one of its choices.

Run from the project's root, as `python -m benchmarks.regret [NAME ...]`. The regret is the
default's RMSE over the least that any such option has. The exit status is 1 if it is above 1.05.
The test files are for scoring alone: nothing may be chosen by them.
"""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.accuracy import NOT_JUDGED, cases
from benchmarks.harness import heading, row, streamnngp

MOST_REGRET = 1.05
# For each option, the value to try if the default came to the first, and if it came to any other.
OPPOSITES = {
    "patterns": ("auto", "none", "auto"),
    "variance": ("local", "constant", "local"),
    "noise": ("student", "gaussian", "student"),
    "barrier": ("coast", "none", None),
    "transform": ("log", "none", None),
    "trend": ("linear", "constant", "linear"),
    "kernel": ("exponential", "matern", "exponential"),
}
UNDONE = ("anisotropy", "drift", "lasting", "pass_error", "axis_scales")


def overrides(fit):
    """As the words that are added to `fit`, and to `score`."""
    values = {
        name: same if fit[name] == x else other for name, (x, same, other) in OPPOSITES.items()
    }
    values |= {name: "none" for name in UNDONE if fit[name]}
    if not fit["time_step"]:
        del values["patterns"]
    if fit["family"] != "gaussian":
        del values["variance"], values["noise"]
    found = [([f"--{name.replace('_', '-')}", x], []) for name, x in values.items() if x]
    return [([], ["--method", each]) for each in ("joint", "neighbors")] + found


def measure(case, store, common, only):
    """Each option's RMSE. The default's is under the empty name."""
    at = case.options.index("--family") if "--family" in case.options else len(case.options)
    model, reading = case.options[at : at + 2], case.options[:at] + case.options[at + 2 :]
    streamnngp("ingest", store, case.train, *reading, *common)
    fit, found = streamnngp("fit", store, *model, *common).result, {}
    for fitting, scoring in [([], []), *overrides(fit)]:
        if (words := fitting + scoring) and only and words[0][2:] not in only:
            continue
        if fitting:
            streamnngp("fit", store, *model, *fitting, *common)
        found[" ".join(words)] = streamnngp("score", store, case.test, *scoring, *common).result[
            "rmse"
        ]
    return found


def main():
    every = {name: x for name, x in cases().items() if not x.other and name not in NOT_JUDGED}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(every), metavar="NAME")
    parser.add_argument("--only", nargs="+", metavar="OPTION", help="such as patterns or method")
    parser.add_argument("--workers", help="passed to each command")
    parser.add_argument("--keep", type=Path, help="a folder of finished sets, which are not redone")
    asked = parser.parse_args()
    common, worse = ["--workers", asked.workers] if asked.workers else [], []
    heading("set", "default's RMSE", "best option", "its RMSE", "regret")
    for name in asked.names:
        with tempfile.TemporaryDirectory() as folder:
            if not (kept := Path(asked.keep or folder, f"{name}.json")).exists():
                found = measure(every[name], Path(folder, "store.zarr"), common, asked.only)
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_text(json.dumps(found), encoding="utf-8")
            found = json.loads(kept.read_text(encoding="utf-8"))
        default, best = found.pop(""), min(found, key=found.get)
        row(
            name,
            f"{default:.4g}",
            f"`{best}`",
            f"{found[best]:.4g}",
            f"{default / found[best]:.3f}",
        )
        worse += [name] * (default > MOST_REGRET * found[best])
    if worse:
        raise SystemExit(
            f"A single option is over {MOST_REGRET - 1:.0%} better: {', '.join(worse)}"
        )


if __name__ == "__main__":
    main()
