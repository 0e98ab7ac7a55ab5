"""Replicates of a particle population that is led through a sequence of densities: weigh, resample, move.

The densities differ in one number, the level, which is an argument of the one compiled program that moves particles.
The kernel is tuned on copies of a few particles, which are then thrown away. Given the levels and those settings, the
replicates are independent, and each one's product of mean weights is unbiased.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adaptation import particles
from jaxmc.adaptation.particles import Cloud
from jaxmc.core import checks
from jaxmc.core.density import Density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import EVENTS, Kernel, require_kernel
from jaxmc.core.support import resolve
from jaxmc.core.trees import Position, conform, is_float, leaf_names, taken
from jaxmc.core.weights import log_mean_exp, resample
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.jaxprs import abstract
from jaxmc.driver import findings
from jaxmc.driver.engine import units
from jaxmc.driver.engine.chunk import step_key
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.starts import check_values
from jaxmc.driver.engine.target import Model, host_array, tracing
from jaxmc.driver.engine.tiles import Cores
from jaxmc.methods.replicates import replicate_problems
from jaxmc.methods.tiled import SEED, WORD, Simulation, Tiled, call_for_arrays, particle_tiling

_PILOTS = 256
_EVERY_PARTICLE = np.uint32(2**32 - 1)
_LARGEST_DRIFT = 5.5


class Path(NamedTuple):
    """A sequence of densities."""

    draw: Callable[..., Any]
    """The user's function that draws from the first."""
    first_level: float
    density: Callable[[Any, Any], Density]
    """Of (level, data)."""
    score: Callable[[Position, Any], Array]
    """Of (position, data): the number that the weights depend on."""
    first: Callable[[Any, Position], Array]
    """The first log-density, of (data, position)."""
    first_name: str
    """The argument that gives it."""


class Population:
    def __init__(
        self,
        cores: Cores,
        path: Path,
        kernel: Kernel,
        shape: tuple[int, int],
        *,
        data: Any,
        support: Any,
        num_steps: int | None,
        seed: Any,
    ) -> None:
        checks.function("draw", path.draw, "draw(key)")
        if require_kernel("kernel", kernel).traits().fixed_density:
            raise JaxmcError(
                "A particle is one position, but an ensemble or tempering kernel needs several that already follow the "
                "density. Use a ladder's inner kernel alone, or for an ensemble jaxmc.slice_sampler()."
            )
        require_room("num_replicates × num_particles", shape[0] * shape[1])
        self.cores, self.path, self.shape = cores, path, shape
        self.fixed_steps, self.seed = checks.whole_number("num_steps", num_steps), checks.seed_words(seed)
        self.generator, self.step = np.random.default_rng(self.seed), 1

        def simulate(key: Array, data: Any) -> tuple[Cloud, Array]:
            position = call_for_arrays("draw", path.draw, data, key)
            return Cloud(position, path.score(position, data)), path.first(data, position)  # type: ignore[arg-type]

        simulation = Simulation(simulate, data, shape[0] * shape[1])
        self.model = simulation.model
        density = path.density(path.first_level, self.model.data)
        # Shapes are enough to begin compiling the move while the draws' program compiles.
        example = _ones(simulation.shapes[0].positions)
        support = resolve(support, example)
        self.tuner = particles.ParticleTuner(_prepared(kernel, density, example, support))
        self.program = _move_program(path, self.model, self.tuner.kernel, example, simulation.count)
        self.cloud, logdensities = simulation.run(cores, self.seed)
        _check_draws(self.cloud.positions, support, logdensities, path.first_name)
        spreads = jax.tree.map(_spread, self.cloud.positions)
        if not kernel.padded and (found := units.units_of_sizes(support, spreads)) is not None:
            support = units.support_in_units(support, example, found)
            self.tuner = particles.ParticleTuner(_prepared(kernel, density, example, support))
            self.program = _move_program(path, self.model, self.tuner.kernel, example, simulation.count)
        scored = dataclasses.replace(self.model, logdensity=lambda position, data=None: path.score(position, data))
        self.inspection = simulation.inspection.of(scored, taken(self.cloud.positions, 0))
        with tracing("Checking the kernel at the start"):
            start = jax.tree.map(np.asarray, taken(self.cloud.positions, 0))
            self.tuner.kernel.check_start(density, kernel.cast(density, start))

        self.log_estimates = np.zeros(shape[0])
        self.levels: list[float] = []
        self.num_steps: list[int] = []
        self.unmixed, self.undefined, self.drift = 0, 0, 0.0
        self.events: dict[str, np.ndarray] = {}

    def scores(self) -> np.ndarray:
        """(replicate, particle), with −inf for NaN."""
        scores = self.cloud.scores.astype(float).reshape(self.shape)
        self.undefined += int(np.isnan(scores).sum())
        return np.where(np.isnan(scores), -np.inf, scores)

    def draws(self) -> Any:
        """The positions, as (replicate, particle, ...)."""
        return jax.tree.map(lambda leaf: leaf.reshape(*self.shape, *leaf.shape[1:]), self.cloud.positions)

    def advance(self, level: float, log_weights: np.ndarray) -> None:
        """Go on to the density at `level`, given the (replicate, particle) weights that lead there, not all zero."""
        if not self.levels:
            pilots = self._pilots()
            self.drift = particles.drift(pilots, self._tune(self.path.first_level, pilots, first=True)[2])
        self.log_estimates += log_mean_exp(log_weights, 1)
        self.cloud = taken(self.cloud, self._ancestors(log_weights))
        steps, mixed, _ = self._tune(level, self._pilots(), first=False)
        self.cloud, events = self._run(level, self.tuner.kernel, self.cloud, steps, keep=_cloud_and_events)
        # What goes wrong on the way shows in the replicates' spread, unless the move itself is wrong.
        self.events = {
            name: counts + self.events.get(name, 0) * name.endswith("invalid") for name, counts in events.items()
        }
        self.levels.append(level)
        self.num_steps.append(steps)
        self.unmixed += not mixed

    def problems(self) -> list[Problem]:
        events = {name: counts.reshape(*self.shape, -1) for name, counts in self.events.items()}
        problems = [
            *self.inspection.problems(lambda: self.cloud.positions),
            *findings.event_problems(events, self.num_steps[-1]),
            *replicate_problems(self.log_estimates, "Raise num_particles or num_steps."),
        ]
        if self.undefined and all(problem.kind != "nonfinite" for problem in problems):
            message = (
                f"The weight was NaN for {self.undefined:,} particles, and was taken as zero. If that is meant, return "
                "-inf there; if not, look for an overflow or a log or sqrt of a negative number."
            )
            problems.append(Problem("nonfinite", message))
        if self.drift > _LARGEST_DRIFT:
            message = (
                f"Moving the first particles under {self.path.first_name} changed their distribution, by "
                f"{self.drift:.0f} standard errors, so the result is wrong. Check that `draw` draws from "
                f"{self.path.first_name}, and that the kernel passes jaxmc.check_kernel."
            )
            problems.append(Problem("mismatch", message))
        if self.unmixed:
            message = (
                f"At {self.unmixed} of {len(self.levels)} levels, copies of a particle were still alike after "
                f"{particles.MOST_STEPS:,} steps. Use a kernel that moves faster, or give a larger num_steps."
            )
            problems.append(Problem("slow_mixing", message))
        return problems

    def _ancestors(self, log_weights: np.ndarray) -> np.ndarray:
        """A replicate whose weights are all zero has estimated zero for good, and borrows another's particles."""
        alive = np.flatnonzero(log_weights.max(axis=1) > -np.inf)
        sources = [own if own in alive else self.generator.choice(alive) for own in range(self.shape[0])]
        return np.concatenate(
            [own * self.shape[1] + resample(log_weights[own], 1 - self.generator.random()) for own in sources]
        )

    def _pilots(self) -> Cloud:
        count = len(self.cloud.scores)
        return taken(self.cloud, self.generator.choice(count, min(count, _PILOTS), replace=False))

    def _tune(self, level: float, pilots: Cloud, *, first: bool) -> tuple[int, bool, Cloud]:
        move = functools.partial(self._run, level)
        pilots = self.tuner.tune(move, pilots, first=first)
        if self.fixed_steps is None:
            return particles.steps_to_forget(self.tuner.kernel, move, pilots)
        return self.fixed_steps, True, move(self.tuner.kernel, pilots, self.fixed_steps)[0] if first else pilots

    def _run(self, level: float, kernel: Kernel, cloud: Cloud, steps: int, **options: Any) -> Any:
        counts = np.array([self.step, self.step + steps], np.uint32)
        self.step += steps
        shared = (jax.tree.map(host_array, kernel), self.model.arrays, self.seed, host_array(float(level)), counts)
        own = (np.arange(len(cloud.scores), dtype=np.uint32), cloud.positions)
        return self.program(self.cores, shared, own, **options)


def _prepared(kernel: Kernel, density: Density, position: Position, support: Any) -> Kernel:
    with tracing("Preparing the kernel"):
        cast = _ones(jax.eval_shape(lambda position: kernel.cast(density, position), position))
        for name, old, new in zip(leaf_names(position), *map(jax.tree.leaves, (position, cast)), strict=True):
            if is_float(new) and not is_float(old):
                raise JaxmcError(
                    f"`draw` returns integers for leaf {name!r}, but the kernel moves it continuously. Give a "
                    "discrete kernel, such as jaxmc.transposition() for permutations."
                )
        return kernel.prepare(cast, support)


def _check_draws(positions: Position, support: Any, logdensities: np.ndarray, name: str) -> None:
    try:
        check_values(positions, support, shared=False)
    except JaxmcError as error:
        raise JaxmcError(f"`draw` must return finite values inside the support. {error}") from None
    if impossible := np.count_nonzero(~np.isfinite(logdensities)):
        raise JaxmcError(
            f"{name} must be the log-density of what `draw` returns, but it is not finite at {impossible:,} of "
            f"{logdensities.size:,} draws. Check that the two describe the same distribution."
        )


def _move_program(path: Path, model: Model, kernel: Kernel, position: Position, count: int) -> Tiled:
    """(kernel, arrays, seed, level, (first step, end)), (number, position) → cloud, state, statistics."""

    def start(shared: Any, position: Position) -> Any:
        kernel, arrays, level = shared
        density = path.density(level, model.assemble(arrays))
        return kernel.init(density, kernel.cast(density, position))

    def step(shared: Any, own: Any) -> Any:
        (kernel, arrays, level, seed, number), (particle, state) = shared, own
        kernel = kernel.lockstep(step_key(seed, _EVERY_PARTICLE, number))
        moved, info = kernel.step(step_key(seed, particle, number), path.density(level, model.assemble(arrays)), state)
        counted = {name: jnp.asarray(value, np.int32) for name, value in info.items() if name.endswith(EVENTS)}
        return conform("The kernel's step", moved, state), info | counted

    def finish(arrays: Any, state: Any) -> Cloud:
        reached = conform("The kernel's step", state.position, position)
        return Cloud(reached, path.score(reached, model.assemble(arrays)))  # type: ignore[arg-type]

    kernel, level = jax.tree.map(host_array, kernel), host_array(0.0)
    with tracing("The kernel"):
        starting = ChainFunction(start, (kernel, model.arrays, level), position)
        stepping = ChainFunction(step, (kernel, model.arrays, level, SEED, WORD), (WORD, starting.shapes))
        finishing = ChainFunction(finish, model.arrays, starting.shapes)
    tiling = particle_tiling(count, starting.largest_array(), _PILOTS, chains_last=kernel.chains_last)

    def move(shared: Any, own: Any, axis: int) -> Any:
        (kernel, arrays, seed, level, counts), (numbers, positions) = shared, own

        def advance(number: Array, carry: Any) -> Any:
            state, info = stepping((kernel, arrays, level, seed, number), (numbers, carry[0]), axis)
            return state, info | {name: info[name] + carry[1][name] for name in info if name.endswith(EVENTS)}

        blank = jax.tree.map(
            lambda like: lax.full(like.shape, 0, like.dtype), tiling.tile(abstract(stepping.shapes[1]))
        )
        state = starting((kernel, arrays, level), positions, axis)
        state, info = lax.fori_loop(counts[0], counts[1], advance, (state, blank))
        return finishing(arrays, state, axis), state, info

    return Tiled(move, (kernel, model.arrays, SEED, level, SEED), (WORD, position), tiling)


def _cloud_and_events(result: Any) -> Any:
    return result[0], {name: counts for name, counts in result[2].items() if name.endswith(EVENTS)}


def _spread(draws: np.ndarray) -> np.ndarray:
    if not is_float(draws):
        return draws[0]
    ordered = np.sort(draws[:_PILOTS], axis=0)
    return ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]


def _ones(shapes: Any) -> Position:
    return jax.tree.map(lambda like: np.ones(like.shape, like.dtype), shapes)
