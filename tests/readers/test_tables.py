import contextlib
import io
import json
import zipfile

import jax
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import JaxmcError
from jaxmc.readers import columns, files
from jaxmc.readers.tables import read_table

CLEAN = "n,dose\n1,0.5\n2,-1234.25\n3,2.125\n"
VALUES = {"n": [1, 2, 3], "dose": [0.5, -1234.25, 2.125]}
ROWS = [["n", "dose"], *zip(*VALUES.values(), strict=True)]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


SAVED_AS = {
    "clean": CLEAN,
    "marked": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": "n,dose,Größe\n1,0.5,é\n2,-1234.25,b\n3,2.125,c\n".encode("cp1252"),
    "decimal commas": "n;dose\n1;0,5\n2;-1234,25\n3;2,125\n",
    "quoted decimal commas": 'n,dose\n1,"0,5"\n2,"-1234,25"\n3,"2,125"\n',
    "thousands points": "Trial, 2024\nn;dose\n1;0,5\n2;-1.234,25\n3;2,125\n",
    "thousands spaces": "n\tdose\n1\t0,5\n2\t−1\u00a0234,25\n3\t2,125\n",
    "thousands commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "aligned": "  n    dose\n  1 \t 0.5\n  2 -1234.25 \n  3   2.125\n",
    "aligned decimal commas": "n dose\n1 0,5\n2 -1234,25\n3 2,125\n",
    "savetxt": "# made today\n# n dose\n1 5e-1\n2 -1234.25\n# 9 9\n3 2.125\n",
    "title": "A dose trial\n" + CLEAN,
    "padded title": "A dose trial,\n,\n" + CLEAN + ",\n,\n",
    "notes": "Exported by,Lab\nRows,3\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n  \n"),
    "header case": CLEAN.replace("n,dose", " N , DOSE\u00a0"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "row labels": ",n,dose\n0,1,0.5\n1,2,-1234.25\n2,3,2.125\n",
    "semicolons in text": "n,dose,tags\n1,0.5,a;b\n2,-1234.25,c;d\n3,2.125,e;f\n",
    "faults in unused columns": "n,dose,a,a,b\n1,0.5,,1,x\n2,-1234.25,NA,2,3\n3,2.125,1,3,4\n",
    "json": json.dumps(VALUES),
    "posteriordb": json.dumps({"posterior": "p", "data": VALUES}),
    "xlsx": workbook(data=ROWS),
    "xlsx with notes": workbook(notes=[["Read me"]], data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "xlsx of text": workbook(data=[[str(cell).replace(".", ",") for cell in row] for row in ROWS]),
}


@pytest.mark.parametrize("form", list(SAVED_AS))
def test_every_form_gives_the_clean_result(read, form):
    table = read(SAVED_AS[form])
    assert {name: table[name].tolist() for name in VALUES} == VALUES
    assert (table["n"].dtype, table["dose"].dtype) == (np.int64, np.float64)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("x,y\n1,1.234\n", {}, [1.234]),
        ("x;y\n0,5;1,234\n", {}, [1.234]),
        ("x;y\n1;1.234\n", {"decimal": ","}, [1234]),
        ("x;y\n1;1.234\n", {"decimal": "."}, [1.234]),
        ("x;y\n1;1.234\n2;1.234.567\n", {}, [1234, 1234567]),
        ("x,y\n1,TRUE\n2,false\n", {}, [True, False]),
        ('x,y\n1," a, b"\n2,7\n3,u\u0308\n', {}, ["a, b", "7", "ü"]),
        ("y\nNew York\nLos Angeles\n", {}, ["New York", "Los Angeles"]),
        ("x,y\n1,007\n2,NA\n", {"text": ["Y"]}, ["007", "NA"]),
        ("x,y\n1,é\n".encode("cp1252"), {"encoding": "cp1252"}, ["é"]),
        ("y,2019,2020\n1,2,3\n", {"header_row": 1}, [1]),
        ("Title\nx;y\n1;2,5\n", {"header_row": 2}, [2.5]),
        ('x,y\n1,"a\n\n# b"\n2,5" pipe\n3,c\0\n\0', {}, ["a\n\n# b", '5" pipe', "c"]),
        ('x|y\n1|"a|b"\n', {"delimiter": "|"}, ["a|b"]),
        ("x,y\n1,é\n".encode("utf-8-sig"), {"encoding": "cp1252"}, ["é"]),
        ("x:y\n1:2\n", {"delimiter": ":"}, [2]),
        ('{"Y": 1, "y": [[1, 2], [3, "-Inf"]]}', {}, [[1, 2], [3, -np.inf]]),
        ('{"y": 3}', {}, 3),
        ('{"y": true}', {}, True),
        pytest.param(workbook(a=ROWS, b=[["y"], [1.234]]), {"sheet": "B"}, [1.234], id="sheet"),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options)["y"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n3,\n", r"line 4 \(data row 2\), column 'y': the value is missing"),
        ("x,y\n1,NA\n2,3\n", "line 2.*missing"),
        ("x,y\n1,a\n2,\n3,b\n", "line 3.*missing"),
        ("y\n1\n\n2\n", "line 3.*missing"),
        ("x,y\n1,2\n2,1_0\n3,4\n", "line 3.*expected a number; got '1_0'"),
        ("x,y\n1,1e999\n", "too large"),
        ("x,y\n1,true\n2,maybe\n3,false\n", "line 3.*true or false"),
        ("x;y\n1;1.234\n", "line 2.*'1.234' is ambiguous.*decimal="),
        ('x,y\n0.5,"1,234"\n', "'1,234' is ambiguous"),
        ("x;y\n1;0,5\n2;1.234\n", "line 3.*ambiguous"),
        ("x;y\n1;0,5\n2;1.5\n", "line 3.*another decimal mark"),
        ("x,y\n1,é\n".encode("cp1252"), "Line 2.*encoding="),
        ("x,y\n1,2\n3,4\n5,6\x007\n", "line 4.*expected a number"),
        (b"x,y\n" + b"1,2\n" * 20 + b"3,\xb5\n", "line 22.*expected a number"),
        ("x,y\n男,女\n".encode("gbk"), "not UTF-8.*encoding="),  # 女 would pass for Ů
        ('x,y\n"a\nb",1\nc,\n', r"line 4 \(data row 2\).*missing"),
        ('x,y\n1,2\n3,4\n5","\n6,7\n', "line 4.*quotation mark"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 values"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 values"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "decimal commas"),
        ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "line 3.*quotation mark"),
        ("x,y\n1,2\n3,4\nTotal,6\n", "line 4.*'Total'"),
        ("x,y\nkg,cm\n1,2\n3,4\n", "could each be the header"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n", "no rows of data"),
        ("", "no rows"),
        ("y,y\n1,2\n", "2 columns"),
        ('{"y": [[1, 2], [3, null]]}', r"entry \[2, 2\].*missing"),
        ('{"y": [1, NaN]}', r"entry \[2\].*missing"),
        ('{"y": [[1, 2], [3]]}', "not rectangular"),
        ('{"y": 1, "y": 2}', "2 columns"),
        ('{\n"y": [1, 2', "not valid JSON.*line 2"),
        ('{"y": "表"}'.encode("cp932"), "not UTF-8"),
        pytest.param('{"y": ' + "[" * 100_000, "nested too deeply|not valid JSON", id="deep"),
        pytest.param(workbook(a=[["x", "y"], [1, 2], [3]]), "sheet 'a', row 3.*missing", id="empty cell"),
        pytest.param(workbook(a=ROWS, b=ROWS), "several sheets", id="two sheets"),
        pytest.param(workbook(a=ROWS)[:900], "damaged", id="cut workbook"),
    ],
)
def test_errors_name_the_place_and_cause(read, content, message):
    with pytest.raises(JaxmcError, match=message):
        read(content)["y"]


def test_a_delimiter_beyond_ascii_is_refused(read):
    with pytest.raises(JaxmcError, match="one character of ASCII"):
        read("x¦y\n1¦2\n", delimiter="¦")


def test_mapping(read):
    table = read(CLEAN)
    assert (list(table), len(table), " Dose" in table, 0 in table, table.get("z")) == (["n", "dose"], 2, 1, 0, None)
    with pytest.raises(KeyError, match="Did you mean 'dose'") as caught:
        table["does"]
    assert isinstance(caught.value, JaxmcError)
    with pytest.raises(ValueError, match="read-only"):
        table["n"][0] = 5


def test_used_columns_stand_in_for_the_table_under_jit(read):
    table = read("X,y,gap,town\n1,2,,a\n3,4,5,b\n")

    def density(data):
        return (data["x"] * data["Y "]).sum() + ("gap" in data) + data.get("offset", 0)

    table["town"]
    used = table.used_by(density)
    assert set(used) == {"x", "Y ", "gap"}
    assert jax.jit(density)(used) == 15
    with pytest.raises(JaxmcError, match="'town' holds text, such as 'a'"):
        table.used_by(lambda data: data["town"] - 1.0)
    with pytest.raises(JaxmcError, match="missing"):
        table.used_by(lambda data: data.get("gap"))


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(JaxmcError, match="limit is 100,000,000"):
        read_table(tmp_path / "big.csv")
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(JaxmcError, match="unpacks to"):
        read(workbook(a=ROWS))
    monkeypatch.setattr(columns, "MAX_CELLS", 7)
    with pytest.raises(JaxmcError, match="limit of 7 cells"):
        read(CLEAN)


def test_public_data(shared_data):
    table, path = read_table(shared_data / "swissmetro.dat"), shared_data / "swissmetro.dat"
    np.testing.assert_array_equal(np.transpose(list(table.values())), np.loadtxt(path, skiprows=1))
    for name in ("eight_schools", "irt_2pl", "radon_mn", "kilpisjarvi"):
        path = shared_data / "posteriors" / f"{name}.json"
        assert {k: v.tolist() for k, v in read_table(path).items()} == json.loads(path.read_text())["data"]


def assert_result_or_error(read, content, **options):
    with contextlib.suppress(JaxmcError):
        table = read(content, **options)
        for name in table:
            with contextlib.suppress(JaxmcError):
                values = table[name]
                assert values.dtype.kind in "ibU" or not np.isnan(values).any()


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PIECES = [*',;\t \n\n\r"#.-{}[]:\x00é', "x", "y", "1", "2.5", "1,234", "NA", "true", "e9", "sep=", "Total", "9" * 30]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["data", "y", ""]), inner),
    max_leaves=6,
)


@seeded
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
    | st.binary(max_size=40)
    | JSON.map(lambda value: json.dumps({"y": value})),
    st.sampled_from([None, None, 1, 3]),
)
def test_any_content_gives_a_result_or_an_error(read, content, header_row):
    assert_result_or_error(read, content, header_row=header_row)


@seeded
@given(st.sampled_from(list(SAVED_AS)), st.integers(0, 999), st.integers(0, 5), st.sampled_from(PIECES))
def test_any_damage_gives_a_result_or_an_error(read, form, start, length, piece):
    def damaged(content):
        at = start % len(content)
        return content[:at] + piece.encode() + content[at + length :]

    content = SAVED_AS[form]
    if form.startswith("xlsx"):
        packed = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
            for name in old.namelist():
                new.writestr(name, damaged(old.read(name)) if "worksheets" in name else old.read(name))
        assert_result_or_error(read, packed.getvalue())
    else:
        assert_result_or_error(read, damaged(content.encode() if isinstance(content, str) else content))
