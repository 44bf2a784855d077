"""What a second core gives, measured, and what 8 or 32 would give, simulated.

Run from the project's root, as `python -m benchmarks.cores [PART ...]`.
"""

import argparse
import logging
import multiprocessing
import shutil
import tempfile
import time
import timeit
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import HOLDOUT, MODEL, heading, row, workload
from benchmarks.schedules import makespan, recorded
from streamnngp import Store
from streamnngp.cli.process import set_up
from streamnngp.runtime.runners import run_each, threaded


def stored(folder, count):
    if not (store := Store(folder / f"{count}.zarr")).path.exists():
        store.ingest(workload(folder, round(count / (1 - HOLDOUT)))[0], value="value")
    return store


def timed_fits(path, orders, times):
    """Fit whenever told to, with so many workers."""
    while workers := orders.get():
        started = time.perf_counter()
        Store(path, workers=workers).fit(**MODEL)
        times.put(time.perf_counter() - started)


def second(folder):
    """One fit with two workers, against two fits with one each, in warm processes."""
    heading("points", "seconds, two workers", "seconds, two jobs", "share of their throughput")
    context = multiprocessing.get_context("spawn")
    for count, repeats in ((120_000, 9), (2_500_000, 3)):
        first = stored(folder, count).path
        paths = first, shutil.copytree(first, folder / f"{count}-copy.zarr")
        orders, times = [context.Queue() for _ in paths], context.Queue()
        for path, queue in zip(paths, orders, strict=True):
            context.Process(target=timed_fits, args=(path, queue, times), daemon=True).start()

        def fits(*workers, orders=orders, times=times):
            for queue, each in zip(orders, workers, strict=False):
                queue.put(each)
            return [times.get() for _ in workers]

        fits(2, 2)
        rounds = [(fits(2)[0], 2 / np.sum(1 / np.array(fits(1, 1)))) for _ in range(repeats)]
        together, apart = np.median(rounds, axis=0)
        row(count, together, apart, f"{apart / 2 / together:.0%}")
        for queue in orders:
            queue.put(0)


def scheduling_seconds():
    """What the threads' scheduler adds to each task."""
    with threaded(1) as runner:
        graph = partial(run_each, runner, "nothing", abs, range(2000))
        return np.median(timeit.repeat(graph, number=1, repeat=9)) / 2000


def speedups(pieces, cores, overhead):
    """As recorded; if nothing waited for the disk; and if nothing at all overlapped the GIL."""
    total, locked = (sum(getattr(each, name) for each in pieces) for name in ("seconds", "locked"))
    unlocked = [each._replace(seconds=each.seconds - each.locked, locked=0) for each in pieces]
    strict = locked + overhead * len(pieces) + makespan(unlocked, cores)
    busy = [each._replace(seconds=each.busy) for each in pieces]
    return (
        total / makespan(pieces, cores, overhead),
        sum(each.busy for each in pieces) / makespan(busy, cores, overhead),
        total / strict,
    )


def simulated(folder, count, command, cores, repeats=3):
    """A row for each run, since one long wait for the disk can hold up all the simulated cores."""
    set_up()  # as a command does
    options = MODEL if command == "fit" else {}
    getattr(stored(folder, 120_000), command)(**options)  # start-up is left aside
    job = partial(getattr(stored(folder, count), command), workers=cores, **options)
    titles = ("speed-up", "without waits for the disk", "at worst")
    heading("job", "cores", "seconds", "outside tasks", "under the GIL", *titles)
    for _ in range(repeats):
        pieces = recorded(job)
        total, locked = sum(each.seconds for each in pieces), sum(each.locked for each in pieces)
        alone = sum(each.seconds for each in pieces if each.name == "command")
        shares = f"{alone / total:.1%}", f"{locked / total:.1%}"
        found = speedups(pieces, cores, scheduling_seconds())
        row(f"`{command}`, {count:,}", cores, total, *shares, *found)
    heading("tasks of the last run", "pieces", "seconds", "under the GIL")
    for name, number in Counter(each.name for each in pieces).items():
        own = [each for each in pieces if each.name == name]
        row(name, number, sum(each.seconds for each in own), sum(each.locked for each in own))


PARTS = {
    "second": second,
    "fit": partial(simulated, count=2_500_000, command="fit", cores=8),
    "tune": partial(simulated, count=2_500_000, command="tune", cores=8),
    "large": partial(simulated, count=25_000_000, command="fit", cores=32),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    logging.getLogger("streamnngp").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().parts:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
