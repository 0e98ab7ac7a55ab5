"""A kernel and its chains' states, moved into the coordinates of a conditional map and out of them."""

import numpy as np

from jaxmc.adaptation.remedies.protocol import Chains, Evidence
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import taken
from jaxmc.kernels.base.reparameterised import Reparameterised, ReparameterisedState
from jaxmc.kernels.base.vector import UnconstrainedState
from jaxmc.kernels.gradient_blocks import GradientBlock


def coordinates_of(block: GradientBlock, kernel: Kernel) -> ConditionalMap | None:
    own = block.kernel_in(kernel)
    return own.coordinates if isinstance(own, Reparameterised) else None


def kernel_in(coordinates: ConditionalMap | None, block: GradientBlock, kernel: Kernel) -> Kernel:
    """The untuned `kernel`, with its block moving in these coordinates."""
    if coordinates is None:
        return kernel
    plain = block.kernel
    own = Reparameterised(kernels=plain.kernels, names=plain.names, transform=plain.transform, coordinates=coordinates)
    return block.with_kernel(kernel, own)


def states_in(coordinates: ConditionalMap | None, evidence: Evidence, row: int, x: np.ndarray) -> KernelState:
    """One set's chains at the vectors `x`, in these coordinates. None if those are singular at any of them."""
    states = taken(evidence.chains.states(), row)
    old = evidence.block.state_in(states)
    x = x.astype(old.vector.dtype)
    values, gradients = evidence.chains.slopes(row)(x)
    if coordinates is None:
        new = UnconstrainedState(inner=_inner(old, x, values, gradients), transform=old.transform)
        return evidence.block.with_state(states, new)
    pulled = evidence.chains.pulled_back(coordinates, x, gradients, are_original=True)
    if not all(np.all(each) for each in (pulled.is_positive, *map(np.isfinite, pulled))):
        return None
    inner = _inner(old, pulled.z, values + pulled.log_determinant, pulled.gradient)
    new = ReparameterisedState(inner=inner, transform=old.transform, original=x, log_determinant=pulled.log_determinant)
    return evidence.block.with_state(states, new)


def _inner(state: KernelState, position: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> tuple[KernelState]:
    (inner,) = state.inner
    values, gradients = values.astype(inner.logdensity.dtype), gradients.astype(position.dtype)
    return (inner._replace(position=position, logdensity=values, gradient=gradients),)


def slopes_at(
    chains: Chains, row: int, coordinates: ConditionalMap, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One set's log-density and gradient at each `z`, and its x, by programs that are compiled already."""
    values, gradients = chains.slopes(row)(chains.pulled_back(coordinates, z, z, are_original=False).x)
    pulled = chains.pulled_back(coordinates, z, gradients, are_original=False)
    return values + pulled.log_determinant, pulled.gradient.astype(float), pulled.x


def states_like(block: GradientBlock, states: KernelState) -> KernelState:
    """In the structure and the shapes that they have under a map."""
    old = block.state_in(states)
    new = ReparameterisedState(**vars(old), original=old.vector, log_determinant=old.vector[..., 0])
    return block.with_state(states, new)


def misfits(block: GradientBlock, states: KernelState) -> np.ndarray:
    """Of each set's map, from its chains: 0 if the gradient of each standardised effect is minus that effect."""
    own = block.state_in(states)
    z, gradient = own.inner[0].position, own.inner[0].gradient
    return np.mean(np.log1p(np.var(z + gradient, axis=-2, dtype=float)), axis=-1, where=(z != own.vector).any(axis=-2))
