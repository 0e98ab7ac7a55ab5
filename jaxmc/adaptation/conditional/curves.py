"""Elementwise functions of a few linear predictors, and the parabolas that fit them where the draws lie."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmc.adaptation.conditional.polynomials import Polynomials

_MOST_NARROWINGS = 6


@dataclasses.dataclass(eq=False)
class Predictor:
    polynomials: Polynomials
    mean: np.ndarray
    sd: np.ndarray


@dataclasses.dataclass(eq=False)
class Call:
    function: Callable[..., np.ndarray]
    operands: tuple["Curve", ...]


Curve: TypeAlias = Predictor | Call | np.ndarray


class Parabola(NamedTuple):
    """About the predictors' means. The arrays have the elements first."""

    predictors: list[Predictor]
    value: np.ndarray
    slopes: np.ndarray
    curvature: np.ndarray
    may_be_convex: bool = False
    """Whether it is one term of a quadratic form, of which only the whole need be concave."""


def predictors_of(curve: Curve) -> list[Predictor]:
    seen: set[int] = set()

    def under(part: Curve) -> Iterator[Predictor]:
        if id(part) not in seen:
            seen.add(id(part))
            if isinstance(part, Predictor):
                yield part
            elif isinstance(part, Call):
                yield from itertools.chain.from_iterable(map(under, part.operands))

    return list(under(curve))


def value_of(curve: Curve, moves: dict[Predictor, np.ndarray] | None = None) -> np.ndarray:
    """With each predictor at its mean, plus its move."""
    known: dict[Call, np.ndarray] = {}

    def value(part: Curve) -> np.ndarray:
        if isinstance(part, Predictor):
            return part.mean + (moves or {}).get(part, 0)
        if isinstance(part, Call) and part not in known:
            known[part] = part.function(*map(value, part.operands))
        return known[part] if isinstance(part, Call) else part

    return value(curve)


def exact(curve: Curve) -> Parabola | None:
    """If it is the square of a predictor, or the product of two."""
    given = [each for each in getattr(curve, "operands", ()) if isinstance(each, Predictor)]
    if not isinstance(curve, Call) or len(given) < len(curve.operands):
        return None
    means = np.column_stack([each.mean for each in given])
    if curve.function is np.square:
        return Parabola(given, means[:, 0] ** 2 + given[0].sd ** 2, 2 * means, np.full((len(means), 1, 1), 2.0))
    curvature = np.broadcast_to(1 - np.eye(2), (len(means), 2, 2))
    return (
        Parabola(given, means.prod(axis=1), means[:, ::-1], curvature, True) if curve.function is np.multiply else None
    )


def fitted(curve: Curve) -> Parabola:
    """By Gauss and Hermite's rule of three points, whose averages over the posterior also smooth a kink.

    The points draw in where they would leave the function's domain. An element that is still not finite counts as flat.
    """
    predictors = predictors_of(curve)
    # Far-flung draws, as at the start, are no guide to the curvature.
    reach = [
        3**0.5 * np.clip(each.sd, 1e-4 * np.abs(each.mean) + 1e-8, 1 + 0.3 * np.abs(each.mean)) for each in predictors
    ]
    steps = np.stack(reach, axis=1)
    for _ in range(_MOST_NARROWINGS):
        parabola = _through_points(curve, predictors, steps)
        failed = ~np.isfinite(parabola.curvature).all(axis=(1, 2))
        if not (failed & np.isfinite(value_of(curve))).any():
            break
        steps[failed] /= 4
    for array in parabola[1:4]:
        array[failed] = 0
    return parabola


def _through_points(curve: Curve, predictors: list[Predictor], steps: np.ndarray) -> Parabola:
    def moved(sign: int, *places: int) -> np.ndarray:
        return value_of(curve, {predictors[k]: sign * steps[:, k] for k in places})

    count, middle = len(predictors), value_of(curve)
    above, below = (np.stack([moved(sign, k) for k in range(count)], axis=1) for sign in (1, -1))
    bends = above + below - 2 * middle[:, None]
    second = bends[:, None] * np.eye(count)
    for j, k in itertools.combinations(range(count), 2):
        second[:, j, k] = second[:, k, j] = (
            moved(1, j, k) + moved(-1, j, k) - 2 * middle - bends[:, j] - bends[:, k]
        ) / 2
    curvature = second / steps[:, None] / steps[:, :, None]
    return Parabola(predictors, middle + bends.sum(axis=1) / 6, (above - below) / (2 * steps), curvature)
