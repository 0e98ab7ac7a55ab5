"""A start at which an imported model's density and gradient are finite."""

import contextlib
import itertools
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc.core.errors import JaxmcError, first_line
from jaxmc.core.trees import Numbers, PyTree, is_float
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.core.xla.sketch import sketch
from jaxmc.core.xla.slopes import with_finite_slopes
from jaxmc.driver.engine.target import Model, host_position, tracing

Point = dict[str, Numbers]

_RADII = (2.0, 0.5, 0.05, 5.0, 12.0, 30.0)
_TRIES_AT_EACH_RADIUS = 100


def nearby(centre: Point) -> Iterator[Point]:
    """Seeded points in boxes around `centre`: first the box that NumPyro searches, then smaller and larger ones."""
    generator = np.random.default_rng(0)
    for radius, attempt in itertools.product(_RADII, range(_TRIES_AT_EACH_RADIUS)):
        point = {}
        for name, leaf in sorted(centre.items()):
            offset = generator.uniform(-radius, radius, leaf.shape)
            if attempt % 2:  # a long vector is hardly ever all on one side by chance
                offset = generator.uniform(-radius, radius) + offset / 8
            if is_float(leaf):
                point[name] = np.asarray(leaf + offset, leaf.dtype)
            else:  # a count may need to be large, and an indicator to be 1, in every place at once
                point[name] = np.full_like(leaf, round(generator.uniform(0, radius**2))) if attempt % 3 else leaf
        yield point


def without_noise(coordinates: Numbers) -> np.ndarray:
    """A transform leaves 1e-16 where 0 is meant, and `find_mode` would take that for the coordinate's scale."""
    return np.where(np.abs(coordinates) < 1e-12, np.zeros_like(coordinates), coordinates)


def usable_points(model: Model, default: Point, others: Iterable[Point], *, gradient: bool = True) -> Iterator[Point]:
    """Those of `default` and `others` that have a finite density, and a finite `gradient` if the density has one."""
    plain = (jax.grad, jax.jacfwd) if gradient else ()
    guarded = [lambda density, each=each: each(with_finite_slopes(density)) for each in plain]
    if found := _is_plainly_usable(model, host_position(default), gradient=gradient):
        yield default
    points, again = itertools.tee(others if found else itertools.chain([default], others))
    program = _finiteness(model, host_position(default), plain)
    for point in points:
        if program(model.arrays, host_position(point)):
            found = True
            yield point
    if guarded and not found:  # as the methods take gradients where a start has none
        program = _finiteness(model, host_position(default), guarded)
        yield from (point for point in again if program(model.arrays, host_position(point)))


def _is_plainly_usable(model: Model, point: Point, *, gradient: bool) -> bool:
    """By a sketch, which compiles nothing."""

    def density(floats: Point, arrays: list[Array]) -> Array:
        return model.density(arrays)(point | floats)

    given = {name: leaf for name, leaf in point.items() if is_float(leaf)}, model.arrays
    with contextlib.suppress(Exception):
        program = jax.make_jaxpr(jax.value_and_grad(density) if gradient else density)(*given)
        values = sketch(program, jax.tree.leaves(given))
        return values is not None and all(np.isfinite(value).all() for value in values)
    return False


def _finiteness(model: Model, example: Point, derivatives: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    def compiled(derivative: Callable[..., Any]) -> Any:
        def finite(arrays: list[Array], point: Point) -> PyTree:
            def density(floats: Point) -> Array:
                return model.density(arrays)(point | floats)

            floats = {name: leaf for name, leaf in point.items() if is_float(leaf)}
            values = jax.tree.leaves((density(floats), derivative(density)(floats)))
            return jax.numpy.stack([jax.numpy.isfinite(value).all() for value in values]).all()

        return compile_in_background(finite, model.arrays, example, options=RUN_ONCE).result()

    # A while loop has no reverse mode, and a callback may have no derivative at all.
    for derivative in derivatives:
        with contextlib.suppress(Exception):
            return compiled(derivative)
    return compiled(lambda density: density)


def warn_of_no_start(terms: Mapping[str, Numbers]) -> None:
    """Name the `terms` of the density that are at fault. It is no error yet, since the caller may have a start."""
    bad = [f"{name!r} ({np.sum(term)})" for name, term in terms.items() if not np.isfinite(term).all()]
    cause = f"the log-density of {', '.join(bad[:6])} is not finite" if bad else "the gradient is not finite"
    warnings.warn(
        f"No valid start was found for the model: at its default start, {cause}. Check that the observations lie in "
        "their distribution's support and hold no NaN, and that indices and categories count from 0. Or give "
        "the converter an init.",
        stacklevel=_callers_level(),
    )


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside jaxmc, for a warning in the function that asks."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return 1 + sum(
        1 for _ in itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("jaxmc."), frames)
    )


@contextlib.contextmanager
def running(what: str) -> Iterator[None]:
    """Like `tracing`, with advice for an index that is out of range."""
    with tracing(what):
        try:
            yield
        except IndexError as error:
            if "out of" not in first_line(error):
                raise
            raise JaxmcError(
                f"{what} raised IndexError: {first_line(error)}. Counting starts at 0: if the indices run from 1 to "
                "n, as in Stan and R, subtract 1."
            ) from error
