"""Single-site updates at sites chosen at random. Unlike a sweep, this is reversible."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import static
from jaxmc.kernels.spins.kernel import SpinKernel
from jaxmc.kernels.spins.system import SpinSystem, require_system
from jaxmc.kernels.spins.values import RULES


class SingleSpin(SpinKernel):
    rule: str = static()
    num_steps: int = static()

    def move(self, key: Array, spins: Array, beta: Array) -> Array:
        system, values = self.system, self.system._values
        field = jnp.reshape(system._field, (len(system._field), -1))
        site_key, value_key = random.split(key)

        def update(flat: Array, chosen: tuple[Array, tuple[Array, Array]]) -> tuple[Array, None]:
            site, words = chosen
            others, couplings = system._geometry.neighbours(site)
            local = jnp.sum(couplings * values.features(flat[others]), 1) + jnp.take(field, site, 1, mode="clip")
            return flat.at[site].set(values.redraw(words, flat[site], local, beta, self.rule)), None

        chosen = random.integers(site_key, spins.size, (self.num_steps,)), random.bits(value_key, (self.num_steps,))
        return lax.scan(update, spins.ravel(), chosen)[0].reshape(spins.shape)


@validation.strict_keywords
def single_spin(model: SpinSystem, *, rule: str = "metropolis", num_steps: int | None = None) -> Kernel:
    """Single-spin-flip updates of an Ising or Potts model, each at a site chosen uniformly.

    The cost of an update depends only on the largest degree.

    Args:
        model: from `jaxmc.models.ising` or `jaxmc.models.potts`. It must also be the log-density.
        rule: "heat_bath" (Gibbs, or Glauber dynamics) draws each spin from its conditional. "metropolis" proposes
            another value and accepts with probability min(1, r), or r / (1 + r) if |log r| < 0.1.
        num_steps: single-site updates in one step of the kernel. By default, as many as there are sites.

    Returns:
        A `Kernel` for the model's spins. Its statistics are "flip_rate" (the share of the spins that changed) and
        "invalid" (whether the log-density differs from the model's).

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.ising(16, temperature=3.2)  # a ring, whose energy per spin is near -tanh(1 / T)
        >>> kernel = jaxmc.single_spin(model)
        >>> run = jaxmc.sample(model, model.start, kernel=kernel, track=model.energy, num_draws=1000)
        >>> print(f"{run.draws.mean():.1f}")
        -0.3

    References:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), Equation of state calculations by fast computing
        machines.
        Glauber (1963), Time-dependent statistics of the Ising model.
    """
    num_steps = validation.whole_number("num_steps", num_steps) or require_system(model)._size
    return SingleSpin(system=require_system(model), rule=validation.one_of("rule", rule, RULES), num_steps=num_steps)
