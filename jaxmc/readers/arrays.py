"""Files that store arrays with their types, read by NumPy and pyarrow: .npy, .npz and Parquet."""

import functools
import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.table_formats import check_unpacked_size, entry_locator, flatten
from jaxmc.readers.table_layout import check_cell_count
from jaxmc.readers.table_values import Locate, missing, parse_column, parse_text
from jaxmc.readers.text import quote

Loaders = list[tuple[str, Callable[[], np.ndarray]]]


def array_columns(form: str, content: bytes, source: str) -> Loaders:
    """Each array's name, and a function that checks and returns it."""
    with as_bad_input(functools.partial(_damage, source, form)):
        return {"npy": _npy, "npz": _npz, "Parquet": _parquet}[form](content, source)


def _npy(content: bytes, source: str) -> Loaders:
    """The fields of a structured array, or else the array under the file's name."""
    array = np.load(io.BytesIO(content), allow_pickle=False)
    named = {name: array[name] for name in array.dtype.names or ()} or {Path(source).name.partition(".")[0]: array}
    return [(name, functools.partial(_checked, each, _place(source, name))) for name, each in named.items()]


def _npz(content: bytes, source: str) -> Loaders:
    check_unpacked_size(zipfile.ZipFile(io.BytesIO(content)), source)
    archive = np.load(io.BytesIO(content), allow_pickle=False)

    def load(name: str) -> np.ndarray:
        with as_bad_input(functools.partial(_damage, _place(source, name), "npy")):
            return _checked(archive[name], _place(source, name))

    return [(name, functools.partial(load, name)) for name in archive.files]


def _parquet(content: bytes, source: str) -> Loaders:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise JaxmcError(f"{source} is a Parquet file, which needs pyarrow: pip install 'jaxmc[parquet]'.") from None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    check_cell_count(file.metadata.num_rows * file.metadata.num_columns, source)
    table = file.read(use_threads=False)

    def load(name: str, column: Any) -> np.ndarray:
        place = f"{source}, column {quote(name)}"

        def locate(index: int) -> str:
            return f"{source}, row {index + 1}, column {quote(name)}"

        if column.null_count:
            raise missing("", locate(column.is_null().to_numpy().argmax()))
        if pyarrow.types.is_decimal(column.type):
            return parse_column(name, list(map(str, column.to_pylist())), locate, ".", set)
        if pyarrow.types.is_nested(column.type):
            cells, shape = flatten(column.to_pylist(), place)
            return parse_column(name, cells, entry_locator(place, shape), ".", set).reshape(shape)
        return _checked(column.to_numpy(), place, locate)

    return [(name, functools.partial(load, name, each)) for name, each in zip(table.column_names, table, strict=True)]


def _checked(array: np.ndarray, place: str, locate: Locate | None = None) -> np.ndarray:
    """The array as int64, float64, bool or text, with no missing value."""
    locate, kind = locate or entry_locator(place, array.shape), array.dtype.kind
    check_cell_count(math.prod(array.shape), place)
    if kind in "cVm":
        raise JaxmcError(f"{place} has the type {array.dtype}; expected real numbers, truth values or text.")
    if kind in "fM" and (gaps := np.isnan(array)).any():
        raise missing(str(array.flat[gaps.argmax()]), locate(int(gaps.argmax())))
    if kind == "u" and array.size and int(array.max()) >= 2**63:
        raise JaxmcError(f"{locate(int(array.argmax()))}: {array.max()} is too large for int64. Store it as text.")
    if kind in "biuf":
        return array.astype({"b": bool, "f": np.float64}.get(kind, np.int64))
    cells = (array.astype(str) if kind == "M" else array).ravel().tolist()
    texts = [cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else cell for cell in cells]
    return parse_text(texts, locate).reshape(array.shape)


def _place(source: str, name: str) -> str:
    return f"{source}, array {quote(name)}"


def _damage(place: str, form: str, error: BaseException) -> str:
    if "allow_pickle" in str(error):
        return f"{place} holds Python objects. Save it as an array of numbers or strings."
    return f"{place} cannot be read as {form}: it is damaged or cut short ({error})."
