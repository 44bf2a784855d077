"""Clusters that adapt, tasks that use a store, and tasks that kill their workers."""

import os

import dask
import pytest
from distributed import Client, LocalCluster

from streamnngp import InputError, Store, StreamNNGPError
from streamnngp.runtime import cluster
from streamnngp.runtime.runners import run_each
from tests.fields import saved, table


def local(**options):
    settings = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    settings |= {"host": "127.0.0.1", "protocol": "tcp://", "memory_limit": "4GB"}
    settings |= {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    return LocalCluster(**settings | options)


def ingested(folder, **running):
    file = saved(table(30), folder / "a.parquet")
    return int(Store(folder / "store.zarr", **running).ingest(file, value="v").observations)


def test_an_adaptive_cluster_is_given_a_reason_to_start(tmp_path):
    with local(n_workers=0) as made, Client(made):
        made.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        assert ingested(tmp_path) == 30


def test_a_cluster_that_starts_no_worker_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.2)
    with local(n_workers=0) as made, Client(made), pytest.raises(InputError, match="no workers"):
        ingested(tmp_path)


@pytest.mark.parametrize("names_the_scheduler", [False, True])
def test_a_store_works_inside_the_only_thread(tmp_path, names_the_scheduler):
    with local() as made, Client(made) as client:
        scheduler = made.scheduler_address if names_the_scheduler else None
        task = client.submit(lambda: ingested(tmp_path, scheduler=scheduler))
        assert task.result(timeout=60) == 30


def test_a_task_that_kills_its_workers_is_named():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local(processes=True) as made,
        Client(made) as client,
        cluster.Resources().start() as (runner, _),
    ):
        with pytest.raises(StreamNNGPError, match=r"called factor died.*--memory"):
            run_each(runner, "factor", os._exit, [1])
        with pytest.raises(StreamNNGPError, match="called predict died"):
            list(runner.stream("predict", os._exit, [1]))
        client.wait_for_workers(1, timeout=120)  # a nanny cannot close while it restarts a worker
