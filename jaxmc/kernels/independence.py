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
    """The independence sampler: Metropolis–Hastings with a proposal that ignores the current position.

    The proposal's tails should be heavier than the target's.

    Args:
        propose: `propose(key)` draws a position, on the natural scale.
        log_proposal: `log_proposal(y)` is the log of its density. Either may have a parameter named `data`.

    Returns:
        A `Kernel`, with nothing to tune. Its statistics are "accepted", "acceptance_rate" and "nonfinite".

    Example:
        >>> import jax, jaxmc
        >>> kernel = jaxmc.independence(jax.random.laplace, lambda y: -abs(y))
        >>> run = jaxmc.sample(lambda x: -0.5 * x**2, 0.0, kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Tierney (1994), Markov chains for exploring posterior distributions.
    """
    return Independence(
        proposal=validation.function("propose", propose, "propose(key)"),
        proposal_density=validation.function("log_proposal", log_proposal, "log_proposal(y)"),
    )
