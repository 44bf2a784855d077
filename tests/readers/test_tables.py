"""Tables as people and spreadsheets save them."""

from datetime import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pytest

from streamnngp.readers.tables import delimited

TABLE = [[1.5, -2.25, 30], [4, 5.5, 0.125]]
CLEAN = "lon,lat,v\n1.5,-2.25,30\n4,5.5,0.125\n"


@pytest.mark.parametrize(
    "written",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " ,  "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("30", "3.0D+01"),
        CLEAN.replace("30", "\uff13\uff10"),
        CLEAN.replace("lon,lat,v", " LONGITUDE , Latitude\xa0,V "),
        CLEAN.replace("lon,lat,v", "decimalLongitude,decimalLatitude,v"),
        CLEAN.replace("lon,lat,v", "Site Long,Site Lat,v [m]"),
        CLEAN.replace("v\n", "v\ndegrees_east,degrees_north,1\n"),
        CLEAN + CLEAN[:10],
        CLEAN + ",,\n   \nSource: our survey\nTotal,,30.125\n\x1a",
        "# " + CLEAN,
        "# " + CLEAN.replace(",", " "),
        "% " + CLEAN.replace(",", " "),
        "%Survey\n% 2 rows\n" + CLEAN.replace("\n4", "\n%9,9,9\n4"),
        CLEAN.replace(",", " ").replace("\n4", "\n% 9 9\n4"),
        "kind,lon,lat,v\n%,1.5,-2.25,30\n%RH,4,5.5,0.125\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Survey of 2024,,\n,,\n" + CLEAN,
        'Survey\nlatitude,4\n# lon, lat and "v\n\n' + CLEAN.replace("\n4", "\n# moved\n4"),
        "12,7,2024\n" + CLEAN,
        'lon,lat,v\n"1,5","-2,25",30\n4,"5,5","0,125"\n',
        'note,lat,lon,v\n"a, ""b""\nc",-2.25,1.5,30\n5" pipe,5.5,4,0.125\n',
        "site\tlon\tlat\tv\nSite 1\t1.5\t-2.25\t30\nSite 2\t4\t5.5\t0.125\n",
        "id,lon,lat,v\n#1,1.5,-2.25,30\n#2,4,5.5,0.125\n",
        ",lon,lat,v\n0,1.5,-2.25,30\n1,4,5.5,0.125\n",
        "lon,lat,v,2019,2020\n1.5,-2.25,30,1,2\n4,5.5,0.125\n",
        "lon,lat,v\n1.5 E,2.25 S,30\nE4,5.5°N,0.125\n",
        "lon,lat,v\n1°30'E,2°15'00\"S,30\n4 0 0,5:30,0.125\n",
    ],
)
def test_ways_to_write_one_table(text_file, read, written):
    assert read(text_file(written, "table.txt")).table == TABLE


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(text_file, read, caplog, encoding):
    path = text_file(CLEAN.replace("v", "Température (°C)"), encoding=encoding)
    found = read(path, "température")
    assert found.table == TABLE
    assert found.schema.value.attrs == {"units": "°C"}
    assert ("--encoding" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_be_far_down(text_file, read, encoding):
    path = text_file("lon,lat,v\n" + "1,2,3\n" * 30_000 + "1°30'E,2,3\n", encoding=encoding)
    assert read(path, rows=10**5).table[-1] == [1.5, 2, 3]


@pytest.mark.parametrize("name", ["a.csv", "a.gz"])
@pytest.mark.parametrize("codec", [None, "gzip", "bz2", "zstd"])
def test_compression_is_known_by_content(tmp_path, read, refusal, name, codec):
    with pa.output_stream(path := tmp_path / name, compression=codec) as stream:
        stream.write(CLEAN.encode())
    assert read(path).table == TABLE
    if codec:
        path.write_bytes(path.read_bytes()[:12] + b"\xff" * 60)
        assert "damaged" in refusal(path)


def test_a_given_encoding(text_file, read, refusal):
    path = text_file(CLEAN.replace("v", "水温"), encoding="shift_jis")
    assert read(path, "水温", encoding="shift_jis").table == TABLE
    assert "not valid utf-8" in refusal(path, "水温", encoding="utf-8")


def test_columns_without_a_header_go_by_number(text_file, read):
    path = text_file("# depths, in m\n1.5 -2.25 30\n4\t5.5 0.125\n")
    assert read(path, "3", coords=("1", "2")).table == TABLE


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "null", "None", "-", "#N/A", "#DIV/0!"])
def test_missing_values(text_file, read, word):
    found = read(text_file(CLEAN.replace("v\n", f"v\n0,0,{word}\n{word},0,1\n")))
    assert found.table == TABLE
    assert found.dropped == {"no value": 1, "no location": 1}


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "2.5"], {}, [1234, 2.5]),
        (["1.234", "2.345,5"], {}, [1234, 2345.5]),
        (["1.234", "1.234.567"], {}, [1234, 1234567]),
        (["1 234,5", "1'234.5"], {}, [1234.5, 1234.5]),
        (["1.234", "2"], {}, [1.234, 2]),
        (["1,234", "2"], {"decimal": ","}, [1.234, 2]),
        (["1,234", "2"], {"decimal": "."}, [1234, 2]),
        (["1.234", "2"], {"decimal": ","}, [1234, 2]),
        (["1.234", "2.5"], {"decimal": ","}, [1.234, 2.5]),
        (["<0.5", "2"], {"missing": ("<0.5",)}, [2]),
    ],
)
def test_numbers(text_file, read, cells, options, expected):
    path = text_file("x;y;v\n" + "".join(f"0;0;{cell}\n" for cell in cells))
    assert read(path, rows=1, **options).value.tolist() == expected


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("x;y;v\n0;0;1,234\n", "could mean 1.234 or 1234"),
        ("x,y,v\n1,1,ND\n2,2,2\n", "line 2 has 'ND'"),
        ("x;y;v\n0,5;0;1.234\n", "--decimal"),
        (CLEAN + "\n1,2,<0.5\n", "line 5 has '<0.5' for v"),
        (CLEAN + "1,2,5 N\n", "line 4 has '5 N' for v"),
        (CLEAN + "1,2,3,5\n", "line 4 has 4 cells"),
        (CLEAN + '1,2,"3\n4,5,6\n', "line 4 has a quotation mark"),
        (CLEAN + "lat,lon,v\n1,2,3\n", "line 4 has 'lat' for lon"),
        ("x y z v\n1 2 3 4\n1 2 3 4\n1 2 4\n", "line 4 has 3 cells"),
        ("lon,lat,v,v\n1,2,3,4\n", "matches 2 columns"),
        ("lon,lat,w\n1,2,3\n", "choose --value from lon, lat, w"),
    ],
)
def test_doubtful_tables_are_refused(text_file, refusal, written, message):
    assert message in refusal(text_file(written))


def test_rows_and_line_numbers_survive_the_joins(text_file, read, refusal, monkeypatch):
    monkeypatch.setattr(delimited, "_STRETCH", 200)
    notes = np.random.default_rng(0).choice(["a", '"b,\n1,2,3,c"'], 500, p=[0.95, 0.05])
    written = "x,y,v,note\n" + "".join(f"0,0,{row},{note}\n" for row, note in enumerate(notes))
    assert read(text_file(written), rows=7).value.tolist() == list(range(500))
    line = written.count("\n") + 1
    assert f"line {line} has 'oops'" in refusal(text_file(written + "0,0,oops,a\n"))


def test_a_functions_argument_is_not_a_unit(text_file, read):
    value = read(text_file("x,y,log(chl)\n1,2,3\n"), "log(chl)").schema.value
    assert (value.name, value.attrs) == ("log(chl)", {})


def test_units_that_each_cell_repeats(text_file, read):
    found = read(text_file("x,y,v,z (m)\n0,0,1,12 m\n0,0,1,7.5m\n"), covariates=("z",))
    assert found.covariates.tolist() == [[12], [7.5]]


def test_units_as_thredds_writes_them(text_file, read):
    value = read(text_file('x,y,v[unit="W/(m2 sr)"]\n1,2,3\n')).schema.value
    assert (value.name, value.attrs) == ("v", {"units": "W/(m2 sr)"})


def test_a_header_alone_gives_nothing(text_file, read):
    assert read(text_file("lon,lat,v\n")).batches == []


def test_the_limit_on_a_lines_length(text_file, refusal):
    assert "longer than the limit" in refusal(text_file("x" * 2 * delimited.MAX_LINE))
    assert "longer than the limit" in refusal(text_file(CLEAN + "1,2," + " " * delimited.MAX_LINE))


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_workbook(workbook, read):
    rows = [
        ["Survey of 2024"],
        [],
        [None, "Lon", "Lat ", "V\n(m)", "Date"],
        [None, 1.5, "2,25 S", 1.234, datetime(1970, 1, 2, 12)],
        [],
        [None, 4, 5.5, "2,5", "1970-01-03"],
        [None, 4, 5.5, "#N/A", None],
    ]
    found = read(workbook(Notes=[["v", "is the depth"]], Data=rows), time="date")
    assert found.table == [[1.5, -2.25, 1.234], [4, 5.5, 2.5]]
    assert found.time.tolist() == [129600, 172800]


def test_merged_cells(workbook, read):
    rows = [["Wells"], ["x", "y", "Nitrate"], [None, None, "v"], [1, 2, 3], [None, 5, 6], [7, 8, 9]]
    book = openpyxl.load_workbook(path := workbook(Data=rows))
    for area in ("A1:C1", "A2:A3", "B2:B3", "A4:A5", "A6:A7", "B6:B7", "C6:C7"):
        book["Data"].merge_cells(area)
    book.save(path)
    assert read(path).table == [[1, 2, 3], [1, 5, 6], [7, 8, 9]]


def test_alike_sheets_need_a_choice(workbook, read, refusal):
    path = workbook(May=[["x", "y", "v"], [1, 2, 3]], June=[["x", "y", "v"], [4, 5, 6]])
    assert "May, June" in refusal(path)
    assert "no sheet 'July'" in refusal(path, sheet="July")
    assert read(path, sheet="june").table == [[4, 5, 6]]


def test_a_sheets_blank_row_keeps_its_place_among_targets(workbook, targets):
    path = workbook(Data=[["x", "y", "v"], [1, 2, 3], [], [4, 5, 6], [""]])
    np.testing.assert_equal(targets(path, path).coordinates, [[1, 2], [np.nan] * 2, [4, 5]])
