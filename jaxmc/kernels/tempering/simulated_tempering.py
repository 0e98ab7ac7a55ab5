"""Simulated tempering: one replica walks the ladder, on the joint density of (rung k, x) ∝ wₖ · πₖ(x).

The walk keeps its direction until a jump is refused (Sakai and Hukushima, 2016). One step of the kernel is a whole
excursion, from the target's rung until the walk is next there, so every state that it returns is one of the target.
Warm-up runs parallel tempering instead, which visits every rung whatever the weights, and learns them from it.

An excursion leaves its density invariant whatever the weights, and reads nothing of the last one but the position. So
the density may change between steps, as a block's does; only warm-up's replicas lag behind, and they are not recorded.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxmc.core import random, validation
from jaxmc.core.accept import decide, metropolis
from jaxmc.core.density import Density, LogDensity, UserDensity, as_density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Info, Kernel, KernelState, tuned
from jaxmc.core.trees import Numbers, Position, select
from jaxmc.core.xla.sequential_vmap import sequential_loop
from jaxmc.kernels.compose.substeps import num_scalars
from jaxmc.kernels.tempering.ladder import LadderState, at_rung, ladder_fields, require_no_replicas
from jaxmc.kernels.tempering.parallel_tempering import FAULTS, ParallelTempering

_LONGEST = 1000  # steps of an excursion, for each rung


class Walk(NamedTuple):
    rung: Array
    direction: Array
    length: Array
    reached_top: Array
    inner: KernelState
    position: Position
    target: Array
    info: Info
    """The statistics of the first move, which is made at β = 1."""


class SimulatedTempering(ParallelTempering):
    log_weights: Numbers
    learning: Numbers = None
    """True while warm-up runs every rung at once; None if there is nothing to learn."""

    keeps_replicas = False

    def step(self, key: Array, logdensity: LogDensity, state: LadderState) -> tuple[LadderState, Info]:
        density = as_density(logdensity)

        def all_rungs() -> tuple[LadderState, Info]:
            moved, info = ParallelTempering.step(self, key, density, state)
            if num_scalars(density.whole(state.position)) > num_scalars(state.position):
                info["lagging_rate"] = jnp.ones(())  # never recorded, but a stored run goes on only with its columns
            return moved, info | {"excursion_steps": jnp.zeros((), np.int32), "stranded_rate": jnp.zeros(())}

        def one_replica() -> tuple[LadderState, Info]:
            moved, info = self._excursion(key, density, state)
            if self.learning is None:
                return moved, info
            shapes = jax.eval_shape(all_rungs)[1]
            return moved, {
                name: jnp.asarray(info[name], like.dtype) if name in info else jnp.full(like.shape, jnp.nan, like.dtype)
                for name, like in shapes.items()
            }

        return one_replica() if self.learning is None else lax.cond(self.learning, all_rungs, one_replica)

    def _excursion(self, key: Array, density: Density, state: LadderState) -> tuple[LadderState, Info]:
        betas, log_weights = jnp.asarray(self.betas), jnp.asarray(tuned(self, "log_weights"))
        top = betas.size - 1

        def advance(walk: Walk) -> Walk:
            move_key, jump_key = random.split(random.fold_in(key, walk.length))
            inner, position, target, info = self.move(move_key, density, walk.rung, walk.inner, walk.position)
            proposed = jnp.minimum(walk.rung + walk.direction, top)
            value = self.log_likelihood(density, position, target)
            log_ratio = (betas[proposed] - betas[walk.rung]) * value + log_weights[proposed] - log_weights[walk.rung]
            jumped = decide(random.log_uniform(jump_key), metropolis(log_ratio), jnp.zeros(()))[0]
            jumped &= proposed != walk.rung
            rung, direction = select(jumped, (proposed, walk.direction), (walk.rung, -walk.direction))
            if "energy" in info:
                info["energy"] -= _potential(inner, target)  # the momentum's part, which the other rungs leave alone
            kept = {
                name: jnp.where((walk.length == 0) | (name.endswith(FAULTS) and new != 0), new, walk.info[name])
                for name, new in info.items()
            }
            return Walk(
                rung, direction, walk.length + 1, walk.reached_top | (rung == top), inner, position, target, kept
            )

        def away(walk: Walk) -> Array:
            return (walk.length == 0) | ((walk.rung > 0) & (walk.length < _LONGEST * betas.size))

        zero, home = jnp.zeros((), np.int32), (at_rung(state.inner[0], 0), state.position, state.logdensity)
        shapes = jax.eval_shape(lambda: self.move(key, density, zero, *home[:2])[3])
        blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        # Side by side, all chains would wait for the longest excursion, which is about ten times the mean.
        walk = sequential_loop(away, advance, Walk(zero, zero + 1, zero, zero > 0, *home, blank), key)

        returned = walk.rung == 0
        last = select(returned, (walk.inner, walk.position, walk.target), home)
        inner, positions, targets = jax.tree.map(
            lambda rungs, leaf: rungs.at[0].set(leaf),
            (state.inner[0], state.positions, state.targets),
            last,
        )
        trips = state.round_trips + (returned & walk.reached_top)
        stranded = jnp.maximum(~returned, walk.info.get("stranded_rate", 0.0)).astype(float)
        info = {"round_trips": trips, "excursion_steps": walk.length, "stranded_rate": stranded}
        if "energy" in walk.info:
            info["energy"] = walk.info["energy"] + _potential(last[0], last[2])
        return state.replace(inner=(inner,), positions=positions, targets=targets, round_trips=trips), walk.info | info

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        problems = super().problems(stats)
        if (stats["stranded_rate"] > 0).any():
            message = (
                f"{np.nanmean(stats['stranded_rate']):.2%} of the excursions had not come back to the target after "
                f"{_LONGEST:,} steps a rung, and were undone. That biases the draws unless the inner kernel is "
                "reversible. Let a longer warm-up learn the weights, or use an inner kernel that moves faster."
            )
            problems.append(Problem("stranded", message))
        return problems

    def _advice(self, stats: Mapping[str, np.ndarray]) -> str:
        return "Take more draws, raise num_rungs, or let a longer warm-up learn the ladder and its weights."


def _potential(inner: KernelState, target: Array) -> Array:
    """Minus the untempered log-density, on the scale that the inner kernel moves on."""
    return -target - getattr(inner, "log_jacobian", 0.0)


@validation.strict_keywords
def simulated_tempering(
    kernel: Kernel,
    betas: ArrayLike | None = None,
    *,
    log_weights: ArrayLike | None = None,
    num_rungs: int | None = None,
    hottest: float | None = None,
    reference: UserDensity | None = None,
) -> Kernel:
    """Simulated tempering: one replica walks up and down a ladder of flattened densities, and so can change modes.

    A step is a whole excursion from β = 1 and back, so no draw comes from a hot rung. Warm-up runs parallel tempering,
    and learns the ladder and the weights from it. Unlike `parallel_tempering`, this may be one of several `blocks`.

    Args:
        kernel: the kernel that moves on each rung. Whatever it leaves at None is tuned for each rung. It cannot be an
            ensemble or `parallel_tempering`.
        betas: the inverse temperatures, 1 among them. None places them in warm-up so that all pairs swap equally often.
        log_weights: the log of the factor on each rung's density, in the order of `betas`. None learns those that
            make all rungs equally likely.
        num_rungs: the number of temperatures; by default 5.5 √(scalars in the position), from 8 to 64.
        hottest: the least β: by default 0 with a reference and 0.001 without. Lower it for modes that are more than
            about 100 of their own widths apart.
        reference: `reference(position)` or `reference(position, data)` is the log-density at β = 0, such as the prior,
            which the target must include.

    Returns:
        A `Kernel`. Its statistics are "excursion_steps", "round_trips", "stranded_rate" (whether the excursion was too
        long, and was undone), and those of `kernel` at β = 1. Those of warm-up's parallel tempering are NaN.

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> def logdensity(x):  # 30% at -5 and 70% at 5
        ...     return jnp.logaddexp(jnp.log(0.3) - 0.5 * (x + 5) ** 2, jnp.log(0.7) - 0.5 * (x - 5) ** 2)
        >>> kernel = jaxmc.simulated_tempering(jaxmc.random_walk(3.0), betas=[1, 0.3, 0.1])
        >>> run = jaxmc.sample(logdensity, -5.0, kernel=kernel, num_draws=5000)
        >>> print(f"{(run.draws > 0).mean():.1f}")
        0.7

    References:
        Marinari and Parisi (1992), Simulated tempering: a new Monte Carlo scheme.
        Sakai and Hukushima (2016), Irreversible simulated tempering.
    """
    fields = ladder_fields(kernel, betas, num_rungs, hottest, reference)
    require_no_replicas(kernel, "go inside simulated_tempering")
    if log_weights is not None:
        array = np.asarray(log_weights)
        finite = array.dtype.kind in "iuf" and np.isfinite(array).all()
        if betas is None or array.shape != np.shape(betas) or not finite:
            raise JaxmcError(
                f"log_weights must be one finite number for each of the given betas, got {log_weights!r} for betas "
                f"{betas!r}. Leave log_weights out to have them learned."
            )
        log_weights = array[np.argsort(betas)[::-1]].astype(float)
    return SimulatedTempering(log_weights=log_weights, **fields)
