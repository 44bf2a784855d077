"""Batches of targets kept on a shelf, to be read more than once and by any worker."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from streamnngp.records import Batch, Reader
from streamnngp.storage.shelves import Shelf


@dataclass
class Spool:
    shelf: Shelf
    counts: dict[str, int] = field(default_factory=dict)  # of located targets, by key

    @classmethod
    def of(cls, shelf: Shelf, batches: Iterable[Batch]) -> "Spool":
        spool = cls(shelf)
        for number, batch in enumerate(batches):
            shelf.put(key := f"batches/{number}", batch.arrays())
            spool.counts[key] = int(batch.located().sum())
        return spool

    @property
    def count(self) -> int:
        return sum(self.counts.values())

    def read(self, key: str) -> Batch:
        return _read(self.shelf, key)

    def readers(self) -> list[Reader]:
        """Of the batches that have a located target."""
        return [partial(_read, self.shelf, key) for key, count in self.counts.items() if count]

    def __iter__(self) -> Iterator[Batch]:
        return map(self.read, self.counts)


def _read(shelf: Shelf, key: str) -> Batch:
    return Batch(**shelf.get(key))
