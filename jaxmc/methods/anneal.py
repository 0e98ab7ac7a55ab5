"""Simulated annealing: any kernel, run on exp(−objective / T) while the temperature T falls."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.density import UserDensity
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, with_names
from jaxmc.core.validation import Seed
from jaxmc.driver import attempts
from jaxmc.driver.engine import units
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import PerChain, chain_count
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.driver.engine.target import host_position
from jaxmc.driver.storage import identity
from jaxmc.driver.storage.keeper import Keeper
from jaxmc.driver.storage.leaves import named_leaves
from jaxmc.kernels.leaping_walk import LeapingWalk
from jaxmc.methods.confirmation import disagreement
from jaxmc.methods.restarts import Report, Restarts, signed
from jaxmc.methods.schedules import Schedule

_STEPS, _STEPS_FOR_EACH_SCALAR, _MOST_DEFAULT_STEPS = 20_000, 2_000, 500_000
_MOST_STEPS = 3 * 10**9  # with the trials, this fits the 32-bit step counter


class History(NamedTuple):
    """One column for each stage, as it stood at the stage's end.

    Attributes:
        step: the steps taken so far.
        temperature: the stage's temperature.
        value: each chain's objective, as (chain, stage).
        best_value: each chain's best so far, as (chain, stage).
    """

    step: np.ndarray
    temperature: np.ndarray
    value: np.ndarray
    best_value: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class AnnealResult:
    """What `anneal` found.

    Attributes:
        best_value: a fresh evaluation of the objective at `best_state`.
        best_state: the best state that any chain saw at any step, in NumPy.
        chain_values: each chain's own best value.
        chain_states: each chain's own best state, with the chains first.
        history: for plotting, the `step` and `temperature` at the end of each stage, and each chain's `value` and
            `best_value` there, as (chain, stage).
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jaxmc
        >>> result = jaxmc.anneal(lambda x: (x - 3) ** 2 + 1, 0.0, num_steps=2000)
        >>> print(f"{result.best_value:.2f}", result.history.value.shape[1])
        1.00 200
    """

    best_value: float
    best_state: Position
    chain_values: np.ndarray = dataclasses.field(repr=False)
    chain_states: Position = dataclasses.field(repr=False)
    history: History = dataclasses.field(repr=False)
    problems: list[Problem]


@attempts.method
def anneal(
    objective: UserDensity,
    init: Position,
    *,
    kernel: Kernel | None = None,
    maximize: bool = False,
    data: PyTree = None,
    support: PyTree = None,
    schedule: str | float | Callable[[int], Numbers] = "geometric",
    start_temperature: float | None = None,
    end_temperature: float | None = None,
    num_steps: int | None = None,
    num_chains: int | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    directory: str | os.PathLike[str] | None = None,
    devices: Any = None,
    dtype: DTypeLike | None = None,
) -> AnnealResult:
    """Minimise or maximise by simulated annealing, with many restarts at once.

    Each entry of the result's `problems` is also raised once as a `SamplingWarning`. Ctrl-C returns the best state so
    far, with the problem "interrupted".

    Args:
        objective: `objective(state)`, or `objective(state, data)`. A forbidden state is +inf, or −inf if maximising.
        init: one state, around which all chains but the first are dispersed; or `per_chain(states)`.
        kernel: the moves; by default a random walk with long leaps. Step sizes and metrics left at None follow the
            temperature. Its log-density is minus the objective, or the objective itself if maximising.
        maximize: whether higher is better.
        data: a pytree of arrays for the objective. New data of the same shape compile nothing.
        support: constraints that mirror the position in whole or in part, as `{"tau": jaxmc.positive}` does.
        schedule: "geometric"; "logarithmic", which is T / log(e + step); a function from the step to the temperature,
            such as any optax schedule; or a constant. At 0 no step is for the worse. The temperature changes 200 times.
        start_temperature: of a named schedule. By default, the size of a typical move's change in the objective.
        end_temperature: of a named schedule. The geometric default is where a short trial run freezes.
        num_steps: of each chain. By default 20,000, or with a random walk or neighbourhood moves 2,000 for each scalar
            if that is more, up to 500,000.
        num_chains: the restarts; by default 16 on a CPU and 1,024 on an accelerator.
        target: stop after the stage in which any chain reaches this value or a better one.
        tolerance: the share of the best value, such as 0.01, within which a second chain confirms it. By default
            chains must reach that very value. A best value that is not confirmed is the problem "chains_disagree".
        seed: an int or a JAX key. The same seed gives the same result.
        progress: None shows a bar on a terminal or in a notebook. True also writes occasional lines to a log.
        directory: a new or empty folder for checkpoints. The same call again goes on where the run stopped, with the
            result of an unbroken run, or returns that result if it is finished. Any other call is refused.
        devices: a platform such as "gpu", a number of devices, or a list of `jax.Device`. One that is absent is an
            error. By default, all of this process's devices on JAX's default platform.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        An `AnnealResult`, with the `best_state`, its `best_value`, each chain's best, the `history` and `problems`.

    Example:
        >>> import jax.numpy as jnp, jaxmc
        >>> result = jaxmc.anneal(lambda x: (x - 3) ** 2 - 5 * jnp.cos(6 * (x - 3)), 0.0)
        >>> print(f"{result.best_state:.1f} {result.best_value:.1f}")
        3.0 -5.0

    References:
        Kirkpatrick, Gelatt and Vecchi (1983), Optimization by simulated annealing.
    """
    validation.function("objective", objective, "objective(state) or objective(state, data)")
    maximize = validation.flag("maximize", maximize)
    if target is not None and (not validation.is_number(target) or np.isnan(target)):
        raise JaxmcError(f"target must be one number, the objective's value at which to stop, got {target!r}.")
    tolerance = validation.positive_number("tolerance", tolerance, zero=True)
    kernel = _default_kernel(init) if kernel is None else require_kernel("kernel", kernel)
    placement, words = Placement.of(devices, all_hosts=False), validation.seed_words(seed)
    count = chain_count(num_chains, init, placement.platform)
    num_steps = validation.whole_number("num_steps", num_steps)
    if num_steps and num_steps > _MOST_STEPS:
        raise JaxmcError(f"num_steps must be at most {_MOST_STEPS:,}, got {num_steps:,}. Run more chains instead.")
    sign = 1 if maximize else -1
    goal = np.inf if target is None else sign * float(target)

    with placement.as_default():
        setup = Setup.of(signed(objective, maximize), init, kernel, data, support)
        if (scaled := units.from_sizes(setup)) is not setup.support:
            setup = dataclasses.replace(setup, kernel=setup.kernel.prepare(setup.position(0), scaled))
        require_room("num_chains", count, setup.position(0))
        plan = Schedule.of(schedule, start_temperature, end_temperature, num_steps or _default_steps(setup))
        settings = {"num_chains": count, "maximize": maximize, "target": sign * goal, "the schedule": plan}
        facts = functools.partial(identity.facts_of_setup, setup, kernel, words, settings)
        keeper = Keeper(directory, placement.hosts, "anneal", facts)
        with Supervisor(placement, progress, keeper) as supervisor:
            stages = _Stages(Restarts(setup, count, words, maximize, placement), plan, goal, keeper)
            with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C is not held back in the trials, nor a second time
                stages.run(supervisor)
        result = stages.result(sign, tolerance, supervisor.advice())
        result.problems.extend(setup.inspection.problems(lambda: result.chain_states))
    return result


class _Stages:
    """Takes the chains through the schedule, going on from a checkpoint if there is one, with a report a stage."""

    def __init__(self, restarts: Restarts, plan: Schedule, goal: float, keeper: Keeper) -> None:
        self.restarts, self.plan, self.goal, self.keeper = restarts, plan, goal, keeper
        self.ends, self.temperatures = np.cumsum(plan.lengths), np.zeros(0)
        self.reports: list[Report] = []
        setup, kernel = restarts.setup, restarts.cooling.kernel
        keeper.require_same(
            lambda old: identity.behaviour(
                setup.model, None, identity.scattered(setup, kernel), restarts.stage.program, old
            )
        )
        if found := keeper.found:
            restarts.memory = keeper.restored(restarts.memory, "state", 0)
            restarts.latest = keeper.restored(restarts.stage.shapes[1], "latest")
            self.temperatures, self.reports = found["temperatures"], [Report(*each) for each in found["reports"]]

    @property
    def finished(self) -> bool:
        reached_goal = self.reports and self.reports[-1].best_score.max() >= self.goal
        return bool(reached_goal) or len(self.reports) == len(self.ends)

    def run(self, supervisor: Supervisor) -> None:
        if not self.reports:
            self.temperatures = self.plan.temperatures(self.restarts)
        with supervisor.signals:
            while not self.finished and not supervisor.stopping:
                stage = len(self.reports)
                with supervisor.saving_on_failure(self._save) if stage else contextlib.nullcontext():
                    report = self.restarts.advance(float(self.temperatures[stage]), int(self.plan.lengths[stage]))
                self.reports.append(report._replace(best_position=None, setbacks=None, rates={}))
                supervisor.pause("annealing", int(self.ends[stage]), int(self.ends[-1]), self._save)
            if not supervisor.stopping:
                self._save()

    def _save(self) -> None:
        state = {"finished": self.finished, "temperatures": self.temperatures, "reports": self.reports}
        self.keeper.save(
            lambda: state | {"state": named_leaves(self.restarts.memory), "latest": named_leaves(self.restarts.latest)}
        )

    def result(self, sign: int, tolerance: float | None, advice: str) -> AnnealResult:
        if (last := self.restarts.latest) is None:
            raise KeyboardInterrupt
        taken = self.ends[: len(self.reports)]
        scores = np.array([[each.score, each.best_score] for each in self.reports], float)
        scores = scores.reshape(-1, 2, self.restarts.count).transpose(1, 2, 0)
        values, best_values = sign * scores + 0.0  # adding 0 turns −0 into 0
        stopped = f"Annealing was interrupted at {taken.max(initial=0):,} of {self.ends[-1]:,} steps."
        interrupted = Problem("interrupted", f"{stopped} This is the best so far. {advice}")
        found = list(_search_problems(scores[0], scores[1], sign, self.goal)) if self.finished else [interrupted]
        if not found and self.goal == np.inf:
            found += disagreement(last, scores[0], scores[1], float(self.temperatures[-1]), sign, tolerance)
        chain_values, winner = sign * last.best_score.astype(float) + 0.0, int(np.argmax(last.best_score))
        return AnnealResult(
            best_value=float(chain_values[winner]),
            best_state=jax.tree.map(lambda leaf: leaf[winner], last.best_position),
            chain_values=chain_values,
            chain_states=last.best_position,
            history=History(taken, self.temperatures[: len(taken)], values, best_values),
            problems=[*_event_problems(self.reports), *found],
        )


def _event_problems(reports: list[Report]) -> Iterator[Problem]:
    def total(event: str) -> int:
        return sum(int(each.sum()) for report in reports for name, each in report.events.items() if event in name)

    if count := total("nonfinite"):
        yield Problem(
            "nonfinite",
            f"{count:,} proposals were rejected because the objective or its gradient was NaN, or the objective was "
            "infinitely good. If those states are forbidden, declare a `support` or make the objective infinitely bad.",
        )
    if count := total("invalid"):
        yield Problem(
            "invalid_move",
            f"{count:,} steps broke the kernel's own conditions, as when a supplied change disagrees with the "
            "objective. The best value is that of the best state, but the search was misled.",
        )


def _search_problems(scores: np.ndarray, best_scores: np.ndarray, sign: int, goal: float) -> Iterator[Problem]:
    best = best_scores.max(axis=0)
    if best[-1] >= goal:
        return
    if goal < np.inf:
        yield Problem(
            "target_not_reached",
            f"The best value, {sign * best[-1]:.10g}, falls short of the target, {sign * goal:.10g}. Raise num_steps "
            "or num_chains, or check that the target can be reached.",
        )
    if len(best) < 20:
        return
    if not np.ptp(scores, axis=1).any() and not np.ptp(best_scores, axis=1).any() and np.ptp(scores) == 0:
        yield Problem(
            "stuck",
            f"Every chain had the value {sign * best[-1]:.10g} throughout. Either the objective is flat near the "
            "start, or no move was accepted: check the kernel, or raise the temperature.",
        )
    elif best[-1] - best[-1 - len(best) // 20] > 0.02 * (best[-1] - np.median(scores[:, 0])) > 0:
        yield Problem(
            "still_improving",
            "The best value was still improving fast at the end. Raise num_steps or lower the last temperature, and "
            "check that the objective is bounded.",
        )


def _default_kernel(init: Position) -> Kernel:
    has_chain_axis = isinstance(init, PerChain)
    position = init.positions if has_chain_axis else host_position(init)
    for name, leaf in with_names(position):
        if leaf.ndim > has_chain_axis and not is_float(leaf):
            raise JaxmcError(
                f"Leaf {name!r} of the start is an array of {leaf.dtype}, but the default kernel moves real numbers. "
                "Start at floats, or pass a kernel such as jaxmc.bit_flip(), jaxmc.transposition() or jaxmc.two_opt()."
            )
    return LeapingWalk()


def _default_steps(setup: Setup) -> int:
    size = setup.size if setup.kernel.traits().small_steps else 0
    return min(max(_STEPS, _STEPS_FOR_EACH_SCALAR * size), _MOST_DEFAULT_STEPS)
