"""Crashes `ingest`, `fit` and `update`, and checks that nothing is lost or duplicated.

A full disk strikes at every write step in turn. Then real processes are killed at random moments.
Run it from the project's root, as `python -m benchmarks.crashes`.
"""

import argparse
import logging
import tempfile
from collections import Counter
from pathlib import Path

from tests.crashes import COMMANDS, Scenario, fill_the_disk, kill_at_random


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=13, help="for each of the four commands")
    options = parser.parse_args()
    logging.getLogger("streamnngp").setLevel(logging.ERROR)  # a stale fit is expected
    for name in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            scenario = Scenario(name, Path(folder))
            print(name, "full disk:", dict(Counter(fill_the_disk(scenario, every=1))), flush=True)
            print(
                name, "kills:", dict(Counter(kill_at_random(scenario, options.kills))), flush=True
            )


if __name__ == "__main__":
    main()
