"""The No-U-Turn Sampler (Hoffman and Gelman, 2014) in its multinomial form (Betancourt, 2017), in whitened coordinates.

The trajectory doubles, forwards or backwards at random, until some stretch of it turns back: ρ · p ≤ 0, for ρ the sum
of its momenta and p the momentum at either end. The draw is a point of it, chosen in proportion to exp(−H) and with a
bias towards the last half added. A half that turns within itself, diverges or leaves the support is dropped whole.

Loop counters are the same for all chains, so that under `vmap` checkpoints are plain slices, not gathers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Info, Kernel, Traits, tuned
from jaxmc.core.metric import Metric, MetricLike, metric_fields
from jaxmc.core.struct import static
from jaxmc.core.trees import select
from jaxmc.core.xla.sequential_vmap import sequential_vmap
from jaxmc.kernels.base.vector import GradientKernel, GradientState

_DIVERGENCE = 1000.0
_DEEPEST = 30


class _End(NamedTuple):
    """An end of the trajectory. Its momentum points away from the other end."""

    x: Array
    momentum: Array
    force: Array


class _Draw(NamedTuple):
    state: GradientState
    energy: Array


class _Tally(NamedTuple):
    steps: Array
    acceptance: Array
    diverging: Array
    nonfinite: Array


class _Tree(NamedTuple):
    front: _End
    back: _End
    momentum_sum: Array
    draw: _Draw
    log_weight: Array
    tally: _Tally
    depth: Array
    growing: Array


class _Half(NamedTuple):
    """The half being added. `sound` is about it alone, and `turned` about the last stretch that was checked."""

    front: _End
    momentum_sum: Array
    checkpoints: Array
    draw: _Draw
    log_weight: Array
    tally: _Tally
    sound: Array
    turned: Array


class NUTS(GradientKernel):
    metric: Metric
    max_tree_depth: int = static()
    target_acceptance: float = static()

    def move(self, key: Array, density: Density, state: GradientState) -> tuple[GradientState, Info]:
        return sequential_vmap(state.position.size, lambda: self._transition(key, density, state))

    def _transition(self, key: Array, density: Density, state: GradientState) -> tuple[GradientState, Info]:
        step_size = tuned(self, "step_size")
        momentum = random.normal(key, state.position.shape, state.position.dtype)
        energy = 0.5 * jnp.sum(momentum**2) - state.logdensity
        force = self.metric.whiten_gradient(state.gradient)
        no, zero = jnp.array(False), jnp.float32(0)
        tree = _Tree(
            front=_End(state.position, momentum, force),
            back=_End(state.position, -momentum, force),
            momentum_sum=momentum,
            draw=_Draw(state, energy),
            log_weight=zero,
            tally=_Tally(jnp.int32(0), zero, no, no),
            depth=jnp.int32(0),
            growing=~no,
        )

        def level(depth: Array, tree: _Tree) -> _Tree:
            # This loop runs once or not at all. Unlike a `cond`, under `vmap` it is skipped when no chain needs it.
            return lax.while_loop(
                lambda tree: tree.growing & (tree.depth == depth),
                lambda tree: self._double(random.fold_in(key, depth), density, tree, depth, energy),
                tree,
            )

        tree = lax.fori_loop(np.int32(0), np.int32(self.max_tree_depth), level, tree)
        return tree.draw.state, {
            "acceptance_rate": tree.tally.acceptance / tree.tally.steps,
            "diverging": tree.tally.diverging,
            "nonfinite": tree.tally.nonfinite,
            "energy": tree.draw.energy,
            "tree_depth": tree.depth,
            "reached_max_treedepth": tree.growing,
            "n_steps": tree.tally.steps,
            "step_size": step_size,
        }

    def _double(self, key: Array, density: Density, tree: _Tree, depth: Array, start_energy: Array) -> _Tree:
        """Points are numbered from the back end, so the old half is 0 … n − 1 and the new one n … 2n − 1."""
        log_u_turn, log_u_take = random.log_uniform(key, (2,))
        reverse = log_u_turn < np.float32(np.log(0.5))
        front, back = select(reverse, (tree.back, tree.front), (tree.front, tree.back))
        momentum_sum = jnp.where(reverse, -tree.momentum_sum, tree.momentum_sum)
        checkpoints = jnp.zeros((self.max_tree_depth + 1, 3, front.x.size), front.x.dtype).at[0, 0].set(-back.momentum)
        yes = jnp.array(True)
        half = _Half(front, momentum_sum, checkpoints, tree.draw, jnp.float32(-jnp.inf), tree.tally, yes, ~yes)

        def extend(number: Array, half: _Half) -> _Half:
            return self._extend(random.fold_in(key, number), density, half, number, start_energy)

        size = jnp.left_shift(np.int32(1), depth)
        half = lax.fori_loop(size, 2 * size, extend, half)
        take = half.sound & (log_u_take < half.log_weight - tree.log_weight)
        return _Tree(
            front=half.front,
            back=back,
            momentum_sum=half.momentum_sum,
            draw=select(take, half.draw, tree.draw),
            log_weight=jnp.logaddexp(tree.log_weight, half.log_weight),
            tally=half.tally,
            depth=tree.depth + 1,
            growing=half.sound & ~half.turned,
        )

    def _extend(self, key: Array, density: Density, half: _Half, number: Array, start_energy: Array) -> _Half:
        """One leapfrog step. Once the half is unsound it stands still, and nothing of it but the tally is used."""
        h, last, live = self.step_size, half.front, half.sound & ~half.turned
        momentum = last.momentum + h / 2 * last.force
        point = self.evaluate(density, jnp.where(live, last.x + h * self.metric.unwhiten(momentum), last.x))
        force = self.metric.whiten_gradient(point.gradient)
        momentum = momentum + h / 2 * force

        kinetic = 0.5 * jnp.sum(momentum**2)
        energy = kinetic - point.logdensity
        error = (energy - start_energy).astype(jnp.float32)
        usable = jnp.abs(error) < jnp.inf
        # Where the density is zero, the trajectory has blown up only if the momentum has too.
        diverging = jnp.where(jnp.isfinite(point.logdensity), error, kinetic) > _DIVERGENCE
        nonfinite = ~usable & ~diverging & (point.logdensity != -jnp.inf)
        tally = _Tally(
            half.tally.steps + live,
            half.tally.acceptance + jnp.where(live & usable, jnp.exp(-jnp.maximum(error, 0)), 0),
            half.tally.diverging | (live & diverging),
            half.tally.nonfinite | (live & nonfinite),
        )
        log_weight = jnp.logaddexp(half.log_weight, -error)
        draw = select(random.log_uniform(key) < -error - log_weight, _Draw(point, energy), half.draw)

        row = jnp.stack([momentum, last.momentum, half.momentum_sum])
        checkpoints = lax.dynamic_update_index_in_dim(half.checkpoints, row, lax.population_count(number), 0)
        momentum_sum = half.momentum_sum + momentum
        sound, turned = _check_turns(checkpoints, number, momentum, momentum_sum, live & usable & ~diverging)
        front = _End(point.position, momentum, force)
        return _Half(front, momentum_sum, checkpoints, draw, log_weight, tally, sound, turned)

    def traits(self) -> Traits:
        free = self.step_size is None and self.metric is None
        return super().traits()._replace(trajectory=True, tune_coordinates=free)

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        reached = stats["reached_max_treedepth"] > 0
        if not reached.any():
            return []
        message = (
            f"{reached.sum():,} of {reached.size:,} draws reached max_tree_depth={self.max_tree_depth} before the "
            "trajectory turned. They stay valid, but may mix slowly. Raise max_tree_depth, try metric='dense', or "
            "reparametrise; and check that the density is proper."
        )
        return [Problem("tree_depth", message)]

    @property
    def ragged(self) -> bool:
        return True

    @property
    def default_warmup(self) -> int:
        return 400


def _check_turns(checkpoints: Array, number: Array, last: Array, total: Array, sound: Array) -> tuple[Array, Array]:
    """Check each stretch of 2, 4, ... points that ends at point `number`: (no shorter one turned, the longest did).

    Point n keeps its momentum, the one before and the sum of all before in the row that counts n's binary ones, where
    it stays for as long as a stretch that begins at n is open (Phan, Pradhan and Jankowiak, 2019). As in Stan, each
    half of a stretch is also checked with one point of the other, or a trajectory of a whole period would go unseen.
    """
    row = lax.population_count(number)

    def check(level: Array, verdict: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(checkpoints, row - level - 1, 2, allow_negative_indices=False)
        first, before_first = rows[0, 0], rows[0, 2]
        middle, previous, before_middle = rows[1, 0], rows[1, 1], rows[1, 2]
        whole, left, right = (
            total - before_first,
            before_middle - before_first + middle,
            total - before_middle + previous,
        )
        products = [whole * first, whole * last, left * first, left * middle, right * previous, right * last]
        return verdict[0] & ~verdict[1], jnp.stack(products).sum(axis=1).min() <= 0

    trailing_ones = lax.population_count(number & ~(number + 1))
    return lax.fori_loop(np.int32(0), trailing_ones, check, (sound, jnp.array(False)))


@validation.strict_keywords
def nuts(
    step_size: float | None = None,
    *,
    metric: MetricLike = None,
    max_tree_depth: int = 10,
    target_acceptance: float = 0.8,
) -> Kernel:
    """The No-U-Turn Sampler: Hamiltonian Monte Carlo that chooses each trajectory's length as it goes.

    Args:
        step_size: the leapfrog step. None tunes it to `target_acceptance`.
        metric: the inverse mass matrix, which preconditions the steps: a covariance matrix, a vector of variances,
            or the kind to learn ("auto", "diagonal", "dense", "low_rank" or "identity"). None is "auto", or "identity"
            if a step size is given, so that it is in the position's own units.
        max_tree_depth: a trajectory doubles at most this often. Reaching it is reported.
        target_acceptance: what tuning aims at. Raise it against divergences.

    Returns:
        A `Kernel` for real positions. Its statistics are "acceptance_rate", "diverging", "energy", "n_steps",
        "nonfinite", "reached_max_treedepth", "step_size" and "tree_depth".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=jaxmc.nuts())
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Hoffman and Gelman (2014), The No-U-Turn Sampler.
        Betancourt (2017), A conceptual introduction to Hamiltonian Monte Carlo.
    """
    max_tree_depth = validation.whole_number("max_tree_depth", max_tree_depth)
    if max_tree_depth is None or max_tree_depth > _DEEPEST:
        raise JaxmcError(
            f"max_tree_depth must be from 1 to {_DEEPEST}, got {max_tree_depth}. A depth of 10 is 1,023 steps."
        )
    return NUTS(
        step_size=validation.positive_number("step_size", step_size),
        max_tree_depth=max_tree_depth,
        target_acceptance=validation.positive_number("target_acceptance", target_acceptance, below=1),
        **metric_fields(metric, scale_given=step_size is not None),
    )
