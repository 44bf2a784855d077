"""Records a job's tasks on one core, and works out how long they would take on many.

A *piece* is a task, or the part of one between two graphs that it runs itself. What the command
does outside its tasks is pieces too. Sampling the GIL needs CPython 3.11, where any thread can see
who holds it.
"""

import ctypes
import heapq
import sys
import threading
import time
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numba
import numpy as np
from dask.local import get_sync
from dask.utils import key_split

from streamnngp.runtime.runners import Runner


class Piece(NamedTuple):
    name: str
    seconds: float
    locked: float  # of those, under the GIL
    needs: list[int]
    busy: float  # the seconds that it was on the core, and not waiting for the disk


@contextmanager
def sampling_the_gil():
    """Gives two counts that keep rising: of samples, and of those that found the GIL held."""
    if sys.version_info[:2] != (3, 11):
        raise SystemExit("Sampling the GIL needs Python 3.11.")
    library, counts = ctypes.CDLL(None), np.zeros(3, np.int64)
    holder = ctypes.CFUNCTYPE(ctypes.c_size_t)(("_PyThreadState_UncheckedGet", ctypes.pythonapi))
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", library))

    @numba.njit("void(int64[::1])", nogil=True)
    def sample(counts):
        while not counts[2]:
            pause(30)
            counts[0] += 1
            counts[1] += holder() != 0

    (sampler := threading.Thread(target=sample, args=(counts,))).start()
    try:
        yield counts[:2]
    finally:
        counts[2] = 1
        sampler.join()


class Recorder:
    """Stands in for the threads, and runs each task at once."""

    def __init__(self, counts):
        self.counts, self.pieces = counts, []
        self.open("command", [])

    def open(self, name, needs):
        self.now = (name, needs, time.perf_counter(), time.thread_time(), *self.counts.tolist())

    def close(self):
        name, needs, began, used, samples, held = self.now
        busy = time.thread_time() - used
        seconds, (samples_now, held_now) = time.perf_counter() - began, self.counts.tolist()
        # A piece too short to be sampled is all Python.
        share = (held_now - held) / (samples_now - samples) if samples_now > samples else 1.0
        self.pieces.append(Piece(name, seconds, share * seconds, needs, max(busy, share * seconds)))
        return len(self.pieces) - 1

    def compute(self, graph, keys):
        """In the order in which Dask's synchronous scheduler takes the tasks."""
        outer, start, ends = self.now[0], self.close(), {}

        def before(key, *_):
            self.open(key_split(key), [start, *(ends[need] for need in graph[key].dependencies)])

        def after(key, *_):
            ends[key] = self.close()

        results = get_sync(graph, keys, callbacks=[(None, None, before, after, None)])
        self.open(outer, [start, *ends.values()])
        return list(results)

    def begin(self, call):
        outer, start = self.now[0], self.close()
        self.open("stream", [start])
        result = call()
        end = self.close()
        self.open(outer, [start])

        def wait():
            outer, last = self.now[0], self.close()
            self.open(outer, [last, end])
            return result

        return wait


def recorded(job):
    """The pieces of a job, which must have been given the number of workers to be simulated."""
    with sampling_the_gil() as counts:
        recorder = Recorder(counts)
        with (
            patch.object(Runner, "compute", lambda _, *graph: recorder.compute(*graph)),
            patch.object(Runner, "begin", lambda _, key, call: recorder.begin(call)),
            patch("streamnngp.runtime.cluster.LONG_JOB", float("inf")),
        ):
            job()
        recorder.close()
    return recorder.pieces


def makespan(pieces, cores, overhead=0.0):
    """Each piece takes a core, waits its turn for the GIL, and then does the rest of its work.

    `overhead` is the scheduler's time for each piece, under the GIL.
    """
    users, waiting = [[] for _ in pieces], [len(set(piece.needs)) for piece in pieces]
    for number, piece in enumerate(pieces):
        for need in set(piece.needs):
            users[need].append(number)
    ready, running, now, unlocked = [0], [], 0.0, 0.0
    while ready or running:
        while ready and len(running) < cores:
            piece = pieces[number := heapq.heappop(ready)]
            unlocked = max(now, unlocked) + piece.locked + overhead
            heapq.heappush(running, (unlocked + piece.seconds - piece.locked, number))
        now, number = heapq.heappop(running)
        for user in users[number]:
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(ready, user)
    return now
