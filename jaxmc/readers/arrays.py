"""Files of named arrays: Stan-style JSON, .npy, .npz and Parquet."""

import io
import json
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.columns import Cell, Column, as_cell, check_cell_count, missing, parse_text
from jaxmc.readers.text import ENCODING_FIX, is_undecoded, quote

Loader = Callable[[], Column | np.ndarray]  # gives cells that are yet to be checked, or checked values


def json_columns(text: str, source: str) -> list[tuple[str, Loader]]:
    """The variables of a JSON object, or of the object under its "data" key."""
    try:
        content = json.loads(text, object_pairs_hook=tuple)  # as pairs, so that a repeated key is seen
    except json.JSONDecodeError as error:
        found = quote(text[error.pos :].partition("\n")[0]) if text[error.pos :].strip() else "the end of the file"
        fix = f" It is also not UTF-8, which may be why. {ENCODING_FIX}" if is_undecoded(text) else ""
        raise JaxmcError(f"{source}, line {error.lineno}: not valid JSON. {error.msg}; found {found}.{fix}") from None
    except (RecursionError, ValueError):
        raise JaxmcError(f"{source} has lists nested too deeply, or a number with thousands of digits.") from None
    if isinstance(content, tuple):
        content = next((value for name, value in content if name == "data" and isinstance(value, tuple)), content)
    if not isinstance(content, tuple) or not content:
        raise JaxmcError(f'{source} must hold one JSON object of names and values, as in {{"N": 2, "y": [1.5, 3]}}.')
    return nested_columns(content, source)


def nested_columns(variables: Iterable[tuple[str, object]], source: str) -> list[tuple[str, Loader]]:
    return [(name, partial(_nested, name, value, f"{source}, variable {quote(name)}")) for name, value in variables]


def array_columns(form: str, content: bytes, source: str) -> list[tuple[str, Loader]]:
    """The columns of a Parquet file, the arrays of an .npz, the fields of a structured .npy, or a plain one."""
    with as_bad_input(partial(_damage, source, form)):
        if form == "Parquet":
            return _parquet(content, source)
        stored = np.load(io.BytesIO(content), allow_pickle=False)
    names = stored.files if form == "npz" else stored.dtype.names

    def load(name: str) -> np.ndarray:
        place = f"{source}, array {quote(name)}"
        with as_bad_input(partial(_damage, place, "npy")):
            array = stored[name] if names else stored
            return _checked(array, place, partial(_entry, place, array.shape))

    return [(name, partial(load, name)) for name in names or [Path(source).name.partition(".")[0]]]


def _parquet(content: bytes, source: str) -> list[tuple[str, Loader]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise JaxmcError(f"{source} is a Parquet file, which needs pyarrow: pip install 'jaxmc[parquet]'.") from None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    check_cell_count(file.metadata.num_rows * file.metadata.num_columns, source)
    table = file.read(use_threads=False)

    def load(name: str, column: pyarrow.ChunkedArray) -> Column | np.ndarray:
        def locate(index: int) -> str:
            return f"{source}, row {index + 1}, column {quote(name)}"

        if column.null_count:
            raise JaxmcError(f"{locate(column.is_null().to_numpy().argmax())}: {missing('')}")
        if pyarrow.types.is_decimal(column.type) or pyarrow.types.is_nested(column.type):
            return _nested(name, column.to_pylist(), f"{source}, column {quote(name)}")
        return _checked(column.to_numpy(), f"{source}, column {quote(name)}", locate)

    return [(name, partial(load, name, column)) for name, column in zip(table.column_names, table, strict=True)]


def _nested(name: str, value: object, place: str) -> Column:
    """A number, or a rectangular nested list."""
    items = [value]
    shape: list[int] = []
    while any(isinstance(item, list) for item in items):
        lengths = [len(item) if isinstance(item, list) else "a bare value" for item in items]
        for index, length in enumerate(lengths):
            if length != lengths[0]:
                raise JaxmcError(
                    f"{place} is not rectangular: at depth {len(shape)}, entry 1 has length {lengths[0]} and entry "
                    f"{index + 1} has {length}. Store it flat, with an array of group indices."
                )
        shape.append(int(lengths[0]))
        items = [inner for item in items if isinstance(item, list) for inner in item]
    check_cell_count(len(items), place)
    if len(shape) > 32 or any(isinstance(item, tuple) for item in items):
        raise JaxmcError(f"{place} must be a number or an array of at most 32 dimensions, not objects.")
    return Column(
        name, list(map(as_cell, items)), np.arange(len(items)).reshape(shape), partial(_entry, place, tuple(shape))
    )


def _checked(array: np.ndarray, place: str, locate: Callable[[int], str]) -> np.ndarray:
    """The array as int64, float64, bool or text, with no missing value."""
    kind = array.dtype.kind
    check_cell_count(array.size, place)
    if kind in "cVm":
        raise JaxmcError(f"{place} has the type {array.dtype}; expected real numbers, truth values or text.")
    if kind in "fM" and np.isnan(array).any():
        gap = int(np.isnan(array).argmax())
        raise JaxmcError(f"{locate(gap)}: {missing(str(array.flat[gap]))}")
    if kind == "u" and int(array.max(initial=0)) >= 2**63:
        raise JaxmcError(f"{locate(int(array.argmax()))}: {array.max()} is too large for int64. Store it as text.")
    if kind in "biuf":
        return array.astype({"b": bool, "f": np.float64}.get(kind, np.int64))
    stored = (array.astype(str) if kind == "M" else array).ravel().tolist()
    cells: list[Cell] = [
        cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell) for cell in stored
    ]
    return parse_text(Column("", cells, np.arange(array.size).reshape(array.shape), locate))


def _entry(place: str, shape: tuple[int, ...], index: int) -> str:
    entry = [int(i) + 1 for i in np.unravel_index(index, shape)]
    return f"{place}, entry {entry} (counted from 1)" if shape else place


def _damage(place: str, form: str, error: BaseException) -> str:
    if "allow_pickle" in str(error):
        return f"{place} holds Python objects. Save it as an array of numbers or strings."
    return f"{place} cannot be read as {form}: it is damaged or cut short ({error})."
