"""Files that could be misread without a word, each beside look-alikes that are plain data."""

from pathlib import Path

import pytest

from jaxmc import JaxmcError
from tests.readers.test_tables import workbook


def sample(name):
    return (Path(__file__).with_name("tables") / name).read_bytes()


XY = {"x": [1.5, 2.5, 3.5], "y": [10, 20, 30]}

READ = {
    "R": (sample("r_write_table.txt"), XY),
    "R with tabs": (sample("r_write_table_tab.tsv"), XY),
    "R unquoted": (sample("r_write_table_noquote.txt"), {"x": [1.5, 2.5], "y": [10, 20]}),
    "R with commas": ('"x","y"\n"3",1.5,10\n"1",2.5,20\n"2",3.5,30\n', XY),
    "R with decimal commas": ('"x" "y"\n"1" 1,5 10\n"2" 2,5 20\n"3" 3,5 30\n', XY),
    "R with named rows": ('# cars\n"x" "y"\n"Fiat 128" 1.5 10\n"Volvo" 2.5 20\n"Lotus" 3.5 30\n', XY),
    "R with bare named rows": ("x y\nFiat 1.5 10\nVolvo 2.5 20\nLotus 3.5 30\n", XY),
    "R with one column": ("x\n1 1.5\n2 2.5\n", {"x": [1.5, 2.5]}),
    "R with text": ('"g" "y"\n"1" "a, b" 1\n"2" "c, d" 2\n', {"g": ["a, b", "c, d"], "y": [1, 2]}),
    "spaces, and commas in text": ('x g\n1 "a,b"\n2 c,d\n3 e,f\n', {"x": [1, 2, 3], "g": ["a,b", "c,d", "e,f"]}),
    "a title over text": ("Trees\ng,h\na,b\nc,d\n", {"g": ["a", "c"], "h": ["b", "d"]}),
    "notes over row labels": ("By,Lab\n\n,y\n0,5\n1,7\n", {"y": [5, 7]}),
    "thousands, not row names": ("x\n1 234\n2 345\n", {"x": [1234, 2345]}),
    "words, not row names": ("x\nPlot 1\nField 2\n", {"x": ["Plot 1", "Field 2"]}),
    "one measurement typed two ways": ("x,y\n2.5,1\n2.50,1.0\n3.1,2\n", {"x": [2.5, 2.5, 3.1], "y": [1, 1, 2]}),
    "padded codes": ("id\n007\n012\n007\n", {"id": [7, 12, 7]}),
    "19 digits": ("id\n8901410321111851072\n8901410321111851073\n", {"id": [8901410321111851072, 8901410321111851073]}),
    "blank lines and padding": ("x,y\n1,2\n\n  \n3,4\n,\n,\n\n", {"x": [1, 3], "y": [2, 4]}),
    "blank rows of a sheet": (workbook(a=[["x", "y"], [1, 2], [], [3, 4], ["", ""]]), {"x": [1, 3], "y": [2, 4]}),
    "a note beside a sheet's table": (workbook(a=[["x"], [1], [2], [3], [4, "Total"]]), {"x": [1, 2, 3, 4]}),
    "a comment over whole numbers": ("x,y\n# second batch\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
    "spaces after quoted cells": ('x,g,y\n1, "a,b" ,2\n3, "c" ,4\n', {"x": [1, 3], "g": ["a,b", "c"], "y": [2, 4]}),
    "R under a title": ('Cars, 1974\n"x" "y"\n"1" 1.5 10\n"2" 2.5 20\n"3" 3.5 30\n', XY),
    "totals as labels": ("g,y\nHDL,1\nLDL,3\nTotal protein,7\nSummer,2\n", {"g": None, "y": [1, 3, 7, 2]}),
    "totals as a category": ("g,y\nPartial,1\nPartial,4\nTotal,2\nTotal,3\n", {"g": None, "y": [1, 4, 2, 3]}),
    "one column with a unit": ("Body mass (kg)\n1,2\n3,4\n", {"Body mass (kg)": [1.2, 3.4]}),
    "one column that shows decimals": ("Body mass\n1,05\n3,4\n", {"Body mass": [1.05, 3.4]}),
    "bands as names": ("Ages\n\ntown,<5,>65\nA,1,2\nB,3,4\n", {"town": ["A", "B"], "<5": [1, 3], ">65": [2, 4]}),
    "a name that begins with a digit": ("Title,\n1st,g\n1,a\n2,b\n", {"1st": [1, 2], "g": ["a", "b"]}),
    "three decimals": (sample("r_tab_3dec.tsv"), {"x": [1.234, 2.345, 3.456], "y": [10, 20, 30]}),
}

REFUSED = {
    "long ids": (sample("id20.csv"), "id", r"line 3.*one number.*text=\['id'\]"),
    "long ids in JSON": ('{"n": [89014103211118510720, 89014103211118510721]}', "n", "text="),
    "codes": (sample("codes.csv"), "group", r"'1.10' and '1.1'.*text=\['group'\]"),
    "sections": ("x,y\n2.1,1\n2.9,2\n2.10,3\n", "x", "text="),
    "diagnoses": ("icd9,y\n250.0,1\n250.00,2\n", "icd9", "text="),
    "leading zeros": ("x,y\n007,1\n7,2\n", "x", "text="),
    "wells": ("x,y\n1E2,1\n10E1,2\n", "x", "text="),
    "empty row": (sample("all_empty_row.csv"), "y", "line 3.*missing"),
    "empty first row": ("x\ty\n\t\n1\t2\n", "y", "line 2.*missing"),
    "empty row of a sheet": (workbook(a=[["x", "y"], [1, 2], ["", ""], [3, 4]]), "y", "row 3.*missing"),
    "empty last value": (sample("pandas_onecol_nan_last.csv"), "y", "line 4.*missing"),
    "subtotals": (sample("sub.csv"), "y", "line 3.*'Total A'.*summary"),
    "Excel's subtotals": ("g,y\nA,2\nA,3\nA Total,5\nB,4\nB,1\nC,1\nC,2\n", "y", "line 4.*'A Total'"),
    "bare subtotals": ("g,y\na,2\nb,3\nSubtotal,5\nc,4\nd,4\nSubtotal,8\ne,1\n", "y", "line 4.*'Subtotal'"),
    "title": (sample("title_nohead.csv"), "My data", "title over two columns.*decimal=','"),
    "detection limit": (sample("lod_first.csv"), "conc", "line 2.*expected a number; got '<LOD'"),
    "brackets": (sample("brackets.csv"), "y", r"line 2.*expected a number; got '\(2.36\)'"),
    "odd first value beside row labels": (",y\nA,<0.1\nB,1\nC,2\n", "y", "got '<0.1'"),
    "a word first": ("site,y\nA,ND\nB,1\nC,2\n", "y", "line 2 has 'ND' where a number is expected"),
    "thousands beside hundreds": ("x\ty\n1.234\t1\n950\t2\n", "x", "ambiguous"),
    "thousands beside dates": ("x\ty\n1.234\t31.12.2024\n", "x", "ambiguous"),
    "thousands beside commas": ("x\ty\n1.234\t1,234\n", "x", "ambiguous"),
    "decimal commas after labels": ("x,y\nA,0,5\nB,2,25\n", "y", "decimal commas"),
    "decimal commas, not row names": ("x,y\n1,5,2\n2,5,4\n", "y", "decimal commas"),
}


@pytest.mark.parametrize("case", list(READ))
def test_read(read, case):
    content, expected = READ[case]
    table = read(content)
    assert list(table) == list(expected)
    assert {name: values and table[name].tolist() for name, values in expected.items()} == expected


@pytest.mark.parametrize("case", list(REFUSED))
def test_refused(read, case):
    content, name, message = REFUSED[case]
    with pytest.raises(JaxmcError, match=message):
        read(content)[name]


def test_the_advice_works(read):
    assert read(sample("codes.csv"), text=["group"])["group"].tolist() == ["1.1", "1.10", "1.2"]
    assert read(sample("id20.csv"), text=["id"])["id"].tolist() == ["89014103211118510720", "89014103211118510721"]
    assert read(sample("title_nohead.csv"), decimal=",")["My data"].tolist() == [1.2, 3.4, 5.6]
    assert read(sample("r_write_table.txt"), header_row=1)["y"].tolist() == XY["y"]


@pytest.mark.parametrize(
    ("content", "options"),
    [("x\n1\n", {"sheet": "a"}), ('{"x": 1}', {"header_row": 1}), (workbook(a=[["x"], [1]]), {"delimiter": ";"})],
    ids=["text", "JSON", "xlsx"],
)
def test_an_option_of_another_format_is_refused(read, content, options):
    with pytest.raises(JaxmcError, match=f"{next(iter(options))} is .* means nothing"):
        read(content, **options)
