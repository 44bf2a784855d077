"""The reference answers for the paper's simulation study."""

import numpy as np
import pandas as pd
import pytest

from streamnngp import Store

MODEL = {"phi": 17.64706, "delta2": 0.09, "neighbors": 10, "ordering": "x", "sigma2_prior": (2, 2)}


def relative_rms(found, expected):
    return np.sqrt(np.mean((np.asarray(found) / np.asarray(expected) - 1) ** 2))


@pytest.fixture
def paper(shared_data):
    return shared_data / "paper"


@pytest.fixture
def store(paper, tmp_path):
    store = Store(tmp_path / "paper.zarr", scheduler="synchronous")
    store.ingest(paper / "train.csv", value="y", coords="sx,sy", covariates="x")
    return store


@pytest.mark.parametrize(("tile_size", "tiles"), [(None, 1), (150, 8)])
def test_the_latent_model(store, paper, tile_size, tiles):
    fit = store.fit(**MODEL, tile_size=tile_size)
    assert fit.tiles == tiles
    assert fit.sigma2.sel(statistic="mean") == pytest.approx(1.9384661048, rel=1e-7)
    np.testing.assert_allclose(fit.beta[:, 0], [1.0618080224, -4.9658844218], atol=1e-7)
    np.testing.assert_allclose(fit.beta[:, 1], [0.1771602113, 0.0274516395], atol=1e-7)

    found, expected = (
        store.predict(at=paper / "test.csv"),
        pd.read_csv(paper / "latent_predictions.csv"),
    )
    for name in ("mean", "latent_mean"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-6)
    for name in ("sd", "latent_sd"):
        assert relative_rms(found[name], expected[name]) < 0.005
    assert store.score(paper / "test.csv").rmse == pytest.approx(0.93727, abs=1e-5)

    found, expected = store.predict(at=paper / "train.csv"), pd.read_csv(paper / "latent_field.csv")
    np.testing.assert_allclose(found.latent_mean, expected["mean"], atol=1e-6)
    assert relative_rms(found.latent_sd, expected["sd"]) < 0.005
