"""Files of named arrays: Stan-style JSON, .npy, .npz and Parquet."""

import io
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jaxmc.core.errors import JaxmcError, as_bad_input
from jaxmc.readers.columns import Cell, Column, Loaders, as_cell, check_cell_count, missing, parse_text
from jaxmc.readers.files import quote


@dataclass
class _JsonObject:
    pairs: list[tuple[str, object]]  # not a dict, so that a repeated key is seen


def json_columns(text: str, source: str) -> Loaders:
    """The variables of a JSON object, or of the object under its "data" key."""
    with as_bad_input(lambda error: f"{source} is not valid JSON: {error}."):
        content = json.loads(text, object_pairs_hook=_JsonObject)
    if not isinstance(content, _JsonObject) or not content.pairs:
        raise JaxmcError(f'{source} must hold one JSON object of names and values, as in {{"N": 2, "y": [1.5, 3]}}.')
    inner = dict(content.pairs).get("data")
    return nested_columns((inner if isinstance(inner, _JsonObject) else content).pairs, source)


def nested_columns(variables: Iterable[tuple[str, object]], source: str) -> Loaders:
    def load(name: str, value: object, _as_text: bool) -> Column:
        return _nested(name, value, f"{source}, variable {quote(name)}")

    return [(name, partial(load, name, value)) for name, value in variables]


def array_columns(form: str, content: bytes, source: str) -> Loaders:
    """The columns of a Parquet file, the arrays of an .npz, the fields of a structured .npy, or a plain one."""
    with as_bad_input(partial(_damage, source, form)):
        if form == "Parquet":
            return _parquet(content, source)
        stored = np.load(io.BytesIO(content), allow_pickle=False)
    names = stored.files if form == "npz" else stored.dtype.names

    def load(name: str, _as_text: bool) -> np.ndarray:
        place = f"{source}, array {quote(name)}"
        with as_bad_input(partial(_damage, place, "npy")):
            return _checked(stored[name] if names else stored, place)

    return [(name, partial(load, name)) for name in names or [Path(source).name.partition(".")[0]]]


def _parquet(content: bytes, source: str) -> Loaders:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise JaxmcError(f"{source} is a Parquet file, which needs pyarrow: pip install 'jaxmc[parquet]'.") from None
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
    check_cell_count(file.metadata.num_rows * file.metadata.num_columns, source)
    table = file.read(use_threads=False)

    def load(name: str, column: pyarrow.ChunkedArray, _as_text: bool) -> Column | np.ndarray:
        place = f"{source}, column {quote(name)}"
        if column.null_count:
            raise JaxmcError(f"{place}, row {column.is_null().to_numpy().argmax() + 1}: {missing('')}")
        if pyarrow.types.is_decimal(column.type) or pyarrow.types.is_nested(column.type):
            return _nested(name, column.to_pylist(), place)
        return _checked(column.to_numpy(), place)

    return [(name, partial(load, name, column)) for name, column in zip(table.column_names, table, strict=True)]


def _nested(name: str, value: object, place: str) -> Column:
    """A number, or a rectangular nested list."""
    array = np.array(value, object)
    items = array.ravel().tolist()
    if array.ndim > 32 or any(isinstance(item, list | _JsonObject) for item in items):
        raise JaxmcError(f"{place} is not rectangular, or holds objects. Store it flat, beside its group indices.")
    return _column(name, list(map(as_cell, items)), array.shape, place)


def _checked(array: np.ndarray, place: str) -> np.ndarray:
    """The array as int64, float64, bool or text, with no missing value."""
    kind = array.dtype.kind
    check_cell_count(array.size, place)
    if kind in "cVm":
        raise JaxmcError(f"{place} has the type {array.dtype}; expected real numbers, truth values or text.")
    if kind in "fM" and np.isnan(array).any():
        raise JaxmcError(f"{_entry(place, array.shape, int(np.isnan(array).argmax()))}: {missing('NaN')}")
    if kind == "u" and int(array.max(initial=0)) >= 2**63:
        raise JaxmcError(f"{place}: {array.max()} is too large for int64. Store it as text.")
    if kind in "biuf":
        return array.astype({"b": bool, "f": np.float64}.get(kind, np.int64))
    stored = (array.astype(str) if kind == "M" else array).ravel().tolist()
    with as_bad_input(lambda error: f"{place} is not UTF-8 ({error}). Store it as text."):
        cells: list[Cell] = [cell.decode() if isinstance(cell, bytes) else str(cell) for cell in stored]
    return parse_text(_column("", cells, array.shape, place))


def _column(name: str, cells: list[Cell], shape: tuple[int, ...], place: str) -> Column:
    check_cell_count(len(cells), place)
    return Column(name, cells, np.arange(len(cells)).reshape(shape), partial(_entry, place, shape))


def _entry(place: str, shape: tuple[int, ...], index: int) -> str:
    entry = [int(i) + 1 for i in np.unravel_index(index, shape)]
    return f"{place}, entry {entry} (counted from 1)" if shape else place


def _damage(place: str, form: str, error: BaseException) -> str:
    if "allow_pickle" in str(error):
        return f"{place} holds Python objects. Save it as an array of numbers or strings."
    return f"{place} cannot be read as {form}: it is damaged or cut short ({error})."
