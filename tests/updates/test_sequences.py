"""Random sequences of commands, held to a plain model of what the store and its maps contain.

Each file observes a row of the grid that is its own, on one day, with a slope that no other
version has. The fit all but interpolates, so a map shows which version of each file it came from.
"""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from streamnngp import InputError, Store
from tests.archives import FIRST
from tests.faults import before_each_write

SENSORS = {"north": "a", "south": "a", "other": "b"}  # by folder
FILES = list(itertools.product(SENSORS, ["latest.csv", "sst.csv"]))
MODEL = {"phi": 0.2, "delta2": 1e-7, "time_scale": 1e4, "nearby_steps": 0, "draws": 0}
X = np.arange(5.0)

files, days = st.sampled_from(FILES), st.integers(0, 3)
windows, grids = st.sampled_from([None, None, 2]), st.sampled_from([1.0, 1.0, 0.5])
kills = st.none() | st.floats(0, 1, exclude_max=True)  # how far through its writes it is killed


class Sequences(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.root = self.home / "work"
        self.store = Store(self.root / "store.zarr", scheduler="synchronous")
        self.slopes = (1 + number / 7 for number in itertools.count())
        self.on_disk = {}  # (day, slope), by file
        self.held, self.dropped = {}, {}  # slopes, by (file, day)
        self.watched = {}  # the window, and what was on disk, by folder
        self.theirs = {}  # the bytes of every file that streamnngp did not write

    def teardown(self):
        shutil.rmtree(self.home)

    def values(self, file, slope):
        return 10 + slope * (X - 2) + 0.5 * (SENSORS[file[0]] == "b")

    def write(self, file, day):
        self.on_disk[file] = day, (slope := next(self.slopes))
        when = FIRST + pd.Timedelta(days=day, hours=12)
        rows = {"x": X, "y": FILES.index(file), "time": when, "v": self.values(file, slope)}
        self.keep(path := self.root.joinpath(*file), pd.DataFrame(rows).to_csv(index=False))
        return path

    def keep(self, path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        self.theirs[path] = text.encode()

    def take(self, file):
        day, slope = self.on_disk[file]
        self.held[file, day] = slope
        self.dropped.pop((file, day), None)

    def drop(self, key):
        self.dropped[key] = self.held.pop(key)

    def expire(self, window):
        """The maps of days that leave the window stay as they are, so nothing is said of them."""
        cutoff = max(day for _, day in self.held) - (window or np.inf)
        self.held = {key: each for key, each in self.held.items() if key[1] > cutoff}
        self.dropped = {key: each for key, each in self.dropped.items() if key[1] > cutoff}

    def options(self, file, window=None, grid=None):
        options = {"value": "v", "time": "time", "sensor": SENSORS[file[0]]} if file else {}
        if grid:
            maps = {"out": self.root / "maps/{time}.nc", "grid": grid, "region": (0, 4, 0, 5)}
            options |= MODEL | maps | {"window": window and f"{window}d"}
        return options

    def perform(self, command, kill):
        """A kill leaves the files as they were at some write. The command is then run again."""
        if kill is not None:
            shutil.copytree(self.root, before := self.home / "before")
            writes = []
            with before_each_write(self.root, lambda *write: writes.append(write)):
                command()
            self.restore(before)
            left = itertools.count(int(kill * len(writes)), -1)

            def freeze(*write):
                if next(left) == 0:
                    shutil.copytree(self.root, self.home / "killed")

            with before_each_write(self.root, freeze):
                command()
            if (self.home / "killed").exists():
                self.restore(self.home / "killed")
        command()

    def restore(self, copy):
        shutil.rmtree(self.root)
        copy.rename(self.root)

    def check_maps(self, grid):
        for expected, slopes in ((True, self.held), (False, self.dropped)):
            for (file, day), slope in slopes.items():
                path = self.root / f"maps/2024-06-0{day + 1}.nc"
                if expected or path.exists():
                    mean = xr.load_dataset(path)["mean"].squeeze("time").sel(y=FILES.index(file))
                    found = float(mean.sel(x=4) - mean.sel(x=0)) / 4
                    assert (abs(found - slope) < 2e-3) == expected, (file, day, found, slope)
                    assert mean.size == 4 / grid + 1

    @initialize(file=files, day=days)
    def begin(self, file, day):
        self.keep(self.root / "maps/notes.nc", "not a map")
        self.ingest(file, day, None)

    @rule(file=files, day=days, kill=kills)
    def ingest(self, file, day, kill):
        path = self.write(file, day)
        self.perform(lambda: self.store.ingest(path, **self.options(file)), kill)
        self.take(file)

    @rule(file=files, day=days, replace=st.booleans(), window=windows, grid=grids, kill=kills)
    def update(self, file, day, replace, window, grid, kill):
        path, options = self.write(file, day), self.options(file, window, grid)
        self.perform(lambda: self.store.update(path, replace=replace, **options), kill)
        for other, when in list(self.held) if replace else ():
            if (other[1], SENSORS[other[0]], when) == (file[1], SENSORS[file[0]], day):
                self.drop((other, when))
        self.take(file)
        self.expire(window)
        self.check_maps(grid)
        assert not self.store.update(path, replace=replace, **options).written

    @precondition(lambda self: len(self.held) > 1)
    @rule(data=st.data(), grid=grids, kill=kills)
    def remove(self, data, grid, kill):
        file, _ = key = data.draw(st.sampled_from(sorted(self.held)))
        name = self.root.joinpath(*file)
        if sum(other == file for other, _ in self.held) > 1:
            with pytest.raises(InputError, match="name one by its id"):
                self.store.update(remove=name)
            wanted = self.values(file, self.held[key])
            folders = (self.store.path / "observations").glob("*/")
            name = next(x.name for x in folders if np.allclose(xr.open_zarr(x).value, wanted))
        self.perform(lambda: self.store.update(remove=name, **self.options(None, None, grid)), kill)
        self.drop(key)
        self.check_maps(grid)

    @rule(file=files, day=days, window=windows, grid=grids, kill=kills)
    def watch(self, file, day, window, grid, kill):
        folder, options = self.write(file, day).parent, self.options(file, window, grid)
        self.perform(lambda: self.store.watch(folder, once=True, settle=0, **options), kill)
        terms, seen = self.watched.get(file[0], (window, {}))
        for other, content in self.on_disk.items():
            if other[0] == file[0] and (terms != window or seen.get(other) != content):
                self.take(other)
        self.watched[file[0]] = window, dict(self.on_disk)
        self.expire(window)
        self.check_maps(grid)

    @rule(data=st.data())
    def aim_at_a_file_of_theirs(self, data):
        out = data.draw(st.sampled_from(sorted(self.theirs)))
        with pytest.raises(InputError, match="choose another name"):
            self.store.update(**self.options(None, None, 1.0) | {"out": out})

    @invariant()
    def the_store_holds_each_observation_once(self):
        found = self.store.observations().to_dataframe().reset_index(drop=True)
        expected = [
            (day, FILES.index(file), value)
            for (file, day), slope in self.held.items()
            for value in self.values(file, slope)
        ]
        rows = zip((found.time - FIRST).dt.days, found.y, found.value, strict=True)
        np.testing.assert_allclose(sorted(rows), sorted(expected))
        assert self.store.verify().ok

    @invariant()
    def their_files_never_change(self):
        assert {path: path.read_bytes() for path in self.theirs} == self.theirs


TestSequences = Sequences.TestCase
TestSequences.settings = settings(
    max_examples=8,
    stateful_step_count=10,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
