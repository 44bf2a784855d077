"""Solving again with new precisions."""

from dataclasses import replace

import numpy as np
import pytest

from streamnngp.inference.problem import prepare
from streamnngp.inference.registry import specify
from streamnngp.model.model import Model
from streamnngp.model.observations import Observations
from streamnngp.records import Batch
from streamnngp.runtime.workspace import Workspace
from streamnngp.solver import assembly
from streamnngp.solver.assembly import LinkedFront
from tests.fields import table

MODEL = {"phi": 4, "delta2": 1.0, "neighbors": 200, "draws": 0}


def workspace(rows, tile_size):
    work = Workspace.in_memory(rows)
    return replace(work, budget=replace(work.budget, tile_size=tile_size))


def observations(points, covariate, values):
    whole = Observations.of(batch := Batch(points, covariate[:, None], values))
    thirds = np.array_split(np.arange(len(batch)), 3)
    return replace(whole, chunks=[lambda rows=rows: batch.take(rows) for rows in thirds])


def solver_for(tile_size, kernel):
    rows = table(3000)
    data = observations(rows[["x", "y"]].to_numpy(), rows.c.to_numpy(), rows.v.to_numpy())
    spec = specify(data, Model.of(MODEL | {"neighbors": 8, "kernel": kernel}))
    work = workspace(3000, tile_size)
    return prepare(work, spec, data.chunks).system, spec.field.kernel


@pytest.mark.parametrize("kernel", ["exponential", "matern32"])
@pytest.mark.parametrize("tile_size", [100, 3000])
def test_new_precisions_give_what_a_fresh_system_does_in_fewer_iterations(
    tile_size, kernel, monkeypatch
):
    (fresh, _), (reused, kernel) = solver_for(tile_size, kernel), solver_for(tile_size, kernel)
    fresh.factor(kernel, 0.101)
    expected = fresh.smooth()
    reused.factor(kernel, 0.1)
    reused.smooth()
    monkeypatch.setattr(assembly, "condition", None)  # A and D are not made again
    reused.factor(kernel, 0.101)
    np.testing.assert_allclose(reused.smooth(), expected, rtol=1e-9, atol=1e-9)
    assert len(reused.errors) < len(fresh.errors)
    for node in fresh.graph.tree:
        found, wanted = (LinkedFront.on(each.work.scratch, node).front for each in (reused, fresh))
        assert np.array_equal(found.precision, wanted.precision)
        np.testing.assert_allclose(found.inverse_pivots, wanted.inverse_pivots, rtol=1e-3)
