"""Where the gradient kernels are within a composition, so that warm-up can treat them as it treats a bare one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmc.core.combinator import inner_kernels, unprefixed
from jaxmc.core.density import Density
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.compose.composite import Composite
from jaxmc.kernels.compose.parts import Part
from jaxmc.kernels.compose.substeps import NOBODY


class GradientBlock(NamedTuple):
    """A gradient kernel on an unconstrained vector, and the way to it from the outermost kernel."""

    kernel: Unconstrained
    path: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ()

    def kernel_in(self, kernel: Kernel) -> Unconstrained:
        """This block's kernel as it now stands in `kernel`."""
        for index in self.path:
            kernel = inner_kernels(kernel)[index]
        assert isinstance(kernel, Unconstrained)
        return kernel

    def state_in(self, state: KernelState) -> KernelState:
        for index in self.path:
            state = state.inner[index]
        return state

    def with_kernel(self, kernel: Kernel, replacement: Unconstrained, depth: int = 0) -> Kernel:
        """`kernel`, with another in place of this block's."""
        if depth == len(self.path):
            return replacement
        inner, index = list(inner_kernels(kernel)), self.path[depth]
        inner[index] = self.with_kernel(inner[index], replacement, depth + 1)
        return kernel.replace(kernels=tuple(inner))

    def with_state(self, state: KernelState, replacement: KernelState, depth: int = 0) -> KernelState:
        """`state`, with another in place of this block's, which its next turn will refresh."""
        if depth == len(self.path):
            return replacement
        inner, index = list(state.inner), self.path[depth]
        inner[index] = self.with_state(inner[index], replacement, depth + 1)
        return state._replace(inner=tuple(inner), latest=np.full_like(state.latest, NOBODY))

    def stats_in(self, stats: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        for name in self.names:
            stats = unprefixed(name, stats)
        return stats

    def vector_of(self, position: Position) -> Array:
        for part in self.parts:
            position = part.of(position)
        return self.kernel.transform.unconstrain(position)

    def moved_to(self, position: Position, vector: Array) -> Position:
        """The whole `position`, with this block at its unconstrained `vector`."""

        def put(tree: Position, parts: tuple[Part, ...]) -> Position:
            if not parts:
                return self.kernel.transform.constrain(vector)[0]
            return parts[0].put(tree, put(parts[0].of(tree), parts[1:]))

        return put(position, self.parts)

    def density(self, density: Density, position: Position) -> Density:
        """That of the block's unconstrained vector, with the other leaves held at `position`."""
        for part in self.parts:
            density, position = part.conditional(density, position), part.of(position)
        return self.kernel.free(density)


def gradient_blocks(kernel: Kernel) -> list[GradientBlock]:
    """Of a prepared kernel. There are none beside tempering, an ensemble or a jump between models."""
    traits = kernel.traits()
    if not traits.gradient or traits.fixed_density or kernel.padded:
        return []
    if isinstance(kernel, Unconstrained) and traits.takes_offsets:
        return [GradientBlock(kernel)]
    if not isinstance(kernel, Composite):
        return []
    return [
        GradientBlock(block.kernel, (index, *block.path), (name, *block.names), (part, *block.parts))
        for index, (inner, name, part) in enumerate(zip(kernel.kernels, kernel.names, kernel.parts, strict=True))
        for block in gradient_blocks(inner)
    ]
