"""A check on tempered draws, for a narrow peak on top of a wide mode.

Such a peak has next to no mass at any β but the last few, so tempering passes it by, and no diagnostic of the draws
shows that. It can be found by climbing, and then weighed.
"""

import jax
import numpy as np

from jaxmc.adaptation.mixtures import clusters, mass
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, taken
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.kernels.tempering.ladder import Ladder
from jaxmc.kernels.tempering.parallel_tempering import TRY_NESTED_SAMPLING

EVALUATIONS = 2**14
HIGHEST = 0.005  # the share of the draws above the level from which the peak is weighed
_DRAWS = 2048
_FEWEST_DRAWS = 200
_LEAST_MASS = 0.05


def missed_peak(flat: FlatDensity, logdensity: mass.RowDensity, draws: Position) -> list[Problem]:
    """`draws` are (chain, draw, ...), and `logdensity` is that of rows on the unconstrained scale."""
    generator = np.random.default_rng(0)
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    rows = np.divmod(generator.choice(chains * length, min(chains * length, _DRAWS), replace=False), length)
    x = flat.vectors(taken(draws, rows))
    values = logdensity(x)
    finite = np.isfinite(values)
    x = x[finite]
    values = values[finite]
    modes = len(x) >= _FEWEST_DRAWS and clusters.modes_of(x, generator)
    if not modes:
        return []
    covered = mass.log_mass_covered(values, x, modes).mean()
    level = float(np.quantile(values, 1 - HIGHEST - 3 / len(x)))
    log_ratio = mass.log_mass_above(level, logdensity, modes, generator) - covered
    if not log_ratio > np.log(_LEAST_MASS + 30 / len(x)):
        return []
    message = (
        f"A climb from the draws found a narrow peak with {np.exp(-np.logaddexp(0, -log_ratio)):.0%} or more of the "
        f"mass, and next to none of the draws. So they are wrong, and the evidence is too low. Such a peak "
        f"{TRY_NESTED_SAMPLING}"
    )
    return [Problem("phase_transition", message)]


def missed_by_ladder(setup: Setup, kernel: Kernel, draws: Position | None) -> list[Problem]:
    """For `sample`, whose `draws` are None unless they are positions."""
    if (
        draws is None
        or not isinstance(kernel, Ladder)
        or not FlatDensity.suits(kernel, setup.position(0), setup.support)
    ):
        return []
    flat = FlatDensity.for_search(setup.model, setup.position(0), setup.support, EVALUATIONS)
    # Stored draws are read by slices.
    some = jax.tree.map(
        lambda leaf: np.asarray(leaf[:, :: max(leaf.shape[0] * leaf.shape[1] // (8 * _DRAWS), 1)]), draws
    )
    return missed_peak(flat, flat, some)
