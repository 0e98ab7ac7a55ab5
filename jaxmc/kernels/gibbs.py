"""The Gibbs step: draw from the exact conditional distribution, and always accept."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.density import LogDensity, UserFunction, as_density, takes, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import LEAST_SPREAD, Info, Kernel, State
from jaxmc.core.struct import static
from jaxmc.core.trees import Position, conform, is_float, select
from jaxmc.kernels.compose.substeps import strongly_typed


class Gibbs(Kernel):
    conditional: UserFunction = static()

    default_warmup = 500

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        density, conditional = as_density(logdensity), self.conditional
        if not takes(conditional, "beta", after=2):
            if density.beta is not None:
                raise JaxmcError(
                    "gibbs was given a tempered density, but its conditional draws from the untempered one. Write "
                    "conditional(key, position, beta), or use a kernel that reads the density, such as discrete_gibbs."
                )
            conditional = with_data(conditional, density.data, 2)
        draw = density.supply(conditional, state.position)(key, density.whole(state.position))
        position = conform("The conditional", draw, state.position)
        drawn = State(position, density(position))

        nonfinite, invalid = ~(drawn.logdensity < jnp.inf), drawn.logdensity == -jnp.inf
        for raw, leaf in zip(jax.tree.leaves(draw), jax.tree.leaves(position), strict=True):
            if is_float(leaf):
                nonfinite |= ~jnp.isfinite(leaf).all()
            else:
                invalid |= jnp.any(raw != leaf)  # it did not fit the leaf's dtype
        kept = ~(nonfinite | invalid)
        info = {"acceptance_rate": kept.astype(float), "nonfinite": nonfinite, "invalid": ~kept}
        return select(kept, drawn, state), info

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        """A draw from the conditional, or a scattered real value if the conditional does not read that value.

        One that reads it may conserve something, such as a sum, and scattering would then leave the state space.
        """
        density, (draw_key, noise_key) = as_density(logdensity), random.split(key)
        position = strongly_typed(position)
        value, (leaves, structure) = density(position), jax.tree.flatten(position)

        def drawn_from(start: Position) -> Position:
            return self.step(draw_key, density, State(start, value))[0].position

        def scattered(key: Array, old: Array, new: Array) -> Array:
            if not is_float(old):
                return new
            offset = (spread * (4 * random.uniform(key, old.shape, jnp.float32) - 2)).astype(old.dtype)
            return jnp.where(new == old, old, old + offset)

        drawn = drawn_from(position)
        trial = jax.tree.map(
            scattered, jax.tree.unflatten(structure, random.split(noise_key, len(leaves))), position, drawn
        )
        forgotten = jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, drawn_from(trial), drawn))).all()
        return select(spread > LEAST_SPREAD, select(forgotten & jnp.isfinite(density(trial)), trial, drawn), position)


@validation.strict_keywords
def gibbs(conditional: UserFunction) -> Kernel:
    """The Gibbs sampler: draw a block from its exact full conditional. `check_kernel` tests that it is the right one.

    A draw that is not finite or has zero density is not taken, and is reported in `run.problems`.

    Args:
        conditional: `conditional(key, position)` gets the whole position and returns the new value of its own block.
            It may also have a parameter `data`. Under tempering it must have a parameter `beta`, and draw from the
            conditional of the tempered density.

    Returns:
        A `Kernel`, usually for one of `blocks`. Its statistics are "acceptance_rate", "invalid" and "nonfinite".

    Example:
        >>> import jax, jaxmc
        >>> def logdensity(p):  # a normal with correlation 0.6
        ...     return -0.5 * p["x"] ** 2 - 0.5 * ((p["y"] - 0.6 * p["x"]) / 0.8) ** 2
        >>> draw_x = jaxmc.gibbs(lambda key, p: 0.6 * p["y"] + 0.8 * jax.random.normal(key))
        >>> draw_y = jaxmc.gibbs(lambda key, p: 0.6 * p["x"] + 0.8 * jax.random.normal(key))
        >>> kernel = jaxmc.blocks({"x": draw_x, "y": draw_y})
        >>> run = jaxmc.sample(logdensity, {"x": 0.0, "y": 0.0}, kernel=kernel, num_draws=5000)
        >>> print(f"{(run.draws['x'] * run.draws['y']).mean():.1f}")
        0.6

    References:
        Geman and Geman (1984), Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of images.
        Gelfand and Smith (1990), Sampling-based approaches to calculating marginal densities.
    """
    return Gibbs(conditional=validation.function("conditional", conditional, "conditional(key, position)"))
