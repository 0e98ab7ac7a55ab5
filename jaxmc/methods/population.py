"""Replicates of a particle population that is led through a sequence of densities: weigh, resample, move.

The densities differ in one number, the level, which is an argument of the one compiled program that moves particles.
The kernel is tuned on copies of a few particles, which are then thrown away. Given the levels, those settings and the
proposals of `jumps.py`, the replicates are independent, and each one's product of mean weights is unbiased.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc.adaptation.mixtures import sparse_modes
from jaxmc.adaptation.mixtures.mass import RowDensity
from jaxmc.adaptation.tuners import particles
from jaxmc.adaptation.tuners.particles import Cloud
from jaxmc.core import validation
from jaxmc.core.black_box import lacks_gradient
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem, restated
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.trees import Position, PyTree, is_float, leaf_names, taken
from jaxmc.core.weights import log_mean_exp, resample
from jaxmc.driver.engine import units
from jaxmc.driver.engine.blas import one_blas_thread
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.pointwise import particle_tiling
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.starts import check_values
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.driver.engine.target import tracing
from jaxmc.driver.exactness import require_exact
from jaxmc.driver.flat_density import FlatDensity
from jaxmc.driver.problems import event_problems
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.directory import Checkpoint
from jaxmc.driver.storage.keeper import Keeper
from jaxmc.driver.storage.leaves import named_leaves
from jaxmc.kernels.random_walk import random_walk
from jaxmc.methods.jumps import WIDEST, Guide, Jumps
from jaxmc.methods.mover import PILOTS, DensityPath, Mover
from jaxmc.methods.replicates import draw_problems, pooled, population_shape, replicate_problems
from jaxmc.methods.simulation import Simulation, call_for_arrays
from jaxmc.methods.tally import Tally

_PROBED = 16
_PARTICLES_A_CLIMBER = 16


class Stage(NamedTuple):
    """The next level, and the (replicate, particle) log weights that lead there, not all zero.

    A `guide` knows of modes at that level that the particles may lack, and the `summits` are rows that may lie in
    others.
    """

    level: float
    log_weights: np.ndarray
    guide: Guide | None = None
    summits: np.ndarray | None = None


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
        self.path = path = method.path
        validation.function("draw", path.draw, "draw(key)")
        if arguments.kernel is not None and require_kernel("kernel", arguments.kernel).traits().fixed_density:
            raise JaxmcError(
                "A particle is one position, but an ensemble or tempering kernel needs several that already follow the "
                "density. Use a ladder's inner kernel alone, or for an ensemble jaxmc.slice_sampler()."
            )
        self.shape = population_shape(arguments.num_replicates, arguments.num_particles)
        require_room("num_replicates × num_particles", count := self.shape[0] * self.shape[1])
        self.fixed_steps = validation.whole_number("num_steps", arguments.num_steps)
        self.seed = validation.seed_words(arguments.seed)
        self.generator, self.tally = np.random.default_rng(self.seed), Tally(np.zeros(self.shape[0]))

        def simulate(key: Array, data: PyTree) -> tuple[Cloud, Array]:
            position = call_for_arrays("draw", path.draw, data, key)
            return Cloud(position, path.score(position, data)), path.first(data, position)  # type: ignore[arg-type]

        def set_up(support: PyTree) -> None:
            self.tuner = particles.ParticleTuner(_prepared(kernel, density, example, support), longest)
            self._mover = functools.cache(lambda: mover_for(self.tuner.kernel))

        simulation = Simulation(simulate, arguments.data, count)
        self.model, self._drawing = simulation.model, simulation.function
        density = path.density(path.first_level, self.model.data)
        chosen = arguments.kernel or _usable(method.default_kernel, simulation)
        self.kernel = kernel = chosen or random_walk()
        longest = None if arguments.kernel else getattr(kernel, "trajectory_length", None)
        # Shapes are enough to begin compiling the move while the draws' program compiles.
        example = _ones(simulation.function.shapes[0].positions)
        mover_for = functools.partial(Mover, path, self.model, example, count, placement)
        self.support = resolve(arguments.support, example)
        set_up(self.support)
        self.flat = self.jumps = None
        if FlatDensity.suits(self.tuner.kernel, example, self.support):
            first = dataclasses.replace(self.model, logdensity=lambda x, data=None: path.first(data, x))
            self.flat = FlatDensity.for_search(first, example, self.support, method.searches, path.score, placement)
            tiling = particle_tiling(count // 2, -(-simulation.function.largest_array() // 2), WIDEST)
            jumper_for = functools.partial(mover_for, tiling=tiling)
            self.jumps = Jumps(self.flat, self.support, jumper_for, self.shape, alone=chosen is None)
        if not (alone := self.jumps and self.jumps.alone):
            self._mover()
        self.cloud, logdensities = simulation.run(self.seed)
        _check_draws(self.cloud.positions, self.support, logdensities, path.first_name)
        self.first_draws, self.first_size = self.cloud.positions, float(np.abs(logdensities).max())
        spreads = jax.tree.map(_spread, self.cloud.positions)
        if not kernel.padded and (found := units.units_of_sizes(self.support, spreads)) is not None:
            set_up(units.support_in_units(self.support, example, found))
            if not alone:
                self._mover()
        start = jax.tree.map(np.asarray, taken(self.cloud.positions, 0))
        self._scored = dataclasses.replace(self.model, logdensity=lambda x, data=None: path.score(x, data))
        self.inspection = simulation.inspection.of(self._scored, start)
        with tracing("Checking the kernel at the start"):
            self.tuner.kernel.check_start(density, kernel.cast(density, start))
        require_exact(self.tuner.kernel, density, kernel.cast(density, start))

    def facts(self, settings: dict[str, Any]) -> identity.Facts:
        sizes = {"num_replicates": self.shape[0], "num_particles": self.shape[1], "num_steps": self.fixed_steps}
        sizes["the choice of fitted jumps for a kernel"] = bool(self.jumps and self.jumps.alone)
        return identity.facts(self.kernel, self.seed, self.model.data, self.support, sizes | settings)

    def record(self) -> Checkpoint:
        state = named_leaves((self.cloud, self.tuner.kernel, self.tuner.memory))
        return {
            "state": state,
            "tally": copy.deepcopy(vars(self.tally)),
            "generator": self.generator.bit_generator.state,
            "jumps": self.jumps and self.jumps.record(),
        }

    def resume(self, keeper: Keeper) -> None:
        """Go on from what the keeper found, if that is a run of the same functions."""

        def probe(old: identity.Behaviour | None) -> identity.Behaviour:
            probed = [taken(self.cloud.positions, row) for row in range(min(len(self.cloud.scores), _PROBED))]
            programs = (self._drawing.program, self._mover().function.program)
            return identity.behaviour(
                self._scored, lambda position, data=None: self.path.first(data, position), probed, programs, old
            )

        keeper.require_same(probe)
        if found := keeper.found:
            state = keeper.restored((self.cloud, self.tuner.kernel, self.tuner.memory), "state")
            self.cloud, self.tuner.kernel, self.tuner.memory = state
            self.tally, self.generator.bit_generator.state = Tally(**found["tally"]), found["generator"]
            if self.jumps and found["jumps"]:
                self.jumps.resume(found["jumps"])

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
        """Those that most particles score less than. A lower one is only a climb that was cut short."""
        if self._climbed is None:
            return None
        x, scores = self._climbed
        return x[scores > np.median(self.scores())]

    @functools.cached_property
    def _climbed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The summits and their scores. They depend on the seed alone, so no checkpoint holds them."""
        flat = self.flat
        if flat is None:
            return None
        x = flat.vectors(taken(self.first_draws, slice(None, None, _PARTICLES_A_CLIMBER)))
        x = x[np.isfinite(x).all(axis=1)]
        if not len(x):
            return None
        generator = np.random.default_rng([*self.seed, _PARTICLES_A_CLIMBER])
        x = sparse_modes.summits(x, flat.plus_score, generator)
        return x, flat.with_scores(x)[1]

    def own_generator(self, purpose: int) -> np.random.Generator:
        """For work at this stage that leaves no record, and so must come out the same when a stored run repeats it."""
        return np.random.default_rng([*self.seed, len(self.tally.levels), purpose])

    def advance(self, stage: Stage) -> None:
        """Go on to the next density."""
        tally, level = self.tally, stage.level
        tally.undefined += int(np.isnan(self.cloud.scores).sum())
        if not tally.levels:
            tally.drift = self._drift()
        tally.log_estimates += log_mean_exp(stage.log_weights, 1)
        self.cloud = taken(self.cloud, self._ancestors(stage.log_weights))
        jumps, run, events = self.jumps, functools.partial(self._run, level), {}
        if jumps and (
            jumping := jumps.fit(
                self.cloud, len(tally.levels), self.generator, self.at_level(level), stage.guide, stage.summits
            )
        ):
            before, pilots = self.cloud, jumps.pilots(self.cloud, self.generator)
            if jumps.alone:
                steps, mixed, _ = self._tune_jumps(level, jumps, pilots, first=False)
            self.cloud = jumps.move(run, before, steps if jumps.alone else jumps.steps_beside(run, pilots))
            tally.inflow += jumps.inflow(before, self.cloud)
        if not (jumps and jumping and jumps.alone):
            steps, mixed, _ = self._tune(level, self._pilots(), first=False)
            self.cloud, events = run(self._mover(), self.tuner.kernel, self.cloud, steps, brief=True)
        # Only invalid moves are added up over stages. Harm from other events shows in the replicates' spread.
        tally.events = {
            name: counts + tally.events.get(name, 0) * name.endswith("invalid") for name, counts in events.items()
        }
        tally.levels.append(level)
        tally.log_means.append(pooled(tally.log_estimates)[0])
        tally.num_steps.append(steps)
        tally.unmixed += not mixed

    def problems(self, draws: Position, log_estimates: np.ndarray) -> Iterator[Problem]:
        """Given each replicate's own draws and estimate."""
        tally, first, remedy = self.tally, self.path.first_name, "Raise num_particles or num_steps."
        counts = {name: each.reshape(*self.shape, -1) for name, each in tally.events.items()}
        yield from self.inspection.problems(lambda: jax.tree.map(lambda leaf: leaf[log_estimates.argmax()], draws))
        yield from (events := list(event_problems(counts, tally.num_steps[-1]) if counts else ()))
        yield from list(replicate_problems(log_estimates, remedy)) or draw_problems(draws, remedy)
        yield from tally.problems(first, said_nonfinite=any(problem.kind == "nonfinite" for problem in events))

    def _ancestors(self, log_weights: np.ndarray) -> np.ndarray:
        """A replicate whose weights are all zero has estimated zero for good, and borrows another's particles."""
        alive = np.flatnonzero(log_weights.max(axis=1) > -np.inf)
        sources = [row if row in alive else self.generator.choice(alive) for row in range(self.shape[0])]
        return np.concatenate(
            [row * self.shape[1] + resample(log_weights[row], 1 - self.generator.random()) for row in sources]
        )

    def _pilots(self) -> Cloud:
        count = len(self.cloud.scores)
        return taken(self.cloud, self.generator.choice(count, min(count, PILOTS), replace=False))

    def _drift(self) -> float:
        """Tune the moves to the first density, and see whether they keep the first draws' distribution."""
        jumps, level = self.jumps, self.path.first_level
        if jumps and jumps.alone and jumps.fit(self.cloud, 0, self.generator):
            pilots = jumps.pilots(self.cloud, self.generator)
            return particles.drift(pilots, self._tune_jumps(level, jumps, pilots, first=True)[2])
        return particles.drift(pilots := self._pilots(), self._tune(level, pilots, first=True)[2])

    def _tune(self, level: float, pilots: Cloud, *, first: bool) -> tuple[int, bool, Cloud]:
        move = functools.partial(self._run, level, self._mover())
        # Where it only stands in for the jumps, the kernel may have missed the stages before.
        pilots = self.tuner.tune(move, pilots, first=first or bool(self.jumps and self.jumps.alone))
        return self._steps(self.tuner.kernel, move, pilots, first=first)

    def _tune_jumps(self, level: float, jumps: Jumps, pilots: Cloud, *, first: bool) -> tuple[int, bool, Cloud]:
        jumps.tune(run := functools.partial(self._run, level), pilots)
        return self._steps(jumps.kernel(), functools.partial(run, jumps.mover()), pilots, first=first)

    def _steps(self, kernel: Kernel, move: particles.Move, pilots: Cloud, *, first: bool) -> tuple[int, bool, Cloud]:
        if self.fixed_steps is None:
            return particles.steps_to_forget(kernel, move, pilots)
        return self.fixed_steps, True, move(kernel, pilots, self.fixed_steps)[0] if first else pilots

    def _run(self, level: float, mover: Mover, kernel: Kernel, cloud: Cloud, steps: int, *, brief: bool = False) -> Any:
        self.tally.step += steps
        return mover.run(kernel, cloud, level, self.seed, self.tally.step - steps, steps, brief=brief)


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
