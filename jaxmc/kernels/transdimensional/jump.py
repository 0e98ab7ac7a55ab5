"""A jump between two models (Green, 1995): draw u, and map (x, u) one-to-one to (y, v), of the same dimension."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import validation
from jaxmc.core.density import Density, UserDensity, UserFunction, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position, PyTree, conform
from jaxmc.kernels.compose.substeps import strongly_typed
from jaxmc.kernels.transdimensional import bijections
from jaxmc.kernels.transdimensional.padding import ModelPart


class Proposal(NamedTuple):
    position: Position
    log_factor: Array
    """log q(v | y) |∂(y, v) / ∂(x, u)| / q(u | x)."""
    inside: Array
    """Whether the parameters lie in their supports."""
    reversible: Array
    """Whether the way back leads to where it began."""


@dataclasses.dataclass(frozen=True)
class End:
    """How a jump leaves one of its two models."""

    model: int
    transform: UserFunction
    propose: UserFunction | None
    log_proposal: UserDensity | None
    weight: float | UserDensity

    def draw(self, key: Array, density: Density, position: Position, x: PyTree) -> PyTree:
        return None if self.propose is None else strongly_typed(density.supply(self.propose, position)(key, x))

    def log_q(self, density: Density, position: Position, x: PyTree, u: PyTree) -> Array | float:
        if self.log_proposal is None:
            return 0.0
        return as_scalar("A jump's log_proposal", density.supply(self.log_proposal, position)(u, x))

    def weight_at(self, density: Density, position: Position, x: PyTree) -> Array:
        weight = density.supply(self.weight, position)(x) if callable(self.weight) else self.weight
        return as_scalar("A jump's weight", weight)


@dataclasses.dataclass(frozen=True)
class Jump:
    source: End
    target: End

    def reversed(self) -> "Jump":
        return Jump(self.target, self.source)

    def propose(self, key: Array, density: Density, parts: tuple[ModelPart, ...], position: Position) -> Proposal:
        """Where this jump would go from `position`, were that in its source."""
        arrival = parts[self.target.model]
        x = parts[self.source.model].of(position)
        here = (x, self.source.draw(key, density, position, x))

        def forward(point: PyTree) -> PyTree:
            return self._mapped(density, parts, position, point)

        there = forward(here)
        if bijections.dimension(here) != bijections.dimension(there):
            sizes = [bijections.dimension(each) for each in (*here, *there)]
            raise JaxmcError(
                f"{self} must match dimensions, but it maps {sizes[0]} real parameters and {sizes[1]} drawn numbers "
                f"to {sizes[2]} and {sizes[3]}. Draw as many numbers as the smaller side lacks."
            )
        reached = arrival.put(position, there[0])
        log_factor = self.target.log_q(density, reached, *there) - self.source.log_q(density, position, *here)
        log_factor += bijections.log_jacobian(forward, here)
        back = self.reversed()._mapped(density, parts, reached, there)
        reversible = bijections.agree(back, here, bijections.rounding((here, there)))
        return Proposal(reached, jnp.asarray(log_factor, float), arrival.contains(there[0]), reversible)

    def _mapped(self, density: Density, parts: tuple[ModelPart, ...], position: Position, point: PyTree) -> PyTree:
        (x, u), arrival = point, parts[self.target.model]
        result = density.supply(self.source.transform, position)(*((x,) if self.source.propose is None else (x, u)))
        expected = "a dict of parameters" if self.target.propose is None else "(parameters, numbers for the way back)"
        if self.target.propose is None:
            result = (result, None)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], dict)):
            raise JaxmcError(f"{self} must return {expected}. Check its return statement against jaxmc.jump.")
        shared = {name: value for name, value in x.items() if name not in dict(arrival.shapes)}
        y = conform(str(self), shared | result[0], arrival.of(position))
        drawn = jax.eval_shape(lambda: self.target.draw(jax.random.key(0), density, position, y))
        return y, conform(f"{self}, in the numbers for the way back,", result[1], drawn)

    def __str__(self) -> str:
        return f"The jump from model {self.source.model} to model {self.target.model}"


@validation.strict_keywords
def jump(
    source: int,
    target: int,
    forward: UserFunction,
    backward: UserFunction,
    *,
    propose: UserFunction | None = None,
    log_proposal: UserDensity | None = None,
    weight: float | UserDensity = 1.0,
    reverse_propose: UserFunction | None = None,
    reverse_log_proposal: UserDensity | None = None,
    reverse_weight: float | UserDensity = 1.0,
) -> Jump:
    """A move between two models and the move back, such as birth and death or split and merge, for `reversible_jump`.

    x and y are dicts of the two models' own parameters, without padding. The Jacobian comes from autodiff. Every
    function may also have parameters named `data`, `beta` and `whole`.

    Args:
        source, target: the models' numbers, which may be equal.
        forward: `forward(x, u)` gives `(y, v)`. Without `propose` there is no u, and without `reverse_propose` no v.
        backward: its inverse: `backward(y, v)` gives `(x, u)`.
        propose: `propose(key, x)` draws u, the auxiliary numbers that match the dimensions.
        log_proposal: `log_proposal(u, x)` is its *normalised* log-density.
        weight: a number, or `weight(x)`. Of the moves out of a model, one is chosen in proportion to its weight.
        reverse_propose: `reverse_propose(key, y)` draws v, for the move back.
        reverse_log_proposal: `reverse_log_proposal(v, y)` is its *normalised* log-density.
        reverse_weight: a number, or `reverse_weight(y)`: the weight of the move back among the moves out of `target`.

    Returns:
        The pair of moves, as one entry of the `jumps` of `reversible_jump`. It is not a kernel by itself.

    Example:
        >>> import jax, jaxmc, jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> def logdensity(p):  # model 0 has no parameter, and model 1 has b ~ N(0, 1)
        ...     return jnp.where(p["model"] == 0, jnp.log(0.3), jnp.log(0.7) + norm.logpdf(p["b"]))
        >>> birth = jaxmc.jump(
        ...     0,
        ...     1,
        ...     forward=lambda x, u: {"b": 2 * u},
        ...     backward=lambda y: ({}, y["b"] / 2),
        ...     propose=lambda key, x: jax.random.normal(key),
        ...     log_proposal=lambda u, x: norm.logpdf(u),
        ... )
        >>> kernel = jaxmc.reversible_jump([{}, {"b": ()}], [birth], jaxmc.random_walk(2.0))
        >>> run = jaxmc.sample(logdensity, {"model": 0, "b": 0.0}, kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws['model'].mean():.1f}")
        0.7

    References:
        Green (1995), Reversible jump Markov chain Monte Carlo computation and Bayesian model determination.
    """
    validation.function("forward", forward, "forward(x, u)")
    validation.function("backward", backward, "backward(y, v)")
    return Jump(
        _end("", source, forward, propose, log_proposal, weight),
        _end("reverse_", target, backward, reverse_propose, reverse_log_proposal, reverse_weight),
    )


def _end(
    prefix: str,
    model: int,
    transform: UserFunction,
    propose: UserFunction | None,
    log_proposal: UserDensity | None,
    weight: float | UserDensity,
) -> End:
    if propose is not None or log_proposal is not None:
        validation.function(f"{prefix}propose", propose, "propose(key, x)")
        validation.function(f"{prefix}log_proposal", log_proposal, "log_proposal(u, x)")
    if model is None or weight is None:
        raise JaxmcError("A jump's models and weights must be numbers, got None.")
    weight = weight if callable(weight) else validation.positive_number(f"{prefix}weight", weight)
    return End(validation.whole_number("A model's number", model, least=0), transform, propose, log_proposal, weight)
