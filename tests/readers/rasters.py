"""Files that GDAL and the HDF4 library write, for the readers' tests."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin


def write_raster(path, stored, crs=4326, corner=(10, 50), step=1, tags=(), driver="GTiff", **more):
    """`more` has attributes of the open image, such as `scales` and `nodata`."""
    height, width = stored.shape
    place = {
        "crs": crs and rasterio.CRS.from_user_input(crs),
        "transform": from_origin(*corner, step, step),
    }
    with rasterio.open(path, "w", driver, width, height, 1, dtype=stored.dtype, **place) as image:
        image.write(stored, 1)
        image.update_tags(1, **dict(tags))
        for name, each in more.items():
            setattr(image, name, each)
    return path


def write_hdf4(path, arrays, **attrs):
    """Each array is (its dimensions, its stored numbers, its attributes)."""
    hdf = pytest.importorskip("pyhdf.SD")
    file = hdf.SD(str(path), hdf.SDC.WRITE | hdf.SDC.CREATE | hdf.SDC.TRUNC)
    for name, text in attrs.items():
        setattr(file, name.replace("_0", ".0"), text)
    for name, (dims, stored, own) in arrays.items():
        array = file.create(name, getattr(hdf.SDC, stored.dtype.name.upper()), stored.shape)
        for axis, dim in enumerate(dims.split()):
            array.dim(axis).setname(dim)
        for key, each in own.items():
            numbers = np.asarray(each)
            if numbers.dtype.kind == "U":
                setattr(array, key, each)
            else:
                kind = numbers.dtype.name.upper().replace("INT64", "INT32")
                array.attr(key).set(getattr(hdf.SDC, kind), numbers.tolist())
        array[:] = stored
        array.endaccess()
    file.end()
    return path


def inventory(product):
    return f'OBJECT = SHORTNAME\n  NUM_VAL = 1\n  VALUE = "{product}"\nEND_OBJECT = SHORTNAME\n'
