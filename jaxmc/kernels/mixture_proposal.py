"""Metropolis–Hastings with the proposal q = Σ wᵢ qᵢ. The ratio uses the whole of q, forward and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.accept import accept
from jaxmc.core.combinator import Combinator, Restricted, inner_kernels
from jaxmc.core.density import LogDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, KernelState, require_kernel
from jaxmc.core.trees import Numbers, Position, PyTree
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.compose.substeps import choose
from jaxmc.kernels.langevin import GradientShift
from jaxmc.kernels.metropolis_hastings import MetropolisHastings
from jaxmc.kernels.random_walk import RandomWalk


class MixtureProposalState(NamedTuple):
    position: Position
    logdensity: Array
    inner: tuple[KernelState, ...]


class MixtureProposal(Combinator):
    weights: Numbers

    def init(self, logdensity: LogDensity, position: Position) -> MixtureProposalState:
        position = jax.tree.map(jnp.asarray, self.cast(logdensity, position))
        inner = tuple(kernel.init(logdensity, position) for kernel in self.kernels)
        # A point outside the support has no unconstrained form, so the part that proposed it must say it is outside.
        values = jnp.stack([state.logdensity for state in inner])
        return MixtureProposalState(position, jnp.where((values == -jnp.inf).any(), -jnp.inf, values[0]), inner)

    def step(self, key: Array, logdensity: LogDensity, state: MixtureProposalState) -> tuple[KernelState, Info]:
        choice_key, proposal_key, accept_key = random.split(key, 3)
        choice = random.categorical(choice_key, jnp.log(self.weights))
        parts = zip(self.kernels, state.inner, strict=True)
        draws = [_propose(kernel, proposal_key, logdensity, inner) for kernel, inner in parts]
        proposed = self.init(logdensity, choose(choice, draws))
        forward, back = self._log_mixture(logdensity, proposed, state), self._log_mixture(logdensity, state, proposed)
        log_ratio = proposed.logdensity - state.logdensity + back - forward
        state, info = accept(accept_key, log_ratio, proposed, state)
        for index, name in enumerate(self.names):
            info[f"{name}.acceptance_rate"] = jnp.where(choice == index, info["acceptance_rate"], jnp.nan)
        return state, info

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = super().prepare(position, support)
        if any(isinstance(each, Unconstrained) and each.transform.has_radii for each in inner_kernels(prepared)):
            raise JaxmcError(
                "A mixture proposal needs the density of each part, which a random walk or a gradient's shift does not "
                "have for an angle or a unit vector. Mix whole kernels with jaxmc.mixture."
            )
        return prepared

    def _log_mixture(self, logdensity: LogDensity, to: MixtureProposalState, origin: MixtureProposalState) -> Array:
        parts = zip(self.kernels, to.inner, origin.inner, strict=True)
        terms = jnp.stack([_log_proposal(kernel, logdensity, y, x) for kernel, y, x in parts])
        return jax.nn.logsumexp(terms + jnp.log(self.weights))


def _propose(kernel: Any, key: Array, logdensity: LogDensity, state: KernelState) -> Position:
    if isinstance(kernel, Unconstrained):
        return kernel.transform.constrain(_propose(kernel.kernels[0], key, kernel.free(logdensity), state.inner[0]))[0]
    if isinstance(kernel, Restricted):
        return _propose(kernel.kernels[0], key, logdensity, state.inner[0])
    return kernel.propose(key, logdensity, state)


def _log_proposal(kernel: Any, logdensity: LogDensity, to: KernelState, origin: KernelState) -> Array:
    """On the natural scale, so that parts which work on different scales can be added."""
    if isinstance(kernel, Unconstrained):
        return _log_proposal(kernel.kernels[0], kernel.free(logdensity), *to.inner, *origin.inner) - to.log_jacobian
    if isinstance(kernel, Restricted):
        return _log_proposal(kernel.kernels[0], logdensity, *to.inner, *origin.inner)
    return kernel.log_proposal(logdensity, to, origin)


@validation.strict_keywords
def mixture_proposal(kernels: Sequence[Kernel], weights: Sequence[float] | None = None) -> Kernel:
    """One Metropolis–Hastings step whose proposal is a mixture of these kernels' proposals.

    Unlike `mixture`, which lets each kernel accept on its own terms, this accepts by the whole mixture's density.

    Args:
        kernels: Gaussian `random_walk`, `mala`, `gradient_shift`, `independence`, or `metropolis_hastings` with a
            `log_proposal`. A `log_proposal` must be normalised here. Each is tuned on the proposals it made.
        weights: how often each proposes; equal by default.

    Returns:
        A `Kernel`. Its statistics are "accepted", "acceptance_rate" and "nonfinite", and for each part by its place
        "0.acceptance_rate" and so on, which is NaN when another part proposed.

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.mixture_proposal([jaxmc.random_walk(1.0), jaxmc.random_walk(3.0)], [0.8, 0.2])
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    if not isinstance(kernels, Sequence) or not kernels:
        raise JaxmcError(f"mixture_proposal needs a list of one or more kernels, got {kernels!r}.")
    for index, kernel in enumerate(kernels):
        require_kernel(f"kernels[{index}]", kernel)
        gaussian = isinstance(kernel, GradientShift) or (isinstance(kernel, RandomWalk) and kernel.increment is None)
        if not gaussian and not (isinstance(kernel, MetropolisHastings) and kernel.proposal_density is not None):
            raise JaxmcError(
                f"A mixture proposal needs the density of each part, and kernels[{index}] ({type(kernel).__name__}) "
                "has none. Use metropolis_hastings with a log_proposal, or mix whole kernels with jaxmc.mixture."
            )
    return MixtureProposal(
        kernels=tuple(kernels),
        names=tuple(map(str, range(len(kernels)))),
        weights=validation.probabilities("weights", weights, len(kernels)),
    )
