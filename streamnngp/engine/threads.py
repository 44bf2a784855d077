"""Runs graphs of steps on this process's threads, for work that is too brief to need a cluster.

A step may run a graph of its own, through `idle_threads`. It works through that graph itself, and
any thread with nothing else to do joins in.
"""

import heapq
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

from streamnngp.engine.progress import Progress
from streamnngp.engine.runners import InlineRunner, Runner, Step


class _Here(threading.local):
    runner: "ThreadRunner | None" = None  # whose step this thread is running


_here = _Here()


def idle_threads() -> Runner:
    """A runner for a step's own graphs. Together, their steps must keep to that step's memory."""
    outer = _here.runner
    return ThreadRunner(outer.pool, outer.threads, Progress()) if outer else InlineRunner()


@contextmanager
def threaded(threads: int, progress: Progress | None = None) -> Iterator["ThreadRunner"]:
    """Leaving the context waits for any step that is still running."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="streamnngp")
    try:
        yield ThreadRunner(pool, threads, progress or Progress())
    finally:
        pool.shutdown(cancel_futures=True)


class ThreadRunner(Runner):
    shares_memory = True

    def __init__(self, pool: ThreadPoolExecutor, threads: int, progress: Progress) -> None:
        self.pool, self.threads, self.progress = pool, threads, progress

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        results = self.run_until(lambda: False, steps, wanted)[0]
        return [results[number] for number in wanted]

    def run_until(
        self, is_over: Callable[[], bool], steps: Mapping[int, Step], wanted: Sequence[int]
    ) -> tuple[dict[int, Any], dict[int, Step]]:
        """Start no step once the time `is_over`. Gives the results, and the steps left."""
        self.progress.expect(len(steps))
        graph = _Graph(self, steps, wanted, is_over)
        graph.finish()
        return graph.results, graph.left

    def stream(
        self, name: str, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        ahead = 1 if _here.runner else self.threads
        return in_order(map(partial(self.begin, function), items), ahead)

    def begin(self, function: Callable[..., Any], item: Any) -> Callable[[], Any]:
        """Start a call, and return the function that gives its result."""
        box = [item]  # a cancelled call stays in the pool's queue, and must not keep its item there

        def call() -> Any:
            return function(box.pop())

        future: Future[Any] = self.pool.submit(self.as_step, call)
        # A step must not wait for a thread, as all the others might be waiting too.
        return lambda: call() if _here.runner and future.cancel() else future.result()

    def as_step(self, function: Callable[..., Any], *args: Any) -> Any:
        outer, _here.runner = _here.runner, self
        try:
            return function(*args)
        finally:
            _here.runner = outer


def in_order(begun: Iterable[Callable[[], Any]], ahead: int) -> Iterator[Any]:
    """The results of calls that begin as they are drawn, so many before theirs is needed."""
    under_way: deque[Callable[[], Any]] = deque()
    for result in begun:
        under_way.append(result)
        if len(under_way) > ahead:
            yield under_way.popleft()()
    while under_way:
        yield under_way.popleft()()


class _Graph:
    """Threads take its ready steps in the order listed, so that few results wait at once."""

    def __init__(
        self,
        runner: ThreadRunner,
        steps: Mapping[int, Step],
        wanted: Sequence[int],
        is_over: Callable[[], bool],
    ) -> None:
        self.runner, self.left, self.is_over = runner, dict(steps), is_over
        self.results: dict[int, Any] = {}
        self._places = {number: place for place, number in enumerate(steps)}
        self._users = Counter([*wanted, *(need for step in steps.values() for need in step.needs)])
        self._order = TopologicalSorter({number: step.needs for number, step in steps.items()})
        self._order.prepare()
        self._ready: list[tuple[int, int]] = []
        self._running = self._called = 0  # steps, and threads that are yet to come
        self._errors: list[BaseException] = []
        self._changed = threading.Condition()
        self._takes_part = _here.runner is not None  # whether the thread that waits is a step's

    def finish(self) -> None:
        with self._changed:
            try:
                self._release(spare=self._takes_part)
                while self._running or self._can_start():
                    if self._takes_part and self._can_start():
                        self._work()
                    else:
                        self._changed.wait()
            finally:
                self.is_over = lambda: True  # after an interrupt, nothing more starts
        if self._errors:
            raise self._errors.pop(0)

    def _can_start(self) -> bool:
        return bool(self._ready) and not self._errors and not self.is_over()

    def _release(self, spare: bool) -> None:
        """Call a thread for each ready step, but for one that this thread may `spare` them."""
        for number in self._order.get_ready():
            heapq.heappush(self._ready, (self._places[number], number))
        while self._can_start() and self._called < min(
            len(self._ready) - spare, self.runner.threads - self._running - spare
        ):
            self._called += 1
            self.runner.pool.submit(self.runner.as_step, self._join)

    def _join(self) -> None:
        with self._changed:
            self._called -= 1
            try:
                self._work()
            finally:  # calling for threads fails once the pool is closing
                self._changed.notify()

    def _work(self) -> None:
        """The lock is held, except while a step runs."""
        while self._can_start():
            step = self.left.pop(number := heapq.heappop(self._ready)[1])
            inputs = [self.results[need] for need in step.needs]
            self._users.subtract(step.needs)
            for need in {need for need in step.needs if not self._users[need]}:
                del self.results[need]
            self._running += 1
            self._changed.release()
            try:
                result = step(*inputs)
            except BaseException as error:
                self._errors.append(result := error)
            self._changed.acquire()
            self._running -= 1
            self.results[number] = result
            del inputs, result
            self._order.done(number)
            self._release(spare=True)
            self.runner.progress.advance()
            if self._takes_part and len(self._ready) > 1:
                self._changed.notify()
