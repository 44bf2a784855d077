import gc
import logging
import threading
import urllib.request
import weakref
from dataclasses import replace

import numpy as np
import psutil
import pytest
import xarray as xr
from dask.utils import key_split, parse_bytes
from distributed import Client, get_task_stream

from streamnngp import InputError, Store
from streamnngp.jobs.job import core_seconds
from streamnngp.runtime import cluster
from streamnngp.runtime.cluster import Resources
from streamnngp.runtime.runners import Runner, Task, idle_threads
from streamnngp.storage.manifest import Manifest
from tests.fields import saved, store_of, table


def listening():
    sockets = psutil.Process().net_connections()
    return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}


def test_the_local_cluster_serves_its_dashboard_on_loopback_alone(caplog):
    before = listening()
    with (
        caplog.at_level(logging.INFO, "streamnngp"),
        Resources(workers=1).start(1e9) as (runner, _),
    ):
        link = runner.client.dashboard_link
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        assert link.startswith("http://127.0.0.1:")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"bokeh" in direct.open(link).read().lower()
    assert link in caplog.text
    assert listening() <= before


def test_a_users_client_runs_tasks_with_readable_names(tmp_path):
    path = store_of(table(400), tmp_path).path
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **options) as client:
        with get_task_stream(client) as stream:
            Store(path).fit(phi=5, delta2=0.1, tile_size=150, draws=32)
        assert client.status == "running"
    names = [key_split(task["key"]) for task in stream.data]
    assert {"neighbors", "factor", "matvec", "draw"} <= set(names)
    assert names.count("draw") == 2  # an independent task for each thread


def test_a_workers_warnings_reach_the_user_in_every_job(tmp_path, caplog):
    frame = table(50)
    frame.loc[:3, "v"] = 4321
    file = saved(frame, tmp_path / "a.parquet")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "4GB"}
    with Client(processes=True, n_workers=1, threads_per_worker=1, **options):
        for name in "ab":
            Store(tmp_path / f"{name}.zarr").ingest(file, value="v")
    assert sum("--missing=4321" in each for each in caplog.messages) == 2


def test_a_small_budget_names_one_that_works():
    with (
        pytest.raises(InputError, match="too small") as refusal,
        Resources(memory=50_000_000).start(),
    ):
        pass
    enough = str(refusal.value).split("--memory ")[1].split()[0]
    with Resources(memory=parse_bytes(enough), scheduler="synchronous").start() as (_, budget):
        assert budget.share > 0


def test_brief_work_starts_no_cluster(tmp_path, caplog):
    store = Store(store_of(table(400), tmp_path).path, workers=2)
    caplog.set_level(logging.INFO, "streamnngp")
    assert store.update(phi=5, delta2=0.1, draws=16).refit == "full"
    assert store.update(saved(table(20, seed=1), tmp_path / "new.parquet")).refit == "incremental"
    assert "Dashboard" not in caplog.text
    store.fit(phi=5, delta2=0.1, draws=0, dashboard=True)
    assert caplog.text.count("Dashboard") == 1


def test_a_long_job_is_on_the_cluster_from_its_first_task_to_its_last(tmp_path, monkeypatch):
    store, names, run = Store(store_of(table(3000), tmp_path).path, workers=2), [], Runner.run
    monkeypatch.setattr(cluster, "LONG_JOB", 1e-3)

    def noting(runner, name, *graph):
        if threading.current_thread() is threading.main_thread():  # and not within a task
            names.append((name, type(runner).__name__))
        return run(runner, name, *graph)

    monkeypatch.setattr(Runner, "run", noting)
    iterations = store.fit(phi=5, delta2=0.1, draws=16, tile_size=500).iterations
    assert {kind for _, kind in names} == {"ClusterRunner"}
    assert names.count(("matvec", "ClusterRunner")) >= iterations > 1


@pytest.mark.parametrize(
    ("command", "rows", "given", "is_long"),
    [
        ("fit", 2_500_000, {"phi": 1, "delta2": 1}, False),
        ("fit", 25_000_000, {"phi": 1, "delta2": 1}, True),
        ("run", 300, {}, False),
        ("run", 2_500_000, {}, True),
        ("predict", 300, {"grid": 0.01}, False),
        ("predict", 300, {"grid": 0.0002}, True),
        ("fit", 20_000, {"model": "latent-mcmc"}, True),
    ],
)
def test_a_jobs_size_chooses_its_scheduler(tmp_path, command, rows, given, is_long):
    manifest = Manifest.read(store_of(table(300), tmp_path).path)
    statistics = (granule := manifest.granules[0]).statistics
    statistics = replace(statistics, variables=replace(statistics.variables, size=rows))
    manifest = replace(manifest, granules=(replace(granule, statistics=statistics),))
    assert (core_seconds(command, manifest, given) > 2 * cluster.LONG_JOB) == is_long


def test_a_fit_is_the_same_wherever_it_runs(tmp_path):
    path, maps = store_of(table(3000), tmp_path).path, []
    for running in ({"scheduler": "synchronous"}, {"workers": 5}, {"dashboard": True}):
        store = Store(path, tile_size=60, **running)
        store.fit(phi=5, delta2=0.1, draws=48, neighbors=6)
        maps.append(store.predict(grid=0.2, method="neighbors"))
    xr.testing.assert_equal(maps[0], maps[1])
    xr.testing.assert_equal(maps[0], maps[2])


def test_a_stream_lets_go_of_what_it_has_been_given():
    given = []

    def arrays():
        for _ in range(40):
            given.append(weakref.ref(array := np.ones(10)))
            yield array

    with Resources(workers=2, dashboard=True).start() as (runner, _):
        assert sum(runner.stream("sum", np.sum, arrays())) == 400
        gc.collect()
        assert sum(each() is not None for each in given) < 10


def test_a_steps_own_stream_lets_go_too_while_no_thread_is_idle():
    def step():
        given = []

        def arrays():
            for _ in range(40):
                given.append(weakref.ref(array := np.ones(10)))
                yield array

        assert sum(idle_threads().stream("sum", np.sum, arrays())) == 400
        return sum(each() is not None for each in given)

    with Resources(workers=1).start() as (runner, _):
        assert runner.run("step", {0: Task(step, ())}, [0])[0] < 3
