"""Observations at one location share one latent value, so they are pooled."""

from typing import NamedTuple

import numpy as np

from streamnngp.numerics.cells import SAME, sort_by_cell


class Pooled(NamedTuple):
    """Distinct locations in cell order, with all that the posterior needs of their repeats."""

    points: np.ndarray  # (n, d)
    cuts: np.ndarray  # (n - 1,)
    weight: np.ndarray  # (n,), summed
    columns: np.ndarray  # (n, q), weighted means
    scatter: np.ndarray  # (q, q), weighted sums of products about those means


def pool(points: np.ndarray, weight: np.ndarray, columns: np.ndarray) -> Pooled:
    """Pool rows by location. A location of no weight is a latent node without data."""
    order, cuts = sort_by_cell(points)
    points, weight, columns = (np.take(each, order, axis=0) for each in (points, weight, columns))
    distinct = cuts != SAME
    if distinct.all():
        return Pooled(points, cuts, weight, columns, np.zeros((columns.shape[1],) * 2))
    starts = np.flatnonzero(np.r_[True, distinct])
    total = np.add.reduceat(weight, starts)
    means = np.add.reduceat(columns * weight[:, None], starts)
    means /= np.where(total > 0, total, 1.0)[:, None]
    deviations = columns - means[np.r_[0, np.cumsum(distinct)]]
    scatter = (deviations * weight[:, None]).T @ deviations
    return Pooled(points[starts], cuts[distinct], total, means, scatter)
