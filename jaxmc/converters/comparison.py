"""Is a converted model the same as its library's own? Both are evaluated at a few points."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future

import jax
import numpy as np
from jax import Array

from jaxmc.converters.valid_start import Point
from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import is_float64, precision
from jaxmc.core.trees import Keywords, Numbers, PyTree, is_float
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.compilation import Executable, compile_in_background, run_once
from jaxmc.core.xla.jaxprs import Equation
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.core.xla.sketch import is_quick, sketch

Quantities = Callable[[Point], Mapping[str, Numbers]]
"""From a point to arrays, each under the words that a message has for it."""
Bounds = Mapping[str, tuple[Numbers, Numbers]]
"""The least and the greatest value of discrete variables. Either is None if there is none."""

_SPREADS = (0.1, 0.5, 1.0)
_OPEN_RANGE = 4  # of a count that has no bound
_GROWING = ("cumprod", "cumsum", "dot_general", "integer_pow", "mul", "pow", "reduce_prod", "reduce_sum", "square")
_NUDGE, _NOISE_MARGIN = 64, 30  # in units of rounding, and of the change that this makes


class Probe:
    """`function(point, data)`, traced now, for a few calls. It is compiled meanwhile, unless a sketch may do."""

    def __init__(self, function: Callable[[Point, PyTree], PyTree], point: Point, data: PyTree = None) -> None:
        self.program, self.shapes = jax.make_jaxpr(function, return_shape=True)(point, data)
        self._data = data
        self._compiled = None if is_quick(self.program) else self._compile(point)

    def _compile(self, point: Point) -> Future[Executable]:
        # XLA would take long over large constants, so they are arguments too.
        large = [each for each in jaxprs.parts(self.program)[0] if isinstance(each, np.ndarray | jax.Array)]
        self._constants = large

        def flat(constants: list[Array], *given: PyTree) -> list[Array]:
            swaps = dict(zip(map(id, large), constants, strict=True))
            program = self.program.replace(consts=[swaps.get(id(each), each) for each in self.program.consts])
            return jaxprs.as_function(program)(*jax.tree.leaves(given))

        return compile_in_background(flat, large, point, self._data, options=RUN_ONCE)

    def __call__(self, point: Point) -> PyTree:
        self._compiled = self._compiled or self._compile(point)
        outputs = self._compiled.result()(self._constants, point, self._data)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(np.asarray, outputs))

    def sketched(self, point: Point) -> PyTree:
        """In NumPy, if that is quicker."""
        outputs = None if self._compiled else sketch(self.program, jax.tree.leaves((point, self._data)))
        return self(point) if outputs is None else jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def outgrows_int32(self, point: Point) -> bool:
        """Whether a product or a sum of integers would wrap around in JAX's default precision."""

        def may_grow(equation: Equation) -> bool:
            return equation.primitive.name in _GROWING and equation.outvars[0].aval.dtype == np.int64

        def sizes(*given: PyTree) -> list[jax.Array]:
            found = []

            def apply(equation: Equation, arrays: list[Array]) -> list[Array]:
                if equation.primitive.name in jaxprs.CALLS:
                    return jaxprs.interpret(equation.params[jaxprs.CALLS[equation.primitive.name]], arrays, apply)
                results = jaxprs.bind(equation, arrays)
                if may_grow(equation):
                    found.append(abs(results[0]).max(initial=0))
                return results

            jaxprs.interpret(self.program, jax.tree.leaves(given), apply)
            return found

        if not any(map(may_grow, jaxprs.equations(self.program))):
            return False
        return max(run_once(sizes, point, self._data), default=0) > np.iinfo(np.int32).max


def in_double_precision(convert: Callable[[], Keywords]) -> Keywords:
    """`convert()` in float64, or in float32 for a model that runs in no other."""
    try:
        with precision(float64=True):
            return convert()
    except JaxmcError as error:
        if error.__cause__ is not None:  # it is the model's own, and no refusal of ours
            with contextlib.suppress(JaxmcError), precision(float64=False):
                return convert()
        raise


def widened(point: Point) -> Point:
    """In NumPy's 64 bits, which `sample` narrows if it must."""
    return {name: np.asarray(leaf, np.float64 if is_float(leaf) else np.int64) for name, leaf in point.items()}


def points_around(centre: Point, bounds: Bounds, spreads: Iterable[float] = _SPREADS) -> list[Point]:
    """`centre`, and a seeded point for each spread."""
    generator = np.random.default_rng(0)

    def moved(name: str, leaf: np.ndarray, spread: float) -> np.ndarray:
        if is_float(leaf):
            return np.asarray(leaf + generator.uniform(-spread, spread, leaf.shape), leaf.dtype)
        return any_integers(generator, leaf, *bounds.get(name, (None, None)))

    return [centre, *({name: moved(name, centre[name], spread) for name in sorted(centre)} for spread in spreads)]


def any_integers(
    generator: np.random.Generator, like: np.ndarray, low: Numbers | None, high: Numbers | None
) -> np.ndarray:
    """Between the bounds, or near `like` where there are none."""
    low = like if low is None else np.asarray(low)
    high = like + _OPEN_RANGE if high is None else np.asarray(high)
    return np.asarray(low + np.floor(generator.random(like.shape) * np.maximum(high - low + 1, 1)), like.dtype)


def differences(ours: Quantities, theirs: Quantities, points: Iterable[Point]) -> list[str]:
    """For each point at which they differ by more than rounding, a clause that says in what."""
    sketches = [each.sketched if isinstance(each, Probe) else each for each in (ours, theirs)]
    in_doubt = (point for point in points if _difference(sketches[0], sketches[1], point))
    return [found for point in in_doubt if (found := _difference(ours, theirs, point))]


def _difference(ours: Quantities, theirs: Quantities, point: Point) -> str | None:
    converted = ours(point)
    for name, expected in theirs(point).items():
        if name not in converted or np.shape(converted[name]) != np.shape(expected):
            return f"{name} is missing, or has another shape"
        value, expected = np.asarray(converted[name]), np.asarray(expected)
        if (apart := ~_close(value, expected, 0)).any():
            apart = ~_close(value, expected, _noise(ours, point, name))
        if apart.any():
            return f"{name} is {value[apart][0]:.9g} and should be {expected[apart][0]:.9g}"
    return None


def _close(value: np.ndarray, expected: np.ndarray, noise: Numbers) -> np.ndarray:
    tolerance = 1e-6 if is_float64() else 1e-3
    with np.errstate(all="ignore"):
        close = np.isclose(value, expected, rtol=tolerance, atol=tolerance + _NOISE_MARGIN * noise)
    return close | ~(np.isfinite(value) | np.isfinite(expected))  # a chain rejects NaN as it does −∞


def _noise(quantities: Quantities, point: Point, name: str) -> np.ndarray:
    """What rounding alone does to a quantity. It is large in a chaotic model, or with a nearly singular matrix."""

    def nudged(leaf: np.ndarray, steps: int) -> np.ndarray:
        if not is_float(leaf):
            return leaf
        return np.asarray(leaf + steps * _NUDGE * np.spacing(1 + abs(leaf)), leaf.dtype)

    values = [quantities({key: nudged(leaf, steps) for key, leaf in point.items()})[name] for steps in (-1, 0, 1, 2)]
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.std(values, axis=0), posinf=0)
