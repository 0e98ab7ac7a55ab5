"""Positions are pytrees: naming their leaves, flattening them, and choosing between two."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla import platform

PyTree: TypeAlias = Any
"""Nested dicts, lists, tuples and registered classes, with arrays for leaves."""
Position: TypeAlias = PyTree
Keywords: TypeAlias = dict[str, Any]
"""Arguments by name, for a call such as `jaxmc.sample(**keywords)`."""
Numbers: TypeAlias = Any
"""A number or an array, of NumPy's or traced, in code that serves both."""
KeyPath: TypeAlias = tuple[Hashable, ...]
"""The keys that lead from a pytree's root to one of its nodes, as `jax.tree.leaves_with_path` gives them."""
_FUSED_OPERANDS = 8  # XLA compiles each operand of a longer concatenation as a kernel of its own


def leaf_names(tree: PyTree) -> list[str]:
    """A name for each leaf: "mu", or "group.mu" when nested. A bare array is "x", and a tuple's items "x.0", ..."""
    return [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]


def with_names(tree: PyTree) -> list[tuple[str, Numbers]]:
    """Each leaf after its name, which need not be distinct."""
    return [(path_name(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


def leaves_by_name(tree: PyTree) -> dict[str, Any]:
    return dict(with_names(tree))


def path_name(path: Sequence[Hashable]) -> str:
    """The name of the leaf or subtree at a key path."""
    name = jax.tree_util.keystr(tuple(path), simple=True, separator=".")
    # A position in a sequence is no name, but a key is, even if it begins with a digit as "1|g" does.
    numbered = not name or type(getattr(path[0], "key", getattr(path[0], "idx", None))) is int
    return f"x.{name}".rstrip(".") if numbered and not name.startswith("-") else name


def scalar_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each element of a leaf, as ArviZ writes them: "theta[0]", "L[1, 0]"."""
    indices = itertools.product(*(map(str, range(length)) for length in shape))
    return [f"{name}[{', '.join(index)}]" for index in indices] if shape else [name]


def is_float(leaf: ArrayLike) -> bool:
    """Whether a leaf holds floating-point numbers."""
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def as_floats(position: Position) -> Position:
    """`position` with its integer leaves cast to floats, for a kernel that moves continuously."""

    def cast(name: str, leaf: Numbers) -> Numbers:
        if jnp.issubdtype(jnp.result_type(leaf), bool):
            raise JaxmcError(
                f"A continuous kernel needs real numbers, but leaf {name!r} is boolean. Start it at a float, or "
                "give it a discrete kernel with jaxmc.blocks."
            )
        leaf = leaf if hasattr(leaf, "astype") else np.asarray(leaf)
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype if is_float(leaf) else float))

    leaves, structure = jax.tree.flatten(position)
    return jax.tree.unflatten(structure, map(cast, leaf_names(position), leaves))


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The leaves as one vector, and the function that takes such a vector back to the tree."""
    leaves, structure = jax.tree.flatten(tree)
    shapes, dtypes = [jnp.shape(leaf) for leaf in leaves], [jnp.result_type(leaf) for leaf in leaves]

    def unravel(vector: Array) -> PyTree:
        pieces = zip(unpack(vector, shapes), dtypes, strict=True)
        return jax.tree.unflatten(structure, [lax.convert_element_type(piece, dtype) for piece, dtype in pieces])

    return pack(leaves, jnp.result_type(*dtypes)), unravel


def pack(arrays: Sequence[ArrayLike], dtype: DTypeLike) -> Array:
    """Arrays end to end in one vector."""
    flat = [lax.reshape(lax.convert_element_type(array, dtype), (math.prod(jnp.shape(array)),)) for array in arrays]
    if len(flat) > _FUSED_OPERANDS and platform.on_cpu():
        groups = [flat[start : start + _FUSED_OPERANDS] for start in range(0, len(flat), _FUSED_OPERANDS)]
        flat = [lax.optimization_barrier(lax.concatenate(group, 0)) for group in groups]
    return lax.concatenate(flat, 0)


def together(*scalars: Array) -> list[Array]:
    """The same values, computed by one compiled kernel rather than one each, which cost a CPU 10 ms to compile.

    A GPU does better to fuse them into whatever reads them.
    """
    if not platform.on_cpu():
        return list(scalars)
    return unpack(lax.optimization_barrier(pack(scalars, jnp.result_type(*scalars))), [()] * len(scalars))


def unpack(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """The inverse of `pack`."""
    pieces = lax.split(vector, [math.prod(shape) for shape in shapes]) if len(shapes) > 1 else [vector]
    return [lax.reshape(piece, shape) for piece, shape in zip(pieces, shapes, strict=True)]


def spans(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Where arrays of these shapes lie in the vector that `pack` makes."""
    edges = itertools.accumulate((math.prod(shape) for shape in shapes), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def same_structure(*trees: PyTree) -> bool:
    """Whether the pytrees differ at most in their leaves."""
    structures: list[object] = [jax.tree.structure(tree) for tree in trees]
    return all(structure == structures[0] for structure in structures[1:])


def form_of(tree: PyTree, first_axis: int = 0) -> Hashable:
    """Its structure, and its leaves' shapes from an axis on."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf)[first_axis:] for leaf in leaves)


def taken(tree: PyTree, rows: Numbers | slice) -> PyTree:
    """These rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def stacked(trees: Sequence[PyTree], axis: int = 0) -> PyTree:
    """Pytrees of one structure along a new axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


def concatenated(trees: Sequence[PyTree]) -> PyTree:
    """Pytrees of one structure along their first axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def as_rows(tree: PyTree) -> np.ndarray:
    """Leaves that share a first axis, as one (row, scalar) table in float64."""
    return np.hstack([np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)], dtype=float)


def finite_rows(x: np.ndarray) -> np.ndarray:
    return x[np.isfinite(x).all(axis=1)]


def children_of(tree: PyTree) -> tuple[list[tuple[KeyPath, PyTree]], PyTreeDef]:
    """The nodes just below the root, with their keys, and the structure that holds them. A leaf has none."""
    keyed, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return [(key, child) for key, child in keyed if key], structure


def where_rows(condition: Numbers, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`select`, in NumPy unless it is traced. `condition` is one flag, or one for each row of every leaf."""
    if isinstance(condition, jax.core.Tracer):
        return select(condition, if_true, if_false)
    if (count := np.count_nonzero(condition := np.asarray(condition))) in (0, condition.size):
        return if_true if count == condition.size else if_false
    return jax.tree.map(lambda a, b: np.where(condition.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b), if_true, if_false)


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def conform(what: str, new: PyTree, old: PyTree) -> PyTree:
    """`new`, which a user's function returned in place of `old`, in `old`'s dtypes. Floats never become integers."""
    if not same_structure(new, old):
        raise JaxmcError(
            f"{what} must return the structure it updates, {jax.tree.structure(old)}, got {jax.tree.structure(new)}."
        )

    def cast(name: str, value: ArrayLike, model: ArrayLike) -> Array:
        if jnp.shape(value) != jnp.shape(model):
            raise JaxmcError(f"{what} must return shape {jnp.shape(model)} for leaf {name!r}, got {jnp.shape(value)}.")
        if is_float(value) and not is_float(model):
            raise JaxmcError(
                f"{what} must return dtype {jnp.result_type(model)} for leaf {name!r}, got {jnp.result_type(value)}. "
                "If the leaf is continuous, start it at a float (0.0, not 0); if not, return integers."
            )
        return lax.convert_element_type(value, jnp.result_type(model))

    return jax.tree.unflatten(
        jax.tree.structure(old), map(cast, leaf_names(old), jax.tree.leaves(new), jax.tree.leaves(old))
    )
