"""The data that a config points to."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.batch.config import Data
from jaxmc.batch.user_code import UserCode
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position
from jaxmc.readers.arrays import nested_columns
from jaxmc.readers.tables import Table, checked_table, read_table

Values = np.ndarray | int | None  # None for a name that was only tested with `in`


def load_table(data: Data, code: UserCode) -> Table | None:
    """The data file, or else the values in the config, or else None."""
    if data.file is not None:
        options = data.model_dump(exclude={"file", "values", "columns", "group_by"})
        try:
            return read_table(code.path(data.file), **options)
        except JaxmcError as error:
            if str(error).startswith(tuple(f"{key} {verb} " for key in options for verb in ("is", "must"))):
                raise JaxmcError(f"data.{error}") from None
            raise
    if data.values is not None:
        return checked_table("data.values", nested_columns(data.values.items(), "data.values"), decimal=".", text=[])
    return None


def used_columns(
    table: Table, functions: Iterable[Callable[..., object]], position: Position, also: Iterable[str]
) -> dict[str, Values]:
    """The columns that each `function(position, data)` looks up, as an argument for compiled code."""

    def look_up(recorder: Table) -> None:
        columns = _DeviceColumns(recorder)
        for name in also:
            columns[name]
        for function in functions:
            jax.eval_shape(lambda position, function=function: function(position, columns), position)

    return {name: _static_int(values) for name, values in table.used_by(look_up).items()}


def columns_for_a_box(
    table: Table, box: Callable[..., object], starts: list[Position], also: Iterable[str]
) -> dict[str, Values]:
    """Every column of numbers, since tracing shows nothing of a black box; also as it spells them at `starts`."""

    def look_up(recorder: Table) -> None:
        for name in also:
            recorder[name]
        for start in starts:
            box(start, recorder)

    columns = table.used_by(look_up)
    for name in table:
        with contextlib.suppress(JaxmcError):
            columns |= table.used_by(operator.itemgetter(name))
    return {name: _static_int(values) for name, values in columns.items()}


def _static_int(values: np.ndarray | None) -> Values:
    """`sample` keeps a Python int static if the density needs its value, as for a shape."""
    return values.item() if isinstance(values, np.ndarray) and not values.ndim and values.dtype.kind == "i" else values


class _DeviceColumns(Mapping[str, jax.Array | int]):
    """A table as a density will meet it: JAX arrays, which a traced value can index."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __getitem__(self, name: str) -> jax.Array | int:
        values = _static_int(self.table[name])
        return values if isinstance(values, int) else jnp.asarray(values)

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    def __len__(self) -> int:
        return len(self.table)
