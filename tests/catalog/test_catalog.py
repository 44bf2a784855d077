"""Named sources and profiles."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, catalog
from streamnngp.simulation import simulate

PROJECT = Path(__file__).parents[2] / "data_catalog.yaml"
TEXT = """\
sources:
  both:
    description: Température in °C
    path: "*.csv"
    profile: good
    missing: [-099]
  first:
    path: [a.csv]
    value: "no"
profiles:
  good:
    value: no
    where: q >= 4
"""


def written(folder, text=TEXT, **how):
    (folder / "catalog.yaml").write_text(text, **{"encoding": "utf-8"} | how)
    return folder / "catalog.yaml"


def values(store):
    return sorted(store.observations()["value"].values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_source_is_read_by_its_profile(store, folder, encoding):
    store.ingest(catalog=written(folder, encoding=encoding, newline="\r\n"), source="both")
    assert values(store) == [1, 2, 4]


def test_no_break_spaces_from_a_web_page(folder):
    plain = catalog.load(written(folder))
    pasted = TEXT.replace("  ", "\xa0\xa0").replace(": ", ":\xa0")
    assert catalog.load(written(folder, pasted)) == plain


@pytest.mark.parametrize(("where", "kept"), [("q < 4", [3]), ("", [1, 2, 3, 4])])
def test_given_options_come_first(store, folder, where, kept):
    store.ingest(catalog=written(folder), source="both", where=where)
    assert values(store) == kept


def test_a_profile_serves_predict_and_score(store, folder):
    store.ingest(folder / "a.csv", value="no")
    store.fit(phi=1, delta2=1e-9, draws=0)
    (folder / "other.txt").write_text("p,r,seen\n1,0,2.5\n")
    file = written(folder, "profiles: {other: {value: seen, coords: [p, r]}}")
    using = {"catalog": file, "profile": "other"}
    assert store.predict(at=folder / "other.txt", **using)["mean"].item() == pytest.approx(2)
    assert store.score(folder / "other.txt", **using)["mae"].item() == pytest.approx(0.5)


def test_checksums_are_verified(store, folder):
    digest = hashlib.md5((folder / "b.csv").read_bytes()).hexdigest().upper()
    file = written(folder, TEXT.replace("missing: [-099]", f"checksum: {{b.csv: 'md5:{digest}'}}"))
    store.ingest(catalog=file, source="both")
    (folder / "b.csv").write_text("x,y,no,q\n2,2,7,5\n")
    with pytest.raises(InputError, match=r"b\.csv: its checksum is md5:"):
        store.ingest(catalog=file, source="both")
    assert values(store) == [1, 2, 4]
    (folder / "b.csv").unlink()
    with pytest.raises(InputError, match=r"a checksum for b\.csv but no such file"):
        store.ingest(catalog=file, source="both")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("where:", "wehre:", r"line 13: profiles.good cannot have 'wehre' \(did you mean where"),
        ("q >= 4", "q >=", "line 13: profiles.good.where cannot be used"),
        ("profile: good", "profile: fine", "line 5: sources.both.profile cannot be 'fine'"),
        ('"*.csv"', "*.csv", "line 4: this is not YAML.*quotes"),
        ("  first:", "  both:", "line 7: sources has both twice, here and on line 2"),
        ("    path: [a.csv]\n", "", "line 7: sources.first has no path"),
        ("value: no", "value: [a, b]", "line 12: profiles.good.value is a list"),
        ("value: no", "geometry: torus", "cannot be 'torus'"),
        ("missing: [-099]", "checksum: sha256:abc", "line 6: .* 64 hexadecimal digits"),
        ("missing: [-099]", "checksum: crc:abc", "cannot use 'crc'"),
        ("missing: [-099]", f"checksum: {'0' * 64}", "one checksum for 2 files"),
        ("*.csv", "*.nc", r"both has no file at .*\*\.nc"),
        ("  both:", "  booth:", "did you mean booth"),
        (TEXT, "", "is empty"),
        ("sources:", "```yaml\nsources:", "Markdown fence"),
        (TEXT, "- a.csv", "is not a mapping"),
        (TEXT, "\0\1", "not YAML"),
        pytest.param(TEXT, "[" * 600, "not YAML", id="nested"),
    ],
)
def test_mistakes_are_named(store, folder, old, new, message):
    with pytest.raises(InputError, match=message):
        store.ingest(catalog=written(folder, TEXT.replace(old, new)), source="both")
    assert not store.path.exists()


def test_misused_options_are_named(store, folder):
    for options, message in [
        ({"source": "both"}, "give --catalog"),
        ({"profile": "ghrsst_l2p"}, "did you mean ghrsst-l2p"),
        ({"catalog": folder / "none.yaml"}, "Cannot read"),
        ({"catalog": written(folder), "source": ["both", "first"]}, "differ in --where"),
    ]:
        with pytest.raises(InputError, match=message):
            store.ingest(**options)


def test_the_projects_catalog_says_how_to_get_its_files(store, tmp_path):
    copy = written(tmp_path, PROJECT.read_text("utf-8"))
    with pytest.raises(InputError, match=r"A20171692017176\.L3m_8D_SST_sst_4km\.nc\. NASA"):
        store.ingest(catalog=copy, source="paper-sst")
    assert catalog.load().profiles == catalog.load(copy).profiles

    simulate(tmp_path / "swaths", layout="swaths", n=2000)
    store.ingest(catalog=copy, source="simulated-swaths")
    expected = []
    for file in (tmp_path / "swaths").glob("*.nc"):
        with xr.open_dataset(file) as swath:
            sst = (swath.sea_surface_temperature - swath.sses_bias).where(swath.quality_level >= 4)
            expected += list(sst.values[np.isfinite(sst.values)])
    np.testing.assert_allclose(values(store), sorted(expected), atol=1e-4)


def test_the_tropomi_profile(store, tmp_path):
    dims, name = ("time", "scanline", "ground_pixel"), "methane_mixing_ratio_bias_corrected"
    columns = {"longitude": [1.0, 2, 3], "latitude": [5.0, 6, 7], name: [1800.0, 1810, 1820]}
    product = xr.Dataset({key: (dims, [[each]]) for key, each in columns.items()})
    product["qa_value"] = dims, np.array([[[40, 50, 100]]], "u1"), {"scale_factor": 0.01}
    product.to_netcdf(tmp_path / "s5p.nc", group="PRODUCT")
    store.ingest(tmp_path / "s5p.nc", profile="tropomi")
    assert values(store) == [1820]


@pytest.mark.parametrize(
    ("profile", "file", "group", "flag", "is_good"),
    [
        ("ghrsst-l2p", "swaths/amsr2_l2p.nc", None, "quality_level", lambda q: q >= 4),
        ("obdaac-l3m", "grids/modis_aqua_l3m_sst.nc", None, "qual_sst", lambda q: q <= 2),
        (
            "obdaac-l2", "swaths/modis_aqua_oc_l2_a.nc", "geophysical_data", "l2_flags",
            lambda q: q.astype("i8") & 0x0669D73B == 0,
        ),
        (
            "ascat", "swaths/ascat_orbit_45145.nc", None, "wvc_quality_flag",
            lambda q: q.fillna(-1).astype("i8") & 0x70000 == 0,
        ),
    ],
)  # fmt: skip
def test_profiles_on_real_files(store, shared_data, profile, file, group, flag, is_good):
    store.ingest(shared_data / file, profile=profile)
    with xr.open_dataset(shared_data / file, group=group) as data:
        expected = data[catalog.load().profile(profile)["value"]].where(is_good(data[flag])).count()
    assert store.observations().sizes["observation"] == expected > 0
