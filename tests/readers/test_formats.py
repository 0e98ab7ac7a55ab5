"""Compressed files, and those that store typed arrays."""

import bz2
import decimal
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile

import numpy as np
import pytest

import jaxmc
from jaxmc import JaxmcError
from jaxmc.readers import files
from tests.readers.test_tables import CLEAN, ROWS, VALUES, workbook

TEXT = CLEAN.encode()


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def parquet(**columns):
    pyarrow, module = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    return written(lambda file: module.write_table(pyarrow.table(columns), file))


FORMS = {
    "gzip": lambda: gzip.compress(TEXT),
    "bzip2": lambda: bz2.compress(TEXT),
    "xz": lambda: lzma.compress(CLEAN.encode("utf-16")),
    "zip": lambda: zipped({"d/": "", "d/a.csv": TEXT, "__MACOSX/d/._a.csv": "", "d/.DS_Store": ""}),
    "zipped workbook": lambda: zipped({"a.xlsx": workbook(a=ROWS)}),
    "npy": lambda: written(lambda file: np.save(file, np.array(ROWS[1:], [("n", ">i2"), ("dose", "f4")]))),
    "npz": lambda: npz(**VALUES, unused=np.array([None])),
    "Parquet": lambda: parquet(**VALUES, unused=[None, 1, 2]),
}


@pytest.mark.parametrize("form", list(FORMS))
def test_each_format_gives_the_clean_result_and_a_cut_one_an_error(read, form):
    content = FORMS[form]()
    table = read(content)
    assert {name: table[name].tolist() for name in VALUES} == VALUES
    assert (table["n"].dtype, table["dose"].dtype, table["n"].flags.writeable) == (np.int64, np.float64, False)
    with pytest.raises(JaxmcError, match="cut short"):
        read(content[:-12])


def test_a_plain_array_takes_the_name_of_its_file(tmp_path):
    np.save(tmp_path / "y.npy", np.asfortranarray([[1, 2], [3, 4]]))
    assert jaxmc.read_table(tmp_path / "y.npy")["y"].tolist() == [[1, 2], [3, 4]]


def test_arrays_keep_their_kinds(read):
    table = read(npz(n=3, ok=[True], code=["007"], raw=[b"a"], day=np.array(["2024-01-31"], "M8[D]")))
    assert [table[name].tolist() for name in table] == [3, [True], ["007"], ["a"], ["2024-01-31"]]


def test_parquet_keeps_its_kinds_and_names_gaps(read):
    table = read(parquet(code=["007", "7"], price=[decimal.Decimal("1.250")] * 2, xy=[[1, 2], [3, 4]], gap=[1, None]))
    assert [table[name].tolist() for name in ("code", "price", "xy")] == [["007", "7"], [1.25] * 2, [[1, 2], [3, 4]]]
    with pytest.raises(JaxmcError, match="column 'gap', row 2.*missing"):
        table["gap"]


def test_parquet_without_pyarrow_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(JaxmcError, match=r"jaxmc\[parquet\]"):
        read(b"PAR1\x15\x00PAR1")
    assert read("PAR1,y\n1,2\n")["PAR1"].tolist() == [1]


REFUSED = {
    r"entry \[1, 2\].*missing": npz(y=[[1, np.nan]]),
    "complex128": npz(y=[1j]),
    "too large for int64": npz(y=np.array([2**63], np.uint64)),
    "Python objects": npz(y=np.array([None])),
    "2 files.*a.csv": zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "2 files.*mimetype.*save as CSV": zipped({"mimetype": "", "content.xml": ""}),
}


@pytest.mark.parametrize("message", list(REFUSED))
def test_what_cannot_be_read_is_named(read, message):
    with pytest.raises(JaxmcError, match=message):
        read(REFUSED[message])["y"]


FOREIGN = {
    "gzip in zip": zipped({"a.csv.gz": gzip.compress(TEXT)}),
    "zip in zip": zipped({"a.zip": zipped({"a.csv": TEXT})}),
    "tar": gzip.compress(tarfile.TarInfo("a.csv").tobuf()),
    "R": gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04\x03\x01"),
    "pickle": pickle.dumps(VALUES),
    "HDF5": b"\x89HDF\r\n\x1a\n\x00\x00\x00\x00\x00\x08\x08\x00",
    "xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16),
}


@pytest.mark.parametrize("form", list(FOREIGN))
def test_other_formats_are_not_taken_for_text(read, form):
    with pytest.raises(JaxmcError, match="not a text file.*old .xls, an archive.*CSV"):
        read(FOREIGN[form])


def test_unpacking_has_a_limit(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(JaxmcError, match="more than the limit of 1,000"):
        read(gzip.compress(TEXT * 100))


def test_tsplib_files_may_be_compressed(tmp_path):
    text = b"TYPE: TSP\nDIMENSION: 3\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n1 0 0\n2 3 0\n3 0 4\nEOF\n"
    (tmp_path / "a.tsp.gz").write_bytes(gzip.compress(text))
    assert jaxmc.read_tsplib(tmp_path / "a.tsp.gz").distances.tolist() == [[0, 3, 4], [3, 0, 5], [4, 5, 0]]
