"""A check on tempered draws, for a narrow peak on top of a wide mode.

Such a peak has next to no mass at any β but the last few, so tempering passes it by, and no diagnostic of the draws
shows that. It can be found by climbing, and then weighed.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import in_units
from jaxmc.adaptation.mixtures import clusters, mass, sparse_modes, weighing
from jaxmc.adaptation.mixtures.normals import Normal
from jaxmc.core.black_box import lacks_gradient
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Position, taken
from jaxmc.core.xla.jaxprs import Program
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.flat_density import MOST_SEARCHED, FlatDensity
from jaxmc.kernels.tempering.ladder import Ladder
from jaxmc.kernels.tempering.parallel_tempering import TRY_NESTED_SAMPLING

EVALUATIONS = 2**14
HIGHEST = 0.005  # the share of the draws above the level from which the peak is weighed
_DRAWS = 2048
_FEWEST_DRAWS = 200
_COPIES = 1024
_ROUNDS = 6
_STEPS = 8
_LEAST_MASS = 0.05


def missed_peak(program: Program, flat: FlatDensity, logdensity: mass.RowDensity, draws: Position) -> list[Problem]:
    """`draws` are (chain, draw, ...), and `logdensity` is that of rows on the unconstrained scale.

    Beyond `MOST_SEARCHED` scalars it must be that of `flat`, whose model traces to this `program`.
    """
    generator = np.random.default_rng(0)
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    rows = np.divmod(generator.choice(chains * length, min(chains * length, _DRAWS), replace=False), length)
    x = flat.vectors(taken(draws, rows))
    x = x[np.isfinite(logdensity(x))]
    if flat.size > limits.LARGEST_WEIGHED or (flat.size > MOST_SEARCHED and lacks_gradient(program)):
        message = (
            "Tempering can pass by a narrow peak on top of a wide mode, and no diagnostic of the draws shows that. The "
            f"check for one was not made, since it needs at most {limits.LARGEST_WEIGHED} scalars, or {MOST_SEARCHED} "
            "with no gradient. If the model could have such a peak, start a run in it."
        )
        return [Problem("unchecked", message)]
    with np.errstate(all="ignore"):
        x = _enough(x, logdensity, generator)
        log_ratio = _log_ratio(flat, logdensity, x, generator) if len(x) >= _FEWEST_DRAWS else -np.inf
    if not log_ratio > np.log(_LEAST_MASS + 30 / max(len(x), 1)):
        return []
    message = (
        f"A climb from the draws found a narrow peak with {np.exp(-np.logaddexp(0, -log_ratio)):.0%} or more of the "
        f"mass, and next to none of the draws. So they are wrong, and the evidence is too low. Such a peak "
        f"{TRY_NESTED_SAMPLING}"
    )
    return [Problem("phase_transition", message)]


def _enough(x: np.ndarray, logdensity: mass.RowDensity, generator: np.random.Generator) -> np.ndarray:
    """The draws; or if they are few, as the chains' last states are, copies of them that have been moved apart."""
    if not 1 < len(x) < _FEWEST_DRAWS:
        return x
    normal = Normal(x.mean(axis=0), np.diag(x.std(axis=0)))
    x = np.resize(x, (_COPIES, x.shape[1]))
    for _ in range(_ROUNDS if normal.factor.diagonal().all() else 0):
        x = sparse_modes.settled(x, normal, logdensity, _STEPS, generator)
        normal = clusters.normal(x) or normal
    return x


def _log_ratio(flat: FlatDensity, logdensity: mass.RowDensity, x: np.ndarray, generator: np.random.Generator) -> float:
    """Of the mass above nearly all the draws, to the mass that they cover. In many dimensions it takes gradients."""
    values = logdensity(x)
    level = float(np.quantile(values, 1 - HIGHEST - 3 / len(x)))
    if flat.size > MOST_SEARCHED:
        scale = 1 / np.sqrt(np.mean(flat.slopes(x[: mass.BATCH])[1] ** 2, axis=0))
        return weighing.log_ratio_above(in_units(flat.slopes, scale), x / scale, level, generator)
    if not (modes := clusters.modes_of(x, generator)):
        return -np.inf
    return mass.log_mass_above(level, logdensity, modes, generator) - mass.log_mass_covered(values, x, modes).mean()


def missed_by_ladder(
    setup: Setup, kernel: Kernel, draws: Position | None, states: Callable[[], KernelState]
) -> list[Problem]:
    """For `sample`, whose `draws` are None unless they are positions. `states()` gives the chains' last."""
    if not isinstance(kernel, Ladder) or not FlatDensity.suits(kernel, setup.position(0), setup.support, math.inf):
        return []
    flat = FlatDensity.for_search(setup.model, setup.position(0), setup.support, EVALUATIONS)
    if draws is None:
        some = taken(states().position, np.s_[:, None])
    else:  # stored draws are read by slices
        some = jax.tree.map(
            lambda leaf: np.asarray(leaf[:, :: max(leaf.shape[0] * leaf.shape[1] // (8 * _DRAWS), 1)]), draws
        )
    return missed_peak(setup.inspection.program, flat, flat, some)
