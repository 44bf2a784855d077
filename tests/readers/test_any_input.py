"""Whatever a parser of ours is given, it gives a result or an InputError, and soon.

Inputs are sound ones with parts replaced, as wholly random text is refused at its first character.
"""

import re
from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamnngp import InputError, catalog
from streamnngp.readers.arrays.conventions.hdf_eos import with_structure
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.arrays.stored import constant
from streamnngp.readers.options import Reading
from streamnngp.readers.source import Field
from streamnngp.readers.tables import cells
from streamnngp.readers.times import decoding

quick = settings(
    max_examples=150, derandomize=True, deadline=5000, suppress_health_check=list(HealthCheck)
)
AWKWARD = ["", " ", "\n", '"', "\0", "-", "0", "-1", "1e999", "nan", "²", "٣", "(", ".", "9" * 5000]
AWKWARD += [each * 3000 for each in ("(", " ", "a", "1,", "[", "1 ")]
PARTS = st.sampled_from(AWKWARD) | st.text(max_size=4)


@st.composite
def spoiled(draw, *sound):
    parts = re.findall(r"\w+|\W", draw(st.sampled_from(sound)))
    for _ in range(draw(st.integers(1, 3))):
        parts[draw(st.integers(0, len(parts) - 1))] = draw(PARTS | st.sampled_from(parts))
    return "".join(parts)


@quick
@given(
    spoiled(
        "not (v > 1e3 or abs(v - 2) / 3 <= 4) and v & 0x2 == 0",
        "s in ('a', 'b') or t < '2020-01-01'",
    )
)
def test_where(text_file, read, where):
    with suppress(InputError):
        assert len(read(text_file("x,y,v,s,t\n0,0,1,a,2020-01-01\n"), where=where).value) <= 1


@quick
@given(
    spoiled(
        "# missing: -99\nlon;lat;v (m);t\n;;m;\n1,5;6°5'N;1.234,5;01/02/2020\n"
        '2;3;"4";13/02/2020\n',
        "/begin_header\n/missing=-9\n/delimiter=comma\n/fields=t,lat,lon,v\n/units=yyyymmdd,,,m\n"
        "/end_header\n20200101,1,2,3\n",
        "15, 1001\n\n\n\n\n\n1970, 01, 02\n0\nt, s\n3\n1, 1, 1\n-9, -9, -9\nlat, deg\nlon, deg\n"
        "v, m\n60, 1, 2, 6\n",
    )
)
def test_tables(text_file, read, text):
    with suppress(InputError):
        found = read(text_file(text), time="t")
        assert found.value is None or np.isfinite(found.table).all()


@quick
@given(spoiled("-1,234.5e-3", "1.234,5", "6°52'48.5\"S"))
def test_numbers(text):
    assert isinstance(cells.number(text), float | None)
    assert isinstance(cells.angle(text), tuple | None)


@quick
@given(
    spoiled("days since 1992-10-8 15:15:42.5 -6:00", "s since 2-Jan-1990T1230Z", "day as %Y%m%d"),
    st.sampled_from(["", "julian", "proleptic_gregorian"]),
    spoiled("2020-01-31T12:00:00+01:00", "13/02/20 10:00", "Mon, 3rd March 2020"),
)
def test_times(units, calendar, written):
    field = Field("t", attrs={"units": units, "calendar": calendar})
    with suppress(InputError):
        assert decoding.from_numbers(np.r_[1.0, np.nan, 1e300], field, None).shape == (3,)
    with suppress(InputError):
        assert decoding.DateReader(field, None)(np.array([written], object)).shape == (1,)


@quick
@given(
    spoiled(
        "GROUP=GRID_1\nXDim=2\nYDim=1\nUpperLeftPointMtrs=(0.0,1.0)\nLowerRightMtrs=(2.0,0.0)\n"
        "Projection=GCTP_PS\nProjParams=(6378273,0.1,0,0,45000000,70000000)\nOBJECT=F\n"
        'DataFieldName="v"\nDimList=("YDim","XDim")\nEND_OBJECT=F\n',
        'GROUP=SWATH_1\nOBJECT=M\nGeoDimension="a"\nDataDimension="b"\nOffset=2\nIncrement=5\n'
        "END_OBJECT=M\n",
    )
)
def test_hdf_eos(text):
    value, attrs = constant("v", (None, None), np.ones((1, 2)), {}), {"StructMetadata.0": text}
    found = with_structure(Dataset("a", [value], Reading(), attrs | {"CoreMetadata.0": text}))
    assert found.arrays["v"].field.shape == (1, 2)


@quick
@given(
    spoiled(
        "sources:\n  a: {path: [x, y], value: v, scale: 2, checksum: 'md5:00', select: [z=1]}\n",
        "profiles:\n  p:\n    where: v > 1\n    covariate_raster: [a=b]\n    recognize:\n"
        "      attributes: {id: x}\n",
    )
)
def test_catalog(text_file, text):
    with suppress(InputError):
        assert catalog.load(text_file(text, "catalog.yaml")).profiles
