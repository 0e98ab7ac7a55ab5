"""The arrays that users describe a model with."""

import numpy as np

from jaxmc.core.errors import JaxmcError


def as_array(name: str, values: object, dtype: type | None = None) -> np.ndarray:
    """The argument `name` as a new array."""
    try:
        return np.array(values, dtype)
    except (TypeError, ValueError) as error:
        raise JaxmcError(f"{name} must be an array of numbers, with rows of one length: {error}") from None


def real_numbers(name: str, values: object) -> np.ndarray:
    """The argument `name` as a new array of integers or floats, whichever it holds."""
    if (array := as_array(name, values)).dtype.kind not in "iuf":
        raise JaxmcError(f"{name} must be real numbers, got an array of {array.dtype}.")
    return array
