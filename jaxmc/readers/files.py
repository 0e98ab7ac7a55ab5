"""The one place where users' files become bytes and text."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile

from jaxmc.core.errors import JaxmcError, as_bad_input

FilePath = str | os.PathLike[str]

MAX_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
ENCODING_FIX = 'Save the file as UTF-8, or name its code page, as in encoding="cp1252".'
UNDECODED = "\ufffd"  # what errors="replace" leaves of a byte that is not UTF-8

_CODECS = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7z": lzma}


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """The bytes of an ordinary file, refused unread if there are more than `max_bytes`."""
    if not isinstance(path, str | os.PathLike):
        raise JaxmcError(f"Expected the path of a file; got {type(path).__name__}.")
    if not os.path.isfile(path):
        found = "it is a folder, pipe or device" if os.path.exists(path) else f"looked for {os.path.abspath(path)}"
        raise JaxmcError(f"{path}: no such file ({found}).")
    if os.path.getsize(path) > max_bytes:
        raise JaxmcError(f"{path} has {os.path.getsize(path):,} bytes; the limit is {max_bytes:,}.")
    with as_bad_input(lambda error: f"{path} cannot be read: {error}."), open(path, "rb") as file:
        return file.read(max_bytes)


def read_unpacked(path: FilePath) -> tuple[str, bytes]:
    """The format and the content of a file, or of the one file that is compressed in it."""
    content = read_bytes(path)
    with as_bad_input(lambda error: f"{path} is damaged, cut short or has a password ({error}). Save it again."):
        if content[:3] in _CODECS:
            content = _CODECS[content[:3]].open(io.BytesIO(content)).read(MAX_BYTES + 1)
        elif _format(content, path) == "zip":
            archive = zipfile.ZipFile(io.BytesIO(content))
            # Folders and the hidden files that macOS adds hold no data.
            names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/)", name)]
            if len(names) != 1:
                raise JaxmcError(f"{path} is a zip of {len(names)} files, {names[:10]}. Unpack one, or save as CSV.")
            content = archive.open(names[0]).read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise JaxmcError(f"{path} unpacks to more than the limit of {MAX_BYTES:,} bytes.")
        form = _format(content, path)
    return "text" if form == "zip" else form, content


def _format(content: bytes, path: FilePath) -> str:
    if not content.startswith(b"PK\x03\x04"):
        return {b"\x93NUMP": "npy", b"PAR1\x15": "Parquet"}.get(content[:5], "text")
    sizes = {member.filename: member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()}
    if sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise JaxmcError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
    if "[Content_Types].xml" in sizes:
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in sizes) else "zip"


def decode(content: bytes, path: FilePath, encoding: str | None = None, errors: str = "strict") -> str:
    """Unicode, or the code page named, with "\\n" line ends. A byte-order mark outranks `encoding`."""
    marked = json.detect_encoding(content)
    fix = ENCODING_FIX if encoding else "Save it as UTF-8."
    with as_bad_input(lambda error: f"{path} cannot be read as text ({error}). {fix}"):
        text = content.decode(encoding if encoding and marked == "utf-8" else marked, errors)
    if len(re.findall("[\0-\x08]", text[:200])) > 4:
        kinds = "an old .xls, an archive, a program's own format, or UTF-16 with no byte-order mark"
        raise JaxmcError(f"{path} is not a text file. It may be {kinds}. Save it as UTF-8 text, such as CSV.")
    if "\r" in text:  # Python's csv module ends lines in \r\r\n on Windows
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def quote(value: object) -> str:
    """A value from a file, short enough for a message."""
    return repr(str(value)[:40] + "..." * (len(str(value)) > 40))
