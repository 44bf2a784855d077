"""The stages of a job: measured, and shown on standard error when asked."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil

from streamnngp.notices import logger

_LONG = 1.0  # seconds


class Progress:
    """On a terminal each stage has a live bar. A long stage also logs a line when it ends."""

    def __init__(self, show: bool = False, watch_memory: bool = False) -> None:
        self.show, self.watch_memory = show, watch_memory
        self.peak_bytes: dict[str, int] = {}  # resident in this process
        self.seconds: dict[str, float] = {}
        self._bar: Any = None
        self._compiled = 0

    def reset(self) -> None:
        """Forget the measurements, for another job."""
        self.seconds, self.peak_bytes = {}, {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not (self.show or self.watch_memory):
            yield
            return
        started = time.perf_counter()
        with ExitStack() as stack:
            if self.show and sys.stderr.isatty() and self._bar is None:
                self._bar = stack.enter_context(_bar(name))
                stack.callback(setattr, self, "_bar", None)
            stack.enter_context(self._watching(name))
            yield
        elapsed = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + elapsed
        if self.show and elapsed >= _LONG:
            logger.info("%s: %.1f s", name, elapsed)

    def note_compiling(self) -> None:
        if self.show and not self._compiled:
            logger.info("Compiling for this machine; later runs will reuse the result")
        self._compiled += 1

    @contextmanager
    def _watching(self, name: str) -> Iterator[None]:
        process, done, began = psutil.Process(), threading.Event(), time.perf_counter()

        def watch() -> None:
            while True:
                self.peak_bytes[name] = max(self.peak_bytes.get(name, 0), process.memory_info().rss)
                # Each look holds Python's lock, and a long stage repeats itself.
                if done.wait(min(0.05 + (time.perf_counter() - began) / 20, 0.5)):
                    return

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def expect(self, tasks: int | None) -> None:
        """Start the bar afresh, for so many tasks."""
        self._change_bar(total=tasks if tasks != 1 else None, completed=0)

    def advance(self, tasks: int = 1) -> None:
        self._change_bar(advance=tasks)

    def note(self, text: str) -> None:
        self._change_bar(note=text)

    def _change_bar(self, **changes: Any) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], **changes)


def _bar(name: str) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(finished_text="·"),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[note]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(name, total=None, note="")
    return bar
