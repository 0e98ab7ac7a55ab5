"""Test that a kernel leaves its target invariant."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core import checks
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.diagnostics.invariance import largest_shift
from jaxmc.driver.chains import Chains
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.setup import Setup
from jaxmc.driver.starts import per_chain
from jaxmc.driver.warmup import Warmup

_FEWEST_DRAWS = 100
_TUNING_CHAINS = 32


class KernelCheck(NamedTuple):
    """The verdict of `check_kernel`. It is true if the kernel passed."""

    passed: bool
    p_value: float
    moved: float
    """The share of the chains that moved at all."""
    message: str

    def __bool__(self) -> bool:
        return self.passed


@checks.strict_keywords
def check_kernel(
    kernel: Kernel,
    logdensity: Callable[..., Any],
    draws: Any,
    *,
    data: Any = None,
    support: Any = None,
    num_steps: int = 10,
    false_alarm_rate: float = 1e-3,
    seed: Any = 0,
) -> KernelCheck:
    """Start a chain at each of many exact draws, take some steps, and test that their distribution has not moved.

    A kernel also fails if it hardly moves, or if its cached log-density is not that of its position. Values left at
    None are tuned first.

    Args:
        draws: independent exact draws from the density, with a leading axis on every leaf. 20,000 show most faults.
        false_alarm_rate: the most often that a correct kernel fails.
    """
    starts = per_chain(draws)
    if len(starts) < _FEWEST_DRAWS:
        raise JaxmcError(f"check_kernel needs at least {_FEWEST_DRAWS} exact draws, got {len(starts)}.")
    checks.positive_number("false_alarm_rate", false_alarm_rate, below=1)
    setup = Setup.of(logdensity, starts, require_kernel("kernel", kernel), data, support)
    after, cached = _stepped(setup, len(starts), checks.whole_number("num_steps", num_steps), checks.seed_words(seed))

    evaluate = jax.jit(jax.vmap(setup.model.density()))
    old, new = ((positions, np.asarray(evaluate(positions))) for positions in (setup.positions, after))
    stale = ~np.isclose(cached, new[1], rtol=1e-3, atol=1e-3)
    return verdict(_table(*old), _table(*new), false_alarm_rate, stale=int(stale.sum()))


def verdict(
    before: tuple[np.ndarray, list[str]],
    after: tuple[np.ndarray, list[str]],
    false_alarm_rate: float,
    *,
    stale: int = 0,
) -> KernelCheck:
    """Judge two (chain, scalar) tables, each with its names. `stale` counts chains whose cache was wrong."""
    (old, names), (new, _) = before, after
    # The trip to the unconstrained scale and back rounds, and must not count as a move.
    new = np.where(np.isclose(new, old, rtol=1e-5, atol=1e-6 * np.abs(old).mean(axis=0)), old, new)
    shift, moved = largest_shift(old, new, names), float((old != new).any(axis=1).mean())
    if shift.p_value < false_alarm_rate:
        fault = f"The distribution moved: {shift.description} (p = {shift.p_value:.2g})."
    elif stale:
        fault = f"In {stale} chains, state.logdensity is not the log-density of state.position. Refresh the cache."
    elif moved < 0.01:
        fault = f"Only {moved:.1%} of the chains moved, so nothing was tested. Take more steps, or smaller ones."
    else:
        fault = ""
    return KernelCheck(not fault, shift.p_value, moved, fault or f"No change was found (p = {shift.p_value:.2g}).")


def _stepped(setup: Setup, count: int, steps: int, seed: np.ndarray) -> tuple[Any, np.ndarray]:
    """The positions after `steps` steps of the program that `sample` runs, and their cached log-densities."""
    warmup = Warmup(setup, min(setup.kernel.default_warmup, 300), _TUNING_CHAINS)
    warm = warmup.init()
    chains = Chains(setup, warm.kernel, lambda position: position, count, seed, thinned=True)
    with contextlib.closing(chains.cores):
        chains.compile()
        if warmup.tuner:
            chains.start(warm.kernel, _TUNING_CHAINS)
            while not warmup.done(warm):
                warm = warmup.step(warm, chains)
        chains.start(warm.kernel, count)
        rows = chains.allocate(1)
        chains.advance(warm.kernel, warm.step, rows, steps)
    return jax.tree.map(lambda leaf: leaf[:, 0], (chains.layout.draws(rows), chains.layout.raw_stats(rows)["lp"]))


def _table(positions: Any, logdensities: np.ndarray) -> tuple[np.ndarray, list[str]]:
    table, names = as_scalars(jax.tree.map(lambda leaf: leaf[:, None], positions))
    return np.column_stack([table[:, 0], logdensities]), [*names, "log-density"]
