"""The base of kernels that are made of others, and the walks through them."""

from collections.abc import Iterator, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random
from jaxmc.core.density import LogDensity, as_density
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Info, Kernel, KernelState, Traits
from jaxmc.core.struct import Struct, static
from jaxmc.core.support import Support
from jaxmc.core.trees import Numbers, Position, PyTree


class Combinator(Kernel):
    """A kernel made of others. Its state's `inner` is the tuple of theirs, so that tuning can reach them.

    It reports their statistics under `prefixed(name, info)`.
    """

    kernels: tuple[Kernel, ...]
    names: tuple[str, ...] = static()

    def traits(self) -> Traits:
        each = [kernel.traits() for kernel in self.kernels]
        return Traits(
            space=each[0].space if all(own.space == each[0].space for own in each) else "any",
            gradient=any(own.gradient for own in each),
            trajectory=any(own.trajectory for own in each),
            small_steps=all(own.small_steps for own in each),
            fixed_density=any(own.fixed_density for own in each),
        )

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        for kernel in self.kernels:
            position = kernel.cast(logdensity, position)
        return position

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        return self.replace(kernels=tuple(kernel.prepare(position, support) for kernel in self.kernels))

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        for own_key, kernel in zip(self._keys(key), self.kernels, strict=True):
            position = kernel.disperse(own_key, logdensity, position, spread / len(self.kernels))
        return position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        for kernel in self.kernels:
            kernel.check_start(logdensity, position)

    def conditionals(self, logdensity: LogDensity, position: Position) -> Iterator[tuple[Kernel, LogDensity, Position]]:
        """Each inner kernel that can run, with the density and the position that it is handed at `position`."""
        return ((kernel, logdensity, position) for kernel in self.kernels)

    def lockstep(self, key: Array) -> Self:
        pairs = zip(self._keys(key), self.kernels, strict=True)
        return self.replace(kernels=tuple(kernel.lockstep(own_key) for own_key, kernel in pairs))

    def record(self, position: Position) -> PyTree:
        return next((kernel for kernel in self.kernels if kernel.padded), self.kernels[0]).record(position)

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        pairs = zip(self.names, self.kernels, strict=True)
        return [problem for name, kernel in pairs for problem in kernel.problems(unprefixed(name, stats))]

    @property
    def default_warmup(self) -> int:
        return max(kernel.default_warmup for kernel in self.kernels)

    @property
    def default_max_draws(self) -> int | None:
        return max((kernel.default_max_draws or 0 for kernel in self.kernels), default=0) or None

    @property
    def chains_last(self) -> bool:
        return all(kernel.chains_last for kernel in self.kernels)

    @property
    def ragged(self) -> bool:
        return any(kernel.ragged for kernel in self.kernels)

    @property
    def padded(self) -> bool:
        return any(kernel.padded for kernel in self.kernels)

    def _keys(self, key: Array) -> list[Array] | Array:
        return [key] if len(self.kernels) == 1 else random.split(key, len(self.kernels))


class WrapperState(Struct):
    """The state of a combinator that holds one kernel and adds nothing to its state."""

    inner: tuple[KernelState]

    @property
    def position(self) -> Position:
        return self.inner[0].position

    @property
    def logdensity(self) -> Array:
        return self.inner[0].logdensity


class Restricted(Combinator):
    """A kernel that works on the natural scale, given a density that is zero outside the supports."""

    supports: tuple[Support, ...] = static()

    def init(self, logdensity: LogDensity, position: Position) -> KernelState:
        return WrapperState(inner=(self.kernels[0].init(self.restrict(logdensity), position),))

    def step(self, key: Array, logdensity: LogDensity, state: KernelState) -> tuple[KernelState, Info]:
        inner, info = self.kernels[0].step(key, self.restrict(logdensity), state.inner[0])
        return WrapperState(inner=(inner,)), info

    def refresh(self, logdensity: LogDensity, state: KernelState, position: Position = None) -> KernelState:
        return WrapperState(inner=(self.kernels[0].refresh(self.restrict(logdensity), state.inner[0], position),))

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        return self.kernels[0].prepare(position, support)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        return super().disperse(key, self.restrict(logdensity), position, spread)

    def conditionals(self, logdensity: LogDensity, position: Position) -> Iterator[tuple[Kernel, LogDensity, Position]]:
        return super().conditionals(self.restrict(logdensity), position)

    def restrict(self, logdensity: LogDensity) -> LogDensity:
        density = as_density(logdensity)

        def inside_only(position: Position) -> Array:
            pairs = zip(self.supports, jax.tree.leaves(position), strict=True)
            inside = jnp.array([support.contains(jnp.asarray(leaf)) for support, leaf in pairs]).all()
            return jnp.where(inside, density(position), -jnp.inf)

        return density.with_function(inside_only)


def inner_kernels(kernel: Kernel) -> tuple[Kernel, ...]:
    return kernel.kernels if isinstance(kernel, Combinator) else ()


def nested_kernels(kernel: Kernel) -> Iterator[Kernel]:
    """A kernel, and every kernel inside it at any depth."""
    yield kernel
    for inner in inner_kernels(kernel):
        yield from nested_kernels(inner)


def nested_conditionals(
    kernel: Kernel, logdensity: LogDensity, position: Position
) -> Iterator[tuple[Kernel, LogDensity, Position]]:
    """As `nested_kernels`, of those that can run, each with the density and the position that it is handed."""
    yield kernel, logdensity, position
    if isinstance(kernel, Combinator):
        for inner in kernel.conditionals(logdensity, position):
            yield from nested_conditionals(*inner)


def prefixed(name: str, info: Mapping[str, Numbers]) -> Info:
    """An inner kernel's statistics as its combinator reports them: "x.acceptance_rate". No name, no prefix."""
    return {f"{name}.{entry}" if name else entry: value for entry, value in info.items()}


def unprefixed(name: str, info: Mapping[str, Numbers]) -> Info:
    """The inverse of `prefixed`, dropping other kernels' entries."""
    prefix = f"{name}." if name else ""
    return {entry.removeprefix(prefix): value for entry, value in info.items() if entry.startswith(prefix)}
