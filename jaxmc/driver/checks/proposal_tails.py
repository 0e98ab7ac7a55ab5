"""Judge an independence sampler by the tail of its weights, target over proposal.

If they are unbounded, the chains hardly ever reach the target's tails. They all miss them alike, so the draws look
well mixed. The weights are taken at fresh proposals, since a block's have another constant at every step of the run.
A tail that begins beyond those is weighed at proposals that are stretched away from a chain.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.remedies.aids import with_defences
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree, taken
from jaxmc.core.weights import hill_shape, log_mean_exp, pareto_shape
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.work import model_work
from jaxmc.driver.engine.pointwise import row_program
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import SEED, WORD, step_key
from jaxmc.kernels.independence import is_defended, log_weights, proposes_independently

_HEAVY_TAIL = 0.5
_HOPELESS_TAIL = 0.7
_SLIGHT_WEIGHT = 0.05
_MOST_PLACES = 8
_FEWEST_PROPOSALS = 2**12  # for each place
_MOST_PROPOSALS = 2**14
_SLIGHT_WORK = 2**27
_LARGEST = 40
_STRETCH = 3.0  # a whole number, so that a proposal on a lattice stays on it
_LONG_STAY = 0.01  # of all the draws, which a chain would spend at a point of that many times the mean weight


def proposal_problems(setup: Setup, kernel: Kernel, states: Callable[[], KernelState], draws: int) -> Iterator[Problem]:
    """`states()` gives the chains' last states, after this many `draws` in all by this `kernel`."""
    if not proposes_independently(setup.kernel):
        return
    judged = with_defences(setup.kernel) if is_defended(kernel) else setup.kernel

    def weigh(shared: PyTree, number: Array) -> dict[str, Array]:
        arrays, position, stretch = shared
        return log_weights(step_key(SEED, number, WORD), judged, setup.model.density(arrays), position, stretch)

    function = ChainFunction(weigh, (setup.model.arrays, setup.position(0), np.float32(1)), WORD)
    if not function.shapes:
        return
    affordable = max(int(_SLIGHT_WORK / max(model_work(setup.inspection.program), 1)), draws // 4, _FEWEST_PROPOSALS)
    places = min(affordable // _FEWEST_PROPOSALS, _MOST_PLACES)
    count = min(affordable // places, _MOST_PROPOSALS)
    program = row_program(function, count, _FEWEST_PROPOSALS, places * count)
    positions = run_once(jax.vmap(lambda state: state.position), states())
    chains = len(jax.tree.leaves(positions)[0])
    numbers = np.arange(places * count, dtype=np.uint32).reshape(places, -1)

    def weighed(stretch: float, columns: slice) -> list[dict[str, np.ndarray]]:
        starts = (taken(positions, place * chains // places) for place in range(places))
        pairs = zip(starts, numbers[:, columns], strict=True)
        return [program.run((setup.model.arrays, start, np.float32(stretch)), own) for start, own in pairs]

    near, far = weighed(1, np.s_[:]), weighed(_STRETCH, np.s_[: count // 8])
    for names in function.shapes:
        logs, far_logs = (np.moveaxis(np.array([each[names] for each in found]), 2, 0) for found in (near, far))
        shape = max(_shape(each[..., 0]) for each in logs)
        missed = max(_missed(each[..., 0], beyond, draws) for each, beyond in zip(logs, far_logs, strict=True))
        if shape > _HEAVY_TAIL or missed * draws > 1:
            finding = (
                f"its weights have a Pareto shape of {shape:.2f}, and above {_HEAVY_TAIL} they have no variance"
                if shape > _HEAVY_TAIL
                else f"about {missed:.2g} of the mass lies where its weights are too large for a run of this length"
            )
            yield Problem(
                "heavy_tails",
                f"The independence sampler's proposal for {names} seldom reaches part of the target: {finding}. The "
                "chains then miss that part, however well they agree. Propose close to the target but with heavier "
                "tails, such as a Student t's, or add a tuned kernel, as in jaxmc.cycle(kernel, jaxmc.random_walk()).",
            )
            return


def _missed(logs: np.ndarray, far: np.ndarray, draws: int) -> float:
    """The share of the mass at which the weights are out of reach, from (place, proposal) and stretched log weights."""
    with np.errstate(all="ignore"):
        logs = np.where(logs < np.inf, logs, -np.inf).astype(float)
        means = log_mean_exp(logs, 1)
        far = far - means[:, None, None]
        # Too wide a proposal has large weights as well, but its own proposals show them.
        least = max(np.log(max(_LONG_STAY * draws, 1 / _LONG_STAY)), np.nanmax(logs - means[:, None]) + 1)
        is_beyond = (far[..., 0] > least) & np.isfinite(far).all(axis=-1)
        return min(float(np.mean(np.where(is_beyond, np.exp(far[..., 1]), 0))), 1.0)


def _shape(logs: np.ndarray) -> float:
    """The Pareto shape of weights, from their logs as (place, proposal). It is 0 where they show no tail.

    A generalised Pareto fit takes in hundreds of weights, and is the more precise. Hill's estimate from the very
    largest sees a tail that begins further out, and sees weights level off, as those of too wide a proposal do.
    """
    logs = np.where(logs < np.inf, logs, -np.inf).astype(float)
    logs = logs[np.count_nonzero(logs > -np.inf, axis=1) > _LARGEST]
    if not logs.size:
        return 0.0
    logs -= log_mean_exp(logs, 1)[:, None]
    weights = [np.exp(row[row > -np.inf]) for row in logs]
    extreme = float(hill_shape(logs.ravel(), _LARGEST))
    # In many dimensions even the largest are far from their bound. But then most weights are next to nothing.
    if np.median(np.concatenate(weights)) < _SLIGHT_WEIGHT:
        return extreme if extreme > _HOPELESS_TAIL else 0.0
    usual = np.quantile([max(pareto_shape(row), 0.0) for row in weights], 0.75)
    return max(extreme, min(float(usual), 1.5 * extreme))
