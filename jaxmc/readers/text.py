"""The one place where users' files become text."""

import json
import os
import re
import stat

from jaxmc.core.errors import JaxmcError, as_bad_input

FilePath = str | os.PathLike[str]

MAX_BYTES = 100_000_000
ENCODING_FIX = 'Save the file as UTF-8, or name its code page, as in encoding="cp1252".'


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """The bytes of an ordinary file, refused unread if there are more than `max_bytes`."""
    if not isinstance(path, str | os.PathLike):
        raise JaxmcError(f"Expected the path of a file; got {type(path).__name__}.")
    with as_bad_input(lambda error: f"{path} cannot be read: {error}."):
        try:
            status = os.stat(path)
        except FileNotFoundError:
            raise JaxmcError(f"{path}: no such file (looked for {os.path.abspath(path)}).") from None
        if not stat.S_ISREG(status.st_mode):
            raise JaxmcError(f"{path} is a folder, pipe or device; expected an ordinary file.")
        if status.st_size > max_bytes:
            raise JaxmcError(f"{path} has {status.st_size:,} bytes; the limit is {max_bytes:,}.")
        with open(path, "rb") as file:
            return file.read(max_bytes)


def read_text(
    path: FilePath, *, encoding: str | None = None, max_bytes: int = MAX_BYTES, keep_undecoded: bool = False
) -> str:
    return decode(read_bytes(path, max_bytes), path, encoding=encoding, keep_undecoded=keep_undecoded)


def decode(content: bytes, path: FilePath, *, encoding: str | None = None, keep_undecoded: bool = False) -> str:
    """Unicode, or the code page named, with "\\n" line ends. With `keep_undecoded`, bytes that are not UTF-8 stay as
    lone surrogates, for a reader that checks what it uses with `is_undecoded`."""
    codec: str = json.detect_encoding(content)  # the standard library's reading of byte-order marks
    if encoding and codec == "utf-8":
        codec = encoding
    is_lenient = keep_undecoded and codec == "utf-8" and not encoding
    try:
        text = content.decode(codec, "surrogateescape" if is_lenient else "strict")
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start].decode(codec, "replace") + ".").splitlines())
        fix = ENCODING_FIX if encoding else "Save the file as UTF-8."
        byte = error.object[error.start]
        raise JaxmcError(f"{path}, line {line}: byte 0x{byte:02x} is not valid {error.encoding}. {fix}") from None
    except (LookupError, TypeError, ValueError):
        raise JaxmcError(f"Unknown encoding {encoding!r}; expected a name such as 'cp1252' or 'gbk'.") from None
    if len(re.findall("[\x01-\x08]|\x00+", text[:4096])) > 4 + len(text[:4096]) / 50:
        raise JaxmcError(f"{path} is not a text file, or is UTF-16 with no byte-order mark. Save it as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def is_undecoded(text: str) -> bool:
    """Whether `text` holds bytes of an unknown code page."""
    try:
        return not (text.isascii() or text.encode())
    except UnicodeEncodeError:
        return True


def printable(text: str) -> str:
    """`text` with each undecoded byte written as an escape."""
    return re.sub("[\udc80-\udcff]", lambda match: f"\\x{ord(match[0]) - 0xDC00:02x}", text)


def quote(value: object) -> str:
    """A value from a file, short and safe enough for a message."""
    text = str(value)
    return repr(printable(text[:40]) + "..." * (len(text) > 40)).replace("\\\\x", "\\x")
