import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster

from streamnngp import simulate

PIPELINES = Path(__file__).parent.parent / "pipelines"


@pytest.fixture(scope="module")
def swaths(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("swaths"), layout="swaths", n=3000)["files"]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(PIPELINES / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def assert_is_a_map(result):
    assert result.attrs["observations"] == 3000
    assert 280 < result["mean"].mean() < 305
    assert np.nanmin(result.sd) > 0


def test_gap_fill(run, swaths, tmp_path):
    assert "Kernel:" in run("gap_fill.py", tmp_path, *swaths)
    assert_is_a_map(xr.load_dataset(tmp_path / "sst.nc"))
    assert (tmp_path / "sst.html").exists()


def test_incremental(run, swaths, tmp_path):
    printed = run("incremental.py", tmp_path, *swaths, swaths[0], tmp_path / "missing.nc")
    assert (printed.count("unchanged"), printed.count("skipped")) == (1, 1)
    assert_is_a_map(xr.load_dataset(tmp_path / "latest.nc"))


def test_on_a_cluster(run, swaths, tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=False, n_workers=1, **options) as cluster:
        run("on_a_cluster.py", cluster.scheduler_address, tmp_path, *swaths)
        assert "factor" in cluster.scheduler.task_prefixes
    assert_is_a_map(xr.open_zarr(tmp_path / "map.zarr"))


def test_daily_maps(run, tmp_path):
    found, *written = run("daily_maps.py", tmp_path, 8).splitlines()
    assert float(found.split()[4]) == pytest.approx(0.4, abs=0.04)
    assert Path(written[-1]).name == "2024-06-08.nc"
    assert (len(written), len(list(tmp_path.glob("maps/*.nc")))) == (1, 8)
