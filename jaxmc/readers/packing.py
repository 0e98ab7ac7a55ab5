"""A file's content without its compression, and the format that its first bytes show."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.text import MAX_BYTES, FilePath, read_bytes

MAX_UNPACKED_BYTES = 200_000_000

_CODECS = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "an OpenDocument file": rb"(?s)PK\x03\x04.{26}mimetype",
    "zip": rb"PK\x03\x04",
    "npy": rb"\x93NUMPY",
    "Parquet": rb"PAR1[\x00-\x08\x15]",
    "an old .xls workbook, or one with a password": rb"\xd0\xcf\x11\xe0",
    "an HDF5, netCDF or Feather file": rb"\x89HDF|CDF[\x01\x02\x05]|ARROW1\x00|FEA1\x00",
    "an R data file": rb"(RD[XAB]\d\n)?X\n\x00\x00\x00",
    "a Stata, SPSS or MATLAB file": rb"<stata_dta>|\$FL[23]@|MATLAB \d\.\d MAT",
    "an SQLite database or a Python pickle": rb"SQLite format 3\x00|\x80[\x02-\x05]",
    "a PDF, XML or HTML file": rb"(?i)%PDF-|\s*<(\?xml|!doctype html|html)",
    "a Zstandard, 7-Zip or tar archive": rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar *\x00",
}


def read_unpacked(path: FilePath) -> tuple[str, bytes]:
    """The format and the content of a file, or of the one file that is compressed in it."""
    content = read_bytes(path)
    with as_bad_input(lambda error: f"{path} is damaged, cut short or has a password ({error}). Save it again."):
        form = _format(content, path)
        if form == "zip" or form in _CODECS:
            stream = _only_member(content, path) if form == "zip" else _CODECS[form].open(io.BytesIO(content))
            content = stream.read(MAX_BYTES + 1)
            if len(content) > MAX_BYTES:
                raise JaxmcError(f"{path} unpacks to more than the limit of {MAX_BYTES:,} bytes.")
            form = _format(content, path)
    if form == "zip" or form in _CODECS:
        form = "an archive within an archive"
    if form not in ("text", "xlsx", "npy", "npz", "Parquet"):
        fix = "Unpack it" if form.endswith("archive") else "Save the data as CSV or plain .xlsx"
        raise JaxmcError(f"{path} holds {form}, which jaxmc does not read. {fix}.")
    return form, content


def _format(content: bytes, path: FilePath) -> str:
    form = next((name for name, signature in _SIGNATURES.items() if re.match(signature, content)), "text")
    if form != "zip":
        return form
    sizes = {member.filename: member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()}
    if sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise JaxmcError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
    if "[Content_Types].xml" in sizes:
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in sizes) else "zip"


def _only_member(content: bytes, path: FilePath) -> IO[bytes]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    # Folders and the hidden files that macOS adds hold no data.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/)", name)]
    if len(names) != 1:
        raise JaxmcError(f"{path} is a zip archive of {len(names)} files, {names[:10]}. Unpack the one you need.")
    return archive.open(names[0])
