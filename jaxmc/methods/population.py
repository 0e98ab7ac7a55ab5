"""Replicates of a particle population that is led through a sequence of densities: weigh, resample, move.

The densities differ in one number, the level, which is an argument of the one compiled program that moves particles.
Given the levels and the settings of `moves.py`, the replicates are independent, and each one's product of mean weights
is unbiased.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.adaptation.tuners.particles import Cloud, ParticleTuner
from jaxmc.core import validation
from jaxmc.core.black_box import lacks_gradient
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem, restated
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.trees import Position, PyTree, is_float, leaf_names, taken
from jaxmc.core.weights import log_mean_exp, resample
from jaxmc.driver.checks.exactness import require_exact
from jaxmc.driver.checks.problems import event_problems
from jaxmc.driver.engine import units
from jaxmc.driver.engine.blas import one_blas_thread
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.pointwise import particle_tiling
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.starts import check_values
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.driver.engine.target import tracing
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.keeper import Keeper
from jaxmc.driver.storage.leaves import named_leaves
from jaxmc.kernels.random_walk import random_walk
from jaxmc.methods.jumps import WIDEST, Jumps
from jaxmc.methods.mover import PILOTS, DensityPath, Mover
from jaxmc.methods.moves import Moves, Stage
from jaxmc.methods.replicates import draw_problems, pooled, population_shape, replicate_problems
from jaxmc.methods.simulation import Simulation, call_for_arrays
from jaxmc.methods.summits import Summits
from jaxmc.methods.tally import Tally

_PROBED = 16


class Method(NamedTuple):
    """What tells one particle method from another.

    Attributes:
        name: that of its public function.
        path: its densities.
        policy: the next stage, or None at the end.
        default_kernel: None is the jumps alone, which also stand in for one that needs a gradient that there is not.
        facts: its own arguments, which a stored run must match.
        searches: about how many points it evaluates of the population's `flat` density.
    """

    name: str
    path: DensityPath
    policy: Callable[["Population"], Stage | None]
    default_kernel: Kernel | None
    facts: dict[str, Any]
    searches: int


class Arguments(NamedTuple):
    """The arguments that the methods share."""

    kernel: Kernel | None
    data: PyTree
    support: PyTree
    num_replicates: int
    num_particles: int
    num_steps: int | None
    seed: Any
    progress: bool | None
    directory: Any
    devices: Any


def evolve(method: Method, arguments: Arguments) -> "Population":
    """The population at the last level."""
    placement = Placement.of(arguments.devices, all_hosts=False)
    with placement.as_default(), one_blas_thread():
        population = Population(method, arguments, placement)
        facts = functools.partial(population.facts, method.facts)
        keeper = Keeper(arguments.directory, placement.hosts, method.name, facts)

        def save(record: Checkpoint | None = None, *, finished: bool = False) -> None:
            keeper.save(lambda: (record or population.record()) | {"finished": finished})

        with Supervisor(placement, arguments.progress, keeper) as supervisor:
            population.resume(keeper)
            with supervisor.signals:
                while not supervisor.stopping:
                    with supervisor.saving_on_failure(
                        functools.partial(save, keeper.directory and population.record())
                    ):
                        if (stage := method.policy(population)) is None:
                            break
                        population.advance(stage)
                    supervisor.pause(method.name, population.tally.step, None, save)
                save(finished=not supervisor.stopping)
    if supervisor.stopping:  # particles at an intermediate level are not draws from the target
        raise KeyboardInterrupt
    return population


class Population:
    """`flat` is the first log-density and the score on the unconstrained scale, if the positions have one."""

    def __init__(self, method: Method, arguments: Arguments, placement: Placement) -> None:
        self.path = method.path
        validation.function("draw", self.path.draw, "draw(key)")
        if arguments.kernel is not None and require_kernel("kernel", arguments.kernel).traits().fixed_density:
            raise JaxmcError(
                "A particle is one position, but an ensemble or tempering kernel needs several that already follow the "
                "density. Use a ladder's inner kernel alone, or for an ensemble jaxmc.slice_sampler()."
            )
        self.shape = population_shape(arguments.num_replicates, arguments.num_particles)
        count = math.prod(self.shape)
        require_room("num_replicates × num_particles", count)
        steps = validation.whole_number("num_steps", arguments.num_steps)
        self.seed = validation.seed_words(arguments.seed)
        self.generator = np.random.default_rng(self.seed)
        self.tally = Tally(np.zeros(self.shape[0]))

        self._simulation = Simulation(self._simulate, arguments.data, count)
        self.model = self._simulation.model
        self._scored = dataclasses.replace(self.model, logdensity=lambda x, data=None: self.path.score(x, data))
        self._first_density = self.path.density(self.path.first_level, self.model.data)
        # Shapes are enough to begin compiling the moves while the draws' program compiles.
        example = _ones(self._simulation.function.shapes[0].positions)
        self.support = resolve(arguments.support, example)
        mover_for = functools.partial(Mover, self.path, self.model, example, count, placement)
        self.moves = Moves(mover_for, steps, self.seed, self.generator, self.tally)

        chosen = arguments.kernel or _usable(method.default_kernel, self._simulation)
        self.kernel = chosen or random_walk()
        self._longest = None if arguments.kernel else getattr(self.kernel, "trajectory_length", None)
        self._prepare_kernel(example, self.support)
        self.flat = None
        if FlatDensity.suits(self.moves.tuner.kernel, example, self.support):
            first = dataclasses.replace(self.model, logdensity=self._first)
            score = self.path.score
            self.flat = FlatDensity.for_search(first, example, self.support, method.searches, score, placement)
            tiling = particle_tiling(count // 2, -(-self._simulation.function.largest_array() // 2), WIDEST)
            jumper_for = functools.partial(mover_for, tiling=tiling)
            self.moves.jumps = Jumps(self.flat, self.support, jumper_for, self.shape, alone=chosen is None)
        self.moves.compile()

        self._draw(example)
        self._check_kernel()
        self._summits = self.flat and Summits(self.flat, self.first_draws, self.seed)

    def _first(self, position: Position, data: PyTree = None) -> Array:
        return self.path.first(data, position)

    def _simulate(self, key: Array, data: PyTree) -> tuple[Cloud, Array]:
        position = call_for_arrays("draw", self.path.draw, data, key)
        return Cloud(position, self.path.score(position, data)), self._first(position, data)  # type: ignore[arg-type]

    def _prepare_kernel(self, example: Position, support: PyTree) -> None:
        self.moves.use(ParticleTuner(_prepared(self.kernel, self._first_density, example, support), self._longest))

    def _draw(self, example: Position) -> None:
        """The first particles, whose spread gives the kernel its units if it needs any."""
        self.cloud, logdensities = self._simulation.run(self.seed)
        _check_draws(self.cloud.positions, self.support, logdensities, self.path.first_name)
        self.first_draws = self.cloud.positions
        self.first_size = float(np.abs(logdensities).max())
        spreads = jax.tree.map(_spread, self.first_draws)
        found = None if self.kernel.padded else units.units_of_sizes(self.support, spreads)
        if found is not None:
            self._prepare_kernel(example, units.support_in_units(self.support, example, found))
            self.moves.compile()

    def _check_kernel(self) -> None:
        start = jax.tree.map(np.asarray, taken(self.first_draws, 0))
        self.inspection = self._simulation.inspection.of(self._scored, start)
        with tracing("Checking the kernel at the start"):
            start = self.kernel.cast(self._first_density, start)
            self.moves.tuner.kernel.check_start(self._first_density, start)
        require_exact(self.moves.tuner.kernel, self._first_density, start)

    def facts(self, settings: dict[str, Any]) -> identity.Facts:
        sizes = {"num_replicates": self.shape[0], "num_particles": self.shape[1], "num_steps": self.moves.steps}
        sizes["the choice of fitted jumps for a kernel"] = self.moves.jumps_alone
        return identity.facts(self.kernel, self.seed, self.model.data, self.support, sizes | settings)

    def record(self) -> Checkpoint:
        return {
            "state": named_leaves((self.cloud, self.moves.tuner.kernel, self.moves.tuner.memory)),
            "tally": copy.deepcopy(vars(self.tally)),
            "generator": self.generator.bit_generator.state,
            "jumps": self.moves.jumps and self.moves.jumps.record(),
        }

    def resume(self, keeper: Keeper) -> None:
        """Go on from what the keeper found, if that is a run of the same functions."""

        def probe(old: identity.Behaviour | None) -> identity.Behaviour:
            probed = [taken(self.cloud.positions, row) for row in range(min(len(self.cloud.scores), _PROBED))]
            programs = (self._simulation.function.program, self.moves.mover().function.program)
            return identity.behaviour(self._scored, self._first, probed, programs, old)

        keeper.require_same(probe)
        if not keeper.found:
            return
        tuner = self.moves.tuner
        self.cloud, tuner.kernel, tuner.memory = keeper.restored((self.cloud, tuner.kernel, tuner.memory), "state")
        vars(self.tally).update(keeper.found["tally"])  # in place, since the moves share it
        self.generator.bit_generator.state = keeper.found["generator"]
        if self.moves.jumps and keeper.found["jumps"]:
            self.moves.jumps.resume(keeper.found["jumps"])

    def scores(self) -> np.ndarray:
        """(replicate, particle), with −inf for NaN."""
        scores = self.cloud.scores.astype(float).reshape(self.shape)
        return np.where(np.isnan(scores), -np.inf, scores)

    def draws(self) -> Position:
        """The positions, as (replicate, particle, ...)."""
        return jax.tree.map(lambda leaf: leaf.reshape(*self.shape, *leaf.shape[1:]), self.cloud.positions)

    def at_level(self, level: float) -> RowDensity:
        """The log-density, of rows on the unconstrained scale."""

        def logdensity(x: np.ndarray) -> np.ndarray:
            assert self.flat is not None
            first, scores = self.flat.with_scores(x)
            return first + self.path.log_factor(level, scores)

        return logdensity

    def summits(self) -> np.ndarray | None:
        """Those that most particles score less than."""
        return self._summits.above(float(np.median(self.scores()))) if self._summits else None

    def own_generator(self, purpose: int) -> np.random.Generator:
        """For work at this stage that leaves no record, and so must come out the same when a stored run repeats it."""
        return np.random.default_rng([*self.seed, len(self.tally.levels), purpose])

    def advance(self, stage: Stage) -> None:
        """Go on to the next density."""
        tally = self.tally
        tally.undefined += int(np.isnan(self.cloud.scores).sum())
        if not tally.levels:
            tally.drift = self.moves.drift(self.cloud, self.path.first_level)
        tally.log_estimates += log_mean_exp(stage.log_weights, 1)
        resampled = taken(self.cloud, self._ancestors(stage.log_weights))
        self.cloud, events, trial = self.moves.move(resampled, stage, self.at_level(stage.level))
        # Only invalid moves are added up over stages. Harm from other events shows in the replicates' spread.
        tally.events = {
            name: counts + tally.events.get(name, 0) * name.endswith("invalid") for name, counts in events.items()
        }
        tally.levels.append(stage.level)
        tally.log_means.append(pooled(tally.log_estimates)[0])
        tally.num_steps.append(trial.steps)
        tally.unmixed += not trial.has_mixed

    def problems(self, draws: Position, log_estimates: np.ndarray) -> Iterator[Problem]:
        """Given each replicate's own draws and estimate."""
        remedy = "Raise num_particles or num_steps."
        counts = {name: each.reshape(*self.shape, -1) for name, each in self.tally.events.items()}
        events = list(event_problems(counts, self.tally.num_steps[-1])) if counts else []
        said_nonfinite = any(problem.kind == "nonfinite" for problem in events)
        yield from self.inspection.problems(lambda: taken(draws, log_estimates.argmax()))
        yield from events
        yield from list(replicate_problems(log_estimates, remedy)) or draw_problems(draws, remedy)
        yield from self.tally.problems(self.path.first_name, said_nonfinite=said_nonfinite)

    def _ancestors(self, log_weights: np.ndarray) -> np.ndarray:
        """A replicate whose weights are all zero has estimated zero for good, and borrows another's particles."""
        alive = np.flatnonzero(log_weights.max(axis=1) > -np.inf)
        sources = [row if row in alive else self.generator.choice(alive) for row in range(self.shape[0])]
        return np.concatenate(
            [row * self.shape[1] + resample(log_weights[row], 1 - self.generator.random()) for row in sources]
        )


def _usable(kernel: Kernel | None, simulation: Simulation) -> Kernel | None:
    return None if kernel and kernel.traits().gradient and lacks_gradient(simulation.inspection.program) else kernel


def _prepared(kernel: Kernel, density: Density, position: Position, support: PyTree) -> Kernel:
    with tracing("Preparing the kernel"):
        cast = _ones(jax.eval_shape(lambda position: kernel.cast(density, position), position))
        for name, old, new in zip(leaf_names(position), *map(jax.tree.leaves, (position, cast)), strict=True):
            if is_float(new) and not is_float(old):
                raise JaxmcError(
                    f"`draw` returns integers for leaf {name!r}, but the kernel moves it continuously. Give a "
                    "discrete kernel, such as jaxmc.transposition() for permutations."
                )
        return kernel.prepare(cast, support)


def _check_draws(positions: Position, support: PyTree, logdensities: np.ndarray, name: str) -> None:
    with restated("`draw` must return finite values inside the support. "):
        check_values(positions, support, shared=False)
    if impossible := np.count_nonzero(~np.isfinite(logdensities)):
        raise JaxmcError(
            f"{name} must be the log-density of what `draw` returns, but it is not finite at {impossible:,} of "
            f"{logdensities.size:,} draws. Check that the two describe the same distribution."
        )


def _spread(draws: np.ndarray) -> np.ndarray:
    if not is_float(draws):
        return draws[0]
    ordered = np.sort(draws[:PILOTS], axis=0)
    return ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]


def _ones(shapes: PyTree) -> Position:
    return jax.tree.map(lambda like: np.ones(like.shape, like.dtype), shapes)
