"""Finds, copies and combines rows: those spread over several tiles, and repeats at one location."""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.jit import jit, jit_fast
from streamnngp.numerics.moments import sums_of_products
from streamnngp.numerics.search.cells import SAME, sort_by_cell


def copy_rows(
    into: np.ndarray, places: np.ndarray, source: np.ndarray, rows: np.ndarray | None = None
) -> None:
    """`into[places, :k] = source[rows]` for a source (n, k) or (n,); by default, all its rows."""
    if source.ndim == 1:
        into[places] = source if rows is None else source[rows]
    else:
        _copy_rows(into, places, source, np.arange(len(places)) if rows is None else rows)


@jit
def _copy_rows(into: np.ndarray, places: np.ndarray, source: np.ndarray, rows: np.ndarray) -> None:
    for index in range(len(places)):
        place, row = np.uint64(places[index]), np.uint64(rows[index])
        for column in range(min(into.shape[1], source.shape[1])):
            into[place, np.uint64(column)] = source[row, np.uint64(column)]


@jit
def add_at(total: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """`total[places, :k] += rows` for rows (n, k), several times faster than NumPy."""
    for index, place in enumerate(places):
        for column in range(rows.shape[1]):
            total[np.uint64(place), column] += rows[index, column]


@jit_fast
def add_rows(
    total: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
) -> None:
    """`total[targets[k]] += factors[k] * source[rows[k]]` for each k."""
    for index in range(len(targets)):
        target, row, factor = np.uint64(targets[index]), np.uint64(rows[index]), factors[index]
        for column in range(np.uint64(source.shape[1])):
            total[target, column] += factor * source[row, column]


def seek(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted id stands among the ascending ones, or -1. Quick if they nearly ascend."""
    places = np.full(len(wanted), -1)
    if len(ascending):
        _seek(np.ascontiguousarray(ascending), np.ascontiguousarray(wanted), places)
    return places


@jit
def _seek(ascending: np.ndarray, wanted: np.ndarray, places: np.ndarray) -> None:
    low, last = 0, len(ascending) - 1
    for index, each in enumerate(wanted):
        high, stride = low, 1
        while low > 0 and ascending[low] > each:
            low, high, stride = max(low - stride, 0), low, 2 * stride
        while high < last and ascending[high] < each:
            low, high, stride = high, min(high + stride, last), 2 * stride
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if ascending[middle] < each else (low, middle)
        if ascending[low] == each:
            places[index] = low


class Pooled(NamedTuple):
    """Distinct locations in cell order, with all that the posterior needs of their repeats."""

    points: np.ndarray  # (n, d)
    cuts: np.ndarray  # (n - 1,)
    weight: np.ndarray  # (n,), summed
    columns: np.ndarray  # (n, q), weighted means
    tallies: np.ndarray  # (n, k), summed; the first counts the observations
    scatter: np.ndarray  # (q, q), weighted sums of products about those means


def pool(
    points: np.ndarray, weight: np.ndarray, columns: np.ndarray, tallies: np.ndarray
) -> Pooled:
    """Pool rows by location. A negative weight and count take an observation out again."""
    order, cuts = sort_by_cell(points)
    points, weight, columns, tallies = (
        np.take(each, order, axis=0) for each in (points, weight, columns, tallies)
    )
    distinct = cuts != SAME
    if distinct.all():
        return Pooled(points, cuts, weight, columns, tallies, np.zeros((columns.shape[1],) * 2))
    starts = np.flatnonzero(np.r_[True, distinct])
    tallies = np.add.reduceat(tallies, starts)
    empty = tallies[:, 0] == 0
    total = np.where(empty, 0.0, np.add.reduceat(weight, starts))
    means = (
        np.add.reduceat(columns * weight[:, None], starts) / np.where(empty, np.inf, total)[:, None]
    )
    # A location with no observations left has no mean. Any centre will do, and a near one rounds
    # least.
    centers = np.where(empty[:, None], columns[starts], means)
    deviations = columns - centers[np.r_[0, np.cumsum(distinct)]]
    scatter = sums_of_products(deviations, weight)
    return Pooled(points[starts], cuts[distinct], total, means, tallies, scatter)
