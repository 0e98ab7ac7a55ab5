"""Running a round of steps, and what warm-up sees of the chains."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate
from jaxmc.adaptation.conditional.reading import Reading
from jaxmc.adaptation.remedies import mapped
from jaxmc.adaptation.remedies.protocol import History, Sample
from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners.protocol import Round
from jaxmc.core.conditional import ConditionalMap, Pulled
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.per_set import PerSet
from jaxmc.core.trees import PyTree, form_of, taken
from jaxmc.core.xla import platform, shortcuts
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.options import RUN_ONCE, for_tiles
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.program import Program
from jaxmc.driver.engine.target import host_arrays
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.warmup.cohort import Cohort
from jaxmc.driver.warmup.plan import Plan
from jaxmc.driver.warmup.slopes import moved_slopes_of, slopes_of, slopes_of_each
from jaxmc.kernels.base.reparameterised import Reparameterised
from jaxmc.kernels.gradient_blocks import GradientBlock

_PULLED_AT_ONCE = 8


def run_round(
    chains: Chains, kernels: PerSet, first: np.ndarray, steps: int, *, observe: bool
) -> dict[str, np.ndarray]:
    """Take the steps, and return the mean statistics as (set, chain, ...). No draws leave the device."""
    layout = chains.layout
    rows, thin = (1, steps) if chains.chunk.thinned else (steps, 1)
    totals = times = np.zeros((chains.count, layout.stat_count))
    for start in range(0, rows, chains.capacity):
        into = chains.allocate(min(chains.capacity, rows - start), stats_only=True)
        chains.advance(kernels, first + start, into, thin)
        stats = into[layout.stat_dtype]
        if observe and rows > 1:
            ran = ~np.isnan(stats)
            with np.errstate(all="ignore"):
                totals = totals + stats.sum(axis=1, where=ran)
            times = times + ran.sum(axis=1)
    with np.errstate(invalid="ignore"):  # NaN where a kernel never ran
        means = totals / times if rows > 1 else stats.astype(float, order="C")
    return layout.raw_stats({layout.stat_dtype: means.reshape(len(first), -1, layout.stat_count)})


def tunes_on_device(cohort: Cohort, stage: Stage) -> bool:
    """Not in the first stages, which are cheap, and after which warm-up may end or begin again.

    A TPU has no float64, and several hosts must all round alike to stay in step.
    """
    plan, chains = cohort.plan, cohort.chains
    entries = chains.count * plan.size + len(chains.members) * limits.ENTRIES_FOR_A_SET
    is_worthwhile = stage.learns_length and entries >= limits.TUNED_ON_A_GPU_FROM
    is_one_gpu = platform.current() == "gpu" and chains.program.devices * chains.program.hosts.size == 1
    return is_worthwhile and is_one_gpu and plan.tuner.on_device is not None and shortcuts.are_allowed()


def _acceptance_rates(blocks: list[GradientBlock], stats: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each chain's lowest among the gradient kernels, since one that is stuck holds the chain back."""
    rates = (block.stats_in(stats).get("acceptance_rate", 1.0) for block in blocks)
    return functools.reduce(np.fmin, rates, np.ones_like(stats["lp"]))


def extended(history: History, plan: Plan, seen: Round, steps: int) -> History:
    """With the round just `seen`, and without those that no remedy needs any longer."""

    def with_latest(old: np.ndarray, latest: np.ndarray) -> np.ndarray:
        kept = [old[:, 1 - limits.WATCHED_ROUNDS :]] if old.size else []
        return np.concatenate([*kept, latest[:, None]], axis=1)

    levels = with_latest(history.levels, seen.stats["lp"])
    rates = with_latest(history.rates, _acceptance_rates(plan.blocks, seen.stats))
    samples = history.samples
    if (plan.free.retries or plan.free.coordinates) and seen.stage.done >= limits.TRIAL_FROM:
        samples = (*samples, _sample(plan, seen, steps))[-limits.TRIAL_ROUNDS :]
    return History(levels, rates, samples)


def _sample(plan: Plan, seen: Round, steps: int) -> Sample:
    own = plan.block.state_in(seen.state)
    stats = plan.block.stats_in(seen.stats)
    sets, chains = seen.stats["lp"].shape
    size = own.vector.shape[-1]
    count = max(min(limits.MOST_TRIAL_ENTRIES // size, limits.MOST_TRIAL_CHAINS), 4)
    kept = np.s_[:sets, : None if plan.free.modes and size <= limits.LARGEST_WEIGHED else count]

    def total(name: str) -> np.ndarray:
        return np.fmax(stats[name], 0).mean(axis=1) * steps if name in stats else np.zeros(sets)

    # These alone leave a device, in the shapes that they have there.
    x = np.asarray(own.vector).reshape(-1, chains, size)[kept].copy()
    logdensity = np.asarray(own.inner[0].logdensity).reshape(-1, chains)[:sets].copy()
    return Sample(x, logdensity, np.full(sets, steps), total("n_steps"), total("diverging"))


class ChainsInWarmup:
    """A cohort's chains as a remedy sees them. After a trial, `chains` and `steps` are where it left them."""

    def __init__(self, cohort: Cohort) -> None:
        self.chains = cohort.chains
        self.steps = cohort.steps
        self._plan = cohort.plan
        self._kernels = cohort.kernels
        self._readings: dict[int, Reading | None] = {}

    @property
    def work(self) -> float:
        return self._plan.reader.work

    def states(self) -> KernelState:
        return self.chains.states()

    def reading(self, row: int) -> Reading | None:
        if self._plan.is_lone and not self._plan.block.path:
            return self._plan.reading
        if row not in self._readings:
            positions = (
                taken(self.states(), np.s_[row, :1]).position if self._plan.block.path else self._plan.setup.positions
            )
            self._readings = {row: self._plan.reader.reading(self.chains.model(row), taken(positions, 0))}
        return self._readings[row]

    def pulled_back(
        self, coordinates: ConditionalMap, vectors: np.ndarray, gradients: np.ndarray, *, are_original: bool
    ) -> Pulled:
        program, shared, rows = self._pulling(coordinates, vectors, gradients, are_original=are_original)
        return program.run(shared, rows, seconds=1e-8 * len(vectors) * coordinates.work)

    def expect(self, coordinates: ConditionalMap, kernel: Kernel, states: KernelState) -> None:
        if self._plan.is_lone:
            vectors = self._plan.block.state_in(states).vector[0]
            self._pulling(coordinates, vectors, vectors, are_original=True)
            self.chains.at(self.chains.members, states, self._plan.first_settings(kernel)[0]).compile_ahead()

    def _pulling(
        self, coordinates: ConditionalMap, vectors: np.ndarray, gradients: np.ndarray, *, are_original: bool
    ) -> tuple[Program, PyTree, PyTree]:
        """The program, which may still be compiling, and its arguments."""
        dtype = np.result_type(*self._plan.block.kernel.transform.dtypes)
        shared, rows = (
            (host_arrays(coordinates), np.bool_(are_original)),
            (vectors.astype(dtype), gradients.astype(dtype)),
        )
        if (key := ("pulled back", form_of(shared))) not in self.chains.cache:
            function = ChainFunction(lambda shared, row: shared[0].pulled_back(*row, shared[1]), shared, taken(rows, 0))
            tiling = Tiling(min(len(vectors), _PULLED_AT_ONCE), -1)
            is_short = self._plan.is_lone and vectors.shape[1] <= limits.LARGEST_DENSE
            self.chains.cache[key] = Program.of(function, tiling, RUN_ONCE if is_short else for_tiles(tiling.width))
        return self.chains.cache[key], shared, rows

    def slopes(self, row: int, *, many: bool = False) -> Evaluate:
        return slopes_of(self._plan.block, self.chains, row, many=many)

    def moved_slopes(self, row: int, *, many: bool = False) -> Evaluate:
        kernel = taken(self._kernels, row)
        if isinstance(kernel, Reparameterised) and not many:
            return lambda z: mapped.slopes_at(self, row, kernel.coordinates, z)[:2]
        return moved_slopes_of(self._plan.block, kernel, self.chains, row, many=many)

    def slopes_of_each(self, rows: np.ndarray, *, many: bool = False) -> Evaluate:
        return slopes_of_each(self._plan.block, self.chains.only(rows), many=many)

    def try_steps(
        self, rows: np.ndarray, kernels: Kernel, count: int
    ) -> Iterator[tuple[KernelState, dict[str, np.ndarray]]]:
        moving = self.chains.only(rows)
        for step in range(count):
            stats = run_round(moving, kernels, self.steps[rows] + step, 1, observe=True)
            yield moving.states(), stats
        self.chains = self.chains.with_sets(rows, moving)
        self.steps = self.steps + count * np.isin(np.arange(len(self.steps)), rows)

    def generator(self, row: int) -> np.random.Generator:
        first, second = self.chains.seed.tolist()
        first_chain = int(self.chains.members[row]) * self._plan.chains
        return np.random.default_rng([first + first_chain, second, self.steps[row]])
