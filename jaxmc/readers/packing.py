"""What a file's first bytes say that it is, and its content without any compression."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import IO

from jaxmc.core.errors import JaxmcError, as_bad_input

_ZIP = rb"PK(\x03\x04|\x05\x06)"
_COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_MOST_LAYERS = 3
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"(RD[XAB]\d\n)?X\n\x00\x00\x00": "an R data file (.rds or .RData)",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SIMPLE  = {20}T": "a FITS file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html))": "an XML or HTML document",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"(?s:.{257})ustar(\x00|  \x00)": "a tar archive",
}
_UNREAD_ZIPS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers document",
}


def unpack(content: bytes, source: str, max_bytes: int) -> tuple[str, bytes]:
    """The format and content of a file, or of the one inside it if it is gzip, bzip2, xz or zip.

    The format is "text", "xlsx", "npy", "npz" or "Parquet". Any other is an error that names it.
    """
    with as_bad_input(lambda error: f"{source} is damaged, cut short or has a password ({error}). Save it again."):
        for _ in range(_MOST_LAYERS):
            if re.match(_ZIP, content):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if found := _zip_format(archive.namelist(), source):
                    return found, content
                stream = _only_member(archive, source)
            elif module := next((each for mark, each in _COMPRESSED.items() if re.match(mark, content)), None):
                stream = module.open(io.BytesIO(content))
            else:
                return _plain_format(content, source), content
            content = stream.read(max_bytes + 1)
            if len(content) > max_bytes:
                raise JaxmcError(f"{source} unpacks to more than the limit of {max_bytes:,} bytes.")
    raise JaxmcError(f"{source} holds archives within archives. Unpack it, and give the file inside.")


def _plain_format(content: bytes, source: str) -> str:
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"\x00PAR1")):
        return "Parquet"
    for mark, name in _UNREAD.items():
        if re.match(mark, content):
            raise _unread(source, name)
    return "text"


def _zip_format(names: list[str], source: str) -> str | None:
    for member, name in _UNREAD_ZIPS.items():
        if member in names:
            raise _unread(source, name)
    if "[Content_Types].xml" in names:
        return "xlsx"
    return "npz" if names and all(name.endswith(".npy") for name in names) else None


def _only_member(archive: zipfile.ZipFile, source: str) -> IO[bytes]:
    # Folders and the hidden files that macOS adds hold no data.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/)", name)]
    if len(names) != 1:
        raise JaxmcError(
            f"{source} is a zip archive of {len(names)} files, {names[:10]}; expected one. Unpack the one you need."
        )
    return archive.open(names[0])


def _unread(source: str, name: str) -> JaxmcError:
    fix = "Unpack it" if name.endswith("archive") else "Save the data as CSV or plain .xlsx"
    return JaxmcError(f"{source} is {name}, which jaxmc does not read. {fix}.")
