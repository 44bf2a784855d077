"""Fronts in two thirds of their bytes, for systems that each sweep must read from the disk.

A neighbour is kept as how far back it stands. A float32 is cut to its upper half, which keeps 8
bits of it. That is done to what rounding lost of A, which leaves A good to 1e-10, and to the
preconditioner's couplings if the data is so precise that they matter little.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamnngp.numerics.algebra.fronts import Front
from streamnngp.numerics.jit import jit

_FARTHEST = 2**16 - 1
_WEAK = 1.0  # the most of E C C' over P, at which cutting C changes M by under half a percent


def packed(front: Front, border: int) -> dict[str, np.ndarray]:
    back = np.arange(border, border + len(front.A), dtype=np.int32)[:, None] - front.neighbors
    far = np.flatnonzero((back > _FARTHEST) | (back < 0)).astype(np.uint32)
    arrays = front._asdict() | {"neighbors": back.astype(np.uint16), "A_rest": _cut(front.A_rest)}
    squares = np.einsum("ij,ij->i", front.couplings, front.couplings)
    if (squares <= _WEAK * front.precision * front.inverse_pivots).all():
        arrays["couplings"] = _cut(front.couplings)
    return arrays | {"far": far, "far_neighbors": front.neighbors.ravel()[far]}


def unpacked(arrays: Mapping[str, Any], border: int) -> Front:
    front = Front._make([arrays[name] for name in Front._fields])
    _count_back(front.neighbors, border, neighbors := np.empty(front.A.shape, np.int32))
    neighbors.ravel()[arrays["far"]] = arrays["far_neighbors"]
    return front._replace(
        neighbors=neighbors, A_rest=_restored(front.A_rest), couplings=_restored(front.couplings)
    )


def _cut(values: np.ndarray) -> np.ndarray:
    return np.asarray((values.view(np.uint32) + 2**15) >> 16, np.uint16)


def _restored(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.float32:
        return values
    _widen(values.ravel(), whole := np.empty(values.size, np.uint32))
    return whole.view(np.float32).reshape(values.shape)


@jit
def _widen(halves: np.ndarray, whole: np.ndarray) -> None:
    for index in range(len(halves)):
        whole[index] = np.uint32(halves[index]) << np.uint32(16)


@jit
def _count_back(back: np.ndarray, border: int, neighbors: np.ndarray) -> None:
    for row in range(len(back)):
        for slot in range(back.shape[1]):
            neighbors[row, slot] = border + row - back[row, slot]
