"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

Even and odd pairs of neighbouring rungs alternately propose a swap, accepted with probability
min(1, exp((βᵢ − βⱼ)(ℓⱼ − ℓᵢ))), where ℓ is the target less the reference. Then each rung takes one step of its kernel.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxmc.core import random, validation
from jaxmc.core.accept import decide, metropolis
from jaxmc.core.density import Density, LogDensity, UserDensity, as_density
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import EVENTS, Info, Kernel
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform
from jaxmc.kernels.tempering.ladder import Ladder, LadderState, ladder_fields

RUNGS = "rungs"
"""The prefix of the inner kernel's statistics for every rung. Without it they are those of the target's rung."""
FAULTS = ("invalid", "stranded_rate")  # statistics that put the draws in doubt, on whichever rung they arise
TRY_NESTED_SAMPLING = "is a phase transition, which tempering hardly crosses. Use jaxmc.nested_sampling."
_FEWEST_TRIPS = 3  # for each chain, on average
_FEWEST_DRAWS, _LEAST_GAP = 200, 5.0
_OUTWARD, _HOMEWARD = 1, 2


class ParallelTempering(Ladder):
    def step(self, key: Array, logdensity: LogDensity, state: LadderState) -> tuple[LadderState, Info]:
        density = as_density(logdensity)
        state, swap_info = self._swap(key, density, state)

        def move(replica: PyTree) -> PyTree:
            return self.move(random.fold_in(key, replica[0]), density, *replica)

        rungs = (lax.iota(np.int32, len(self.betas)), state.inner[0], state.positions)
        # Under vmap every rung would take as many leapfrog steps as the slowest, which only an accelerator repays.
        sequential = platform.on_cpu()
        inner, positions, targets, info = lax.map(move, rungs) if sequential else jax.vmap(move)(rungs)
        return state.replace(inner=(inner,), positions=positions, targets=targets), _reported(info) | swap_info

    def _swap(self, key: Array, density: Density, state: LadderState) -> tuple[LadderState, Info]:
        values = jax.vmap(lambda *replica: self.log_likelihood(density, *replica))(state.positions, state.targets)
        gaps = -jnp.diff(jnp.asarray(self.betas, values.dtype))
        log_probability = metropolis(gaps * (values[1:] - values[:-1]))
        accepted, decision = decide(random.log_uniform(key, gaps.shape), log_probability, jnp.zeros_like(gaps))
        swapped = accepted & (lax.iota(np.int32, gaps.size) & 1 == state.steps & 1)
        positions, headings = jax.tree.map(lambda leaf: _exchanged(swapped, leaf), (state.positions, state.headings))

        round_trips = state.round_trips + (headings[0] == _HOMEWARD)
        at_the_top = jnp.where(headings[-1:] == _OUTWARD, _HOMEWARD, headings[-1:])
        headings = jnp.concatenate([jnp.full(1, _OUTWARD, np.int32), headings[1:-1], at_the_top])
        info = {
            "swap_rate": decision["acceptance_rate"],
            "feasible_rate": (values[-1] > -jnp.inf).astype(values.dtype),
            "round_trips": round_trips,
        }
        if self.reference is not None:
            info["log_likelihoods"] = values
        state = state.replace(positions=positions, log_likelihoods=values, headings=headings)
        return state.replace(steps=state.steps + 1, round_trips=round_trips), info

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        counts = np.asarray(stats["round_trips"])
        # In a mixture, a step that another kernel took reports 0.
        last = counts.max(axis=1, keepdims=True)
        trips = int((last[:, 0] - np.where(counts > 0, counts, last).min(axis=1)).sum())
        if trips >= _FEWEST_TRIPS * len(counts):
            return [*super().problems(stats), *_phase_problems(stats)]
        message = (
            f"{len(counts)} chains made {trips} round trips between the target and the hottest rung, fewer than "
            f"{_FEWEST_TRIPS} each, so the modes may have the wrong weights. {self._advice(stats)}"
        )
        return [*super().problems(stats), Problem("few_round_trips", message), *_phase_problems(stats)]

    def _advice(self, stats: Mapping[str, np.ndarray]) -> str:
        rates = np.nanmean(stats["swap_rate"], axis=(0, 1))
        if rates.min() < 0.25:
            return (
                f"One pair of rungs swaps only {rates.min():.0%} of the time: raise num_rungs from {rates.size + 1}, "
                "and let warm-up place them."
            )
        return "Take more draws, or use an inner kernel that moves faster."


def _phase_problems(stats: Mapping[str, np.ndarray]) -> list[Problem]:
    """Log-likelihoods in two groups on one rung, on whose shares the chains disagree. Round trips do not show that."""
    for rung in np.moveaxis(np.asarray(stats.get("log_likelihoods", np.zeros((1, 1, 0))), float), -1, 0):
        if len(rung) < 2 or rung.shape[1] < _FEWEST_DRAWS or not np.isfinite(rung).all():
            continue
        widths = np.diff(edges := np.quantile(rung, np.linspace(0, 1, 41)))
        place = 2 + widths[2:-2].argmax()
        gap, beside, upper = widths[place], widths[[place - 2, place + 2]], rung > edges[place : place + 2].mean()
        if gap > max(_LEAST_GAP, 5 * beside.max()) and beside.all() and upper.mean(axis=1).var() > 0.1 * upper.var():
            message = (
                f"On one rung the log-likelihoods are in two groups, {gap:.3g} apart, and the chains disagree on their "
                f"weights. A narrow peak within a wide mode {TRY_NESTED_SAMPLING}"
            )
            return [Problem("phase_transition", message)]
    return []


def _exchanged(swapped: Array, rungs: Array) -> Array:
    """`rungs`, with rows i and i + 1 exchanged wherever `swapped[i]`."""
    up, down = (jnp.pad(swapped, ends).reshape(-1, *[1] * (rungs.ndim - 1)) for ends in ((0, 1), (1, 0)))
    return jnp.where(up, jnp.roll(rungs, -1, 0), jnp.where(down, jnp.roll(rungs, 1, 0), rungs))


def _reported(info: Info) -> Info:
    """Statistics of the target's rung, and of every rung. A hot rung's divergence is harmless, so it is only a rate."""
    coldest = {name: rungs.max(axis=0) if name.endswith(FAULTS) else rungs[0] for name, rungs in info.items()}
    return coldest | {
        f"{RUNGS}.{name}{'_rate' if name.endswith(EVENTS) else ''}": rungs.astype(float) for name, rungs in info.items()
    }


@validation.strict_keywords
def parallel_tempering(
    kernel: Kernel,
    betas: ArrayLike | None = None,
    *,
    num_rungs: int | None = None,
    hottest: float | None = None,
    reference: UserDensity | None = None,
) -> Kernel:
    """Parallel tempering (replica exchange): run `kernel` on a ladder of flattened densities that swap their states.

    So a chain can change modes in a multimodal target. The draws are those of the target's own rung. The density must
    stay the same between steps, so this goes around `blocks`, and cannot be one of several.

    Args:
        kernel: the kernel that moves on each rung. Whatever it leaves at None is tuned for each rung.
        betas: the inverse temperatures, 1 among them. None places them in warm-up so that all pairs swap equally often.
        num_rungs: the number of temperatures; by default 5.5 √(scalars in the position), from 8 to 64.
        hottest: the least β: by default 0 with a reference and 0.001 without. Lower it for modes that are more than
            about 100 of their own widths apart.
        reference: `reference(position)` or `reference(position, data)` is the log-density at β = 0, such as the prior,
            which the target must include. If it is normalised, `jaxmc.log_evidence(run)` gives the evidence.

    Returns:
        A `Kernel`. Its statistics are "swap_rate", "round_trips", "feasible_rate", with a reference "log_likelihoods",
        and those of `kernel`: under their own names at β = 1, and for every rung as "rungs.acceptance_rate" and so on.

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> def logdensity(x):  # 30% at -5 and 70% at 5
        ...     return jnp.logaddexp(jnp.log(0.3) - 0.5 * (x + 5) ** 2, jnp.log(0.7) - 0.5 * (x - 5) ** 2)
        >>> kernel = jaxmc.parallel_tempering(jaxmc.random_walk(3.0), betas=[1, 0.3, 0.1])
        >>> run = jaxmc.sample(logdensity, -5.0, kernel=kernel, num_draws=5000)
        >>> print(f"{(run.draws > 0).mean():.1f}")
        0.7

    References:
        Geyer (1991), Markov chain Monte Carlo maximum likelihood.
        Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), Non-reversible parallel tempering: a scalable highly
        parallel MCMC scheme.
    """
    return ParallelTempering(**ladder_fields(kernel, betas, num_rungs, hottest, reference))
