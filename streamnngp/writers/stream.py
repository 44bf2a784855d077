"""Feed blocks to a format, checking that they add up to the frame."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from streamnngp.records import Frame, StrPath, Variable
from streamnngp.writers.conventions import Attributes
from streamnngp.writers.destination import check_output, staged
from streamnngp.writers.formats import Sink, format_name, load_format
from streamnngp.writers.layout import Block, Layout, plan


class Output:
    """A result being written. Its sink opens at the first block, which tells how many draws."""

    def __init__(
        self,
        frame: Frame,
        variables: Sequence[Variable],
        attrs: Attributes,
        open_sink: Callable[[Layout, int], Sink],
    ) -> None:
        self.count = 0
        self.layout = plan(frame, variables, attrs, draws=0)
        self._description = (frame, variables, attrs)
        self._open_sink = open_sink
        self._sink: Sink | None = None

    def append(self, block: Block) -> None:
        if self._sink is None and block.draws != self.layout.draws:
            self.layout = plan(*self._description, draws=block.draws)
        if len(block) == 0:
            return
        self._check(block)
        self._opened(len(block)).put(self.count, block)
        self.count += len(block)

    def finish(self) -> None:
        shape = self.layout.frame.shape
        if shape and self.count != shape[0] * shape[1]:
            raise ValueError(f"{self.count} targets do not fill a frame of shape {shape}")
        self._opened(0)

    def close(self) -> None:
        if self._sink is not None:
            self._sink.close()

    def _opened(self, block_length: int) -> Sink:
        if self._sink is None:
            self._sink = self._open_sink(self.layout, block_length)
        return self._sink

    def _check(self, block: Block) -> None:
        shape = self.layout.frame.shape
        if shape and (len(block) % shape[1] or self.count + len(block) > shape[0] * shape[1]):
            raise ValueError(f"{len(block)} more targets are not whole rows within {shape}")
        for field in self.layout.variables:
            values = field.take(block)
            if values.shape[-1] != len(block) or values.size != len(field.labels) * len(block):
                raise ValueError(f"{field.name} does not match a block of {len(block)} targets")


@contextmanager
def open_output(
    path: StrPath, frame: Frame, variables: Sequence[Variable], attrs: Attributes
) -> Iterator[Output]:
    """Like `write`, for a caller that pushes its blocks with `append`."""
    check_output(path, frame)
    writer = load_format(format_name(Path(path))).Writer
    with staged(path) as fresh:
        output = Output(frame, variables, attrs, lambda *shape: writer(fresh, *shape))
        with closing(output):
            yield output
            output.finish()


def write(
    path: StrPath,
    frame: Frame,
    variables: Sequence[Variable],
    attrs: Attributes,
    blocks: Iterable[Block],
) -> int:
    """Write `blocks` in the format that the extension names, and count their targets.

    Blocks come in order; on a grid or swath each holds whole rows. Any failure leaves an
    earlier output at `path` as it was.
    """
    with open_output(path, frame, variables, attrs) as output:
        for block in blocks:
            output.append(block)
    return output.count
