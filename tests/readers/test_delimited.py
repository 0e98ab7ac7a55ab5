"""The numbers that pandas converts must be those that the cell-by-cell rules give, in a file of any size."""

import csv
from functools import partial

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import JaxmcError
from jaxmc.readers import columns, delimited
from tests.readers.test_table_traps import READ, REFUSED
from tests.readers.test_tables import SAVED_AS

pytestmark = pytest.mark.filterwarnings("error")


def outcome(read, content):
    def attempt(function):
        try:
            return function()
        except JaxmcError as error:
            return str(error)

    table = attempt(lambda: read(content))
    if isinstance(table, str):
        return table
    return {name: attempt(lambda name=name: (table[name].dtype, table[name].tolist())) for name in table}


def _unconverted(read, lines, delimiter, columns, **conversion):
    """With every column as written, only the cell-by-cell rules make numbers."""
    return read(lines, delimiter, columns, **conversion | {"dtype": object})


def assert_both_ways_agree(read, content):
    expected = outcome(read, content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_read", partial(_unconverted, delimited._read))
        assert outcome(read, content) == expected


def test_known_files_read_alike(read):
    for content in [*SAVED_AS.values(), *(case[0] for case in [*READ.values(), *REFUSED.values()])]:
        assert_both_ways_agree(read, content)


KINDS = [["1", "-2", "30"], ["0.5", "1.25", "3"], ["1.234", "2.500"], ["0,5", "2,25"], ["a", "b c"], ["true", "FALSE"]]
ODD = ["", " ", "NA", "nan", "inf", "1e999", "01", "1.10", "9" * 20, "x", "Total", '"q"', "# 1", "1,234", "é", "\xa01"]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.data(), st.sampled_from(",;\t "), st.lists(st.sampled_from(KINDS), min_size=1, max_size=3))
def test_generated_files_read_alike(read, data, delimiter, kinds):
    rows = [[data.draw(st.sampled_from(kind)) for kind in kinds] for _ in range(5)]
    for _ in range(data.draw(st.integers(0, 2))):
        row, at = rows[data.draw(st.integers(0, 4))], data.draw(st.integers(0, len(kinds)))
        row[at : at + 1] = data.draw(st.lists(st.sampled_from(ODD), max_size=1))
    assert_both_ways_agree(read, "\n".join(map(delimiter.join, ["xyz"[: len(kinds)], *rows])))


@pytest.fixture(scope="module")
def frame():
    rng, count = np.random.default_rng(0), 5000
    floats = rng.normal(size=count) * 10.0 ** rng.integers(-30, 12, count)
    return pandas.DataFrame({"n": np.arange(count), "x": floats, "g": rng.choice(["a", "b c"], count), "t": floats > 0})


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"quoting": csv.QUOTE_ALL, "lineterminator": "\r\n"}]
)
def test_a_large_file_is_exact_and_is_not_read_cell_by_cell(read, frame, monkeypatch, options):
    monkeypatch.setattr(columns, "_numbers", None)
    table = read("A title\n\n" + frame.to_csv(index=False, **options) + "\n# the end\n")
    assert {name: table[name].tolist() for name in table} == frame.to_dict("list")


def test_short_decimals_are_exact_too(read):
    rng = np.random.default_rng(0)
    texts = [
        f"{value:.{digits}f}"
        for value, digits in zip(rng.normal(size=15_000), rng.integers(1, 14, 15_000), strict=True)
    ]
    assert read("\n".join(["x", *texts]))["x"].tolist() == list(map(float, texts))


@pytest.mark.parametrize(
    ("line", "name", "message"),
    [
        ("1,NA,a,True", "x", "missing"),
        (",,,", "g", "missing"),
        ("1,<LOD,a,True", "x", "got '<LOD'"),
        ("1,0.5,a,maybe", "t", "true or false"),
        ("007,0.5,a,True", "n", "one number"),
        ('1,"0.5"1,a,True', "x", "quotation mark"),
        ("1,0.5,a", "n", "has 3 values"),
        ("1,0.5,a,True,1", "n", "has 5 values"),
        ("1,0.5,Total,True", "n", "summary"),
    ],
)
def test_one_bad_line_in_a_large_file_is_named(read, frame, line, name, message):
    with pytest.raises(JaxmcError, match=f"line 5002.*{message}"):
        read(frame.to_csv(index=False) + line + "\n1,0.5,a,True\n")[name]


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [("7", "007", "one number"), ("2.1", "2.10", "one number"), ("1.234", "950", "ambiguous"), ("0.5", "0,5", "mark")],
)
def test_a_doubtful_cell_is_found_outside_the_sampled_rows(read, usual, odd, message):
    with pytest.raises(JaxmcError, match=message):
        read(f"x\ty\n{usual}\t1\n{odd}\t1\n" + f"{usual}\t1\n" * 3000)["x"]


@pytest.mark.parametrize(("early", "late"), [("1", "0.5"), ("1", "1 000"), ("0.5", "True"), ("1", "NA")])
def test_a_column_may_change_its_kind_after_the_rows_that_pandas_converts_at_once(read, early, late):
    few, many = (outcome(read, "x,y\n" + f"{early},1\n" * count + f"{late},1\n")["x"] for count in (3, 300_000))
    if isinstance(few, str):
        assert many == few.replace("line 5 (data row 4)", "line 300002 (data row 300001)")
    else:
        assert (many[0], many[1][-4:]) == few


def test_empty_rows_at_the_end_do_not_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(columns, "MAX_CELLS", 1000)
    assert read("x,y\n1,2\n" + ",\n" * 1000)["y"].tolist() == [2]
