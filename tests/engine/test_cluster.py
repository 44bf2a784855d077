import gc
import logging
import urllib.request
import weakref

import numpy as np
import psutil
import pytest
from dask.utils import key_split, parse_bytes
from distributed import Client, get_task_stream

from streamnngp import InputError, Store
from streamnngp.engine.cluster import Resources
from tests.fields import saved, store_of, table


def listening():
    sockets = psutil.Process().net_connections()
    return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}


def test_the_local_cluster_serves_its_dashboard_on_loopback_alone(caplog):
    before = listening()
    with caplog.at_level(logging.INFO, "streamnngp"), Resources(workers=1).start() as (runner, _):
        assert listening() <= before  # the cluster starts with its first use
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


def test_a_small_budget_names_one_that_works():
    with (
        pytest.raises(InputError, match="too small") as refusal,
        Resources(memory=50_000_000).start(),
    ):
        pass
    enough = str(refusal.value).split("--memory ")[1].split()[0]
    with Resources(memory=parse_bytes(enough), scheduler="synchronous").start() as (_, budget):
        assert budget.share > 0


def test_an_update_starts_a_cluster_only_to_fit_afresh(tmp_path, caplog):
    store = Store(store_of(table(400), tmp_path).path, workers=2)
    caplog.set_level(logging.INFO, "streamnngp")
    assert store.update(phi=5, delta2=0.1, draws=16).refit == "full"
    assert caplog.text.count("Dashboard") == 1
    assert store.update(saved(table(20, seed=1), tmp_path / "new.parquet")).refit == "incremental"
    assert caplog.text.count("Dashboard") == 1


def test_a_stream_lets_go_of_what_it_has_been_given():
    given = []

    def arrays():
        for _ in range(40):
            given.append(weakref.ref(array := np.ones(10)))
            yield array

    with Resources(workers=2).start() as (runner, _):
        assert sum(runner.stream("sum", np.sum, arrays())) == 400
        gc.collect()
        assert sum(each() is not None for each in given) < 10
