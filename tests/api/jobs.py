"""Runs a job on a store without going through `Store`."""

from contextlib import contextmanager

from streamnngp.jobs.job import Call, Job
from streamnngp.runtime.cluster import Resources
from streamnngp.storage import repository


@contextmanager
def running(store):
    resources = Resources(scheduler="synchronous")
    with repository.reading(store.path) as session, resources.start() as (runner, budget):
        yield Job.on(session, runner, budget, Call())
