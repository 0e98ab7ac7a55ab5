"""Checks on arguments, with errors that say what was expected, what came and how to fix it."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from jaxmc.core import tracebacks
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers, PyTree

P = ParamSpec("P")
R = TypeVar("R")
Given = TypeVar("Given")
Seed: TypeAlias = int | jax.Array
"""An int from 0 to 2**64 - 1, or one JAX key, typed or as its words."""


class _KeywordError(JaxmcError, TypeError):
    pass


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that points from an unknown name to the nearest known one, or lists them."""
    names = [str(each) for each in known]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def strict_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function. A misspelt keyword is a `JaxmcError`, and a mistake shows only the user's frames."""

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        known = inspect.signature(function).parameters if keywords else ()
        for name in keywords:
            if name not in known:
                raise _KeywordError(f"{function.__name__}() has no argument {name!r}. {suggest(name, known)}")
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            tracebacks.shorten(error)
            raise

    return checked


def is_traced(value: PyTree) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_number(value: object, kinds: str = "iuf") -> bool:
    """Whether it is one number, of these kinds of dtype."""
    array = np.asarray(value)
    return not array.ndim and array.dtype.kind in kinds


def positive_number(name: str, value: Numbers, *, below: float = np.inf, zero: bool = False) -> Numbers:
    """`value` as a float in (0, below), or [0, below) with `zero`. None and traced values pass through."""
    if value is None or is_traced(value):
        return value
    if not is_number(value) or not (0 < value < below or (zero and value == 0)):
        wanted = "one finite number " + ("of at least 0" if zero else "above 0")
        raise JaxmcError(f"{name} must be {wanted}{f' and below {below:g}' if below < np.inf else ''}, got {value!r}.")
    return float(value)


def whole_number(name: str, value: Numbers, least: int = 1) -> Numbers:
    """`value` as an int of at least `least`. None and traced values pass through."""
    if value is None or is_traced(value):
        return value
    if not is_number(value) or not (least <= value < np.inf and value == int(value)):
        raise JaxmcError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise JaxmcError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """`value`, which must be one of the `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise JaxmcError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def function(name: str, value: Given, call: str) -> Given:
    """`value`, which must be callable; `call` shows how it will be called."""
    if not callable(value):
        raise JaxmcError(f"{name} must be a function, called as {call}, got {type(value).__name__}.")
    return value


def optional_function(name: str, value: Given, call: str) -> Given:
    return value if value is None else function(name, value, call)


def probabilities(name: str, weights: Numbers | None, count: int) -> Numbers:
    """`count` non-negative weights scaled to sum to 1; equal ones for None."""
    if weights is None:
        return np.full(count, 1 / count)
    if is_traced(weights):
        return jax.numpy.asarray(weights) / jax.numpy.asarray(weights).sum()
    array = np.asarray(weights)
    if array.shape != (count,) or array.dtype.kind not in "iuf":
        raise JaxmcError(f"{name} must be {count} numbers, one for each choice, got {weights!r}.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.sum() > 0):
        raise JaxmcError(f"{name} must be finite, not negative and not all zero, got {array.tolist()}.")
    return array / array.sum()


def seed_words(seed: object) -> np.ndarray:
    """Two well-mixed uint32 words from an int or a JAX key. `n` and `jax.random.key(n)` give the same words."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    array = np.asarray(seed)
    if array.ndim == 0 and array.dtype.kind in "iu" and array >= 0:
        array = np.array(divmod(int(array), 2**32), np.uint32)
    if array.dtype != np.uint32 or array.shape not in ((2,), (4,)):
        raise JaxmcError(f"seed must be an integer from 0 to 2**64 - 1 or one JAX key, got {seed!r}.")
    return np.random.SeedSequence(array.tolist()).generate_state(2)


def names_among(name: str, given: object, known: Collection[str]) -> list[str]:
    """One or more of the `known` names of a model's variables, in the order given. None stands for them all."""
    if given is None:
        return list(known)
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise JaxmcError(f"{name} must name at least one variable, got none. Leave it out for them all.")
    for each in names:
        if not isinstance(each, str) or each not in known:
            raise JaxmcError(f"{name} has {each!r}, which is not among the variables. {suggest(each, known)}")
    return list(dict.fromkeys(map(str, names)))
