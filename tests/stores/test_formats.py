"""Stores written by a release open, whole, in every later one. Never rewrite these archives.

Each holds a store for each model, fitted to `table(60)`, and the predictions that it gave.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamnngp import Store
from streamnngp.inference.registry import INFERENCES
from tests.fields import predictions, saved, table


@pytest.fixture(params=["format1"])
def archive(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"{request.param}.zip"), tmp_path)
    return tmp_path


@pytest.mark.parametrize("model", INFERENCES)
def test_a_released_store_predicts_as_it_did(archive, model):
    store = Store(archive / f"{model}.zarr", scheduler="synchronous")
    assert store.verify().ok
    assert np.array_equal(store.observations().value, table(60).v)
    found = predictions(store, table(10, seed=1), method="neighbors")
    for name, expected in pd.read_csv(archive / f"{model}.csv").items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9)


def test_a_released_store_can_be_updated(archive):
    store = Store(archive / "latent.zarr", scheduler="synchronous")
    assert store.update(saved(table(20, seed=2), archive / "new.parquet")).refit == "incremental"
    updated = predictions(store, table(10, seed=1), method="neighbors")["mean"]
    fit = store.info().attrs["fit"]
    store.fit(**{name: fit[name] for name in ("kernel", "phi", "delta2", "neighbors")})
    expected = predictions(store, table(10, seed=1), method="neighbors")["mean"]
    np.testing.assert_allclose(updated, expected, atol=1e-6)
