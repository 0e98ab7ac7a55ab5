"""Test that a kernel leaves its target invariant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc.core import random, validation
from jaxmc.core.density import UserDensity, UserFunction, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.trees import Position, PyTree, form_of, leaf_names, taken, with_names
from jaxmc.core.validation import Seed
from jaxmc.core.xla.compilation import run_once, run_optimised
from jaxmc.diagnostics.invariance import largest_shift
from jaxmc.driver import attempts
from jaxmc.driver.engine.one_set import OneSet
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import per_chain
from jaxmc.driver.engine.target import plain_data, tracing
from jaxmc.driver.records import event_counts
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.loop import next_stage
from jaxmc.driver.warmup.plan import Plan
from jaxmc.kernels.compose.composite import Composite
from jaxmc.kernels.tempering.ladder import require_no_replicas
from jaxmc.methods.joint import PARAMETERS, SIMULATED, Joint

_FEWEST_DRAWS = 100
_DEFAULT_DRAWS = 20_000
_TUNING_CHAINS = 32
_MOST_GROUPS = 64


class KernelCheck(NamedTuple):
    """The verdict of `check_kernel`. It is true if the kernel passed.

    Attributes:
        passed: whether no fault was found.
        p_value: of the clearest change in the distribution, corrected for the number of changes that were looked for.
        moved: the share of the chains that moved at all.
        message: the fault, or that none was found.

    Example:
        >>> import jax, jaxmc
        >>> too_wide = jaxmc.gibbs(lambda key, x: 2 * jax.random.normal(key))
        >>> check = jaxmc.check_kernel(too_wide, lambda x: -0.5 * x**2, jax.random.normal)
        >>> print(check.passed, check.message.partition(":")[0])
        False The distribution moved
    """

    passed: bool
    p_value: float
    moved: float
    message: str

    def __bool__(self) -> bool:
        return self.passed


@attempts.method
def check_kernel(
    kernel: Kernel,
    logdensity: UserDensity,
    draws: Position,
    *,
    simulate: UserFunction | None = None,
    data: PyTree = None,
    support: PyTree = None,
    num_chains: int | None = None,
    num_steps: int = 10,
    false_alarm_rate: float = 1e-3,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> KernelCheck:
    """Start a chain at each of many exact draws, take some steps, and test that their distribution has not moved.

    A kernel also fails if it hardly moves, reports an invalid move, or caches a log-density that is not that of its
    position. Values left at None are tuned first. `blocks` may leave leaves out, to test one block alone.

    Args:
        kernel: the kernel to test.
        logdensity: `logdensity(position)`, or `logdensity(position, data)` if there are data, up to a constant.
        draws: independent exact draws from the density, with a leading axis on every leaf; or a function
            `draws(key)` or `draws(key, data)` that makes one. With `simulate`, they are draws from the prior.
        simulate: `simulate(key, position)` or `simulate(key, position, data)` draws the data that
            `logdensity(position, data)` takes. Each chain then simulates its own before every step, and no posterior
            draws are needed. If `data` is given, both are dicts, and the simulated entries replace those of `data`.
        data: a pytree of arrays, given to each function that takes one more argument.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        num_chains: how many draws a function makes: by default 20,000, which show most faults.
        num_steps: the steps that each chain takes.
        false_alarm_rate: the most often that a correct kernel fails.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        A `KernelCheck`, which is true if the kernel passed, and whose `message` says why if not.

    Example:
        >>> import jax, jaxmc
        >>> kernel = jaxmc.random_walk(1.0)
        >>> bool(jaxmc.check_kernel(kernel, lambda x: -0.5 * x**2, jax.random.normal, false_alarm_rate=1e-6))
        True

    References:
        Geweke (2004), Getting it right: joint distribution tests of posterior simulators.
    """
    kernel, words = require_kernel("kernel", kernel), validation.seed_words(seed)
    kernel = kernel.replace(outermost=False) if isinstance(kernel, Composite) else kernel
    false_alarm_rate = validation.positive_number("false_alarm_rate", false_alarm_rate, below=1)
    steps, fixed = validation.whole_number("num_steps", num_steps), plain_data(data)
    draw_key, data_key = random.split(random.key_from_words(*words[::-1]))
    positions, count = _starts(draws, validation.whole_number("num_chains", num_chains), fixed, draw_key)
    if simulate is not None:
        require_no_replicas(kernel, "be checked with simulate")
        joint = Joint(
            kernels=(kernel,),
            names=("",),
            log_joint=validation.function("logdensity", logdensity, "logdensity(position, data)"),
            simulate=validation.function("simulate", simulate, "simulate(key, position)"),
        )
        with tracing("simulate"):
            simulate_each = jax.vmap(lambda key, position: joint.simulated(key, position, fixed))
            simulated = run_optimised(simulate_each, random.split(data_key, count), positions)
        positions = {PARAMETERS: positions, SIMULATED: simulated}
        kernel, logdensity, support = joint, joint.logdensity, {PARAMETERS: support}
    setup = Setup.of(logdensity, per_chain(positions), kernel, data, support)
    after, cached, invalid = _stepped(setup, count, steps, words)

    evaluate = jax.vmap(setup.model.density())
    (old, names), (new, _) = (
        _table(kernel, each, np.asarray(run_optimised(evaluate, each))) for each in (setup.positions, after)
    )
    stale = np.count_nonzero(~np.isclose(cached, new[:, -1], rtol=1e-3, atol=1e-3))
    # The trip to the unconstrained scale and back rounds, and must not count as a move.
    typical = np.quantile(np.abs(old), 0.5, axis=0, method="lower")
    new = np.where(np.isclose(new, old, rtol=1e-5, atol=1e-6 * typical), old, new)
    # Simulated data change at every step, whatever the kernel does, so only the parameters' columns count.
    parameters = None if simulate is None else sum(leaf[0].size for leaf in jax.tree.leaves(after[PARAMETERS]))
    shift, moved = largest_shift(old, new, names), float((old != new)[:, :parameters].any(axis=1).mean())
    still = [
        name
        for name, columns in _block_columns(setup).items()
        if (old != new)[:, columns].any(axis=1).mean() < 0.01 * (old != old[0])[:, columns].any(axis=1).mean()
    ]
    if shift.p_value < false_alarm_rate:
        fault = f"The distribution moved: {shift.description} (p = {shift.p_value:.2g})."
    elif invalid:
        fault = f"In {invalid} chains the kernel reported an invalid move. Check its functions against its docstring."
    elif stale:
        fault = f"In {stale} chains, state.logdensity is not the log-density of state.position. Refresh the cache."
    elif moved < 0.01:
        fault = f"Only {moved:.1%} of the chains moved, so nothing was tested. Take more steps, or smaller ones."
    elif still:
        fault = f"Leaf {still[0]!r} hardly moved, so its block was not tested. Take more steps, or smaller ones."
    else:
        fault = ""
    return KernelCheck(not fault, shift.p_value, moved, fault or f"No change was found (p = {shift.p_value:.2g}).")


def _block_columns(setup: Setup) -> dict[str, slice]:
    """The columns of each leaf that a composition is meant to move."""
    kernel, position, density = setup.kernel, setup.position(0), setup.model.density()
    if isinstance(kernel, Joint):
        density = kernel.given(position[SIMULATED], density.data)
        kernel, position = kernel.kernels[0], position[PARAMETERS]
    if not isinstance(kernel, Composite):
        return {}
    ends = np.cumsum([0, *map(np.size, jax.tree.leaves(position))])
    leaves = zip(leaf_names(position), ends, ends[1:], kernel.moved_leaves(density, position), strict=False)
    return {name: slice(start, end) for name, start, end, moved in leaves if moved}


def _starts(draws: Position, count: int | None, data: PyTree, key: jax.Array) -> tuple[Position, int]:
    if callable(draws):
        with tracing("draws"):
            draws = run_optimised(jax.vmap(with_data(draws, data)), random.split(key, count or _DEFAULT_DRAWS))
    starts = per_chain(draws)
    if count not in (None, len(starts)):
        raise JaxmcError(f"num_chains is {count}, but there are {len(starts)} draws. Leave num_chains out.")
    if len(starts) < _FEWEST_DRAWS:
        raise JaxmcError(f"check_kernel needs at least {_FEWEST_DRAWS} exact draws, got {len(starts)}.")
    return starts.positions, len(starts)


def _stepped(setup: Setup, count: int, steps: int, seed: np.ndarray) -> tuple[Position, np.ndarray, int]:
    """After `steps` steps of the program that `sample` runs: positions, cached log-densities, and invalid chains."""
    plan = Plan(setup, min(setup.kernel.default_warmup, 300), _TUNING_CHAINS)
    kernel, _ = plan.first_settings()

    def compiled(kernel: Kernel) -> OneSet:
        # Positions are recorded as they are: a kernel's own `record` would blank padding that the density needs.
        chains = OneSet(setup, kernel, lambda position: jax.tree.map(jnp.copy, position), count, seed, thinned=True)
        chains.compile()
        return chains

    chains = compiled(kernel)
    warm = Cohort.begun(plan, chains.started(kernel, _TUNING_CHAINS) if plan.has_tuner else chains)
    while plan.has_tuner and not warm.is_done:
        (warm,) = next_stage(warm)
    if form_of(warm.kernel) != form_of(kernel):  # a remedy has changed it
        chains = compiled(warm.kernel)
    chains = chains.started(warm.kernel, count)
    rows, states = chains.allocate(1), chains.states()
    # Chains share some choices, such as a mixture's. Groups at different step numbers try even the rare ones.
    size = chains.tiling.width * -(-count // (chains.tiling.width * _MOST_GROUPS))
    for number, first in enumerate(range(0, count, size)):
        group = slice(first, first + size)
        some = chains.at(chains.members, taken(states, np.s_[:, group]))
        some.advance(warm.kernels, warm.steps + number * steps, taken(rows, group), steps)
    stats = chains.layout.raw_stats(rows)
    invalid = event_counts(stats, "invalid")
    positions = jax.tree.map(lambda leaf: leaf[:, 0], chains.layout.draws(rows))
    return positions, stats["lp"][:, 0], 0 if invalid is None else int(np.count_nonzero(invalid))


def _table(kernel: Kernel, positions: Position, logdensities: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The position's scalars, then the centre and spread of any simulated data, then the log-density."""
    columns: dict[str, np.ndarray] = {}
    if isinstance(kernel, Joint):
        simulated = {"data": positions[SIMULATED]}
        for name, leaf in with_names(simulated):
            values = leaf.reshape(len(leaf), -1)
            columns |= {f"mean of {name}": values.mean(axis=1), f"sd of {name}": values.std(axis=1)}
        kernel, positions = kernel.kernels[0], positions[PARAMETERS]
    if kernel.padded:
        positions = jax.tree.map(np.nan_to_num, run_once(jax.vmap(kernel.record), positions))
    table, names = as_scalars(jax.tree.map(lambda leaf: leaf[:, None], positions))
    return np.column_stack([table[:, 0], *columns.values(), logdensities]), [*names, *columns, "log-density"]
