"""Each container gives the same numbers, and a damaged one a sentence."""

import bz2
import gzip
import lzma
import sys
import zipfile
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray as xr
import zarr
from pyproj import CRS
from rasterio.transform import Affine

from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading

CSV = b"lon,lat,v\n1,2,3\n"
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda plain: pa.compress(plain, "zstd", asbytes=True),
]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_files_under_any_name(tmp_path, track, read, compress):
    (tmp_path / "a.dat").write_bytes(compress(CSV))
    (tmp_path / "b.dat").write_bytes(compress(track([7.0]).read_bytes()))
    assert read(tmp_path / "a.dat").table == [[1, 2, 3]]
    assert read(tmp_path / "b.dat").table == [[0, 0, 7]]


def test_zip(tmp_path, read, refusal):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
        archive.writestr("__MACOSX/._a.csv", b"\0")
    assert read(tmp_path / "a.zip").table == [[1, 2, 3]]
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", CSV)
    assert "archive of 2 files" in refusal(tmp_path / "a.zip")


def test_plain_hdf5(tmp_path, read):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["Geolocation Fields/Longitude"] = [10.0, 20, 30]
        file["Geolocation Fields/Latitude"] = [1.0, 2]
        file["Data Fields/v"] = np.array([[2, 4], [-9, -9], [-9, 6]], ">i2")
        file["Data Fields/v"].attrs.update(
            MissingValue=[-9], ScaleFactor=[0.5], Units=np.bytes_("DU")
        )
    found = read(tmp_path / "a.h5")
    assert found.table == [[10, 1, 1], [10, 2, 2], [30, 2, 3]]
    assert found.schema.value.attrs == {"units": "DU"}


def test_a_square_hdf5_grid_needs_named_dimensions(tmp_path, read, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(lon=[10, 20], lat=[1, 2], v=[[5, 6], [7, 8]])
    assert "more than one axis" in refusal(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        for axis, name in enumerate(["lon", "lat"]):
            file[name].make_scale()
            file["v"].dims[axis].attach_scale(file[name])
    assert read(tmp_path / "a.h5").table == [[10, 1, 5], [10, 2, 6], [20, 1, 7], [20, 2, 8]]


def test_hdf5_records(tmp_path, read):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["sites"] = np.rec.fromrecords([(1.0, 2.0, 3), (4.0, 5.0, 6)], names="lon,lat,v")
    assert read(tmp_path / "a.h5").table == [[1, 2, 3], [4, 5, 6]]


@pytest.fixture
def hdf4(tmp_path):
    sd = pytest.importorskip("pyhdf.SD")
    file = sd.SD(str(tmp_path / "a.hdf"), sd.SDC.WRITE | sd.SDC.CREATE)
    for name, numbers in {"Longitude": [[1, 2], [3, 4]], "Latitude": [[5, 6], [7, 8]]}.items():
        file.create(name, sd.SDC.FLOAT32, (2, 2))[:] = np.float32(numbers)
    value = file.create("v", sd.SDC.INT16, (2, 2))
    value.setfillvalue(-9999)
    value.setrange(0, 20000)
    value.setcal(0.01, 0, -15000.0, 0, sd.SDC.INT16)
    value[:] = np.int16([[11225, -9999], [20001, 0]])
    value.endaccess()
    file.end()
    return tmp_path / "a.hdf"


def test_hdf4_subtracts_its_offset(hdf4, read, caplog):
    assert read(hdf4, rows=1).table == [[1, 5, 262.25], [4, 8, 150]]
    assert "HDF4's rule" in caplog.text


def eos_metadata(upper_left, lower_right, projection):
    return f"""GROUP=GridStructure
\tGROUP=GRID_1
\t\tGridName="tile"
\t\tXDim=2
\t\tYDim=2
\t\tUpperLeftPointMtrs=({upper_left})
\t\tLowerRightMtrs=({lower_right})
\t\tProjection={projection}
\t\tProjParams=(6371007.181000,0,0,0,0,0,0,0,21600,0,1,0,0)
\t\tGROUP=DataField
\t\t\tOBJECT=DataField_1
\t\t\t\tDataFieldName="v"
\t\t\t\tDataType=DFNT_INT16
\t\t\t\tDimList=("YDim","XDim")
\t\t\tEND_OBJECT=DataField_1
\t\tEND_GROUP=DataField
\tEND_GROUP=GRID_1
END_GROUP=GridStructure
"""


def test_a_sinusoidal_hdf_eos_tile(tmp_path, read):
    sd = pytest.importorskip("pyhdf.SD")
    degree = 6371007.181 * np.pi / 180
    corners = f"0.0,{75 * degree}", f"{4 * degree},{15 * degree}"
    file = sd.SD(str(tmp_path / "a.hdf"), sd.SDC.WRITE | sd.SDC.CREATE)
    setattr(file, "StructMetadata.0", eos_metadata(*corners, "GCTP_SNSOID"))
    file.create("v", sd.SDC.INT16, (2, 2))[:] = np.int16([[1, 2], [3, 4]])
    file.end()
    assert not read(tmp_path / "a.hdf").schema.geographic
    expected = [[2, 60, 1], [6, 60, 2], [2 / 3**0.5, 30, 3], [6 / 3**0.5, 30, 4]]
    np.testing.assert_allclose(read(tmp_path / "a.hdf", geographic=True).table, expected)


def test_a_geographic_hdf_eos_grid(tmp_path, read):
    metadata = eos_metadata("-10030000.0,50000000.0", "-8030000.0,46000000.0", "HE5_GCTP_GEO")
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(metadata)
        file["HDFEOS/GRIDS/tile/Data Fields/v"] = [[1, 2], [3, 4]]
    assert read(tmp_path / "a.he5").table == [[-10, 49, 1], [-9, 49, 2], [-10, 47, 3], [-9, 47, 4]]


def test_hdf4_without_the_extra(hdf4, refusal, monkeypatch):
    monkeypatch.delitem(sys.modules, "streamnngp.readers.arrays.hdf4", raising=False)
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    assert "pip install pyhdf" in refusal(hdf4)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -5.0}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}],
)
def test_zarr_from_xarray(tmp_path, read, version, encoding):
    grid = xr.Dataset(
        {"v": (("lat", "lon"), [[0, np.nan], [1.5, 2]])}, {"lon": [0, 10], "lat": [0.0, 1.0]}
    )
    path = tmp_path / "a.zarr"
    grid.to_zarr(path, zarr_format=version, encoding={"v": encoding}, consolidated=False)
    assert read(path).table == [[0, 0, 0], [0, 1, 1.5], [10, 1, 2]]


@pytest.mark.parametrize("version", [2, 3])
def test_zero_is_data_in_plain_zarr(tmp_path, read, version):
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=version)
    for name in ("lon", "lat", "v"):
        root.create_array(name, data=np.array([0.0, 1.0]))
    assert read(tmp_path / "a.zarr").table == [[0, 0, 0], [1, 1, 1]]


@pytest.fixture
def geotiff(tmp_path):
    def geotiff(bands, transform, crs, nodata=None, mask=None, **properties):
        count, height, width = bands.shape
        profile = (width, height, count, crs, transform, bands.dtype, nodata)
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", *profile) as image:
            image.write(bands)
            if mask is not None:
                image.write_mask(np.array(mask))
            for name, setting in properties.items():
                setattr(image, name, setting)
        return tmp_path / "a.tif"

    return geotiff


def test_geotiff_bands_by_number_or_description(geotiff, read):
    path = geotiff(
        np.int16([[[0, 0], [0, 0]], [[2, -1], [4, 6]]]),
        Affine(2, 0, 10, 0, -1, 50),
        "EPSG:4326",
        nodata=-1,
        scales=(1, 0.5),
        offsets=(0, 100),
        descriptions=("", "sst"),
        units=("", "K"),
    )
    found = read(path, "2", rows=1)
    assert found.table == read(path, "sst").table
    assert found.table == [[11, 49.5, 101], [11, 48.5, 102], [13, 48.5, 103]]
    assert found.schema.geographic
    assert (found.schema.value.name, found.schema.value.attrs) == ("sst", {"units": "K"})


def test_projected_geotiff(geotiff, read, targets):
    path = geotiff(
        np.float32([[[1, 2]]]),
        Affine(30, 0, 499985, 0, -30, 15),
        "EPSG:32633",
        mask=[[True, False]],
    )
    found = read(path, "1")
    assert found.table == [[500000, 0, 1]]
    assert CRS(found.schema.crs).to_epsg() == 32633
    assert not found.schema.geographic
    np.testing.assert_allclose(read(path, "1", geographic=True).table, [[15, 0, 1]], atol=1e-9)
    frame = targets(path, path, "1", keep_shape=True).frame
    assert [axis.tolist() for axis in frame.axes] == [[500000, 500030], [0]]


def test_rotated_geotiff(geotiff, read):
    transform = Affine(3, 1, 100, 1, -3, 200)
    found = read(geotiff(np.uint8([[[0, 1], [2, 3]]]), transform, "EPSG:3857"), "1")
    assert found.table == [[102, 199, 0], [105, 200, 1], [103, 196, 2], [106, 197, 3]]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_picture_is_refused(geotiff, refusal):
    assert "without a map grid" in refusal(geotiff(np.uint8([[[1]]]), None, None), "1")


def test_parquet_types(tmp_path, read):
    columns = {
        "Longitude": pa.array([1, 2, None], pa.int16()),
        "lat": pa.array([Decimal("0.1"), Decimal("0.2"), Decimal("0.3")]),
        "v (K)": pa.array(["1.5", " 2 ", "NA"]),
        "wet": pa.array([True, False, None]),
        "soil": pa.array(["clay", "sand", "silt"]).dictionary_encode(),
        "when": pa.array([0, 3600, None], pa.timestamp("s", "Asia/Tokyo")),
        "tags": pa.array([[1], [], None]),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.pq")
    found = read(tmp_path / "a.pq", covariates=("wet", "soil"), time="when")
    assert found.table == [[1, 0.1, 1.5], [2, 0.2, 2]]
    assert found.covariates.tolist() == [[1, 0], [0, 1]]
    assert found.time.tolist() == [0, 3600]
    assert found.schema.value.attrs == {"units": "K"}


def test_a_large_row_group_is_not_held_whole(tmp_path):
    numbers = np.random.default_rng(0).random(1_500_000)
    table = pa.table(dict.fromkeys("xyv", numbers))
    pq.write_table(table, tmp_path / "a.pq", row_group_size=len(table), use_dictionary=False)
    schema = describe(tmp_path / "a.pq", Reading("v"))
    before = pa.total_allocated_bytes()
    batches = read_observations(tmp_path / "a.pq", Reading("v"), schema, 20_000)
    assert max(pa.total_allocated_bytes() - before for _ in batches) < table.nbytes / 3


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "gz", "parquet", "xlsx", "tif"])
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_truncated_files(tmp_path, track, geotiff, refusal, form, share):
    numbers = np.random.default_rng(0).random(400)
    table, path = pd.DataFrame(dict.fromkeys("xyv", numbers)), tmp_path / f"a.{form}"
    if form == "tif":
        path = geotiff(numbers.reshape(1, 20, 20), Affine(1, 0, 5, 0, -1, 5), "EPSG:4326")
    elif form.startswith("NETCDF"):
        path = track(numbers, form=form)
    else:
        {"gz": table.to_csv, "parquet": table.to_parquet, "xlsx": table.to_excel}[form](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "damaged or incomplete" in refusal(path, "1" if form == "tif" else "v")


def test_netcdf3_short_of_one_number(track, refusal):
    path = track(np.ones(1000), {"units": "m", "valid_max": 5.0}, form="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-8])
    assert "shorter than its header" in refusal(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (bytes(range(256)), "not recognised"),
        (b"<!DOCTYPE html><title>Log in</title>", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as .xlsx"),
        (b"\n\n", "no column"),
    ],
)
def test_other_files(tmp_path, refusal, content, message):
    (tmp_path / "a.nc").write_bytes(content)
    assert message in refusal(tmp_path / "a.nc")


def test_paths_that_are_not_files(tmp_path, refusal):
    assert "no such file" in refusal(tmp_path / "absent.nc")
    assert "folder" in refusal(tmp_path)
