"""`warmup`: tuning as a pure function, for loops that users write themselves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import traced_approach
from jaxmc.adaptation.stages import Stage, round_lengths
from jaxmc.adaptation.tuners import traced
from jaxmc.adaptation.tuners.protocol import Round, Tuner, in_floats
from jaxmc.core import random, validation
from jaxmc.core.combinator import Restricted, nested_kernels
from jaxmc.core.density import Density, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Info, Kernel, KernelState, require_kernel
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.trees import Position, PyTree, leaf_names
from jaxmc.driver.engine.starts import usable
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.gradient_blocks import gradient_blocks
from jaxmc.kernels.hamiltonian.microcanonical import microcanonical


@validation.strict_keywords
def warmup(
    key: Array,
    logdensity: Callable[[Position], ArrayLike],
    positions: Position,
    *,
    kernel: Kernel | None = None,
    support: PyTree = None,
    num_steps: int | None = None,
) -> tuple[Kernel, KernelState]:
    """Tune a kernel's step size, metric and trajectory length on many chains together.

    It is pure, so it runs under `jit`, `vmap` and `scan`, in JAX's own precision. Unlike `sample`, it restarts no
    chain from another, looks for no funnel, and checks no draws.

    Args:
        key: a JAX key.
        logdensity: `logdensity(position)`, up to a constant. It may close over traced values.
        positions: the chains' starts, on the first axis of every leaf. Spread them out, and use eight or more.
        kernel: by default `microcanonical()`. A setting that you gave stays. One that `warmup` or `sample` tuned before
            is tuned further from where it stands, and the kernel keeps its structure, so it can be a loop's carry.
        support: constraints, as for `sample`. A tuned kernel keeps its own if this is left out.
        num_steps: for each chain. By default the kernel's own number, or a quarter of that if it was tuned before.

    Returns:
        The tuned kernel, and the chains' states on a first axis. Go on with `kernel.step` under `vmap`.

    Example:
        >>> import jax, jaxmc
        >>> def logdensity(x):
        ...     return -0.5 * ((x - 5) / 0.01) ** 2
        >>> kernel, states = jaxmc.warmup(jax.random.key(0), logdensity, jax.numpy.linspace(4, 6, 64))
        >>> print(f"{states.position.mean():.1f}")
        5.0
    """
    validation.function("logdensity", logdensity, "logdensity(position)")
    density = as_density(logdensity)
    positions = _checked_positions(positions)
    kernel = microcanonical() if kernel is None else require_kernel("kernel", kernel)
    kernel = _prepared(kernel, density, jax.tree.map(lambda leaf: leaf[0], positions), support)
    goes_on = traced.was_tuned(kernel)
    if validation.is_traced(num_steps):
        raise JaxmcError("num_steps must be a Python int, got a traced value. Make it a static argument of jax.jit.")
    if num_steps is None:
        num_steps = kernel.default_warmup // 4 if goes_on else kernel.default_warmup
    lengths = round_lengths(validation.whole_number("num_steps", num_steps))
    since = limits.BURN_IN_ENDS if goes_on else 0.0
    stages = [Stage.at(number, len(lengths), since) for number in range(len(lengths))]

    tuner, first, memory = traced.started(kernel, len(stages), _count(positions))
    states = jax.vmap(lambda position: first.init(density, first.cast(density, position)))(positions)
    _require_usable(states)
    if tuner and not goes_on and isinstance(first, Unconstrained) and gradient_blocks(first):
        states = _approached(first, density, states)

    def run_stage(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
        return _run_stage(tuner, density, *carry, *row), None

    rows = random.split(key, len(stages)), np.array(lengths), jax.tree.map(lambda *each: np.array(each), *stages)
    (kernel, _, states), _ = lax.scan(run_stage, (_in_arrays(first), in_floats(memory), states), rows)
    return kernel, states


def _approached(kernel: Unconstrained, density: Density, states: KernelState) -> KernelState:
    """Chains that start far from the typical set climb towards it, as under `sample`."""
    free = kernel.free(density)
    vectors = states.inner[0].position

    def evaluate(points: Array) -> tuple[Array, Array]:
        return in_floats(jax.vmap(lambda vector: value_and_gradient(free, vector))(points.astype(vectors.dtype)))

    nearer = traced_approach(evaluate, vectors).astype(vectors.dtype)
    return jax.vmap(lambda vector: kernel.holding(kernel.kernels[0].init(free, vector)))(nearer)


def _run_stage(
    tuner: Tuner | None,
    density: Density,
    kernel: Kernel,
    memory: PyTree,
    states: KernelState,
    key: Array,
    steps: Array,
    stage: Stage,
) -> tuple[Kernel, PyTree, KernelState]:
    def step(number: ArrayLike, states: KernelState) -> tuple[KernelState, Info]:
        keys = random.split(random.fold_in(key, number), 1 + _count(states))
        in_step = kernel.lockstep(keys[0])
        return jax.vmap(lambda own, state: in_step.step(own, density, state))(keys[1:], states)

    # Traced once, and then replayed: the loop needs the form of the statistics before it can begin.
    step = jax.jit(step)
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape), jax.eval_shape(step, steps, states)[1])

    def counted(number: Array, carry: PyTree) -> PyTree:
        states, totals, times = carry
        states, info = step(number, states)
        info = in_floats(info)
        totals = jax.tree.map(lambda total, new: total + jnp.where(jnp.isnan(new), 0, new), totals, info)
        return states, totals, jax.tree.map(lambda count, new: count + ~jnp.isnan(new), times, info)

    states, totals, times = lax.fori_loop(jnp.zeros_like(steps), steps, counted, (states, zeros, zeros))
    if tuner is None:
        return kernel, memory, states
    seen = Round(stage, states, jax.tree.map(jnp.divide, totals, times), xp=jnp)
    with jax.default_matmul_precision("highest"):  # a GPU's default is too coarse for a metric
        tuned, memory = tuner.update(kernel, memory, seen)
    return _in_arrays(tuned), in_floats(memory), states


def _prepared(kernel: Kernel, density: Density, position: Position, support: PyTree) -> Kernel:
    has_supports = any(isinstance(each, Unconstrained | Restricted) for each in nested_kernels(kernel))
    if has_supports and support is None:
        return kernel
    return kernel.prepare(kernel.cast(density, position), resolve(support, position))


def _in_arrays(kernel: Kernel) -> Kernel:
    """With none of its leaves weakly typed, so that a loop can carry it."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), kernel)


def _count(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def _checked_positions(positions: Position) -> Position:
    positions = jax.tree.map(jnp.asarray, positions)
    axes = {name: leaf.shape[:1] for name, leaf in zip(leaf_names(positions), jax.tree.leaves(positions), strict=True)}
    if len(set(axes.values())) != 1 or set(axes.values()) & {(), (0,)}:
        raise JaxmcError(
            f"positions must have the chains on the first axis of every leaf, got leading shapes {axes}. Make one "
            "start for each chain, as by jax.vmap."
        )
    return positions


def _require_usable(states: KernelState) -> None:
    """Under a trace there are no values to check, and such a chain would stay where it is."""
    if validation.is_traced(states):
        return
    is_usable = usable((states, np.asarray(states.logdensity).reshape(_count(states), -1)[:, 0]))
    if not is_usable.all():
        raise JaxmcError(
            "The log-density and its gradient must be finite at every start, but are not for chain "
            f"{is_usable.argmin()}. Start where the density is positive, and declare constraints with `support`."
        )
