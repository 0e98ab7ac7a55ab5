"""The part of a position that one kernel of a composition moves."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax import Array

from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position, PyTree, children_of, leaf_names
from jaxmc.core.validation import suggest

_Path = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Part:
    """One subtree by its name, a dict of several for a tuple of names, or the whole position for None."""

    key: Any = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.key if isinstance(self.key, tuple) else (self.key,)

    @property
    def label(self) -> str:
        return "+".join(map(str, self.names))

    def of(self, tree: PyTree) -> PyTree:
        """This part of a position, or of any tree that mirrors one."""
        if self.key is None:
            return tree
        found = {name: node for name, (_, node) in zip(self.names, self._find(tree), strict=True)}
        return found if isinstance(self.key, tuple) else found[self.key]

    def put(self, tree: PyTree, value: PyTree) -> PyTree:
        """`tree` with `value` in place of this part."""
        if self.key is None:
            return value
        for name, (path, _) in zip(self.names, self._find(tree), strict=True):
            tree = _replaced(tree, path, value[name] if isinstance(self.key, tuple) else value)
        return tree

    def conditional(self, logdensity: LogDensity, position: Position) -> Density:
        """The density of this part, with the rest held at `position`."""
        density = as_density(logdensity)
        return density if self.key is None else density.through(lambda value: self.put(position, value))

    def call(self, method: Callable[..., PyTree], logdensity: LogDensity, position: Position, *more: Array) -> PyTree:
        """A kernel's `method(logdensity, position, ...)`, for this part given the rest."""
        with self.named_in_errors(position):
            return method(self.conditional(logdensity, position), self.of(position), *more)

    def leaf_numbers(self, position: Position) -> list[int]:
        """For each leaf of this part, its place among the leaves of `position`."""
        leaves, structure = jax.tree.flatten(position)
        return jax.tree.leaves(self.of(jax.tree.unflatten(structure, range(len(leaves)))))

    @contextlib.contextmanager
    def named_in_errors(self, position: Position) -> Iterator[None]:
        """Say which block an error came from: its kernel does not know."""
        try:
            yield
        except JaxmcError as error:
            if self.key is None:
                raise
            raise JaxmcError(self.located(str(error), position)) from error

    def located(self, message: str, position: Position) -> str:
        if leaf_names(self.of(position)) == ["x"] and not isinstance(self.key, tuple):
            message = message.replace("leaf 'x'", f"leaf {self.key!r}")
        return f"In block {self.key!r}: {message}"

    def _find(self, tree: PyTree) -> list[tuple[_Path, PyTree]]:
        nodes = {name: (path, node) for name, path, node in _subtrees(tree)}
        for name in self.names:
            if str(name) not in nodes:
                fix = suggest(name, nodes) if nodes else "The position is one array: make it a dict of named parts."
                raise JaxmcError(f"blocks has the name {name!r}, which is not in the position. {fix}")
        found = [nodes[str(name)] for name in self.names]
        paths = sorted(path for path, _ in found)
        if any(later[: len(path)] == path for path, later in zip(paths, paths[1:], strict=False)):
            raise JaxmcError(f"The block {self.key!r} holds a leaf twice. Name each part of it once.")
        return found


def _subtrees(tree: PyTree, prefix: str = "", path: _Path = ()) -> Iterator[tuple[str, _Path, PyTree]]:
    for index, (key, child) in enumerate(children_of(tree)[0]):
        name = prefix + jax.tree_util.keystr(key, simple=True)
        yield name, (*path, index), child
        yield from _subtrees(child, f"{name}.", (*path, index))


def _replaced(tree: PyTree, path: _Path, value: PyTree) -> PyTree:
    if not path:
        return value
    keyed, structure = children_of(tree)
    children = [child for _, child in keyed]
    children[path[0]] = _replaced(children[path[0]], path[1:], value)
    return jax.tree.unflatten(structure, children)
