"""A loop in parts of known length makes the passes of a plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.core.xla import loops

COUNTS = np.arange(1, 15, dtype=np.int32)


def visited(count):
    """For each index, the pass that got it, from 1."""

    def note(index, carry):
        passes, order = carry
        return passes + 1, order.at[index].add(passes + 1)

    return loops.in_known_counts(count, note, (jnp.int32(0), jnp.zeros(16, np.int32)))[1]


@pytest.mark.parametrize("longest_body", [0, 300])
@pytest.mark.parametrize("mapped", [jax.vmap, lambda one: lambda each: jax.lax.map(one, each)], ids=["vmap", "in turn"])
def test_each_index_comes_once_and_in_order(monkeypatch, mapped, longest_body):
    monkeypatch.setattr(loops, "_LONGEST_BODY", longest_body)
    numbers = np.arange(1, 17)
    found = jax.jit(mapped(lambda count: visited(count)))(COUNTS)
    np.testing.assert_array_equal(found, numbers * (numbers <= COUNTS[:, None]))


def test_counts_that_differ_cost_only_the_longests_passes():
    passes = []

    def note(index, value):
        jax.debug.callback(lambda: passes.append(None))
        return value + index

    jax.block_until_ready(jax.vmap(lambda count: loops.in_known_counts(count, note, count))(COUNTS[:6]))
    jax.effects_barrier()
    assert len(passes) == 6
