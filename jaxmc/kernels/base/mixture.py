"""The fitted mixture g that `learned_proposal` and the particle methods jump by.

Component k gives μₖ + r Lₖ u, for a uniform direction u and log r = Tₖ(s), with s standard normal and Tₖ piecewise
linear. So it can have a Student t's tails, or follow the hard edge of a density that is cut off at a level, where most
of a normal's draws would fail.

A jump is an independent draw, which can carry a point to another mode; or a turn of u and s towards such a draw, within
a component that is chosen by its chance of having given the point. Both are reversible with respect to g (Tran, Pitt
and Kohn, 2016), and so have the ratio f(y) g(x) / f(x) g(y).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc.core.trees import Numbers, select
from jaxmc.core.xla.loops import item

KNOTS = np.array([-3.4, -2.4, -1.2, 0.0, 1.2, 2.4, 3.4], np.float32)
"""The values of s between which T is linear. Its first and last pieces go on for ever."""


class Place(NamedTuple):
    """A point as one component sees it."""

    component: Array
    log_term: Array
    """Of that component in g, up to a constant that they all share."""
    direction: Array
    quantile: Array
    """s."""


class Mixture(NamedTuple):
    """The arrays have the components first, and may have unused rows, so that a new fit compiles nothing."""

    used: Numbers
    """The number of components in use."""
    weights: Numbers
    log_peaks: Numbers
    """The log of the weight over the determinant of L."""
    means: Numbers
    factors: Numbers
    inverses: Numbers
    log_radii: Numbers
    """T at the `KNOTS`."""
    log_slopes: Numbers

    @classmethod
    def of(
        cls, weights: np.ndarray, means: np.ndarray, factors: np.ndarray, log_radii: np.ndarray, slots: int
    ) -> "Mixture":
        log_peaks = np.log(weights) - np.linalg.slogdet(factors)[1]
        log_slopes = np.log(np.diff(log_radii) / np.diff(KNOTS))
        arrays = weights, log_peaks - log_peaks.max(), means, factors, np.linalg.inv(factors), log_radii, log_slopes
        return cls(np.int32(len(weights)), *(array[np.arange(slots) % len(weights)] for array in arrays))

    def logdensity(self, x: Array) -> Array:
        """Up to a constant."""

        def add(number: Array, total: Array) -> Array:
            return jnp.logaddexp(total, self.place(x, number).log_term)

        return lax.fori_loop(np.int32(0), jnp.int32(self.used), add, jnp.float32(-np.inf))

    def place(self, x: Array, number: Array) -> Place:
        centred = x - _row(self.means, number, x.dtype)
        white = jnp.matmul(_row(self.inverses, number, x.dtype), centred, precision="highest").astype(np.float32)
        square = jnp.maximum(jnp.sum(white**2), 1e-30)
        log_radius = jnp.log(square) / 2
        log_radii = _row(self.log_radii, number)
        quantile, log_slope = _interpolated(log_radius, log_radii, KNOTS, _row(self.log_slopes, number))
        log_term = _row(self.log_peaks, number) - quantile**2 / 2 - log_slope - x.size * log_radius
        return Place(number, log_term, white / jnp.sqrt(square), quantile)

    def choose(self, x: Array, log_mixture: Array, independent: Array, uniform: Array) -> Place:
        """The place of `x` in the component that a jump uses. `log_mixture` is `logdensity(x)`."""

        def consider(number: Array, so_far: tuple[Place, Array]) -> tuple[Place, Array]:
            chosen, passed = so_far
            place = self.place(x, number)
            chance = jnp.where(independent, _row(self.weights, number), jnp.exp(place.log_term - log_mixture))
            return select(uniform >= passed, place, chosen), passed + chance

        zero = jnp.float32(0)
        nowhere = Place(jnp.int32(0), zero, jnp.zeros(x.size, np.float32), zero)
        return lax.fori_loop(np.int32(0), jnp.int32(self.used), consider, (nowhere, zero))[0]

    def turn(self, x: Array, place: Place, radial: Array, noise: Array, sine: Array) -> Array:
        """The point that a turn reaches, given standard normals for s and u. A `sine` of 1 makes it independent."""
        cosine = jnp.sqrt(1 - sine**2)
        quantile = cosine * place.quantile + sine * radial
        direction = cosine * place.direction + sine * noise / x.size**0.5
        direction /= jnp.sqrt(jnp.sum(direction**2))

        # Many particles are quicker to try every component than each to fetch its own.
        def reach(number: Array, so_far: Array) -> Array:
            log_radius, _ = _interpolated(quantile, KNOTS, _row(self.log_radii, number), _row(self.log_slopes, number))
            white = (jnp.exp(log_radius) * direction).astype(x.dtype)
            step = jnp.matmul(_row(self.factors, number, x.dtype), white, precision="highest")
            return jnp.where(number == place.component, _row(self.means, number, x.dtype) + step, so_far)

        return lax.fori_loop(np.int32(0), jnp.int32(self.used), reach, x)


def student_radii(size: int, freedoms: np.ndarray) -> np.ndarray:
    """The `log_radii` of Student t distributions, whose squared radius over `size` has the F distribution."""
    from scipy import special  # slow to import

    return np.log(size * special.fdtri(size, freedoms[..., None], special.ndtr(KNOTS.astype(float)))) / 2


def _row(array: Numbers, number: Array, dtype: DTypeLike = np.float32) -> Array:
    return item(jnp.asarray(array), number).astype(dtype)


def _interpolated(value: Array, knots: Numbers, images: Numbers, labels: Array) -> tuple[Array, Array]:
    """The piecewise linear map at `value`, and the label of its piece."""
    slopes = (images[1:] - images[:-1]) / (knots[1:] - knots[:-1])
    pieces = [(images[n] + (value - knots[n]) * slopes[n], labels[n]) for n in range(len(KNOTS) - 1)]
    result = pieces[0]
    for n, piece in enumerate(pieces[1:], 1):
        result = select(value > knots[n], piece, result)
    return result
