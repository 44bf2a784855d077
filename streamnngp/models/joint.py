"""Joint prediction: the targets join the model as latent nodes without data.

The paper's predictor sees only a target's nearest observations. Deep in a gap those are one
clump on the nearest edge, so maps have creases and draws are speckle. As nodes, targets also
depend on each other and on every edge of the gap. The price is a second fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial

import numpy as np

from streamnngp.engine.search import nearest_to_targets
from streamnngp.engine.tiling import Rows
from streamnngp.models.latent import fit_latent
from streamnngp.models.layout import Workspace, lay_out
from streamnngp.models.prediction import Predictor
from streamnngp.models.specification import Fit, Specification
from streamnngp.records import Batch
from streamnngp.storage.shelves import Shelf

Reader = Callable[[], Batch]

# In a gap, the nearest of this many observations is almost as far as the farthest. Amid evenly
# scattered data that happens to fewer than one target in 5,000.
_GAP_NEIGHBORS, _GAP_RATIO = 10, 0.8


def joint_predictor(
    work: Workspace,
    fit: Fit,
    data: Sequence[Reader],
    targets: Sequence[Reader],
    count: int,
) -> Predictor:
    """Fits the same model to the data and the `count` located targets; no reader may have none."""
    model = Specification(**{each.name: getattr(fit, each.name) for each in fields(Specification)})
    chunks = model.chunks(data) + [partial(nodes, model, read) for read in targets]
    refit = fit_latent(work, model, lay_out(work, model, chunks, count))
    return Predictor(refit, work.shelf, stated_beta=fit.posterior.beta)


def located(model: Specification, batch: Batch) -> np.ndarray:
    """The points of those targets that have one."""
    batch = batch.take(batch.located())
    return model.space.points(batch.coordinates, batch.time)


def nodes(model: Specification, read: Reader) -> Rows:
    """Targets as rows of no weight."""
    points = located(model, read())
    return Rows(points, np.zeros(len(points)), np.zeros((len(points), len(model.design.names) + 1)))


def in_gaps(shelf: Shelf, points: np.ndarray) -> np.ndarray:
    """Whether each target lies in a gap in the data."""
    squares = nearest_to_targets(shelf, points, _GAP_NEIGHBORS).squares
    return squares[:, 0] > _GAP_RATIO**2 * squares[:, -1]
