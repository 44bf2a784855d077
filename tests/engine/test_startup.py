"""What commands load, where compiled code is kept, and what the machine allows."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import zarr

import streamnngp
from streamnngp import Store
from streamnngp.runtime import plan, workspace
from streamnngp.runtime.plan import Budget
from streamnngp.runtime.runners import run_each, threaded
from streamnngp.storage import granules, repository
from streamnngp.storage.shelves import DiskShelf
from streamnngp.tuning import folds
from streamnngp.tuning.sample import affordable_size
from tests.fields import saved, store_of, table

NEVER = {"distributed", "xarray", "pandas", "matplotlib"}


def python(code, *arguments, **where):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **where).stdout


@pytest.mark.parametrize(
    ("rows", "spared"), [(50, {"scipy.optimize"}), (40_000, {"scipy.optimize", "scipy.special"})]
)
def test_each_command_loads_only_what_it_needs(tmp_path, rows, spared):
    code = "import sys, streamnngp.cli; assert not streamnngp.cli.run(); print(*sys.modules)"
    file, store = saved(table(rows), tmp_path / "a.parquet"), tmp_path / "a.zarr"
    table(50).to_csv(text := tmp_path / "a.csv", index=False)
    for command, unwanted in (
        (("ingest", store, file, "--value", "v"), {"numba", "scipy.special", "pyarrow.compute"}),
        (("fit", store, "--phi", 4, "--delta2", 0.1), {"pyarrow", "zarr", *spared}),
        (("predict", store, "--at", file, "--out", tmp_path / "b.parquet"), spared),
        (("ingest", tmp_path / "b.zarr", text, "--value", "v"), {"numba"}),
        (("info", store), {"numba", "scipy", "pyarrow", "dask", "zarr"}),
    ):
        assert not (NEVER | unwanted) & set(python(code, *command).split()), command[0]


def test_compiled_code_is_kept_until_a_file_that_it_calls_changes(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(streamnngp.__file__).parent, tmp_path / "streamnngp", ignore=skipped)
    code = (
        "import numpy as np; from streamnngp import notices; "
        "from streamnngp.numerics.search import ordering; "
        "compiled = []; notices.compile_watchers.append(lambda: compiled.append(True)); "
        "print(*ordering.levels(np.array([[0.1], [1.2]]), np.array([17200], 'i4')), any(compiled))"
    )
    where = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "code")}}
    first, second = (python(code, **where).split() for _ in range(2))
    assert (first[-1], second) == ("True", [*first[:2], "False"])
    cells = tmp_path / "streamnngp" / "numerics" / "search" / "cells.py"
    cells.write_text(cells.read_text().replace("    return total\n", "    return -total\n"))
    assert python(code, **where).split() == [first[1], first[0], "True"]


def test_the_second_process_compiles_what_a_fit_uses():
    code = """
from streamnngp.solver.precompile import compile_solver
from streamnngp.numerics.algebra import fronts, probes, sweeps
loops = sweeps._begin, sweeps._descend, sweeps._ascend, fronts._factorize, probes._descend
compile_solver()
before = [len(each.signatures) for each in loops]
import tests.warm
print(before == [len(each.signatures) for each in loops])
"""
    assert python(code, cwd=Path(__file__).parents[2]).split() == ["True"]


@pytest.mark.parametrize("length", [1, granules.CHUNK_ROWS, granules.CHUNK_ROWS + 5])
def test_zarr_and_granules_read_each_others_chunks(tmp_path, length):
    values, size = np.random.default_rng(0).random(length), granules.CHUNK_ROWS
    tables = [values[None, start : start + size] for start in range(0, length, size)]
    granules.write_group(tmp_path, "row", {"a": {"units": "K"}}, tables)
    array = zarr.open_group(tmp_path, mode="r+")["a"]
    assert np.array_equal(array[:], values)
    assert dict(array.attrs) == {"units": "K"}
    array[:] = -values
    rows = range(length // 2, length)
    assert np.array_equal(granules.read_rows(tmp_path / "a", rows), -values[rows])


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit to set")
def test_more_bundles_can_be_held_than_files_can_be_open(tmp_path):
    code = """
import resource, sys, pathlib, numpy as np
from streamnngp.storage.shelves import DiskShelf, HeldShelf
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 256))
shelf = HeldShelf(DiskShelf(pathlib.Path(sys.argv[1])))
for number in range(1000):
    shelf.put(f"a/{number}", {"x": np.full(3, number)})
print(sum(int(shelf.get(f"a/{number}")["x"][2]) for number in range(1000)))
"""
    assert int(python(code, tmp_path)) == sum(range(1000))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a/b", {"a/memory.max": "1000", "a/b/memory.max": "max"}),
        (
            "3:cpu,cpuacct:/a\n2:memory:/a",
            {
                "memory/memory.limit_in_bytes": "1000",
            },
        ),
    ],
)
def test_a_containers_limits_are_heeded(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(plan, "_GROUPS", tmp_path)
    monkeypatch.setattr(plan, "_MEMBERSHIP", tmp_path / "membership")
    assert plan.usable_memory.__wrapped__() == 1000


def test_tuning_does_not_depend_on_the_number_of_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "_SHARED_TILE", 1000)  # so that more cores mean more tiles
    assert len({affordable_size(Budget(10**9, threads)) for threads in (1, 2, 8)}) == 1
    path = store_of(table(5000), tmp_path).path
    few, many = (Store(path, workers=count).tune(kernel="exponential") for count in (1, 8))
    assert (few.phi, few.delta2, few.attrs["reasons"]) == (
        many.phi,
        many.delta2,
        many.attrs["reasons"],
    )


@pytest.mark.parametrize("threads", [1, 5])
def test_threads_that_share_the_search_find_the_true_spacing(monkeypatch, threads):
    monkeypatch.setattr(folds, "_SHARED_POINTS", 10)
    points = np.random.default_rng(0).random((301, 2))
    nearest = np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1]
    with threaded(threads) as runner:
        (found,) = run_each(runner, "spacing", folds.spacing, [np.r_[points, points[:200]]])
    assert found == pytest.approx(np.median(nearest), rel=1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux frees the pages at once")
def test_a_bundle_that_is_released_frees_its_memory_and_can_still_be_read(tmp_path):
    values = np.arange(4_000_000.0)
    (shelf := DiskShelf(tmp_path)).put("a/0", {"x": values})
    arrays, release = shelf.hold("a/0")
    assert np.array_equal(arrays["x"], values)
    resident = psutil.Process().memory_info().rss
    release()
    assert psutil.Process().memory_info().rss < resident - 0.9 * values.nbytes
    assert np.array_equal(arrays["x"], values)


def test_a_bundle_may_have_a_header_longer_than_a_page(tmp_path):
    arrays = {f"array{number}": np.full(2, number) for number in range(500)}
    (shelf := DiskShelf(tmp_path)).put("a/0", arrays)
    for found in (shelf.get("a/0"), shelf.take("a/0")):
        assert [each[1] for each in found.values()] == list(range(500))


def test_tidying_in_tasks_spares_what_a_reader_may_have_seen(tmp_path):
    store = store_of(table(300), tmp_path)
    store.fit(phi=3, delta2=0.1)
    with repository.reading(store.path) as reader:
        seen = store.path / "fits" / reader.manifest.fit.folder
        files = sorted(seen.rglob("*"))
        store.fit(phi=4, delta2=0.1)
        assert sorted(seen.rglob("*")) == files
    with repository.writing(store.path) as writer:
        writer.tidy()
        assert not [path for path in seen.rglob("*") if path.is_file()]
    store.verify()
