"""The temperature of each stage of annealing, and the short trials that find its ends from the problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.methods.restarts import Restarts

_STAGES = 200
_PROBE_STEPS = 32
_USUAL_HALVINGS = 40  # a real position never stops moving, so its trial ends after twelve orders of magnitude,
_COLD = 1e-6  # provided that the temperature is by then below this share of the best value
# The first temperature is at most these multiples of the differences between the starts, or of a lone start's value.
_MOST_BEYOND_STARTS, _MOST_BEYOND_ONE_START = 100.0, 1e9
_FROZEN = 1e-4  # the share of steps for the worse below which the chains count as frozen


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`anneal`'s arguments, checked. `given` holds the temperatures of a schedule that needs no trials."""

    name: str
    hottest: float | None
    coldest: float | None
    lengths: np.ndarray
    given: np.ndarray | None

    @classmethod
    def of(
        cls,
        schedule: str | float | Callable[[int], Numbers],
        hottest: float | None,
        coldest: float | None,
        num_steps: int,
    ) -> "Schedule":
        hottest = validation.positive_number("start_temperature", hottest)
        coldest = validation.positive_number("end_temperature", coldest)
        lengths = np.diff(np.linspace(0, num_steps, min(num_steps, _STAGES) + 1).round()).astype(int)
        if isinstance(schedule, str):
            if hottest and coldest and coldest > hottest:
                raise JaxmcError(f"end_temperature must be at most start_temperature, {hottest:g}, got {coldest:g}.")
            name = validation.one_of("schedule", schedule, ("geometric", "logarithmic"))
            return cls(name, hottest, coldest, lengths, None)
        if hottest or coldest:
            raise JaxmcError(
                "start_temperature and end_temperature go with the schedules 'geometric' and 'logarithmic'. Leave them "
                "out when the schedule gives its own temperatures."
            )
        if not callable(schedule):
            constant = validation.positive_number("A constant temperature schedule", _plain(schedule), zero=True)
            return cls("", None, None, lengths, np.full(len(lengths), constant))
        given = [
            validation.positive_number(f"The schedule's temperature at step {step}", _plain(schedule(step)), zero=True)
            for step in _sampled_steps(lengths).tolist()
        ]
        return cls("", None, None, lengths, np.array(given))

    def temperatures(self, restarts: Restarts) -> np.ndarray:
        """One for each stage. Any trials run on `restarts`, which are then put back at their starts."""
        if self.given is not None:
            return self.given
        hottest = self.hottest or max(_typical_change(restarts), self.coldest or 0.0)
        growth = np.log(np.e + _sampled_steps(self.lengths))
        if self.name == "geometric":
            coldest = self.coldest or _freezing_point(restarts, hottest, max(int(self.lengths[0]) // 2, 20))
            return np.geomspace(hottest, coldest, len(self.lengths))
        if self.coldest and len(growth) > 1:
            growth = 1 + (growth - 1) / (growth[-1] - 1) * (hottest / self.coldest - 1)
        return hottest / growth


def _sampled_steps(lengths: np.ndarray) -> np.ndarray:
    """A step within each stage, from the very first to the very last."""
    return np.linspace(0, lengths.sum() - 1, len(lengths)).round().astype(int)


def _plain(temperature: Numbers | None) -> Any:
    return "None" if temperature is None else np.asarray(temperature).tolist()


def _typical_change(restarts: Restarts) -> float:
    """How much the objective changes in one step when every move is taken, or between starts of a tuned kernel."""
    starts = restarts.advance(1.0, 0, tune=False).score.astype(float)
    most = _MOST_BEYOND_STARTS * _typical(np.diff(starts)) or _MOST_BEYOND_ONE_START * max(abs(starts[0]), 1.0)
    restarts.reset()
    reports = (restarts.advance(restarts.largest_beta, 1, tune=False) for _ in range(_PROBE_STEPS))
    scores = np.array([report.score for report in reports], float)
    restarts.reset()
    # A step that has yet to be tuned says little about the problem's scale.
    for changes in [*([np.diff(scores[0])] if restarts.cooling.active else []), np.diff(scores, axis=0)]:
        if size := _typical(changes):
            # Slice and Gibbs steps are as long as the density is wide, which at this temperature has no limit.
            return float(min(size, most))
    return 1.0


def _typical(changes: np.ndarray) -> float:
    sizes = np.abs(changes[np.isfinite(changes) & (changes != 0)])
    return float(np.quantile(sizes, 0.75)) if sizes.size else 0.0


def _freezing_point(restarts: Restarts, temperature: float, steps: int) -> float:
    """Halve the temperature until, twice in a row, hardly any step is for the worse."""
    quiet = 0
    for halvings in range(1, 4 * _USUAL_HALVINGS):
        temperature /= 2
        report = restarts.advance(temperature, steps)
        quiet = quiet + 1 if report.setbacks.mean() < _FROZEN * steps else 0
        cold = temperature < _COLD * max(abs(float(report.best_score.max())), 1.0)
        if quiet == 2 or (halvings >= _USUAL_HALVINGS and cold):
            break
    restarts.reset()
    return temperature
