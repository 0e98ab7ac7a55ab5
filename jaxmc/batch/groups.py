"""A table as one data set for each value of a column."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError, restated
from jaxmc.core.trees import Keywords, stacked
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.target import Model, tracing
from jaxmc.driver.storage.identity import scattered
from jaxmc.kernels.hamiltonian.microcanonical import microcanonical
from jaxmc.readers.files import quote
from jaxmc.readers.tables import Table

MASK = "mask"
_MOST_CELLS = 2**28
_USE_THE_MASK = f'Keep only the rows where data["{MASK}"] is true, as in jnp.sum(terms, where=data["{MASK}"]).'


class Groups:
    """In the order of their first rows. A short group is filled up with copies of its first row, which are masked."""

    def __init__(self, table: Table, column: str) -> None:
        with restated("data.group_by: "):
            keys = table[column]
        if keys.ndim != 1 or not len(keys):
            raise JaxmcError(f"data.group_by must name a column of one value a row, got one of shape {keys.shape}.")
        if MASK in table:
            raise JaxmcError(f"data.group_by adds a column {MASK!r}, and the table has one. Rename that one.")
        values, firsts, codes, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        if len(values) * sizes.max() > _MOST_CELLS:
            raise JaxmcError(
                f"data.group_by gives {len(values):,} groups, each filled up to the largest, of {sizes.max():,} rows, "
                "which is too much. Put the large groups in a file of their own."
            )
        order, places = np.argsort(firsts), np.arange(sizes.max())
        self.labels, self.mask, self._length = values[order].tolist(), places < sizes[order, None], len(keys)
        self._rows = np.argsort(codes, stable=True)[(np.cumsum(sizes) - sizes)[order, None] + places * self.mask]
        self.table = table._with_column(MASK, np.ones(len(keys), bool))

    def stacked(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """The columns that a model uses, with the groups first. Single numbers are every group's."""
        for name, values in columns.items():
            if np.ndim(values) and len(values) != self._length:
                raise JaxmcError(
                    f"With data.group_by, every column must have the table's {self._length:,} rows, but "
                    f"{quote(name)} has {len(values):,}."
                )
        data = {name: values[self._rows] if np.ndim(values) else values for name, values in columns.items()}
        return data | {name: self.mask for name in columns if name.strip().lower() == MASK}

    def require_masking(self, arguments: Keywords) -> None:
        """Refuse a density that counts the filling, as a comparison with the shortest group alone shows."""
        sizes = self.mask.sum(axis=1)
        if (size := sizes[shortest := sizes.argmin()]) == sizes.max():
            return
        filled = jax.tree.map(lambda values: values[shortest] if np.ndim(values) else values, arguments["data"])
        alone = jax.tree.map(lambda values: values[:size] if np.ndim(values) else values, filled)
        kernel = arguments.get("kernel") or microcanonical()
        setup = Setup.of(arguments["logdensity"], arguments["init"], kernel, filled, arguments.get("support"))
        positions = stacked(scattered(setup, setup.kernel))
        with tracing("Evaluating the model on the shortest group"):
            models = setup.model, Model.of(arguments["logdensity"], alone, setup.position(0))
            values = np.array([run_once(jax.vmap(model.density()), positions) for model in models])
        values = values[:, np.isfinite(values).all(axis=0)]
        gaps, rounding = values[0] - values[1], 1000 * np.finfo(values.dtype).eps * (1 + abs(values).max(axis=0))
        if (abs(gaps - gaps[:1]) > rounding + rounding[:1]).any():
            raise JaxmcError(
                f"The groups have from {size:,} to {sizes.max():,} rows, so the short ones are filled up, and the "
                f"log-density counts the filling. {_USE_THE_MASK}"
            )


def notes_on_labels(labels: list[Any]) -> list[str]:
    """Two spellings of one name would make two groups. They may also be meant, as genes' names can be."""
    spellings: dict[str, list[str]] = {}
    for label in (each for each in labels if isinstance(each, str)):
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        spellings.setdefault(plain, []).append(label)
    alike = [" and ".join(map(quote, each)) for each in spellings.values() if len(each) > 1]
    note = (
        f"These look alike, but were fitted as separate groups: {'; '.join(alike[:5])}. If they are one, mend the file."
    )
    return [note] * bool(alike)
