"""Giving a set's gradient kernel retries, or an aid. Each costs a compilation, so only a run that needs it gets it."""

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.mixtures.elliptical import levelled
from jaxmc.adaptation.remedies.events import Event
from jaxmc.adaptation.remedies.protocol import Adopt, Evidence, History, Outcomes, TryKernel
from jaxmc.core.combinator import inner_kernels
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import apart
from jaxmc.core.trees import leaf_names, spans, taken
from jaxmc.kernels.aids.aid import Aid, AidedState
from jaxmc.kernels.aids.jumps import Jumps
from jaxmc.kernels.hamiltonian.dynamics import Dynamics
from jaxmc.kernels.independence import Independence
from jaxmc.kernels.mixture_proposal import MixtureProposal


def review_divergences(evidence: Evidence) -> Outcomes:
    """At the end of warm-up: trajectories that still fail are retried from now on."""
    late = evidence.history.samples[-limits.WATCHED_ROUNDS :]
    rows = np.flatnonzero(sum(each.divergences for each in late))
    if not rows.size or with_retries(first := taken(evidence.kernels, 0), evidence.side_by_side) is first:
        return []
    kernels = apart(with_retries(taken(evidence.kernels, row), evidence.side_by_side) for row in rows)
    return [(rows, Adopt(kernels, taken(evidence.chains.states(), rows)))]


def with_retries(kernel: Kernel, side_by_side: int) -> Kernel:
    """For this many chains that wait for one another. It is the same object if it has no trajectories to retry."""
    if isinstance(kernel, Dynamics) and kernel.vary_step and kernel.retry_share is None:
        return kernel.replace(retry_share=min(limits.CAREFUL_CHAINS / side_by_side, limits.MOST_RETRY_SHARE))
    if kernel.traits().fixed_density:  # a ladder's rungs have their own settings
        return kernel
    inner = tuple(with_retries(each, side_by_side) for each in inner_kernels(kernel))
    is_same = all(new is old for new, old in zip(inner, inner_kernels(kernel), strict=True))
    return kernel if is_same else kernel.replace(kernels=inner)


def with_defences(kernel: Kernel) -> Kernel:
    """For its independence samplers, but for those that only lend their proposal to a mixture."""
    if isinstance(kernel, Independence):
        return kernel.replace(is_defended=True)
    if isinstance(kernel, MixtureProposal) or not inner_kernels(kernel):
        return kernel
    return kernel.replace(kernels=tuple(map(with_defences, inner_kernels(kernel))))


def are_slow(history: History) -> np.ndarray:
    """For each set, whether its latest trajectories were long."""
    latest = history.samples[-4:]
    return np.mean([each.gradients / each.steps for each in latest], axis=0) > limits.SLOW_TRAJECTORY


def narrowest_widths(states: KernelState) -> np.ndarray:
    """Of each coordinate given the rest, from one set's gradients."""
    gradients = states.inner[0].gradient.astype(float)
    return 1 / np.maximum(np.sqrt(np.mean(gradients**2, axis=0)), 1e-12)


def jumps(weights: np.ndarray, means: np.ndarray, factors: np.ndarray) -> Jumps:
    """With room for a power of two, since data sets whose arrays have the same shapes share a program."""
    count = len(weights)
    rows = np.arange(2 ** (count - 1).bit_length()) % count
    return Jumps(
        kernels=(),
        weights=np.pad(levelled(weights), (0, len(rows) - count)),
        means=means[rows],
        factors=factors[rows],
        inverses=np.linalg.inv(factors[rows]),
        log_volumes=np.linalg.slogdet(factors[rows])[1],
    )


def names(evidence: Evidence, indices: np.ndarray) -> list[str]:
    """Of the leaves that hold these entries of the vector."""
    transform = evidence.block.kernel.transform
    leaves = leaf_names(transform.structure.unflatten(range(len(transform.free_shapes))))
    pairs = zip(leaves, spans(transform.free_shapes), strict=True)
    return [name for name, span in pairs if ((indices >= span.start) & (indices < span.stop)).any()]


def untuned(evidence: Evidence, row: int) -> Kernel:
    """The run's kernel, in the coordinates that this set's chains now move in."""
    own = evidence.block.kernel_in(taken(evidence.kernels, row))
    return evidence.block.with_kernel(evidence.untuned, own.replace(kernels=evidence.block.kernel.kernels))


def tried(evidence: Evidence, row: int, aid: Aid, event: Event, states: KernelState) -> TryKernel:
    """A new warm-up with this aid. It has retries too, which spares a third compilation."""
    kernel = with_retries(aided(untuned(evidence, row), aid), evidence.side_by_side)
    return TryKernel(kernel, aided_states(states), event=event)


def aided(kernel: Kernel, aid: Aid) -> Kernel:
    return kernel.replace(kernels=(aid.replace(kernels=inner_kernels(kernel)),))


def aid_of(kernel: Kernel) -> Aid | None:
    return next((each for each in inner_kernels(kernel) if isinstance(each, Aid)), None)


def aided_states(states: KernelState) -> KernelState:
    (inner,) = states.inner
    return states.replace(inner=(AidedState(inner.position, inner.logdensity, (inner,)),))
