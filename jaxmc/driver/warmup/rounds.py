"""Running a round of steps, and what warm-up sees of the chains."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.remedies.protocol import History, Sample
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.set_chains import SetChains
from jaxmc.driver.warmup.plan import Plan
from jaxmc.driver.warmup.slopes import slopes_of
from jaxmc.kernels.gradient_blocks import GradientBlock


def run_round(
    chains: Chains | SetChains, kernel: Kernel, first: int, steps: int, *, observe: bool
) -> dict[str, np.ndarray]:
    """Take the steps, and return each chain's mean statistics. No draws leave the device."""
    layout = chains.layout
    totals = times = np.zeros((chains.count, layout.stat_count))
    for start in range(0, steps, steps if chains.chunk.thinned else chains.capacity):
        rows = chains.allocate(1 if chains.chunk.thinned else min(chains.capacity, steps - start), stats_only=True)
        chains.advance(kernel, first + start, rows, steps if chains.chunk.thinned else 1)
        if observe:
            stats = rows[layout.stat_dtype]
            ran = ~np.isnan(stats)
            totals = totals + stats.sum(axis=1, where=ran)
            times = times + ran.sum(axis=1)
    means = np.divide(totals, times, out=np.full_like(totals, np.nan), where=times > 0)
    return {name: values[:, 0] for name, values in layout.raw_stats({layout.stat_dtype: means[:, None]}).items()}


def acceptance_rates(blocks: list[GradientBlock], stats: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each chain's lowest among the gradient kernels, since one that is stuck holds the chain back."""
    rates = (block.stats_in(stats).get("acceptance_rate", 1.0) for block in blocks)
    return functools.reduce(np.fmin, rates, np.ones_like(stats["lp"]))


def extended(history: History, plan: Plan, seen: Round, steps: int) -> History:
    """With the round just `seen`, and without those that no remedy needs any longer."""
    levels = np.array([*history.levels, seen.stats["lp"]][-limits.WATCHED_ROUNDS :])
    rates = np.array([*history.rates, acceptance_rates(plan.blocks, seen.stats)][-limits.WATCHED_ROUNDS :])
    samples = history.samples
    if (plan.free.modes or plan.free.coordinates) and seen.stage.done >= limits.TRIAL_FROM:
        samples = (*samples, _sample(plan, seen, steps))[-limits.TRIAL_ROUNDS :]
    return History(levels, rates, samples)


def _sample(plan: Plan, seen: Round, steps: int) -> Sample:
    own = plan.block.state_in(seen.state)
    stats = plan.block.stats_in(seen.stats)
    count = np.clip(limits.MOST_TRIAL_ENTRIES // own.vector.shape[1], 4, limits.MOST_TRIAL_CHAINS)
    chains = slice(None if plan.free.modes else count)
    gradients, divergences = (float(np.fmax(stats.get(name, 0), 0).mean() * steps) for name in ("n_steps", "diverging"))
    return Sample(own.vector[chains].copy(), own.inner[0].logdensity[chains].copy(), steps, gradients, divergences)


class ChainsInWarmup:
    """The chains as a remedy sees them. `step` is the number of their next step."""

    def __init__(self, chains: Chains, block: GradientBlock, step: int) -> None:
        self._chains = chains
        self._block = block
        self.step = step

    def states(self) -> KernelState:
        return self._chains.states()

    def slopes(self, *, many: bool = False) -> Evaluate:
        return slopes_of(self._block, self._chains.starter, self.states(), many=many)

    def try_step(self, kernel: Kernel) -> dict[str, np.ndarray]:
        self.step += 1
        stats = run_round(self._chains, kernel, self.step - 1, 1, observe=True)
        return {name: values.astype(float) for name, values in stats.items()}

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([*self._chains.seed, self.step])
