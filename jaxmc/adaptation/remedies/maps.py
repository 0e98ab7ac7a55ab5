"""Finding one data set's conditional map, from its program or from its gradients."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import approach
from jaxmc.adaptation.conditional import probes, regression, skews
from jaxmc.adaptation.conditional.quadratic import Budget, Fit, fitted
from jaxmc.adaptation.conditional.roles import Scaling
from jaxmc.adaptation.remedies import mapped
from jaxmc.adaptation.remedies.protocol import Evidence, Phase
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.skew import Skew


class Candidate(NamedTuple):
    fit: Fit
    hierarchies: Sequence[Scaling]
    phase: Phase
    """That of its trial."""

    @classmethod
    def of(cls, fit: Fit, hierarchies: Sequence[Scaling], phase: Phase) -> "Candidate":
        """With room for a skew, so that fitting one compiles nothing."""
        coordinates = fit.coordinates.replace(skew=Skew.identity(len(fit.is_effect)))
        return cls(fit._replace(coordinates=coordinates), hierarchies, phase)


def vectors(evidence: Evidence, row: int) -> np.ndarray:
    """Where the chains stand, in the user's unconstrained coordinates."""
    return evidence.block.state_in(evidence.chains.states()).vector[row]


def draws(evidence: Evidence, row: int) -> np.ndarray:
    """Those of the last rounds, latest first, but for the chains that lag behind."""
    levels = evidence.block.state_in(evidence.chains.states()).inner[0].logdensity[row]
    rounds = [(vectors(evidence, row), levels)]
    rounds += [(each.x[row], each.logdensity[row, : each.x.shape[1]]) for each in evidence.history.samples[-2::-1]]
    return _leading(*(np.concatenate(each, dtype=float) for each in zip(*rounds, strict=True)))


def _leading(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return x[levels >= np.quantile(levels, 0.75, method="higher") - limits.ordinary_range(x.shape[1])]


def at_the_start(evidence: Evidence, row: int) -> tuple[Candidate, np.ndarray] | None:
    """The map of a hierarchy that the program shows, and starts for the chains under it."""
    reading, x = evidence.chains.reading(row), vectors(evidence, row)
    found = from_program(evidence, row, draws(evidence, row)) if reading and reading.roles.hierarchies else None
    if not found or not found.fit.has_funnel:
        return None
    kernel = mapped.kernel_in(found.fit.coordinates, evidence.block, evidence.untuned)
    evidence.chains.expect(found.fit.coordinates, kernel, mapped.states_like(evidence.block, evidence.chains.states()))
    # Among many small sets, the sampler itself arrives sooner than a climb of each on the host.
    climbs = limits.MOST_MAPPED_CLIMBS if evidence.is_lone or x.shape[1] > limits.LARGEST_DENSE else 0
    for _ in range(climbs):
        x, levels, gain = _climbed(evidence, row, found.fit, x)
        if not found.fit.is_exact:
            # If the map helped no chain, they are too far apart for one parabola.
            fitted_to = _leading(x, levels) if gain else x[[levels.argmax()]]
            found = from_program(evidence, row, fitted_to) or found
        has_arrived = found.fit.is_exact or not gain > limits.ordinary_range(x.shape[1])
        if has_arrived and np.ptp(levels) < 1.5 * limits.ordinary_range(x.shape[1]):
            break
    return found, x


def _climbed(evidence: Evidence, row: int, fit: Fit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Starts nearer the posterior, their log-densities under the map, and the median gain in those.

    As written, a climb must stop far short of the top, which may be the bottom of a funnel. With the effects at their
    conditional mean, the hyperparameters climb Laplace's approximation to their marginal density instead. A chain whose
    gradient does not point to that mean may be in another mode, and stays unless it is far lower.
    """
    chains, slopes, is_free = evidence.chains, evidence.chains.slopes(row), ~fit.is_effect

    def at(theta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z[:, is_free] = theta
        return mapped.slopes_at(chains, row, fit.coordinates, z)

    def marginal(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, _ = at(theta, np.zeros(x.shape))
        return values, gradients[:, is_free]

    values, gradients = slopes(x)
    start = chains.pulled_back(fit.coordinates, x, gradients, are_original=True)
    before = values + start.log_determinant
    z, forces = start.z[:, fit.is_effect], start.gradient[:, fit.is_effect]
    is_drawn_in = -np.vecdot(z, forces) > limits.LEAST_PULL * np.vecdot(z, z)
    # The climb as written may have sent a scale or a correlation far into a tail, where the marginal density is flat.
    theta, middle = x[:, is_free], np.median(x[:, is_free], axis=0)
    nearer = theta.clip(middle - limits.FARTHEST_START, middle + limits.FARTHEST_START)
    has_strayed = (nearer != theta).any(axis=1)
    if has_strayed.any():
        has_strayed &= ~(marginal(nearer)[0] <= marginal(theta)[0])
    theta = np.where(has_strayed[:, None], nearer, theta)
    theta = approach(marginal, theta, most_iterations=limits.MAPPED_CLIMB_ITERATIONS)
    after, gradients, ends = at(theta, chains.generator(row).standard_normal(x.shape))
    is_outdone = after - before > limits.climb_margin(x.shape[1])
    moves = (
        (is_drawn_in | has_strayed | is_outdone)
        & np.isfinite(after + gradients.sum(axis=1))
        & ~(after < before - x.shape[1])
    )
    levels = np.nan_to_num(np.where(moves, after, before), nan=-np.inf)
    return np.where(moves[:, None], ends, x), levels, float(np.median(levels - before))


def from_program(evidence: Evidence, row: int, x: np.ndarray) -> Candidate | None:
    with contextlib.suppress(Exception):  # a program that the rules misread only goes without this map
        if (reading := evidence.chains.reading(row)) and (
            fit := reading.fit(x[: limits.EXPANSION_DRAWS], _budget(evidence))
        ):
            return Candidate.of(fit, reading.roles.hierarchies, Phase.TRACED)
    return None


def from_gradients(evidence: Evidence, row: int, x: np.ndarray, tightness: float) -> Candidate | None:
    """Unless any funnel has less than that `tightness`."""
    evaluate, budget, size = evidence.chains.slopes(row, many=True), _budget(evidence), x.shape[1]
    if size > limits.LARGEST_PROBED:
        return None
    usable = probes.Draws.at(evaluate, x[: max(limits.MOST_FITTED_ENTRIES // size, limits.HESSIAN_DRAWS[1])])
    found = probes.structure(evaluate, usable)
    if not found.tightness >= tightness or found.links.nnz > limits.MOST_PROBED_LINKS or found.scales.all():
        return None
    try:
        quadratic = regression.regressed(evaluate, usable, found, budget.rounding, evidence.chains.generator(row))
    except np.linalg.LinAlgError:  # gradients beyond the range of the arithmetic
        return None
    fit = quadratic and fitted(quadratic, budget)
    return Candidate.of(fit, found.hierarchies, Phase.PROBED) if fit else None


def skewed(evidence: Evidence, row: int, coordinates: ConditionalMap) -> ConditionalMap | None:
    """The chains' own `coordinates` with a skew for each hyperparameter, if it has none and would gain by one."""
    chains, slopes = evidence.chains, evidence.chains.slopes(row)
    z = evidence.block.state_in(chains.states()).inner[0].position[row, : limits.SKEW_CHAINS].astype(float)
    is_free = (z == vectors(evidence, row)[: len(z)]).all(axis=0)
    places = np.flatnonzero(is_free & (z.std(axis=0) > limits.NARROWEST_SKEWED))

    def logdensity(points: np.ndarray) -> np.ndarray:
        pulled = chains.pulled_back(coordinates, points, points, are_original=False)
        return slopes(pulled.x)[0] + pulled.log_determinant

    skew = skews.fitted(logdensity, z, places) if len(places) <= limits.MOST_SKEWED else None
    return coordinates.replace(skew=skew) if skew else None


def _budget(evidence: Evidence) -> Budget:
    rounding = float(np.finfo(np.result_type(*evidence.block.kernel.transform.dtypes)).eps)
    return Budget(evidence.chains.work, rounding, int if evidence.is_lone else _rounded_up)


def _rounded_up(length: int) -> int:
    """Each size of map is compiled, so those of many data sets are made alike."""
    return length and max(1 << (length - 1).bit_length(), 4)
