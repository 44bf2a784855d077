"""Graphs of steps, and what runs them.

The same steps run in the calling thread, on a pool of threads, or on a Dask cluster. So a whole
solve can be one task when it is small, and a graph of tasks when it is not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, Protocol

from streamnngp.engine.progress import Progress
from streamnngp.storage.deleting import delete
from streamnngp.storage.shelves import Shelf

_TASKS_EACH = 128  # for each thread, in one graph of independent tasks


class Step(NamedTuple):
    """The call `function(*args, *results of needs)`.

    Unless the runner shares memory, it must be safe to repeat, as a worker may die.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...]
    needs: Sequence[int] = ()

    def __call__(self, *results: Any) -> Any:
        return self.function(*self.args, *results)


class Runner(Protocol):
    progress: Progress
    threads: int  # how many steps it runs at once
    shares_memory: bool  # whether steps can exchange arrays through a shelf in memory

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        """The results of the wanted steps. Each step is listed after those that it needs."""

    def stream(
        self, name: str, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        """`function(item)` for each item, in order, with only a few under way at once."""

    def expect_long_steps(self) -> None:
        """Say that single steps are about to take long enough to be worth watching."""
        return None


def run_each(
    runner: Runner,
    name: str,
    function: Callable[..., Any],
    items: Iterable[Any],
    *args: Any,
) -> list[Any]:
    """`function(item, *args)` for each item, as independent tasks.

    Very many items share tasks, since Dask spends time and memory on each.
    """
    items = list(items)
    if (size := -(-len(items) // (_TASKS_EACH * runner.threads))) > 1:
        parts = [items[start : start + size] for start in range(0, len(items), size)]
        return [*chain.from_iterable(run_each(runner, name, _in_turn, parts, function, *args))]
    steps = {number: Step(function, (item, *args)) for number, item in enumerate(items)}
    return runner.run(name, steps, list(steps)) if steps else []


def _in_turn(items: list[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    return [function(item, *args) for item in items]


def thread_parts(runner: Runner, count: int, least: int) -> list[slice]:
    """So many rows, split evenly among as many threads as can each have the `least`."""
    parts = max(min(runner.threads, count // least), 1)
    return [slice(*ends) for ends in pairwise(count * part // parts for part in range(parts + 1))]


def drop(runner: Runner, shelf: Shelf, folder: str) -> None:
    """`shelf.drop(folder)`, with tasks to share the work."""
    delete(shelf.files(folder), partial(run_each, runner, "delete"))
    shelf.drop(folder)


class InlineRunner(Runner):
    threads, shares_memory = 1, True

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress = progress or Progress()

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        results: dict[int, Any] = {}
        last_user = {need: number for number, step in steps.items() for need in step.needs}
        self.progress.expect(len(steps))
        for number, step in steps.items():
            results[number] = step(*(results[need] for need in step.needs))
            for need in step.needs:
                if last_user[need] == number and need not in wanted:
                    del results[need]
            self.progress.advance()
        return [results[number] for number in wanted]

    def stream(
        self, name: str, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        return map(function, items)


class Limited(Runner):
    """Another runner, for steps that need more than a thread's share of the memory."""

    def __init__(self, whole: Runner, at_once: int) -> None:
        self.whole, self.threads = whole, min(at_once, whole.threads)
        self.progress, self.shares_memory = whole.progress, whole.shares_memory

    def run(self, name: str, steps: Mapping[int, Step], wanted: Sequence[int]) -> list[Any]:
        if self.threads < self.whole.threads:  # each step also waits for an earlier one
            pairs = zip(steps, list(steps.items())[self.threads :], strict=False)
            steps = dict(steps) | {
                number: Step(_after, (step,), [earlier, *step.needs])
                for earlier, (number, step) in pairs
            }
        return self.whole.run(name, steps, wanted)

    def stream(
        self, name: str, function: Callable[..., Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        return self.whole.stream(name, function, items)


def _after(step: Step, earlier: Any, *results: Any) -> Any:
    return step(*results)
