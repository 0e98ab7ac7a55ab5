"""One chain's steps: their keys, and the one loop that every method takes them in.

A step's key depends only on the seed, the chain's number and the step's, so the draws do not depend on how the steps
are divided among calls, or on where a run was stopped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.core import random
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, KernelState
from jaxmc.core.trees import Numbers, PyTree, conform
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.loops import item
from jaxmc.core.xla.whole_loop import whole_loop

FIRST_STEP = 64
"""Step numbers below this are the attempts at a start."""
WORD, SEED = np.uint32(0), np.zeros(2, np.uint32)
"""Examples of a step's or a chain's number and of a seed, for tracing."""
_EVERY_CHAIN = np.uint32(2**32 - 1)
_BLOCK = 64  # steps whose random numbers are drawn together, in vector registers

Note = Callable[[PyTree, KernelState, KernelState, Info], tuple[PyTree, PyTree]]
"""(memo, state before, state after, info) → the new memo, and numbers to add to the totals."""


def step_key(seed: Array | np.ndarray, chain: ArrayLike, step: ArrayLike) -> Array:
    """Threefry is built to give independent streams under consecutive keys, so no hashing is needed."""
    return random.key_from_words(seed[0] + chain, seed[1] + step)


def chain_of(key: Array, seed: np.ndarray) -> Array:
    """The chain whose `step_key` this is."""
    return jax.random.key_data(key)[0] - seed[0]


class Walker(NamedTuple):
    """What one chain needs to take any of its steps."""

    kernel: Kernel
    density: Density
    seed: Numbers
    chain: Array

    def step(self, number: Array, state: KernelState) -> tuple[KernelState, Info]:
        kernel = self.kernel.lockstep(step_key(self.seed, _EVERY_CHAIN, number))
        moved, info = kernel.step(step_key(self.seed, self.chain, number), self.density, state)
        if not isinstance(info, dict):
            raise JaxmcError(
                f"A kernel's step must return (state, info) with info a dict of arrays, got {type(info).__name__}."
            )
        return conform("The kernel's step", moved, state), info

    def fold(
        self,
        note: Note,
        first: Array,
        count: Array,
        state: KernelState,
        memo: PyTree = None,
        *,
        alone: bool = False,
        whole: bool = False,
    ) -> tuple[KernelState, PyTree, PyTree]:
        """Take `count` steps, and `note` each: the last state, the last memo and the totals. No `memo` is zeros.

        `alone` says that no other chain runs beside this one, which can then draw its random numbers in blocks. With
        `whole`, XLA compiles the loop as one piece of scalar code.
        """
        program, (moved, info) = jax.make_jaxpr(self.step, return_shape=True)(first, state)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(note, memo, moved, moved, info))

        def noted(carry: PyTree, moved: KernelState, info: Info) -> PyTree:
            memo, counts = note(carry[1], carry[0], moved, info)
            return moved, memo, jax.tree.map(jnp.add, carry[2], counts)

        def one(index: Array, carry: PyTree) -> PyTree:
            results = jaxprs.as_function(program)(first + index, *jax.tree.leaves(carry[0]))
            return noted(carry, *jax.tree.unflatten(jax.tree.structure((moved, info)), results))

        def block(number: Array, carry: PyTree) -> PyTree:
            kernel: Any = self.kernel
            numbers = first + (number * _BLOCK + lax.iota(np.uint32, _BLOCK))
            noise = jax.vmap(lambda step: kernel.draw(step_key(self.seed, self.chain, step)))(numbers)

            def move(index: Array, carry: PyTree) -> PyTree:
                moved, info = kernel.step_with(
                    jax.tree.map(lambda leaf: item(leaf, index), noise), self.density, carry[0]
                )
                return noted(carry, conform("The kernel's step", moved, carry[0]), info)

            return lax.fori_loop(WORD, jnp.minimum(count - number * _BLOCK, _BLOCK), move, carry)

        def loop(carry: PyTree) -> PyTree:
            if alone and self.kernel.traits().draws_ahead:
                return lax.fori_loop(WORD, (count + _BLOCK - 1) // _BLOCK, block, carry)
            return lax.fori_loop(WORD, count, one, carry)

        start = state, blank[0] if memo is None else memo, blank[1]
        return whole_loop(loop, start) if whole else loop(start)
