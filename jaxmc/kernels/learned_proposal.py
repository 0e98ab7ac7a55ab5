"""Metropolis–Hastings for a density with no gradient, with one evaluation a step and proposals learned in warm-up.

A step makes one of six moves. The first three are symmetric. The others use a mixture g that was fitted to all the
chains: a walk in the shape of a nearby component, and two moves that are accepted by r = f(y) g(x) / f(x) g(y).

Where the draws pile up against a bound that no support declares, some steps instead rescale the distance to it.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept_given, metropolis
from jaxmc.core.density import Density
from jaxmc.core.kernel import Info, Kernel, State, Traits, tuned
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.kernels.base.mixture import Mixture
from jaxmc.kernels.base.vector import VectorKernel, aiming_at

MOVES = ("walk", "leap", "difference", "local", "turn", "independence")
WALK, LEAP, DIFFERENCE, LOCAL, TURN, INDEPENDENCE = range(len(MOVES))
WALK_ACCEPTANCE = 0.3
_FARTHEST_LEAP = 2.0  # as far as starts are dispersed, unless the walk's own steps are of that order
_WHOLE_DIFFERENCES = 0.15  # which can carry a chain from one mode to another
_RESCALED = 0.3  # of the steps, if there is a bound
_RESCALING = 4.0  # the sd of its logarithm, since a singular density spreads over many decades
_MOST_LIFT = 3.5  # so that the lifted density has a finite integral whatever its tails


def lifted(lift: tuple[Numbers, Numbers], logdensity: Numbers) -> Numbers:
    """What a `lift` adds to a log-density, in JAX or NumPy."""
    level, slope = lift
    return (slope * (level - logdensity).clip(0, 1e9)).clip(0, _MOST_LIFT)


class LearnedProposal(VectorKernel):
    shares: Numbers = None
    """The chance of each of the `MOVES`."""
    archive: Numbers = None
    """Rows of earlier positions of all the chains, whose differences are steps (ter Braak and Vrugt, 2008)."""
    mixture: Mixture | None = None
    angle: Numbers = None
    lift: tuple[Numbers, Numbers] = (0.0, 0.0)
    """A level and a slope, by which warm-up raises the density below that level. The slope is 0 from then on."""
    bounds: Numbers = None
    """A lower and an upper row, with NaN where a coordinate has none. Any values keep the kernel exact."""
    size: int = static(default=1)

    def move(self, key: Array, density: Density, state: State) -> tuple[State, Info]:
        x = state.position
        mixture = tuned(self, "mixture")
        kind_key, noise_key, uniform_key, archive_key, radial_key = random.split(key, 5)
        kind = random.categorical(kind_key, jnp.log(self.shares))
        noise, log_u = random.normal_and_log_uniform(noise_key, x.size, x.dtype)
        jitter, choice = random.uniform(uniform_key, (2,), x.dtype)

        log_mixture = mixture.logdensity(x)
        place = mixture.choose(x, log_mixture, kind == INDEPENDENCE, choice)
        angle = jnp.minimum(self.angle * (0.5 + jitter), jnp.pi / 2)
        sine = jnp.where(kind == INDEPENDENCE, 1, jnp.sin(angle))
        jump = mixture.turn(x, place, random.normal(radial_key, (), x.dtype), noise, sine)
        shaped = jnp.matmul(mixture.factors[place.component], noise, precision="highest")
        step = jnp.select(
            [kind == DIFFERENCE, kind == LOCAL],
            [self._difference(archive_key, jitter, choice), 3.5 / x.size**0.5 * 10 ** (-jitter) * shaped],
            self._walk(kind, noise, jitter, choice),
        )
        y = jnp.where(kind >= TURN, jump, x + step)
        log_factor = _RESCALING * noise[0]
        rescaled, is_rescaled = self._rescaled(random.fold_in(key, 0), x, log_factor)
        kind = jnp.where(is_rescaled, -1, kind)
        y = jnp.where(is_rescaled, rescaled, y)

        proposed = self.evaluate(density, y)
        log_ratio = proposed.logdensity - state.logdensity + jnp.where(is_rescaled, log_factor, 0)
        log_ratio += lifted(self.lift, proposed.logdensity) - lifted(self.lift, state.logdensity)
        log_ratio += jnp.where(kind >= LOCAL, log_mixture - mixture.logdensity(y), 0)
        # With that, the ratio of the chances that a local step's component is chosen there and here.
        log_ratio += jnp.where(kind == LOCAL, mixture.place(y, place.component).log_term - place.log_term, 0)
        state, info = accept_given(log_u, metropolis(log_ratio), proposed, state)
        rates = {
            f"{name}_rate": jnp.where(kind == number, info["acceptance_rate"], jnp.nan)
            for number, name in enumerate(MOVES)
        }
        return state, info | rates

    def _rescaled(self, key: Array, x: Array, log_factor: Array) -> tuple[Array, Array]:
        """`x` with one distance to a bound rescaled, and whether this step does that."""
        bounds = jnp.full(2 * x.size, jnp.nan, x.dtype) if self.bounds is None else jnp.ravel(self.bounds)
        is_known = ~jnp.isnan(bounds)
        chosen = random.categorical(key, jnp.where(is_known, 0.0, -jnp.inf))
        bound = bounds[chosen]
        rescaled = jnp.where(jnp.arange(x.size) == chosen % x.size, bound + (x - bound) * jnp.exp(log_factor), x)
        return rescaled, is_known.any() & (random.uniform(random.fold_in(key, 0)) < _RESCALED)

    def _difference(self, key: Array, jitter: Array, choice: Array) -> Array:
        first, second = jnp.asarray(self.archive)[random.integers(key, len(self.archive), (2,))]
        return jnp.where(choice < _WHOLE_DIFFERENCES, 1, 2.4 / first.size**0.5 * 10 ** (-jitter)) * (first - second)

    def _walk(self, kind: Array, noise: Array, jitter: Array, choice: Array) -> Array:
        """Steps of many lengths, since chains that are on their way may each need another."""
        step = self.step_size * tuned(self, "metric").unwhiten(noise)
        whole = step * jnp.where(choice < 0.2, 100 ** (-jitter), 0.5 + jitter)
        scale = step * noise.size**0.5
        longest = jnp.maximum(_FARTHEST_LEAP, 3 * abs(scale))
        leap = jnp.clip(scale * 100 ** (2 * jitter - 1), -longest, longest)
        return jnp.where(kind == LEAP, (jnp.arange(noise.size) == jnp.floor(choice * noise.size)) * leap, whole)

    def traits(self) -> Traits:
        return aiming_at(self, lambda size: WALK_ACCEPTANCE)._replace(small_steps=True)

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = super().prepare(position, support)
        return prepared.replace(kernels=(self.replace(size=prepared.traits().size),))

    @property
    def default_warmup(self) -> int:
        return min(450 + 30 * self.size + self.size**2 // 2, 10_000)


@validation.strict_keywords
def learned_proposal() -> Kernel:
    """Adaptive Metropolis for a density with no gradient and expensive evaluations; the default for a `black_box`.

    In warm-up (burn-in) the chains first climb by a random walk, each on its own. Then a mixture of Student t
    distributions is fitted to all of them, while the density's tails are raised so that it comes to cover those too.
    It proposes independent draws, turns that keep part of the position, and steps of the local shape, beside the walk
    and differential evolution. Each move gets a share by how far it was seen to go, and all is then fixed. A step takes
    one evaluation. Where draws pile up against an undeclared bound, some steps rescale their distance to it.
    It suits up to a few dozen dimensions.

    Returns:
        A `Kernel` for real positions. Its statistics are "accepted", "acceptance_rate" and "nonfinite"; and the
        acceptance rate of each move, which is NaN when another was made: "walk_rate", "leap_rate" (of one coordinate),
        "difference_rate", "local_rate", "turn_rate" and "independence_rate".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(3), kernel=jaxmc.learned_proposal())
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Tran, Pitt and Kohn (2016), Adaptive Metropolis–Hastings sampling using reversible dependent mixture proposals.
        ter Braak and Vrugt (2008), Differential evolution Markov chain with snooker updater and fewer chains.
    """
    return LearnedProposal()
