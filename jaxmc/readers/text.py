"""The one place where users' files become text."""

import io
import json
import os

from jaxmc.core.errors import JaxmcError, as_bad_input

FilePath = str | os.PathLike[str]

MAX_BYTES = 100_000_000
ENCODING_FIX = 'Save the file as UTF-8, or name its code page, as in encoding="cp1252".'
UNDECODED = "\ufffd"  # what errors="replace" leaves of a byte that is not UTF-8


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """The bytes of an ordinary file, refused unread if there are more than `max_bytes`."""
    if not isinstance(path, str | os.PathLike):
        raise JaxmcError(f"Expected the path of a file; got {type(path).__name__}.")
    if not os.path.exists(path):
        raise JaxmcError(f"{path}: no such file (looked for {os.path.abspath(path)}).")
    if not os.path.isfile(path):
        raise JaxmcError(f"{path} is a folder, pipe or device; expected an ordinary file.")
    if os.path.getsize(path) > max_bytes:
        raise JaxmcError(f"{path} has {os.path.getsize(path):,} bytes; the limit is {max_bytes:,}.")
    with as_bad_input(lambda error: f"{path} cannot be read: {error}."), open(path, "rb") as file:
        return file.read(max_bytes)


def decode(content: bytes, path: FilePath, encoding: str | None = None, errors: str = "strict") -> str:
    """Unicode, or the code page named, with "\\n" line ends. A byte-order mark outranks `encoding`."""
    marked = json.detect_encoding(content)
    fix = ENCODING_FIX if encoding else "Save it as UTF-8."
    with as_bad_input(lambda error: f"{path} cannot be read as text ({error}). {fix}"):
        text = content.decode(encoding if encoding and marked == "utf-8" else marked, errors)
    if text.count("\0", 0, 100) > 4:
        raise JaxmcError(f"{path} is not a text file, or is UTF-16 with no byte-order mark. Save it as UTF-8 text.")
    if "\r\r\n" in text[:100_000]:  # as Python's csv module ends lines on Windows
        text = text.replace("\r\r\n", "\n")
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text.lstrip("\ufeff").removesuffix("\x1a")


def quote(value: object) -> str:
    """A value from a file, short enough for a message."""
    text = str(value)
    return repr(text[:40] + "..." * (len(text) > 40))
