"""The mode of a density, by L-BFGS."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.black_box import black_boxes
from jaxmc.core.density import UserDensity, with_data
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Kernel
from jaxmc.core.origin import origin_of
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Position, PyTree, as_floats, select, stacked
from jaxmc.core.xla.compilation import compile_in_background, run_once
from jaxmc.driver import attempts
from jaxmc.driver.engine import units
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import explain_bad_start
from jaxmc.driver.engine.target import host_position, tracing


class Mode(NamedTuple):
    """What `find_mode` found: a local maximum of the density on its natural scale.

    Attributes:
        position: where the climb ended, in NumPy.
        logdensity: the log-density there.
        converged: whether that is a maximum.
        num_steps: the steps of L-BFGS that raised the density.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jaxmc
        >>> mode = jaxmc.find_mode(lambda x: 5 - (x - 2) ** 2, 0.0)
        >>> print(mode.converged, f"{mode.position:.1f} {mode.logdensity:.1f}")
        True 2.0 5.0
    """

    position: Position
    logdensity: float
    converged: bool
    num_steps: int
    problems: list[Problem]


@attempts.method
def find_mode(
    logdensity: UserDensity,
    init: Position,
    *,
    data: PyTree = None,
    support: PyTree = None,
    max_steps: int = 1000,
    dtype: DTypeLike | None = None,
    track: Callable[..., PyTree] | None = None,
) -> Mode:
    """Climb from `init` to a local maximum with optax's L-BFGS. For a posterior, that is the MAP estimate.

    No Jacobian is added for a support, so the result is the mode of `logdensity` itself. A `black_box` is climbed by
    SciPy's Nelder–Mead search, which needs no derivative. Given a converter's keywords, it finds the mode on the
    natural scale, under the model's own names: `jaxmc.find_mode(**jaxmc.from_pymc(model))`.

    Args:
        logdensity: `logdensity(position)`, or `logdensity(position, data)` if `data` is given, up to a constant.
        init: the position to start from, any pytree of real numbers.
        data: a pytree of arrays. New data of the same shape compile nothing.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        max_steps: the most steps to take.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.
        track: `track(position)` or `track(position, data)` gives what the result holds in place of the position.

    Returns:
        A `Mode`, with the `position` and its `logdensity`. If that is no maximum, it has the problem "not_converged".

    Example:
        >>> import jax.numpy as jnp, jaxmc
        >>> mode = jaxmc.find_mode(lambda x: 3 * jnp.log(x) - x, 1.0, support=jaxmc.positive)
        >>> print(f"{mode.position:.1f}")
        3.0

    References:
        Liu and Nocedal (1989), On the limited memory BFGS method for large scale optimization.
    """
    if track is not None:
        validation.function("track", track, "track(position)")
        logdensity = _on_natural_scale(logdensity)
    setup = Setup.of(logdensity, as_floats(host_position(init)), Kernel(), data, support)
    model, position, max_steps = setup.model, setup.position(0), validation.whole_number("max_steps", max_steps)
    transform = Transform.of(position, units.from_sizes(setup)).in_units()

    def loss_at(arrays: PyTree, vector: Array) -> Array:
        value = -model.density(arrays)(transform.constrain(vector)[0])
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def climb(arrays: PyTree, position: Position) -> tuple[Position, Array, Array, Array]:
        loss = functools.partial(loss_at, arrays)
        vector, steps = _minimise(_reversible(loss), transform.unconstrain(position), max_steps)
        return transform.constrain(vector)[0], -loss(vector), steps, _remaining_gain(loss, vector)

    if black_boxes(setup.inspection.program):
        start = run_once(transform.unconstrain, position)
        loss = functools.partial(compile_in_background(loss_at, model.arrays, start).result(), model.arrays)
        vector, value, steps, gain = _simplex_search(loss, start, max_steps)
        found = run_once(lambda vector: transform.constrain(vector)[0], vector)
    else:
        with tracing("Evaluating the model at its start"):
            program = compile_in_background(climb, model.arrays, position)
        found, value, steps, gain = jax.tree.map(np.asarray, program.result()(model.arrays, position))
    if steps == 0 and (not np.isfinite(value) or np.isnan(gain)):
        explain_bad_start(model, position, 0, shared=True)
    converged = bool(steps < max_steps and np.isfinite(value) and gain < 1e-6 + 100 * np.spacing(abs(value)))
    failure = Problem(
        "not_converged",
        f"find_mode stopped after {steps} steps at a point that is not a maximum (log-density {value:.6g}). The "
        "density may be unbounded, or largest on a boundary. Try another start, or raise max_steps.",
    )
    problems = setup.inspection.problems(lambda: stacked([position, found]))
    if track is not None:
        with tracing("track"):
            found = run_once(with_data(track, model.data), found)
    return Mode(found, float(value), converged, int(steps), problems if converged else [*problems, failure])


def _on_natural_scale(logdensity: UserDensity) -> UserDensity:
    """A converted model's density has the Jacobian of its library's coordinates, which would move the mode."""
    origin = origin_of(logdensity)
    if origin.natural is None:
        return logdensity
    if (log_jacobian := origin.log_jacobian) is None:
        raise JaxmcError(
            "find_mode cannot take the Jacobian out of this model's density, as it can for those of from_numpyro, "
            "from_pymc and from_bambi. For the mode on the unconstrained scale, leave out track."
        )

    def natural(position: Position, data: PyTree = None) -> Array:
        return with_data(logdensity, data)(position) - log_jacobian(position, data)

    return origin.attached(natural)


def _simplex_search(loss: Callable[[np.ndarray], float], start: np.ndarray, max_steps: int) -> tuple[Any, ...]:
    """Nelder and Mead's, begun again until that gains nothing: the vector, minus its loss, the steps and the last gain.

    A step is counted for as many of its moves as there are scalars.
    """
    from scipy import optimize

    vector, value, steps, gain = start, np.asarray(loss(start)), 0, np.inf
    while np.isfinite(value) and steps < max_steps and gain > 1e-7 + 10 * np.spacing(abs(value)):
        simplex = vector + np.eye(start.size + 1, start.size, -1) * (0.05 + 0.05 * abs(vector))
        options = {"initial_simplex": simplex, "maxiter": (max_steps - steps) * start.size, "adaptive": start.size > 2}
        options |= {"xatol": np.inf, "fatol": 1e-10 + 2 * np.spacing(abs(value))}
        with np.errstate(all="ignore"):
            result = optimize.minimize(
                lambda x: float(loss(x.astype(start.dtype))), vector, method="Nelder-Mead", options=options
            )
        steps, gain = steps + -(-result.nit // start.size), value - result.fun
        vector, value = result.x.astype(start.dtype), value.dtype.type(result.fun)
    return vector, -value, steps, gain


def _reversible(loss: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`loss` with a reverse-mode gradient, which optax needs, whether or not it had one."""
    wrapped = jax.custom_vjp(loss)
    wrapped.defvjp(lambda vector: value_and_gradient(loss, vector), lambda gradient, factor: (factor * gradient,))
    return wrapped


def _minimise(loss: Callable[[Array], Array], start: Array, max_steps: int) -> tuple[Array, Array]:
    """Step until the loss stops falling; the count is of steps that lowered it."""
    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: PyTree) -> PyTree:
        vector, state, steps, _ = carry
        value, gradient = value_and_grad(vector, state=state)
        update, state = solver.update(gradient, state, vector, value=value, grad=gradient, value_fn=loss)
        lowered = optax.tree.get(state, "value") < value
        return select(lowered, vector + update, vector), state, steps + lowered, lowered

    carry = (start, solver.init(start), jnp.zeros((), int), jnp.array(True))
    vector, _, steps, _ = lax.while_loop(lambda carry: carry[3] & (carry[2] < max_steps), step, carry)
    return vector, steps


def _remaining_gain(loss: Callable[[Array], Array], vector: Array) -> Array:
    """What a Newton step along the gradient would gain: a test of convergence that does not depend on the scale."""
    gradient = value_and_gradient(loss, vector)[1]

    def slope_at(step: Array) -> Array:
        return value_and_gradient(loss, vector + step[0] * gradient)[1] @ gradient

    curvature = value_and_gradient(slope_at, jnp.zeros(1, vector.dtype))[1][0]
    slope = gradient @ gradient
    gain = jnp.where(slope == 0, 0.0, jnp.where(curvature > 0, slope**2 / (2 * curvature), jnp.inf))
    return jnp.where(jnp.isfinite(slope), gain, jnp.nan)
