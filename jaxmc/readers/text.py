"""The one place where users' files become text."""

import codecs
import os
import re
import stat

from jaxmc.core.errors import JaxmcError

FilePath = str | os.PathLike[str]

MAX_BYTES = 100_000_000
ENCODING_FIX = 'Save the file as UTF-8, or name its code page, as in encoding="cp1252".'

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(
    path: FilePath, *, encoding: str | None = None, max_bytes: int = MAX_BYTES, keep_undecoded: bool = False
) -> str:
    """The text of a file, with no byte-order mark and with "\\n" line ends. See `decode` for the options."""
    return decode(read_bytes(path, max_bytes), path, encoding=encoding, keep_undecoded=keep_undecoded)


def read_bytes(path: FilePath, max_bytes: int = MAX_BYTES) -> bytes:
    """The bytes of an ordinary file, refused unread if there are more than `max_bytes`."""
    if not isinstance(path, str | os.PathLike):
        raise JaxmcError(f"Expected the path of a file; got {type(path).__name__}.")
    try:
        status = os.stat(path)
        if stat.S_ISREG(status.st_mode) and status.st_size <= max_bytes:
            with open(path, "rb") as file:
                return file.read(max_bytes)
    except FileNotFoundError:
        raise JaxmcError(f"{path}: no such file (looked for {os.path.abspath(path)}).") from None
    except (OSError, ValueError) as error:
        raise JaxmcError(f"{path} cannot be read: {error}.") from None
    if not stat.S_ISREG(status.st_mode):
        raise JaxmcError(f"{path} is a folder, pipe or device; expected an ordinary file.")
    raise JaxmcError(f"{path} has {status.st_size:,} bytes; the limit is {max_bytes:,}.")


def decode(content: bytes, path: FilePath, *, encoding: str | None = None, keep_undecoded: bool = False) -> str:
    """Decode by the byte-order mark, or else by `encoding`, or else as UTF-16 or UTF-8.

    A legacy code page is never guessed. Its bytes outside ASCII are an error that names the line, or with
    `keep_undecoded` they stay as lone surrogates, for a reader that checks what it uses with `is_undecoded`.
    """
    known = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding) or _utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known or not keep_undecoded:
            before = content[: error.start].decode(known or "utf-8", "replace")
            line = _unix_line_ends(before).count("\n") + 1
            raise JaxmcError(
                f"{path}, line {line}: byte 0x{content[error.start]:02x} is not valid {known or 'utf-8'}. "
                + (ENCODING_FIX if encoding else "Save the file as UTF-8.")
            ) from None
        text = content.decode("ascii", "surrogateescape")
    except (LookupError, TypeError, ValueError):
        raise JaxmcError(f"Unknown encoding {encoding!r}; expected a name such as 'cp1252' or 'gbk'.") from None
    if len(re.findall("[\x01-\x08]|\x00+", text[:4096])) > 4 + len(text[:4096]) / 50:
        raise JaxmcError(f"{path} is not a text file: it is full of control bytes. Unpack it or export it as text.")
    return _unix_line_ends(text.lstrip("\ufeff").removesuffix("\x1a"))


def is_undecoded(text: str) -> bool:
    """Whether `text` holds bytes of an unknown code page."""
    return _UNDECODED.search(text) is not None


def printable(text: str) -> str:
    """`text` with each undecoded byte written as an escape."""
    return _UNDECODED.sub(lambda match: f"\\x{ord(match[0]) - 0xDC00:02x}", text)


def quote(value: object) -> str:
    """A value from a file, short and safe enough for a message."""
    text = str(value)
    return repr(printable(text[:40]) + "..." * (len(text) > 40)).replace("\\\\x", "\\x")


def _utf16(content: bytes) -> str | None:
    """Unmarked UTF-16 shows in its digits and separators, whose zero bytes all fall on one side."""
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) <= max(len(content[:4096]) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _unix_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
