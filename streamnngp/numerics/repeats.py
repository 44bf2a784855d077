"""Observations at one location share one value of the field, so they are pooled into one row."""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.cells import SAME, sort_by_cell
from streamnngp.numerics.moments import sums_of_products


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
