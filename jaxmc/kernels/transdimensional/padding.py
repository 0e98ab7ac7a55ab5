"""One model's parameters, as the leading corner of each leaf of a padded position."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.support import Shape, Support, real
from jaxmc.core.trees import Numbers, Position, PyTree, is_float
from jaxmc.kernels.compose.parts import Part

INDEX = "model"
"""The leaf that says which model a position is in."""


@dataclasses.dataclass(frozen=True)
class ModelPart(Part):
    """The model whose number is `key`. A leaf that no model names belongs in full to all of them."""

    shapes: tuple[tuple[str, Shape | None], ...] = ()
    """For every leaf that some model names, this one's shape, or None if it lacks the leaf."""
    supports: tuple[tuple[str, Support], ...] = ()

    def of(self, tree: PyTree) -> dict[str, PyTree]:
        """This model's parameters, without padding."""
        shapes = dict(self.shapes)
        parameters = {name: value for name, value in tree.items() if name != INDEX and shapes.get(name, ()) is not None}
        return parameters | {name: _cut(parameters[name], shape) for name, shape in self.shapes if shape is not None}

    def put(self, tree: PyTree, value: PyTree, filler: float = 0.0) -> Position:
        """The position in this model with the parameters `value`. Padding is `filler` on the unconstrained scale."""
        supports = dict(self.supports)
        padded = {
            name: _padded(value.get(name), tree[name], supports.get(name, real), filler) for name, _ in self.shapes
        }
        return {**value, **padded, INDEX: jnp.asarray(self.key, jnp.result_type(tree[INDEX]))}

    def support(self, parameters: Mapping[str, Support]) -> dict[str, Support]:
        """The `Support` of each of this model's parameters."""
        return {name: dict(self.supports).get(name, real) for name in parameters}

    def contains(self, parameters: Mapping[str, PyTree]) -> Array:
        """Whether these parameters lie in their supports."""
        return jnp.array(
            [support.contains(parameters[name]) for name, support in self.support(parameters).items()], bool
        ).all()

    def mask(self, name: str, padded: Shape) -> np.ndarray:
        """Which entries of a leaf exist in this model."""
        shape, mask = dict(self.shapes).get(name, padded), np.zeros(padded, bool)
        if shape is not None:
            mask[corner(shape)] = True
        return mask

    def check(self, position: Mapping[str, PyTree]) -> None:
        """Raise unless `position` has room for this model."""
        for name, shape in self.shapes:
            if name not in position:
                raise JaxmcError(
                    f"models names the leaf {name!r}, which is not in the position. "
                    f"{validation.suggest(name, position)}"
                )
            room = jnp.shape(position[name])
            if shape is not None and (len(shape) != len(room) or np.greater(shape, room).any()):
                raise JaxmcError(
                    f"Model {self.key} needs shape {shape} for leaf {name!r}, but the start has shape {room}. Pad the "
                    "start to the largest model's shape; a scalar's shape is ()."
                )

    def located(self, message: str, position: Position) -> str:
        return f"In model {self.key}: {message}"


def model_parts(models: object) -> tuple[ModelPart, ...]:
    """From the `models` argument of `reversible_jump`."""
    if not isinstance(models, list | tuple) or not models or not all(isinstance(each, Mapping) for each in models):
        raise JaxmcError(f"models must be a list of dicts of shapes, such as [{{'b': 1}}, {{'b': 2}}], got {models!r}.")
    names = sorted({name for model in models for name in model})
    if INDEX in names:
        raise JaxmcError(f"The leaf {INDEX!r} holds the model's number, so it cannot be a parameter. Rename that one.")
    return tuple(
        ModelPart(number, tuple((name, _shape(name, model.get(name))) for name in names))
        for number, model in enumerate(models)
    )


def check_support(name: str, support: Support, shape: Shape, parts: tuple[ModelPart, ...]) -> None:
    """Raise for a support on which a jump's Jacobian, or a corner of the leaf, has no meaning."""
    corners = {dict(part.shapes).get(name) or shape for part in parts}
    try:
        fits = all(support.free_shape(each) == each for each in corners)
    except ValueError:
        fits = False
    if not fits:
        raise JaxmcError(
            f"reversible_jump takes the supports positive, ordered and interval with one pair of bounds, but leaf "
            f"{name!r} has {support}. Write the model in that leaf's free entries, or put it in a block of its own."
        )


def corner(shape: Shape) -> tuple[slice, ...]:
    return tuple(map(slice, shape))


def _shape(name: str, given: object) -> Shape | None:
    if given is None:
        return None
    sizes = given if isinstance(given, tuple | list) else (given,)
    shape = tuple(validation.whole_number(f"The size of {name!r} in a model", size, least=0) for size in sizes)
    return None if 0 in shape else shape


def _cut(leaf: Numbers, shape: Shape) -> Numbers:
    return leaf[corner(shape)] if shape else leaf


def _padded(value: Numbers, like: Numbers, support: Support, filler: float) -> Array:
    shape, dtype = jnp.shape(like), jnp.result_type(like)
    if value is not None and jnp.shape(value) == shape:
        return value
    free = jnp.full(shape, filler if is_float(like) else filler != 0, dtype)
    if value is None:
        return support.constrain(free)[0] if is_float(like) else free
    where = corner(jnp.shape(value))
    # The padded leaf stays inside its support, so that whatever reads it meets no NaN.
    if support != real and is_float(like):
        free = support.constrain(free.at[where].set(support.unconstrain(lax.stop_gradient(value))))[0]
    return lax.dynamic_update_slice(free, jnp.asarray(value, dtype), (0,) * len(shape))
