"""Bridge sampling (Meng and Wong, 1996): a normalising constant from a run's draws and a density fitted to them.

For a normalised g, and the optimal bridge a = 1 / (s f + (1 − s) Z g),  Z = E_g[f a] / E_f[g a]. Half of the draws fit
g, and the other half give the second mean. All is on the unconstrained scale, in any coordinates that warm-up learned.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import optimize, special

from jaxmc import diagnostics
from jaxmc.adaptation.mixtures import splits
from jaxmc.adaptation.mixtures.normals import Normals
from jaxmc.core import random
from jaxmc.core.combinator import nested_kernels
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, finite_rows, is_float
from jaxmc.core.xla.compilation import run_once
from jaxmc.driver.engine.pointwise import row_program
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.target import host_arrays
from jaxmc.driver.flat_density import FlatDensity, plain_coordinates
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.gradient_blocks import GradientBlock

MOST_SCALARS = 2000
_MOST_COMPONENTS = 6
_LARGEST_MIXTURE = 100  # scalars
_WIDEST = 1024
_FEWEST_DRAWS = 20  # in a chain
_FEWEST_SHARED = 50  # effective draws where the two densities overlap; with fewer, the error itself is unsure
_LARGEST_ERROR = 0.15


class Bridge(NamedTuple):
    log_evidence: float
    mcse: float
    problems: list[Problem]


def require_continuous(setup: Setup) -> None:
    discrete = any(each.traits().space == "discrete" for each in nested_kernels(setup.kernel))
    if discrete or setup.kernel.padded or not all(map(is_float, jax.tree.leaves(setup.positions))):
        raise JaxmcError(
            "Bridge sampling needs a position of real numbers, and this run moves discrete ones. Sum those out, or "
            "sample with kernel=jaxmc.parallel_tempering(inner, reference=log_prior), or use jaxmc.smc."
        )
    if setup.size > MOST_SCALARS:
        raise JaxmcError(
            f"Bridge sampling takes at most {MOST_SCALARS:,} scalars, and the position has {setup.size:,}. "
            "Use jaxmc.smc."
        )


def bridge(setup: Setup, kernel: Kernel, positions: Position, seed: np.ndarray) -> Bridge:
    """From (chain, draw, ...) `positions` that the tuned `kernel` drew."""
    chains, length = jax.tree.leaves(positions)[0].shape[:2]
    if length < _FEWEST_DRAWS:
        raise JaxmcError(f"Bridge sampling needs {_FEWEST_DRAWS} draws a chain or more, got {length}. Raise num_draws.")
    if not (isinstance(kernel, Unconstrained) and kernel.traits().takes_offsets):
        kernel = plain_coordinates(setup.position(0), setup.support)
    vectors = _vectors(kernel, positions, seed).reshape(chains, length, -1)
    late = vectors[:, length // 2 :].reshape(-1, vectors.shape[2])
    normals = _proposal(vectors[:, : length // 2])
    proposed = normals.draws(np.random.default_rng(seed), max(len(late), 2000)).astype(vectors.dtype)
    # A draw that rounded onto a bound has no vector, and there the density exceeds any normal's.
    points = np.concatenate([late, proposed])
    finite = np.isfinite(points).all(axis=1)
    points = np.where(finite[:, None], points, normals.means[0]).astype(vectors.dtype)
    levels = _logdensities(setup, kernel, points)
    ratios = levels - normals.logdensity(points.astype(float))
    ratios = np.where(finite, np.where(ratios < np.inf, ratios, -np.inf), np.inf)
    return _solved(ratios[: len(late)].reshape(chains, -1), ratios[len(late) :])


def _vectors(kernel: Unconstrained, positions: Position, seed: np.ndarray) -> np.ndarray:
    def vectors(kernel: Unconstrained, positions: Position, seed: Array) -> Array:
        def one(key: Array, position: Position) -> Array:
            vector = kernel.unconstrain(position)
            return kernel.with_new_radii(key, vector) if kernel.transform.has_radii else vector

        count = len(jax.tree.leaves(positions)[0])
        return jax.vmap(one)(random.split(random.key_from_words(*seed), count), positions)

    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), positions)
    return run_once(vectors, host_arrays(kernel), rows, seed)


def _proposal(draws: np.ndarray) -> Normals:
    size = draws.shape[2]
    x = draws.swapaxes(0, 1).reshape(-1, size).astype(float)
    x = finite_rows(x)
    spread = x.std(axis=0)
    moves = np.count_nonzero(np.diff(draws, axis=1), axis=(0, 1))
    on_a_grid = any(
        len(np.unique(column)) < count / 10 for column, count in zip(x.T, np.minimum(moves, 2000), strict=True)
    )
    flat = spread.min() == 0 or (
        moves.min() > 2 * size and np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(x.T)))[0] < 1e-13
    )
    most = _MOST_COMPONENTS if size <= _LARGEST_MIXTURE else 1
    if on_a_grid or flat or not (normals := splits.fit(x[::2], x[1::2], 1, np.diag(spread))):
        raise JaxmcError(
            "Bridge sampling needs draws that vary freely in every direction, and these keep to a grid or a plane. "
            "Read the run's problems, and declare any constraint with `support`."
        )
    return (most > 1 and splits.fit(x[: len(x) // 2], x[len(x) // 2 :], most, normals.factors[0])) or normals


def _logdensities(setup: Setup, kernel: Unconstrained, points: np.ndarray) -> np.ndarray:
    """With every constant that the evidence has: those of the units, and none that a converted model added."""
    count = len(points)
    program_of = functools.partial(row_program, rows=count, widest=_WIDEST, total=count, chains_last=False)
    flat = FlatDensity(setup.model, GradientBlock(kernel), setup.positions, program_of, setup.model.origin.excess)
    values, excess = flat.with_scores(points)
    values = np.subtract(values, excess, out=np.full(count, -np.inf), where=excess > -np.inf)
    return values + sum(map(math.log, kernel.transform.units or ()))


def _solved(own: np.ndarray, proposed: np.ndarray) -> Bridge:
    """From log f / g at the run's (chain, draw) draws, and at those of g."""
    centre = float(np.median(own))
    effective = min(float(np.nan_to_num(diagnostics.ess(special.expit(own - centre)), nan=own.size)), own.size)
    log_odds = math.log(effective / proposed.size)

    def shares(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance that each point would be taken for one of the other density's."""
        return special.expit(log_evidence - log_odds - own), special.expit(proposed - log_evidence + log_odds)

    def imbalance(log_evidence: float) -> float:
        ours, theirs = shares(log_evidence)
        return effective * ours.mean() - theirs.sum()

    both = np.append(own, proposed)
    finite = both[np.isfinite(both)]
    if not (np.isfinite(centre) and proposed.max() > centre - 1e6):
        raise JaxmcError("The density is zero at every draw of the normal that was fitted to the run. Use jaxmc.smc.")
    log_evidence = optimize.brentq(imbalance, max(finite.min(), centre - 1e6) - 50, finite.max() + 50, maxiter=500)
    ours, theirs = shares(log_evidence)
    with np.errstate(all="ignore"):
        mcse = float(
            np.hypot(
                np.nan_to_num(diagnostics.mcse(ours)) / ours.mean(), theirs.std() / theirs.mean() / theirs.size**0.5
            )
        )
    if theirs.sum() >= _FEWEST_SHARED and mcse <= _LARGEST_ERROR:
        return Bridge(log_evidence, mcse, [])
    message = (
        f"The draws and the normals that were fitted to them share only about {theirs.sum():,.0f} effective draws, so "
        "neither the log evidence nor its error can be trusted. Take more draws, or use jaxmc.smc or "
        "jaxmc.nested_sampling."
    )
    return Bridge(log_evidence, mcse, [Problem("poor_overlap", message)])
