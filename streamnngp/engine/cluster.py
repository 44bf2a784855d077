"""Finds or starts the cluster that a job runs on."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from streamnngp.engine.plan import PROCESS_BYTES, Budget
from streamnngp.engine.progress import Progress
from streamnngp.engine.runners import DaskRunner, InlineRunner, Runner
from streamnngp.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("streamnngp")

SYNCHRONOUS = "synchronous"
_DEFAULT_SHARE = 0.5  # of the machine's memory; the rest caches the store's files
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Resources:
    """What the user allows a job."""

    memory: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False

    @contextmanager
    def start(self) -> Iterator[tuple[Runner, Budget]]:
        progress = Progress(self.progress)
        with ExitStack() as stack:
            # Dask's threads are the parallelism; BLAS's would only compete with them.
            stack.enter_context(threadpool_limits(1))
            if self.scheduler == SYNCHRONOUS:
                yield InlineRunner(progress), self._local_budget(1)
                return
            client = stack.enter_context(_connect(self.scheduler)) if self.scheduler else _current()
            if client is None:
                budget = self._local_budget(self.workers)
                client = stack.enter_context(_local_cluster(budget))
            else:
                budget = self._cluster_budget(client)
            logger.info("Dashboard: %s", client.dashboard_link)
            yield DaskRunner(client, budget.threads, progress), budget

    def _local_budget(self, threads: int | None) -> Budget:
        from dask.system import CPU_COUNT

        memory = self.memory or _default_memory()
        return Budget(memory, threads or min(CPU_COUNT, Budget.most_threads(memory)))

    def _cluster_budget(self, client: Client) -> Budget:
        workers = client.scheduler.identity
        workers = client.sync(workers, n_workers=-1)["workers"]
        if not workers:
            raise InputError("The Dask cluster has no workers; start one with `dask worker`.")
        threads = sum(worker["nthreads"] for worker in workers.values())
        processes = 1 + sum(not address.startswith("inproc") for address in workers)
        # A Dask worker pauses at 80% of its limit.
        per_thread = min(
            (0.7 * (worker["memory_limit"] or _default_memory()) - PROCESS_BYTES) / worker["nthreads"]
            for worker in workers.values()
        )
        memory = self.memory or int(processes * PROCESS_BYTES + threads * max(per_thread, 0))
        return Budget(memory, threads, processes)


def _default_memory() -> int:
    from distributed.system import MEMORY_LIMIT  # heeds a container's limit

    return int(_DEFAULT_SHARE * MEMORY_LIMIT)


def _current() -> Client | None:
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _connect(address: str) -> Client:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}; check --scheduler, or leave it out to run "
            "on this machine."
        ) from error


@contextmanager
def _local_cluster(budget: Budget) -> Iterator[Client]:
    """One worker in this process: the kernels release the GIL, so threads are enough."""
    import dask
    from distributed import Client, LocalCluster
    from distributed.comm.inproc import global_manager

    # Dask would name in-process addresses, and so the dashboard, after the outward interface.
    global_manager._ip = "127.0.0.1"
    # The plan bounds memory. Dask's own guards have nothing to spill, and would only stall.
    guards = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(guards))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port 8787 is already in use")
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=budget.threads,
                processes=False,
                host="127.0.0.1",
                protocol="inproc://",
                dashboard_address="127.0.0.1:8787",
                worker_dashboard_address="127.0.0.1:0",
                dashboard=False,
                memory_limit=budget.memory,
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
