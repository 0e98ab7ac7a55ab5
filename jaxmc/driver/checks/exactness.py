"""Kernels that would not keep their density, refused before any step.

`anneal` needs no exact kernel and `check_kernel` is there to find a wrong one, so this is not in `check_start`.
"""

from jaxmc.adaptation.tuners.protocol import tuner_for
from jaxmc.core.combinator import nested_conditionals, nested_kernels
from jaxmc.core.density import Density, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position
from jaxmc.driver.engine.target import tracing
from jaxmc.kernels.compose.generalized_markov import GivenAuxiliary
from jaxmc.kernels.compose.substeps import num_scalars
from jaxmc.kernels.metropolis_hastings import MetropolisHastings
from jaxmc.kernels.tempering.simulated_tempering import SimulatedTempering


def require_exact(kernel: Kernel, density: Density, position: Position, num_warmup: int | None = None) -> None:
    """Of a prepared kernel at its start."""
    if not any(isinstance(each, MetropolisHastings | SimulatedTempering) for each in nested_kernels(kernel)):
        return
    with tracing("Checking the kernel at the start"):
        for each, conditional, part in nested_conditionals(kernel, density, position):
            if isinstance(each, MetropolisHastings):
                each.require_symmetry(conditional, part)
            is_block = num_scalars(as_density(conditional).whole(part)) > num_scalars(part)
            if num_warmup == 0 and (is_block or isinstance(each, GivenAuxiliary)):
                _require_nothing_to_learn(each)


def _require_nothing_to_learn(kernel: Kernel) -> None:
    """Simulated tempering learns from replicas, which lag behind a changing density. Only warm-up ends that phase."""
    if any(isinstance(each, SimulatedTempering) and tuner_for(each, None) for each in nested_kernels(kernel)):
        raise JaxmcError(
            "simulated_tempering needs a warm-up to learn its ladder, its weights or its kernel's settings when it is "
            "a block or an r_step, got num_warmup=0. Leave num_warmup out, or give betas, log_weights and a kernel "
            "with nothing to tune."
        )
