"""A run's table of estimates, under the model's own labels."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import validation
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree, leaves_by_name, path_name
from jaxmc.driver import moments
from jaxmc.driver.scalars import as_real, as_scalars, in_leaves, names_of_scalars
from jaxmc.driver.storage.lazy import column_blocks
from jaxmc.report import outline
from jaxmc.report.record import plain

if TYPE_CHECKING:
    import pandas

    from jaxmc.driver.run import Run

_MOST_SHOWN = 12  # in a notebook


def summary(run: "Run", var_names: str | Sequence[str] | None) -> "pandas.DataFrame":
    import pandas

    whole = run._kept_draws() if run.moments is None else run.moments
    return pandas.concat(_tables(run, chosen(whole, var_names))).rename(index=labels(run.draws, run._origin))


def chosen(draws: PyTree, var_names: str | Sequence[str] | None) -> PyTree:
    """Of draws or of moments. A name is that of a leaf, or a key of their dict."""
    if var_names is None:
        return draws
    leaves = jax.tree.leaves_with_path(draws, lambda node: isinstance(node, diagnostics.RunningMoments))
    variables = {name: entry for name, entry in draws.items() if isinstance(name, str)} if type(draws) is dict else {}
    variables |= {path_name(path): leaf for path, leaf in leaves}
    # JAX would sort a plain dict.
    return OrderedDict((name, variables[name]) for name in validation.names_among("var_names", var_names, variables))


def labels(draws: PyTree, origin: Origin) -> dict[str, str]:
    """The model's own name for each scalar that has one."""
    leaves = leaves_by_name(draws).items() if origin.coords else ()
    return dict(pair for name, leaf in leaves for pair in origin.labelled(name, leaf.shape[2:]).items())


def first_estimates(run: "Run") -> str:
    """In HTML, of the top-level scalars and a few more, which is quick for any run."""
    if run.moments is not None or not run.stats["lp"].shape[1]:
        return ""
    arrays = leaves_by_name(as_real(run.draws))
    shapes = {name: array.shape[2:] for name, array in arrays.items()}
    places = dict(itertools.islice(outline.scalars_by_rank(shapes), _MOST_SHOWN))
    draws = np.stack([arrays[name][(..., *index)] for name, index in places.values()], axis=-1)
    table = _table(run, draws, list(places)).rename(index=labels(run.draws, run._origin))
    more = sum(map(math.prod, shapes.values())) - len(places)
    return outline.as_html(plain(table.to_dict("index"))) + (f"<p>summary() has {more:,} more.</p>" if more else "")


def _tables(run: "Run", draws: PyTree) -> Iterator["pandas.DataFrame"]:
    """Draws on the disk are read a block at a time."""
    if run.moments is not None:
        yield moments.summarize(*moments.as_columns(draws, padded=run.padded))
        return
    leaves = jax.tree.leaves(as_real(draws))
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        yield _table(run, *as_scalars(draws, padded=run.padded))
        return
    names = iter(names_of_scalars(draws))
    for block in column_blocks(leaves):
        table = _table(run, block, list(itertools.islice(names, block.shape[2])))
        yield table[~np.isnan(block).any(axis=(0, 1))] if run.padded else table


def _table(run: "Run", draws: np.ndarray, names: list[str]) -> "pandas.DataFrame":
    return diagnostics.summarize(draws, names, circular=in_leaves(names, run._angles))
