"""Stores that a release wrote open, predict and update as they did under that release.

`make_release.py` wrote `release1.zip` with the code of commit 1908864 on the path, and
`release2.zip` with that of e1cccee. Never rewrite them: give a later release an archive of its own.
Each holds three simulated tables and some stores. Beside each store is a JSON file with what the
release gave: `info`, and predictions before and after an update with `further.csv`.
"""

import json
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamnngp import Store
from streamnngp.series.background import Background
from streamnngp.solver import draws
from tests.stores.make_release import info, predictions, simulated

STORES = [
    (archive.name, path.stem)
    for archive in sorted(Path(__file__).parent.glob("release*.zip"))
    for path in zipfile.Path(archive).iterdir()
    if path.suffix == ".json"
]


def assert_holds(found, expected, where="info"):
    """Later versions may add keys, but may not drop or change any."""
    if isinstance(expected, dict):
        assert set(expected) <= set(found), where
        for key, each in expected.items():
            assert_holds(found[key], each, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for ours, theirs in zip(found, expected, strict=True):
            assert_holds(ours, theirs, f"{where}[]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9), where
    else:
        assert found == expected, where


def with_scatter(variables):
    """Under the logarithm, the releases left the noise's part out of the expected value."""
    if "median" not in variables or "sd" not in variables:
        return variables
    median, mean, sd = (np.array(variables[name]) for name in ("median", "mean", "sd"))
    # For a new observation, (sd / median)^2 = r (r - 1), where r = (mean / median)^2.
    factor = median * np.sqrt(0.5 + np.sqrt(0.25 + (sd / median) ** 2)) / mean
    lifted = variables.keys() & {"mean", "signal_sd", "draws"}
    return variables | {name: factor * variables[name] for name in lifted}


def assert_predicts(store, expected):
    found, held = predictions(store), info(store)
    if held["fit"]["steps"] and held["time"][0] > "2024-01-04":
        # The window has dropped the targets' steps, and such a step is forecast better now.
        for method, released in expected.items():
            misses = np.subtract(found[method]["mean"], released["mean"]) / released["sd"]
            assert np.abs(misses).max() < 0.1
        return
    for method, released in expected.items():
        variables = with_scatter(released)
        for name, values in variables.items():
            if name == "draws" and held["fit"]["steps"]:
                continue  # The release drew each step on its own, and they are now joint.
            # The others depend on draws, which are solved in float32 and so vary by processor.
            exact = ("latent_mean", "median" if "median" in variables else "mean")
            if method == "joint" and name not in (*exact, "draws"):
                # The release had these from 16 draws alone: they agree to its Monte Carlo error.
                error = np.array(variables[name if "sd" in name else "sd"]) / np.sqrt(2 * 16)
                assert (np.abs(np.subtract(found[method][name], values)) < 3 * error).all(), name
                continue
            tolerance = 1e-6 if name in exact else 1e-4
            if name == "draws":  # another preconditioner stops elsewhere within the same tolerance
                tolerance = draws.TOLERANCE * max(variables["sd"])
            np.testing.assert_allclose(
                found[method][name], values, rtol=0, atol=tolerance, err_msg=f"{method}: {name}"
            )


@pytest.mark.parametrize(("release", "name"), STORES)
def test_a_released_store_opens_predicts_and_updates_as_it_did(
    release, name, tmp_path, monkeypatch, request
):
    if (release, name) == ("release1.zip", "sphere") and sys.platform != "linux":
        reason = "a place's bits seed its draws and its order, and sines vary by system"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
    with zipfile.ZipFile(Path(__file__).with_name(release)) as archive:
        wanted = [each for each in archive.namelist() if each.startswith(f"{name}.zarr/")]
        archive.extractall(tmp_path, [*wanted, "further.csv", "targets.csv"])
        expected = json.loads(archive.read(f"{name}.json"))
    monkeypatch.chdir(tmp_path)
    # The releases left the images' noise out of the signal's variance. The rest must be the same.
    fit = Background.fit
    monkeypatch.setattr(Background, "fit", lambda *given: replace(fit(*given), images_noise=0.0))
    store = Store(f"{name}.zarr", scheduler="synchronous")
    assert store.verify().ok
    assert_holds(info(store), expected["info"])
    if "fit" in expected:  # the release left this store without a fit
        store.fit(**expected["fit"])
    assert_predicts(store, expected["before"])
    assert store.update("further.csv").refit == expected["refit"]
    assert_predicts(store, expected["after"])
    assert store.verify().ok


def test_a_corrected_file_replaces_its_granule_in_a_released_store(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("release2.zip")) as archive:
        archive.extractall(tmp_path, [x for x in archive.namelist() if x.startswith("time.zarr/")])
    store, rows = Store(tmp_path / "time.zarr", scheduler="synchronous"), simulated(120, 0)
    rows.assign(v=rows.v + 1).to_csv(tmp_path / "first.csv", index=False)
    assert store.update(tmp_path / "first.csv").removed == ["first.csv"]
    np.testing.assert_allclose(store.observations().value, rows.v + 1)
