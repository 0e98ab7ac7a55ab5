import gzip

import pytest

from jaxmc import JaxmcError
from jaxmc.readers.files import decode, read_bytes

TEXT = 'a = 1\nname = "Zürich"\n'


def read_text(path, encoding=None, errors="strict", max_bytes=10_000):
    return decode(read_bytes(path, max_bytes), path, encoding, errors)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(mark, name) for mark in ("", "\ufeff") for name in ("utf-8", "utf-16-le", "utf-16-be")]
    + [("\ufeff", "utf-32-le")],
)
def test_unicode_in_any_form(tmp_path, mark, encoding, end):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_a_code_page_is_never_guessed(tmp_path):
    path = tmp_path / "f"
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(JaxmcError, match="byte 0xfc.*UTF-8"):
        read_text(path)
    assert read_text(path, encoding="cp1252") == TEXT
    assert read_text(path, errors="replace") == TEXT.replace("ü", "\ufffd")


def test_unmarked_utf16_in_another_script_needs_its_name(tmp_path):
    text = "Доза,n\n1,2\n3,4\n"
    (tmp_path / "f").write_bytes(text.encode("utf-16-le"))
    with pytest.raises(JaxmcError, match="UTF-16 with no byte-order mark. Save it as UTF-8"):
        read_text(tmp_path / "f", errors="replace")
    assert read_text(tmp_path / "f", encoding="utf-16-le") == text


def test_refusals(tmp_path):
    (tmp_path / "f").write_text("0123456789")
    (tmp_path / "packed").write_bytes(gzip.compress(str(list(range(999))).encode(), mtime=0))
    for name, options, message in [
        ("absent", {}, "no such file"),
        (".", {}, "folder"),
        ("f", {"max_bytes": 9}, "10 bytes; the limit is 9"),
        ("f", {"encoding": "ansi?"}, "unknown encoding: ansi"),
        ("packed", {"errors": "replace"}, "not a text file"),
    ]:
        with pytest.raises(JaxmcError, match=message):
            read_text(tmp_path / name, **options)
