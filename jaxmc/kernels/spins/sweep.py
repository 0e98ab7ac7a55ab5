"""A sweep of the whole lattice: the sites of a sublattice share no bond, so they are all redrawn at once."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import static
from jaxmc.kernels.spins.kernel import SpinKernel
from jaxmc.kernels.spins.packed import PackedSweep, can_pack
from jaxmc.kernels.spins.system import SpinSystem, require_system
from jaxmc.kernels.spins.values import RULES


class Sweep(SpinKernel):
    rule: str = static()

    def move(self, key: Array, spins: Array, beta: Array) -> Array:
        values = self.system._values

        def redraw(words: tuple[Array, Array], current: Array, local: Array) -> Array:
            return values.redraw(words, current, local, beta, self.rule)

        words, field = random.bits(key, spins.shape), jnp.asarray(self.system._field, np.float32)
        return self.system._geometry.sweep(words, spins, field, values.features, redraw)


@validation.strict_keywords
def spin_sweep(model: SpinSystem, *, rule: str = "metropolis") -> Kernel:
    """A checkerboard sweep of an Ising or Potts model: update every spin once a step. The fastest kernel for each spin.

    Sites that share no bond form a sublattice and are updated together, on any graph.

    Args:
        model: from `jaxmc.models.ising` or `jaxmc.models.potts`. It must also be the log-density.
        rule: "heat_bath" (Gibbs, or Glauber dynamics) draws each spin from its conditional. "metropolis" proposes
            another value and accepts with probability min(1, r), or r / (1 + r) if |log r| < 0.1, without which a
            sweep need not be ergodic.

    Returns:
        A `Kernel` for the model's spins. Its statistics are "flip_rate" (the share of the spins that changed) and
        "invalid" (whether the log-density differs from the model's).

    Example:
        >>> import jaxmc
        >>> model = jaxmc.models.ising(16, temperature=3.2)  # a ring, whose energy per spin is near -tanh(1 / T)
        >>> kernel = jaxmc.spin_sweep(model)
        >>> run = jaxmc.sample(model, model.start, kernel=kernel, track=model.energy, num_draws=1000)
        >>> print(f"{run.draws.mean():.1f}")
        -0.3

    References:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), Equation of state calculations by fast computing
        machines.
        Glauber (1963), Time-dependent statistics of the Ising model.
    """
    kind = PackedSweep if can_pack(require_system(model)) else Sweep
    return kind(system=model, rule=validation.one_of("rule", rule, RULES))
