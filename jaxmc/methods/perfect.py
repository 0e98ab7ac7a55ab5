"""Exact draws by coupling from the past (Propp and Wilson, 1996).

Chains from every state, driven by the same random numbers, start further and further back. Once they all agree at time
0, that state is an exact draw. Each past time keeps its random numbers, and no slow draw is ever dropped.
"""

import dataclasses
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc import finite
from jaxmc.core import random, validation
from jaxmc.core.density import UserFunction
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.trees import PyTree
from jaxmc.core.validation import Seed
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.options import SMALL_ARRAYS
from jaxmc.driver import attempts
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.steps import WORD
from jaxmc.driver.engine.target import host_array, tracing
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.kernels.discrete.matrix import cumulative_rows
from jaxmc.kernels.spins.kernel import SpinKernel
from jaxmc.kernels.spins.sweep import spin_sweep
from jaxmc.kernels.spins.system import SpinSystem
from jaxmc.kernels.spins.values import Signs

_BATCH_ELEMENTS = 2**14  # small enough that a chain which never coalesces is soon found out


@dataclasses.dataclass(frozen=True, eq=False)
class ExactDraws:
    """The result of `coupling_from_the_past`.

    Attributes:
        draws: independent draws, (draw, ...), of states, spins, or what `track` made of them.
        num_steps: for each draw, how far back its chains had to start.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jaxmc
        >>> result = jaxmc.coupling_from_the_past([[0.5, 0.5], [1.0, 0.0]], 100)
        >>> print(result.draws.shape, result.num_steps.min())
        (100,) 1
    """

    draws: PyTree
    num_steps: np.ndarray
    problems: list[Problem]


@attempts.method
def coupling_from_the_past(
    model: Any,
    num_draws: int = 1000,
    *,
    track: UserFunction | None = None,
    max_steps: int = 2**16,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> ExactDraws:
    """Independent draws from exactly the stationary distribution, with no warm-up to judge.

    Args:
        model: a transition matrix with one closed class, which is aperiodic; or a `jaxmc.models.ising` model with no
            negative coupling, on any graph and in any field.
        num_draws: how many to make.
        track: `track(position)` gives what is kept in place of a draw.
        max_steps: how far back to look, in steps of the matrix or sweeps of the spins. Going beyond it is an error.
        seed: an int or a JAX key.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        An `ExactDraws`, with the `draws`, the `num_steps` that each needed, and `problems`.

    Example:
        >>> import jaxmc
        >>> result = jaxmc.coupling_from_the_past([[0.9, 0.1], [0.4, 0.6]], 10_000)
        >>> print(f"{result.draws.mean():.1f}")  # the stationary probability of state 1
        0.2

    References:
        Propp and Wilson (1996), Exact sampling with coupled Markov chains and applications to statistical mechanics.
    """
    num_draws = validation.whole_number("num_draws", 1000 if num_draws is None else num_draws)
    max_steps = validation.whole_number("max_steps", 2**16 if max_steps is None else max_steps)
    validation.optional_function("track", track, "track(position)")
    words = validation.seed_words(seed)
    if isinstance(model, SpinSystem):
        draws, steps = _monotone(model, num_draws, track or (lambda spins: spins), max_steps, words)
    else:
        draws, steps = _every_state(finite.transition_matrix(model), num_draws, max_steps, words)
        if track is not None:
            with tracing("track"):
                draws = run_once(jax.vmap(track), draws)
    problems = []
    if steps.max() > max_steps / 2:
        message = (
            f"A draw needed {steps.max():,} of the {max_steps:,} steps allowed, so other seeds would fail, and keeping "
            "only the seeds that succeed favours quick draws. Raise max_steps."
        )
        problems.append(Problem("near_cap", message))
    return ExactDraws(draws, steps, problems)


def _every_state(matrix: np.ndarray, count: int, max_steps: int, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep where each state at time −t is at time 0. One more step back composes that map with a random one."""
    closed, size = finite.closed_classes(matrix), len(matrix)
    if len(closed) > 1:
        raise JaxmcError(
            f"This chain never coalesces: it has {len(closed)} closed classes, such as those of states {closed[0][0]} "
            f"and {closed[1][0]}, and so no single stationary distribution. Pass the matrix of one class."
        )
    if (period := finite.period(matrix, closed[0][0])) > 1:
        raise JaxmcError(
            f"This chain never coalesces: it has period {period}. The lazy chain (matrix + identity) / 2 does, and "
            "has the same stationary distribution."
        )
    # Rows of integer thresholds, laid end to end in rising order, let one search serve every state.
    scale = 2 ** (62 - size.bit_length())
    origins = scale * np.arange(size, dtype=np.int64)
    thresholds = (np.round(cumulative_rows(matrix) * scale).astype(np.int64) + origins[:, None]).ravel()
    draws, steps = np.empty(count, np.int32), np.empty(count, np.int64)
    width = max(_BATCH_ELEMENTS // size, 1)
    for start in range(0, count, width):
        rng, waiting = np.random.default_rng([*seed, start]), np.arange(start, min(start + width, count))
        ends, back = np.tile(np.arange(size), (len(waiting), 1)), 0
        while waiting.size:
            if (back := back + 1) > max_steps:
                _give_up(max_steps, "")
            # One number for all states joins an ordered chain fast, but may keep others apart for ever. A number for
            # each state joins any aperiodic chain. A coin picks between the two.
            numbers = rng.integers(scale, size=(len(waiting), rng.choice([1, size])))
            ends = np.take_along_axis(ends, np.searchsorted(thresholds, origins + numbers, "right") % size, axis=1)
            if (done := (ends == ends[:, :1]).all(axis=1)).any():
                draws[waiting[done]], steps[waiting[done]] = ends[done, 0], back
                waiting, ends = waiting[~done], ends[~done]
    return draws, steps


def _monotone(
    model: SpinSystem, count: int, track: UserFunction, max_steps: int, seed: np.ndarray
) -> tuple[PyTree, np.ndarray]:
    """A heat-bath sweep keeps configurations in order, so all lie between the chains from all-up and all-down."""
    if not isinstance(model._values, Signs):
        raise JaxmcError("Monotone coupling needs an Ising model, whose spins have an order; got a Potts model.")
    if not model._ferromagnetic:
        raise JaxmcError(
            "Monotone coupling needs every coupling to be at least 0, but this model has negative (antiferromagnetic) "
            "ones. Use jaxmc.sample with jaxmc.spin_sweep or jaxmc.swendsen_wang."
        )
    kernel = jax.tree.map(host_array, spin_sweep(model, rule="heat_bath"))
    width = min(max(_BATCH_ELEMENTS // model.start.size, 1), count)

    def from_the_past(shared: tuple[SpinKernel, Array, Array], number: Array) -> tuple[Array, PyTree]:
        kernel, seed, back = shared
        key, system = random.fold_in(random.key_from_words(*seed), number), kernel.system

        def sweep(done: Array, pair: PyTree) -> PyTree:
            now = random.fold_in(key, back - done)
            return jax.vmap(lambda state: kernel.step(now, system, state)[0])(pair)

        pair = jax.vmap(lambda spins: kernel.init(system, spins))(jnp.stack([system.start, -system.start]))
        top, bottom = jax.vmap(lambda state: state.position)(lax.fori_loop(np.uint32(0), back, sweep, pair))
        return (top == bottom).all(), jax.tree.map(jnp.asarray, track(top))

    with tracing("track"):
        batched = jax.vmap(from_the_past, (None, 0))
        program = Program(batched, (kernel, seed, WORD), WORD, Tiling(width, 0), SMALL_ARRAYS)
        shapes = program.compiled.result().out_info[1]
    draws = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), shapes)
    steps = np.zeros(count, np.int64)
    # One tile goes first, so that a hopeless case fails at the cost of that tile alone.
    for waiting in np.split(np.arange(count, dtype=np.uint32), [width]):
        back = 1
        while waiting.size:
            done, values = program.run((kernel, seed, np.uint32(back)), waiting)
            for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(values), strict=True):
                whole[waiting[done]] = part[done]
            steps[waiting[done]], waiting = back, waiting[~done]
            if waiting.size and back == max_steps:
                _give_up(max_steps, " Below the critical temperature the wait is astronomical: use swendsen_wang.")
            back = min(2 * back, max_steps)
    return draws, steps


def _give_up(max_steps: int, advice: str) -> NoReturn:
    raise JaxmcError(
        f"The chains of a draw had not coalesced from {max_steps:,} steps back, and dropping that draw would bias the "
        f"rest. Raise max_steps and keep the seed.{advice}"
    )
