"""A function of one real number with many local maxima."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core import validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position
from jaxmc.kernels.leaping_walk import LeapingWalk
from jaxmc.models.optimisation import Optimisation


class ManyPeaks(Optimisation):
    maximize = True

    def objective(self, state: Position) -> Array:
        x = jnp.asarray(state)
        return abs((jnp.sin(10 * x) ** 8 + jnp.cos(5 * x + 1) ** 5) / (x**2 - x + 1))

    @property
    def start(self) -> float:
        return 0.0

    @property
    def kernel(self) -> Kernel:
        return LeapingWalk()


@validation.strict_keywords
def many_peaks() -> ManyPeaks:
    """Maximise |(sin⁸ 10x + cos⁵(5x + 1)) / (x² − x + 1)| from x = 0.

    Returns:
        A problem with an `objective`, a `start` and a `kernel`. Its method `anneal` takes the keywords of
        `jaxmc.anneal`, with defaults that suit it, and gives an `AnnealResult`.

    Example:
        >>> import jaxmc
        >>> print(f"{jaxmc.models.many_peaks().anneal().best_state:.2f}")
        1.09
    """
    return ManyPeaks()
