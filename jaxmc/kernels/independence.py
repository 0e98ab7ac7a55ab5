"""The independence sampler: draw y ~ q whatever x is, and accept by r = f(y) q(x) / f(x) q(y)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.combinator import Combinator, nested_conditionals, nested_kernels
from jaxmc.core.density import LogDensity, UserDensity, UserFunction, as_density
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.struct import static
from jaxmc.core.trees import Position, is_float, leaf_names, ravel
from jaxmc.kernels.metropolis_hastings import MetropolisHastings

_PILOT_DRAWS = 32


class Independence(MetropolisHastings):
    is_defended: bool = static(default=False)
    """Whether each step ends with one of a `Defence`. Warm-up decides that."""

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        state, info = super().step(key, logdensity, state)
        for defence in self.defences(state.position):
            state = defence.step(random.fold_in(key, 2), logdensity, state)[0]
        return state, info

    def defences(self, position: Position) -> list["Independence"]:
        if not self.is_defended or not all(map(is_float, jax.tree.leaves(position))):
            return []
        return [Defence(proposal=self.proposal, proposal_density=self.proposal_density)]

    def _supplied(self, function: UserFunction, logdensity: LogDensity, x: Position) -> UserFunction:
        supplied = as_density(logdensity).supply(function, x)
        return lambda first, origin: supplied(first)


class Defence(Independence):
    """Proposes from a multivariate Cauchy with the location and scales of the user's proposal."""

    def propose(self, key: Array, logdensity: LogDensity, state: State) -> Position:
        x, unravel = ravel(state.position)
        pilot = self._pilot(logdensity, state)
        noise = random.normal(key, (x.size + 1,), x.dtype)
        return unravel(pilot.mean(axis=0) + pilot.std(axis=0) * noise[1:] / noise[0])

    def log_proposal(self, logdensity: LogDensity, to: State, origin: State) -> Array:
        """−inf, which rejects every move, if the user's proposal keeps to a lattice or a surface."""
        y = ravel(to.position)[0]
        pilot = self._pilot(logdensity, origin)
        squares = jnp.sum(((y - pilot.mean(axis=0)) / pilot.std(axis=0)) ** 2)
        return jnp.where(_fill_space(pilot), -(y.size + 1) / 2 * jnp.log1p(squares), -jnp.inf)

    def _pilot(self, logdensity: LogDensity, state: State) -> Array:
        """Some of the user's proposals as rows, the same at every step."""
        keys = jax.random.split(jax.random.key(0), _PILOT_DRAWS)
        return jax.vmap(lambda key: ravel(Independence.propose(self, key, logdensity, state))[0])(keys)


def _fill_space(rows: Array) -> Array:
    """Whether they have no ties, no whole coordinate, and neither a fixed sum nor a fixed length."""
    has_ties = jnp.sum(rows[:, None] == rows) > rows.size
    is_whole = (rows == jnp.round(rows)).all(axis=0).any()
    totals = jnp.stack([rows.sum(axis=1), jnp.sum(rows**2, axis=1)])
    rounding = 16 * jnp.finfo(rows.dtype).eps * abs(totals).mean(axis=1)
    return ~has_ties & ~is_whole & (totals.std(axis=1) > rounding).all()


def proposes_independently(kernel: Kernel) -> bool:
    return any(isinstance(each, Independence) for each in nested_kernels(kernel))


def is_defended(kernel: Kernel) -> bool:
    return any(isinstance(each, Independence) and each.is_defended for each in nested_kernels(kernel))


def log_weights(
    key: Array, kernel: Kernel, logdensity: LogDensity, position: Position, stretch: Array
) -> dict[str, Array]:
    """log f(y) − log q(y) at a new proposal y from each independence sampler in `kernel`, by the names of its leaves.

    f is the density given the rest of `position`, which must be traced. Samplers of the same leaves make up for each
    other, so q is their sum. Leaves that a self-tuning kernel also moves are left out, as that reaches their tails.

    The real leaves of y are taken `stretch` times as far from `position`. A second column has the log importance weight
    of that point.
    """
    names = dict(zip(map(id, jax.tree.leaves(position)), leaf_names(position), strict=True))
    tuned = set[int]()
    groups: dict[tuple[int, ...], list[tuple[Independence, LogDensity, State]]] = {}
    for each, density, own in nested_conditionals(kernel, logdensity, position):
        if isinstance(each, Combinator):
            continue
        leaves, traits = tuple(map(id, jax.tree.leaves(own))), each.traits()
        if isinstance(each, Independence):
            for sampler in (each, *each.defences(own)):
                groups.setdefault(leaves, []).append((sampler, density, State(own, jnp.zeros(()))))
        elif traits.tune_step_to or traits.tune_metric:
            tuned.update(leaves)

    found: dict[str, list[Array]] = {}
    for leaves, group in groups.items():
        for number, (each, density, x) in enumerate(() if tuned.issuperset(leaves) else group):
            y = x._replace(position=each.propose(random.fold_in(key, number), density, x))
            far, log_jacobian = _stretched(x, y, stretch)
            log_q, log_far_q = (
                jax.nn.logsumexp(jnp.stack([other.log_proposal(given, point, x) for other, given, _ in group]))
                for point in (y, far)
            )
            log_f = as_density(density)(far.position)
            label = ", ".join(map(names.get, leaves, leaf_names(x.position)))
            found.setdefault(label, []).append(jnp.stack([log_f - log_far_q, log_f - log_q + log_jacobian]))
    return {label: jnp.stack(values) for label, values in found.items()}


def _stretched(centre: State, point: State, stretch: Array) -> tuple[State, Array]:
    """And the log of the Jacobian."""

    def farther(origin: Array, leaf: Array) -> Array:
        return (leaf + (stretch - 1) * (leaf - origin)).astype(leaf.dtype) if is_float(leaf) else leaf

    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(point.position) if is_float(leaf))
    return point._replace(position=jax.tree.map(farther, centre.position, point.position)), size * jnp.log(stretch)


@validation.strict_keywords
def independence(propose: UserFunction, log_proposal: UserDensity) -> Kernel:
    """The independence sampler: Metropolis–Hastings with a proposal that ignores the current position.

    The proposal's tails should be heavier than the target's. After warm-up, `sample` weighs fresh proposals by target
    over proposal. If those weights seem to have no variance, each step also proposes from a Cauchy. Where that does not
    bound them, or with `num_warmup=0`, the run reports "heavy_tails".

    Args:
        propose: `propose(key)` draws a position, on the natural scale.
        log_proposal: `log_proposal(y)` is the log of its density. Either may have a parameter named `data`.

    Returns:
        A `Kernel`, with nothing to tune. Its statistics are "accepted", "acceptance_rate" and "nonfinite".

    Example:
        >>> import jax, jaxmc
        >>> kernel = jaxmc.independence(jax.random.laplace, lambda y: -abs(y))
        >>> run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0, kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Tierney (1994), Markov chains for exploring posterior distributions.
        Mengersen and Tweedie (1996), Rates of convergence of the Hastings and Metropolis algorithms.
    """
    return Independence(
        proposal=validation.function("propose", propose, "propose(key)"),
        proposal_density=validation.function("log_proposal", log_proposal, "log_proposal(y)"),
    )
