"""A user's function at every draw of a run, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import PyTree, taken
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.driver.engine.memory import free_memory
from jaxmc.driver.engine.target import tracing

_BATCH_BYTES = 2**24


def map_draws(
    what: str, function: Callable[[Array, PyTree], PyTree], draws: PyTree, shape: tuple[int, int], seed: Any
) -> PyTree:
    """`function(key, draw)` for draws of this (chain, draw) `shape`, in batches of one size."""
    chains, length = shape
    total = chains * length
    words = validation.seed_words(seed)

    def one(number: Array, draw: PyTree) -> PyTree:
        # Folded, so that a prediction does not reuse the random numbers of a run with the same seed.
        key = random.fold_in(random.key_from_words(*words), number)
        return jax.tree.map(jnp.asarray, function(key, draw))

    with tracing(what):
        shapes = jax.eval_shape(one, 0, taken(draws, (0, 0)))
    size = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)))
    if total * size > 0.7 * free_memory():
        raise JaxmcError(
            f"{what} gives {size:,} bytes for each of {total:,} draws, {total * size / 1e9:.1f} GB in all, and "
            f"{free_memory() / 1e9:.1f} GB is free. Return less, or sample with fewer draws and a larger `thin`."
        )
    batch = min(total, 256, max(1, _BATCH_BYTES // size))
    mapped = None
    results = jax.tree.map(lambda leaf: np.empty((chains, length, *leaf.shape), leaf.dtype), shapes)
    leaves, structure = jax.tree.flatten(draws)
    span = max(1, _BATCH_BYTES * length // max(1, sum(leaf.nbytes for leaf in leaves)))
    for first in range(0, length, span):  # stored draws are read a span at a time
        blocks = [leaf[:, first : first + span] for leaf in leaves]
        count = chains * min(span, length - first)
        for start in range(0, count, batch):
            chain, draw = np.divmod(np.minimum(np.arange(start, start + batch), count - 1), count // chains)
            numbers = chain * length + first + draw
            selected = jax.tree.unflatten(structure, [block[chain, draw] for block in blocks])
            mapped = mapped or compile_in_background(jax.vmap(one), numbers, selected).result()
            values = mapped(numbers, selected)
            for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
                result[chain, first + draw] = value
    return results
