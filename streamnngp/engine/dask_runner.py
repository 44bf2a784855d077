"""Runs graphs of steps on Dask, where the dashboard shows them."""

from __future__ import annotations

import math
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from streamnngp import notices
from streamnngp.engine.progress import Progress
from streamnngp.engine.runners import Runner, Step
from streamnngp.engine.threads import ThreadRunner, in_order
from streamnngp.errors import StreamNNGPError
from streamnngp.numerics import compiling

if TYPE_CHECKING:
    from distributed import Client

# Seconds. A cluster and its dashboard take two to start, which a shorter job would not repay.
LONG_JOB, LONG_GRAPH = 12.0, 4.0
# A graph this brief, such as one sweep of a small solve, would spend its time being scheduled.
BRIEF_GRAPH = 0.3
_DASHBOARD = "distributed.dashboard.scheduler"  # importing it is most of a cluster's start


class DaskRunner(Runner):
    """For a cluster that the user has started."""

    shares_memory = False

    def __init__(self, connect: Callable[[], Client], threads: int, progress: Progress) -> None:
        self.connect, self.threads, self.progress = connect, threads, progress

    @cached_property
    def client(self) -> Client:
        return self.connect()

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        from dask.task_spec import Task, TaskRef
        from distributed import as_completed

        group, calls = _group(name), {number: self._call(step) for number, step in steps.items()}
        graph = {
            (group, number): Task(
                (group, number), calls[number], *(TaskRef((group, need)) for need in step.needs)
            )
            for number, step in steps.items()
        }
        futures = self.client.get(graph, [(group, number) for number in wanted], sync=False)
        self.progress.expect(len(futures))
        try:
            with _deaths_explained():
                for future in as_completed(futures, loop=self.client.loop):
                    if future.status == "error":
                        future.result()
                    self.progress.advance()
                return list(map(_told, self.client.gather(futures)))
        except BaseException:
            self.client.cancel(futures)
            raise

    def stream(
        self, name: str, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        group = _group(name)
        begun = (self._begin((group, number), function, item) for number, item in enumerate(items))
        return in_order(begun, self.threads)

    def _begin(
        self, key: tuple[str, int], function: Callable[..., Any], item: Any
    ) -> Callable[[], Any]:
        call = self._call(Step(function, (item,)))
        return partial(call.result, self.client.submit(call, key=key))

    def _call(self, step: Step) -> _Call:
        return _Call(partial(step.function, *step.args))


class LocalRunner(DaskRunner):
    """Begins on threads, and moves to a cluster in this process once the work turns out long."""

    shares_memory = True

    def __init__(self, connect: Callable[[], Client], standby: ThreadRunner) -> None:
        super().__init__(connect, standby.threads, standby.progress)
        self.standby, self._deadline = standby, compiling.clock() + LONG_JOB
        self._brief_since: dict[str, float] = {}  # when the cluster last showed such a graph
        self._loading: threading.Thread | None = None

    def expect_long_steps(self) -> None:
        self._deadline = -math.inf

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        began = compiling.clock()
        is_brief = began < self._brief_since.get(name, -math.inf) + LONG_GRAPH
        deadline = began + BRIEF_GRAPH if is_brief else min(self._deadline, began + LONG_GRAPH)
        results, left = self.standby.run_until(partial(self._moves, deadline), steps, wanted)
        if left:
            self.expect_long_steps()
            needed = {need for step in left.values() for need in step.needs} & results.keys()
            rest = {number: Step(_same, (results[number],)) for number in needed} | left
            missing = [number for number in wanted if number in left]
            with _as_listed(rest):
                results |= zip(missing, super().run(name, rest, missing), strict=True)
            was_brief = compiling.clock() < began + BRIEF_GRAPH
            self._brief_since[name] = began if was_brief else -math.inf
        return [results[number] for number in wanted]

    def _begin(
        self, key: tuple[str, int], function: Callable[..., Any], item: Any
    ) -> Callable[[], Any]:
        if not self._moves(self._deadline):
            return self.standby.begin(function, item)
        return super()._begin(key, function, item)

    def _moves(self, deadline: float) -> bool:
        """Whether the next step is the cluster's. The threads work on while Dask is imported."""
        if compiling.clock() < deadline:
            return False
        if self._deadline == -math.inf or (self._loading is None and _DASHBOARD in sys.modules):
            return True
        if self._loading is None:
            (loading := threading.Thread(target=load_dask)).start()
            self._loading = loading
        return not self._loading.is_alive()

    def _call(self, step: Step) -> _Call:
        return _SharedCall(partial(self.standby.as_step, step.function, *step.args))


def load_dask() -> None:
    # The cluster will say what it lacks, and a job that ends meanwhile needs none.
    with suppress(ImportError, RuntimeError):
        import_module(_DASHBOARD)


@contextmanager
def _deaths_explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        from dask.utils import key_split

        raise StreamNNGPError(
            f"Each Dask worker that ran a task called {key_split(error.task)} died, most likely "
            "for lack of memory; give a smaller --memory, or give the workers more memory or "
            "fewer threads. Their logs say why they died."
        ) from error


def _as_listed(steps: Iterable[int]) -> AbstractContextManager[None]:
    """Take ready steps in the order listed, as threads do, so that the largest can go first."""
    import dask

    priorities = {number: -place for place, number in enumerate(steps)}
    return dask.annotate(priority=partial(_priority, priorities))


def _priority(priorities: Mapping[int, int], key: tuple[str, int]) -> int:
    return priorities[key[1]]


def _group(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


def _same(result: Any) -> Any:
    return result


@dataclass(frozen=True)
class _Outcome:
    """A worker's log is not the user's, so its warnings travel with its results."""

    result: Any
    warnings: tuple[str, ...]


def _told(outcome: _Outcome) -> Any:
    for warning in outcome.warnings:
        notices.warn_once(warning)
    return outcome.result


class _Call:
    """Hides a step's arguments from Dask, which would search them for keys and tasks."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self.step = step

    def __call__(self, *results: Any) -> Any:
        with notices.held_back() as warnings:
            result = self.step(*(each.result for each in results))
        earlier = (warning for each in results for warning in each.warnings)
        return _Outcome(result, tuple(dict.fromkeys([*earlier, *warnings])))

    def result(self, future: Any) -> Any:
        """Through this, whoever waits for the future also keeps the call alive."""
        with _deaths_explained():
            return _told(future.result())


_shared: WeakValueDictionary[str, _SharedCall] = WeakValueDictionary()


class _SharedCall(_Call):
    """Dask pickles a task even within one process. This one stays where it is, with its arrays."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self.step, self.token = step, uuid.uuid4().hex
        _shared[self.token] = self

    def __call__(self, *results: Any) -> Any:
        return _Outcome(self.step(*(each.result for each in results)), ())  # the log is shared

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_call_shared, self.token)


def _call_shared(token: str, *results: Any) -> Any:
    return _shared[token](*results)
