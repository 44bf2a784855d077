"""Runs a job on a store without going through `Store`."""

from contextlib import contextmanager

from streamnngp.engine.cluster import Resources
from streamnngp.storage import repository


@contextmanager
def running(store):
    resources = Resources(scheduler="synchronous")
    with repository.reading(store.path) as session, resources.start() as (runner, budget):
        yield session, runner, budget
