"""Writing commands on a small store, and a check of whatever state a crash leaves."""

import errno
import itertools
import multiprocessing
import os
import shutil
import time
from contextlib import suppress

import numpy as np

from streamnngp import InputError, Store
from tests.archives import Archive
from tests.faults import before_each_write
from tests.fields import saved, table

RUNNING = {"scheduler": "synchronous", "tile_size": 250}
COMMANDS = {
    "create": lambda store, files: store.ingest(files[1:], value="v"),
    "ingest": lambda store, files: store.ingest(files[1:]),
    "fit": lambda store, files: store.fit(phi=9, delta2=0.2, neighbors=5, draws=20),
    "update": lambda store, files: store.update(files[1:], remove="old.parquet"),
    # Another sensor's days, which teach the patterns and push the first days out of the window.
    "daily": lambda store, files: store.update(files[1:], sensor="b", window="60h"),
}


class Scenario:
    """The states before and after a command, which must be the only ones ever seen."""

    def __init__(self, name, folder, rows=300):
        self.name, self.folder = name, folder
        self.files = [
            saved(table(rows // (1 + 2 * k), k), folder / f"{k}.parquet") for k in range(3)
        ]
        self.start = folder / "start.zarr"
        if name == "daily":
            self.files = Archive(9, sensor=1).files(folder, [2, 3, 4])
            store = Store(self.start, **RUNNING)
            store.ingest(Archive(9).files(folder, range(4)), value="v", time="time")
            store.fit(phi=0.3, delta2=0.1, neighbors=5, draws=16, patterns="auto")
        elif name != "create":
            store = Store(self.start, **RUNNING)
            store.ingest(self.files[0], saved(table(20, 7), folder / "old.parquet"), value="v")
            store.fit(phi=5, delta2=0.1, neighbors=5, draws=16)
        self.old = state(self.start)
        self.run(done := self.copy("done.zarr"))
        self.new = state(done)
        assert not same(self.old, self.new)

    def copy(self, name):
        shutil.rmtree(path := self.folder / name, ignore_errors=True)
        if self.start.exists():
            shutil.copytree(self.start, path)
        return path

    def run(self, path):
        COMMANDS[self.name](Store(path, **RUNNING), self.files)

    def check(self, path):
        """Returns which state the store was in, after taking it on to the new one."""
        found = state(path)
        finished = same(found, self.new)
        assert finished or same(found, self.old)
        if finished and self.name != "daily":  # any writer clears up
            Store(path, **RUNNING).ingest(self.files[1] if self.name != "fit" else self.files[0])
        else:
            self.run(path)
        assert same(state(path), self.new)
        assert not list(path.glob("scratch/*"))
        assert len(list(path.glob("observations/*/"))) == self.new["granules"]
        assert len(list(path.glob("fits/*"))) == ("map" in self.new)
        return "new" if finished else "old"


def state(path):
    store = Store(path, **RUNNING)
    try:
        info = store.info()
    except InputError as error:
        if "damaged" in str(error):
            raise
        return {}  # no store yet, or one with nothing in it
    assert store.verify().ok
    found = {"granules": int(info.granules), "values": np.sort(store.observations().value)}
    if info.attrs["fit"]:
        found["map"] = (
            store.predict(grid=np.ptp(info.region[:2]) / 4, method="neighbors")[["mean", "sd"]]
            .to_dataarray()
            .values
        )
    return found


def same(first, second):
    return first.keys() == second.keys() and all(
        np.shape(first[key]) == np.shape(second[key])
        and np.allclose(first[key], second[key], 0, 1e-9)
        for key in first
    )


def fill_the_disk(scenario, every):
    """From each write step on, nothing more can be created. Yields the state that is left."""
    steps = []
    with before_each_write(path := scenario.copy("counted.zarr"), lambda *step: steps.append(step)):
        scenario.run(path)
    for first in sorted({*range(0, len(steps), every), len(steps) - 1}):
        count = itertools.count()

        def fail(event, name, first=first, count=count):
            if next(count) >= first and event in ("open", "os.mkdir", "os.link", "os.rename"):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        path = scenario.copy("full.zarr")
        with suppress(OSError, InputError), before_each_write(path, fail):
            scenario.run(path)
        yield scenario.check(path)


def kill_at_random(scenario, kills, seed=0):
    """SIGKILL a process that runs the command. Yields the state that is left."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.crashes", "tests.warm"])
    duration = None
    for share in [None, *np.random.default_rng(seed).uniform(0, 1.05, kills)]:
        path, started = scenario.copy("killed.zarr"), context.Event()
        process = context.Process(target=_run, args=(scenario, path, started))
        process.start()
        assert started.wait(120)
        begun = time.perf_counter()
        process.join(share and share * duration)
        process.kill()
        process.join()
        if share is None:
            assert process.exitcode == 0
            duration = time.perf_counter() - begun
        else:
            yield scenario.check(path)


def _run(scenario, path, started):
    started.set()
    scenario.run(path)
