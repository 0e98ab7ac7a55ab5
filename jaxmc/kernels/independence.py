"""The independence sampler: draw y ~ q whatever x is, and accept by r = f(y) q(x) / f(x) q(y)."""

from collections.abc import Callable
from typing import Any

from jaxmc.core import validation
from jaxmc.core.density import LogDensity, as_density
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position
from jaxmc.kernels.metropolis_hastings import MetropolisHastings


class Independence(MetropolisHastings):
    def _supplied(self, function: Callable[..., Any], logdensity: LogDensity, x: Position) -> Callable[..., Any]:
        supplied = as_density(logdensity).supply(function, x)
        return lambda first, origin: supplied(first)


@validation.strict_keywords
def independence(propose: Callable[..., Any], log_proposal: Callable[..., Any]) -> Kernel:
    """Metropolis–Hastings with a proposal that ignores the current position. Its tails should outlast the target's.

    Args:
        propose: `propose(key)` draws a position, on the natural scale.
        log_proposal: `log_proposal(y)` is the log of its density. Either may have a parameter named `data`.
    """
    return Independence(
        step_size=None,
        proposal=validation.function("propose", propose, "propose(key)"),
        proposal_density=validation.function("log_proposal", log_proposal, "log_proposal(y)"),
        rule="metropolis",
        target_acceptance=None,
    )
