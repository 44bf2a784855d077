"""The paper's two studies at a small size, and Table 1's figures on its own data."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamnngp import Store

PIPELINES = Path(__file__).parents[2] / "pipelines"


def run(name, out, options):
    main = runpy.run_path(PIPELINES / f"{name}.py")["main"]
    main([str(out), "--scheduler", "synchronous", *options.split()])


def mean_of(cell):
    return float(cell.split()[0])


@pytest.mark.slow
def test_the_simulation_study(tmp_path, capsys):
    models = "gp-mcmc,latent-mcmc,latent,latent-cv,linear"
    run("simulation_study", tmp_path, f"--n 180 --samples 20 --draws 20 --models {models}")
    assert "not the paper's data" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table1.csv", index_col=0, dtype=str)
    for model in models.split(",")[:3]:
        assert mean_of(table[model]["beta1"]) == pytest.approx(-5, abs=0.3)
        assert int(table[model]["w covered"]) > 125
        assert mean_of(table[model]["KL-D"]) < mean_of(table["linear"]["KL-D"])
    assert float(table["latent-cv"]["RMSPE"]) < float(table["linear"]["RMSPE"])
    assert (tmp_path / "figure1.png").stat().st_size > 10_000


def test_the_sst_study_on_a_simulated_field(tmp_path, capsys):
    run("sst_study", tmp_path, "--n 1500 --draws 16")
    assert "SIMULATED field, not the paper's data: 1,350 obs" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table2.csv", index_col=0)
    linear, latent = table.loc["RMSPE"].astype(float)
    assert latent < linear / 2
    # Given phi and delta2, as in the paper, sigma2 is inverse gamma with a shape of about n / 2.
    mean, lower, upper = map(float, re.findall(r"[\d.]+", table.loc["sigma2"].iloc[1]))
    assert (upper - lower) / mean == pytest.approx(2 * 1.96 / np.sqrt(1350 / 2), rel=0.03)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("maps.png", "distances.png"))


def test_the_sst_study_keeps_to_its_region_of_a_file(tmp_path, capsys):
    lat, lon = np.arange(9.75, -10, -0.5), np.arange(-14.75, 5, 0.5)
    waves = np.sin(lon / 2) + np.random.default_rng(0).normal(0, 0.05, (40, 40))
    sst = xr.DataArray(30 - lat[:, None] / 3 + waves, {"lat": lat, "lon": lon}, name="sst")
    sst.to_netcdf(tmp_path / "l3m.nc", engine="netcdf4")
    run("sst_study", tmp_path, f"--file {tmp_path / 'l3m.nc'} --draws 16")
    assert "l3m.nc: 540 observations to fit, 60 withheld" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table2.csv", index_col=0)
    assert mean_of(table["non-spatial"]["beta2"]) == pytest.approx(-3, abs=0.3)


def test_the_sampled_latent_model_gives_table_1(shared_data, tmp_path):
    store = Store(tmp_path / "paper.zarr", scheduler="synchronous")
    store.ingest(shared_data / "paper/train.csv", value="y", coords="sx,sy", covariates="x")
    priors = {"sigma2_prior": (2, 2), "tau2_prior": (2, 0.2), "phi_prior": (2.2, 220)}
    fit = store.fit(model="latent-mcmc", neighbors=10, ordering="x", chains=1, **priors)
    for name, printed in {"sigma2": 1.95, "tau2": 0.15, "phi": 18.53}.items():
        mean, sd = fit[name][:2].values
        assert abs(mean - printed) < 0.005 + 4 * sd / fit.ess.sel(parameter=name) ** 0.5
    assert store.score(shared_data / "paper/test.csv").rmse == pytest.approx(0.94, abs=0.005)
