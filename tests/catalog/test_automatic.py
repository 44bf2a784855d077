"""`--profile auto` and `--screen auto`, through the store."""

import json
import logging
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, Store
from streamnngp.records.plain import typed
from streamnngp.storage import migration
from streamnngp.storage.manifest import Granule, Manifest
from tests.scenes import scene

SST = "sea_surface_temperature"
MODEL = {"phi": 0.05, "delta2": 0.1, "draws": 0}
CLOUD, EXCLUDED = "cloud by --screen", "excluded by --where"
SHAPE = (40, 50)
LEVEL = np.arange(2000).reshape(SHAPE) % 5 + 1  # 400 pixels of each of 1 to 5
ROW = np.indices(SHAPE)[0]
IMAGE = scene("speckled", cover=0.2, step=0, shape=SHAPE).image
L2P = {"processing_level": "L2P", "sensor": "MODIS"}


def swath(attrs, **variables):
    """Each variable is its numbers, or those and its attributes."""
    lat, lon = np.indices(SHAPE) / 100
    dataset = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, attrs=attrs)
    for name, each in variables.items():
        numbers, own = each if isinstance(each, tuple) else (each, {})
        dataset[name] = (("j", "i"), np.broadcast_to(numbers, SHAPE), own)
    return dataset


def unflagged(attrs=L2P, **others):
    return swath(attrs, sea_surface_temperature=(IMAGE, {"units": "K"}), **others)


def flagged(attrs=L2P):
    errors = {"sses_bias": 0.5, "sses_standard_deviation": 0.25}
    return unflagged(attrs, quality_level=LEVEL, wind_speed=7.0, **errors)


def bits(*meanings):
    """Flag k is set on the pixels of level k + 1."""
    masks = 2 ** np.arange(len(meanings))
    return 2 ** (LEVEL - 1), {"flag_masks": masks, "flag_meanings": " ".join(meanings)}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("streamnngp.jobs.report.after_run", lambda *_: None)  # it takes seconds
    return Store(tmp_path / "store.zarr", scheduler="synchronous", progress=False)


@pytest.fixture
def saved(tmp_path):
    def saved(dataset, name="granule.nc"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        dataset.to_netcdf(tmp_path / name)
        return tmp_path / name

    return saved


def report_of(result):
    return result.attrs["files"][0]


def chosen(result):
    """For the files, and not for the map."""
    return {x["option"]: x["value"] for x in result.attrs["choices"] if x["option"] != "over"}


def warnings_of(caplog):
    return "\n".join(each.getMessage() for each in caplog.records if each.levelname == "WARNING")


def test_run_applies_the_profile_and_says_so(store, saved, caplog):
    caplog.set_level(logging.INFO, "streamnngp")
    result = store.run(saved(flagged()), value=SST, **MODEL)
    assert chosen(result) == {"profile": "ghrsst-l2p"}
    assert result.attrs["choices"][0]["reason"] in caplog.text
    assert "--profile none" in caplog.text
    assert not warnings_of(caplog)
    held = store.observations()
    assert np.allclose(held["value"], IMAGE[LEVEL >= 4] - 0.5)
    assert np.all(held["noise_sd"] == 0.25)
    assert store.info().attrs["choices"] == result.attrs["choices"]


def test_run_screens_and_other_files_need_not_be_images(store, saved, tmp_path):
    result = store.run(saved(unflagged()), value=SST, **MODEL)
    assert chosen(result) == {"screen": "uniformity"}
    assert report_of(result)["dropped"][CLOUD] >= 390
    table = tmp_path / "buoys.csv"
    table.write_text(f"lon,lat,{SST} (K)\n0.1,0.1,288\n0.2,0.3,288\n")
    assert store.score(table)["n"] == 2
    assert store.predict(at=table)["mean"].size == 2
    assert store.score(saved(unflagged()))["n"] == report_of(result)["kept"]
    assert store.score(saved(unflagged()), screen="none")["n"] == 2000
    with pytest.raises(InputError, match="needs a swath or grid"):
        store.score(table, screen="uniformity")


def test_a_file_to_score_or_predict_at_may_lack_the_profiles_variables(store, saved):
    store.run(saved(flagged()), value=SST, **MODEL)
    bare = saved(unflagged(), "bare.nc")
    assert store.score(bare, screen="none")["n"] == 2000
    assert store.score(saved(flagged()))["n"] == 800
    assert store.score(saved(flagged()), profile="none")["n"] == 2000
    assert np.isfinite(store.predict(like=bare, mask=bare)["mean"]).all()
    with pytest.raises(InputError, match="quality_level"):
        store.score(bare, where="quality_level >= 4")


def moved(dataset):
    return dataset.assign_coords(lon=dataset.lon + 1)


def test_any_order_of_files_gives_the_same_observations_and_typical_error(saved, tmp_path):
    (table := tmp_path / "buoys.csv").write_text(f"lon,lat,{SST} (K)\n0.1,0.1,288\n0.2,0.3,288\n")
    files = [table, saved(flagged()), saved(moved(unflagged()), "bare.nc")]
    found = []
    for number, order in enumerate(permutations(files)):
        store = Store(tmp_path / f"{number}.zarr", scheduler="synchronous", progress=False)
        store.ingest(order[0], value=SST)
        store.ingest(order[1:])
        assert report_of(store.ingest(order[0]))["status"] == "duplicate"
        assert chosen(store.info()) == {"profile": "ghrsst-l2p", "screen": "uniformity"}
        manifest = Manifest.read(store.path)
        assert manifest.statistics.noise_variance.mean[0] == 0.25**2
        found.append({each.file: (each.id, *each.dropped) for each in manifest.granules})
    assert all(each == found[0] for each in found)
    assert (found[0]["granule.nc"][1:], found[0]["bare.nc"][1:]) == ((EXCLUDED,), (CLOUD,))
    assert np.sum(store.observations()["noise_sd"].to_numpy() == 0.25) == 800


def test_a_file_without_stated_errors_has_the_typical_one(store, tmp_path):
    bare, stated = flagged().drop_vars("sses_standard_deviation"), moved(flagged())
    store.update(bare, value=SST, **MODEL)
    store.update(stated)
    alike = Store(tmp_path / "alike.zarr", scheduler="synchronous", progress=False)
    alike.update([flagged(), stated], value=SST, **MODEL)
    maps = [each.predict(grid=0.1, over="all")["mean"] for each in (store, alike)]
    np.testing.assert_allclose(*maps, atol=1e-3)


def test_what_the_user_names_is_never_skipped(store):
    store.ingest(flagged(), value=SST)
    with pytest.raises(InputError, match="quality_level"):
        store.ingest(unflagged(), where="quality_level >= 4")
    with pytest.raises(InputError, match="sses_bias"):
        store.ingest(unflagged(), profile="ghrsst-l2p", where="")


def test_a_store_made_without_the_screen_never_falls_back_on_it(store):
    store.ingest(flagged(), value=SST, screen="none")
    assert report_of(store.ingest(moved(unflagged())))["kept"] == 2000


def test_an_overcast_file_never_enters_the_store(store, saved):
    bad = saved(unflagged(quality_level=1), "inbox/bad.nc")
    watched = store.watch(bad.parent, value=SST, once=True, settle=0, **MODEL)
    assert len(watched.attrs["set_aside"]) == 1
    with pytest.raises(InputError, match=r"keeps quality_level >= 4.*--profile none"):
        store.run(bad, value=SST, **MODEL)
    assert store.ingest([bad, moved(flagged())], value=SST)["observations"] == 800


@pytest.mark.parametrize(
    ("flag", "columns", "kept"), [("HIGLINT", 48, 1600), ("HIGLINT", 40, 400), ("CLDICE", 48, 80)]
)
def test_only_an_advisory_flag_that_leaves_almost_nothing_is_left_out(store, flag, columns, kept):
    column = np.arange(50)
    meanings = {"flag_masks": [1, 2, 4], "flag_meanings": f"LAND {flag} HISATZEN"}
    flags = (column < 10) + 2 * (column < columns), meanings
    dataset = swath({}, chlor_a=1.0, l2_flags=flags)
    assert store.ingest(dataset, value="chlor_a")["observations"] == kept
    reason = store.info().attrs["choices"][0]["reason"]
    assert ("HIGLINT is left out" in reason) == (kept == 1600)
    later = swath({}, chlor_a=2.0, l2_flags=(2 * (column < 20), meanings))
    assert report_of(store.ingest(later))["kept"] == 1200


@pytest.mark.parametrize("make", [flagged, unflagged])
def test_none_undoes_a_choice_without_a_warning(store, caplog, make):
    result = store.run(make(), value=SST, profile="none", screen="none", **MODEL)
    assert (result["observations"], chosen(result), warnings_of(caplog)) == (2000, {}, "")
    assert store.ingest(moved(make()))["observations"] == 4000


def test_an_empty_granule_neither_decides_nor_is_refused(store, saved):
    empty = unflagged().isel(j=slice(0))
    files = [saved(empty, "first.nc"), saved(flagged()), saved(empty, "last.nc")]
    result = store.ingest(files, value=SST)
    assert [each["kept"] for each in result.attrs["files"]] == [0, 800, 0]


@pytest.mark.parametrize("automatic", [[], ["where", "bias"]])
def test_a_store_of_format_2_reads_a_file_again_in_its_place(store, saved, automatic):
    old = {"where": "quality_level >= 4", "bias": "sses_bias"} if automatic else {}
    store.ingest(path := saved(flagged()), value=SST, profile="none", screen="none", **old)
    content = json.loads((store.path / "manifest.json").read_text())
    content["reading"] = {"value": SST, "automatic": automatic, **old}
    for each in content["granules"]:
        del each["origins"], each["part"], each["where"], each["has_noise"]
    content = migration.from_format_2(content)
    granules = typed(content["granules"], tuple[Granule, ...])
    manifest = replace(Manifest.read(store.path), reading=content["reading"], granules=granules)
    (store.path / "manifest.json").write_text(manifest.dumps())
    assert store.ingest(path)["observations"] == 800
    assert CLOUD in report_of(store.ingest(moved(unflagged())))["dropped"]


@pytest.mark.parametrize(
    ("options", "kept", "bias"),
    [
        ({"where": "quality_level >= 2"}, LEVEL >= 2, 0.5),
        ({"where": ""}, LEVEL > 0, 0.5),
        ({"bias": ""}, LEVEL >= 4, 0),
        ({"where": "lat > 0.1"}, (LEVEL >= 4) & (ROW > 10), 0.5),
        ({"where": "lat > 0.1", "profile": "ghrsst-l2p"}, (LEVEL >= 4) & (ROW > 10), 0.5),
        ({"where": "quality_level >= 2", "profile": "ghrsst-l2p"}, LEVEL >= 2, 0.5),
    ],
)
def test_the_users_options_win(store, caplog, options, kept, bias):
    store.ingest(flagged(), value=SST, **options)
    assert np.allclose(store.observations()["value"], IMAGE[kept] - bias)
    assert report_of(store.ingest(moved(flagged())))["kept"] == kept.sum()
    assert not warnings_of(caplog)


TROPOMI, NO2 = {"sensor": "TROPOMI"}, "nitrogendioxide_tropospheric_column"
WINDS = bits("rain_detected", "knmi_quality_control_fails")
PRODUCTS = {
    "L3": (flagged({"processing_level": "L3C"}), SST, 800, IMAGE[LEVEL >= 4].mean() - 0.5, True),
    "no errors": (swath(L2P, **{SST: 9.0}, quality_level=LEVEL), SST, 800, 9, False),
    "blank errors": (
        swath(L2P, **{SST: 9.0}, quality_level=LEVEL, sses_standard_deviation=np.nan),
        SST, 800, 9, False,
    ),
    "a model's wind": (flagged(), "wind_speed", 2000, 7, False),
    "microwave wind": (flagged({"id": "AMSR2-REMSS-L2P-v8a"}), "wind_speed", 1200, 7, False),
    "some flags": (
        swath({}, Kd_490=1.0, l2_flags=bits("LAND", "COASTZ", "CLDICE")), "Kd_490", 1200, 1, False,
    ),
    "L2 sst": (
        swath({}, sst=9.0, l2_flags=bits("LAND"), qual_sst=LEVEL, bias_sst=1.0, stdv_sst=0.3),
        "sst", 800, 8, True,
    ),
    "L3m": (swath({}, sst4=9.0, qual_sst4=LEVEL), "sst4", 800, 9, False),
    "ascat": (swath({}, wind_speed=7.0, wvc_quality_flag=WINDS), "wind_speed", 1600, 7, False),
    "ascat's ice": (swath({}, ice_age=7.0, wvc_quality_flag=WINDS), "ice_age", 2000, 7, False),
    "unnumbered flags": (
        swath({}, poc=1.0, l2_flags=(LEVEL, {"flag_meanings": "LAND"})), "poc", 2000, 1, False,
    ),
    "CO": (swath(TROPOMI, co=1.0, co_precision=0.1, qa_value=LEVEL / 5), "co", 1200, 1, True),
    "NO2": (swath(TROPOMI, **{NO2: 1.0}, qa_value=LEVEL / 5), NO2, 800, 1, False),
    "unknown levels": (swath({}, **{SST: 9.0}, quality_level=LEVEL), SST, 2000, 9, False),
}  # fmt: skip


@pytest.mark.parametrize("case", PRODUCTS)
def test_a_profile_goes_as_far_as_the_file_and_the_value_allow(store, saved, case):
    dataset, value, count, mean, errors = PRODUCTS[case]
    result = store.ingest(saved(dataset, "AQUA_MODIS-L2P_GHRSST.nc"), value=value)
    assert result["observations"] == count
    assert result["value"].sel(measure="mean") == pytest.approx(mean)
    assert ("noise_sd" in store.observations()) == errors


def test_a_zarr_groups_attributes_are_read_too(store, tmp_path):
    dataset = unflagged(quality_level=LEVEL)
    dataset.to_zarr(tmp_path / "granule.zarr", consolidated=False)
    assert store.ingest(tmp_path / "granule.zarr", value=SST)["observations"] == 800


@pytest.mark.parametrize(
    ("attrs", "name", "own", "options", "screened"),
    [
        ({}, "t", {"standard_name": "sea_surface_skin_temperature"}, {}, True),
        ({"instrument": "AVHRR_GAC"}, "sst", {}, {}, True),
        ({"processing_level": "L2P"}, SST, {}, {}, True),
        (L2P, SST, {}, {"where": "lat >= 0"}, True),
        (L2P, SST, {}, {"profile": "none"}, True),
        (L2P, SST, {}, {"where": f"{SST} > 280"}, True),
        ({}, SST, {}, {}, False),
        (L2P | {"sensor": "AMSR2"}, SST, {}, {}, False),
        (L2P | {"processing_level": "L4"}, SST, {}, {}, False),
        (L2P, "analysed_sst", {}, {}, False),
        (L2P, "sst_anomaly", {}, {}, False),
        (L2P, "LST_Day_1km", {"standard_name": "surface_temperature"}, {}, False),
    ],
)
def test_the_screen_is_for_infrared_sea_temperature(store, attrs, name, own, options, screened):
    dataset = swath(attrs, **{name: (IMAGE, own | {"units": "K"})})
    result = store.ingest(dataset, value=name, **options)
    assert (CLOUD in report_of(result)["dropped"]) == screened


def test_flags_for_land_and_ice_do_not_stand_in_for_quality_levels(store):
    result = store.ingest(unflagged(l2p_flags=0, quality_level=np.nan), value=SST)
    assert set(report_of(result)["dropped"]) == {CLOUD}


def test_unknown_quality_variables_are_named(store, caplog):
    own = {"ancillary_variables": "spread absent"}
    dataset = swath({}, sst=(IMAGE, own), spread=1.0, sst_qc=LEVEL, depth=LEVEL)
    assert store.ingest(dataset, value="sst")["observations"] == 2000
    assert ": sst_qc may describe the quality of sst" in warnings_of(caplog)


def coded(meanings):
    return LEVEL, {"flag_values": [1, 2, 3, 4, 5], "flag_meanings": meanings}


QARTOD = coded("PASS NOT_EVALUATED SUSPECT FAIL other")
CF_FLAGS = {
    "linked": ("check", QARTOD, [1, 2, 5]),
    "OceanSITES": (
        "temp_QC",
        coded("good_data probably_good_data potentially_correctable_bad_data bad_data changed"),
        [1, 2, 5],
    ),
    "Argo": ("TEMP_QC", (LEVEL.astype("S1"), {"conventions": "Argo reference table 2"}), [1, 2, 5]),
    "bits": ("check", bits("day", "retrieval_failed", "not_bad", "land"), [1, 3, 4, 5]),
    "no flag": ("check", (np.where(LEVEL == 4, np.nan, LEVEL), QARTOD[1]), [1, 2, 4, 5]),
    "another's": ("salt_qc", QARTOD, [1, 2, 3, 4, 5]),
}


@pytest.mark.parametrize("case", CF_FLAGS)
def test_flags_that_call_a_value_bad_need_no_profile(store, case):
    name, flags, kept = CF_FLAGS[case]
    dataset = swath({}, temp=(1.0 * LEVEL, {"ancillary_variables": "check"}), **{name: flags})
    store.ingest(dataset, value="temp", where="lat >= 0")
    assert np.unique(store.observations()["value"]).tolist() == kept
    assert report_of(store.ingest(moved(dataset), profile="none"))["kept"] == 2000


def test_a_choice_that_leaves_little_is_warned_of(store, caplog):
    store.ingest(unflagged(quality_level=np.where(np.arange(50), 1, 5)), value=SST)
    assert "leaves 40 of 2,000 values; --profile none" in warnings_of(caplog)


def test_a_catalog_can_recognize_its_own_products(store, tmp_path):
    catalog = tmp_path / "catalog.yaml"
    rule = (
        "profiles:\n  ours:\n    where: grade == 1\n    recognize:\n      attributes: {title: '%s'}"
    )
    dataset = swath({"title": "Harbour survey"}, depth=3.0, grade=LEVEL)
    catalog.write_text(rule % "harbour (")
    with pytest.raises(InputError, match=r"line 5: .* is not a regular expression"):
        store.run(dataset, value="depth", catalog=catalog, **MODEL)
    catalog.write_text(rule % "harbour")
    result = store.run(dataset, value="depth", catalog=catalog, **MODEL)
    assert (result["observations"], chosen(result)) == (400, {"profile": "ours"})
    catalog.unlink()
    assert store.ingest(moved(dataset))["observations"] == 800


def test_an_unknown_screen_is_refused(store):
    with pytest.raises(InputError, match="uniformity"):
        store.ingest(unflagged(), value=SST, screen="clouds")


@pytest.mark.parametrize(
    ("file", "value", "choices", "kept"),
    [
        ("swaths/amsr2_l2p.nc", SST, {"profile": "ghrsst-l2p"}, 32_609),
        ("swaths/modis_aqua_oc_l2_a.nc", "chlor_a", {"profile": "obdaac-l2"}, 10_099),
        ("swaths/modis_aqua_oc_l2_b.nc", "chlor_a", {"profile": "obdaac-l2"}, 8_764),
        ("swaths/ascat_orbit_45145.nc", "wind_speed", {"profile": "ascat"}, 38_478),
        ("swaths/tropomi_ch4.nc4", "methane_mixing_ratio", {}, 52_210),
        ("grids/modis_aqua_l3m_sst.nc", "sst", {"profile": "obdaac-l3m"}, 341_105),
        ("grids/coral_reef_watch_monthly.nc", SST, {}, 368_258),
    ],
)
def test_real_products(shared_data, store, file, value, choices, kept):
    assert store.ingest(shared_data / file, value=value)["observations"] == kept
    assert chosen(store.info()) == choices


@pytest.mark.parametrize("order", [1, -1])
def test_real_products_of_two_sensors_share_a_store(shared_data, store, order):
    files = [shared_data / "swaths" / name for name in ("amsr2_l2p.nc", "modis_terra_l2p.nc")]
    reports = store.ingest(files[::order], value=SST).attrs["files"]
    microwave, infrared = reports[::order]
    assert microwave["kept"] == 32_609
    assert CLOUD in infrared["dropped"]
    assert CLOUD not in microwave["dropped"]
