"""How many draws a run takes."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxmc.core.combinator import nested_kernels
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.xla.work import model_work, work
from jaxmc.diagnostics import Verdict
from jaxmc.diagnostics.limits import MANY_SCALARS, Limits
from jaxmc.driver.engine.chains import Chains
from jaxmc.kernels.hamiltonian.dynamics import MAX_STEPS

_RHAT = 1.01
_FEWEST_DRAWS = 50  # on which a run may end; shorter chains show too little of how they mix
_DEFAULT_CAP = 100_000
_MENDED_BY_MORE = {"r_hat", "low_ess", "drift"}
_DRAWS_TO_CROSS = 250  # in which some chain would have gone from one mode to another, if that were any use
_LONG_STAY = 200
_MOST_VALUES = 2**22
_USUAL_GROWTH = 4
_CHEAP_WORK = 2**32  # array elements, in all the draws of a run that outgrows the usual cap
_WORK_OF_A_RECORD = 200  # to keep one number of a draw, and judge it


class Length(NamedTuple):
    """`first` draws a chain; then more, up to `cap`, until R-hat passes and every scalar has `ess` effective draws."""

    first: int
    cap: int
    ess: float | None

    @classmethod
    def plan(cls, chains: int, num_draws: int | None, until_ess: float | None, max_draws: int | None) -> "Length":
        if num_draws is not None and max_draws is not None and max_draws < num_draws:
            raise JaxmcError(f"max_draws must be at least num_draws, {num_draws}, got {max_draws}.")
        if until_ess is not None:
            cap = max_draws or max(_DEFAULT_CAP, num_draws or 0)
            return cls(min(num_draws or max(math.ceil(1.05 * until_ess / chains), _FEWEST_DRAWS), cap), cap, until_ess)
        if num_draws is not None:
            return cls(num_draws, num_draws, None)
        first = min(max(64_000 // chains, 250), 1000)
        if max_draws is None:
            return OpenLength(first, _USUAL_GROWTH * first, None)
        return cls(min(first, max_draws), max_draws, None)

    def affordable(self, chains: Chains, count: int, thin: int) -> "Length":
        """With any cap that is left to the cost of these `count` chains' steps."""
        return self

    def countable(self, taken: int, thin: int) -> "Length":
        """With the cap lowered to what the step counter allows, after `taken` steps."""
        most = (2**32 - 1 - taken) // thin
        if self.first > most:
            what = "num_warmup" if most < 1 and taken > thin else f"num_draws × thin, {self.first * thin:,},"
            raise JaxmcError(
                f"A chain can take 2³² steps in all, so {what} is too large. Run more chains for fewer steps."
            )
        return self._replace(cap=min(self.cap, most))

    def wanted(self, drawn: int, verdict: Verdict) -> int:
        """The number of draws to have next, which is `drawn` if the run is over."""
        kinds = {problem.kind for problem in verdict.problems}
        if self.reached(verdict) or kinds & {"frozen_chain", "nonfinite_draws"}:
            return drawn
        growth = _rhat_growth(verdict)
        if self.ess is None:
            growth *= 1.3
        else:
            growth = max(growth, 1.04 * self.ess / max(verdict.min_ess, 1.0))
            # The worst of many noisy estimates is too gloomy, and a long way is guessed badly. So stop short.
            growth = min(growth ** max(1 - 12 / math.sqrt(self.ess), 0.6), 0.7 * growth + 0.45)
        if not verdict.mixed or (self.ess is None and kinds & _MENDED_BY_MORE):
            growth = max(growth, 1.5)
        least, most = (1.1, 8) if self.ess is None else (1.05, 4)
        return min(math.ceil(drawn * min(max(growth, least), most)), max(self.cap, drawn))

    def foreseen(self, ess_a_draw: float, chains: int) -> int:
        """The draws that `until_ess` will take at this rate. R-hat passes at about 100 effective draws a chain."""
        if self.ess is None:
            return 0
        return min(math.ceil(max(self.ess, 100 * (chains - ess_a_draw)) / ess_a_draw), self.cap)

    def reached(self, verdict: Verdict) -> bool:
        enough = verdict.min_ess >= self.ess if self.ess else not any(p.kind == "low_ess" for p in verdict.problems)
        return enough and verdict.mixed and not verdict.max_rhat > _RHAT

    def problems(self, drawn: int, verdict: Verdict) -> list[Problem]:
        if self.ess is None or self.reached(verdict):
            return []
        message = (
            f"The run stopped at {drawn:,} draws a chain (the cap is {self.cap:,}) with a least ESS of "
            f"{verdict.min_ess:,.0f} and an R-hat of {verdict.max_rhat:.3f}; until_ess asks for {self.ess:,.0f} and "
            f"{_RHAT}. Mend any other problem first, then raise max_draws or thin."
        )
        return [Problem("until_ess", message)]


class OpenLength(Length):
    """The length of a run that was given none. If its steps are cheap, it may outgrow the usual cap in order to pass.

    As a tuple it is the `Length` with the usual cap, which is how checkpoints know it.
    """

    def affordable(self, chains: Chains, count: int, thin: int) -> Length:
        # A trajectory's work does not show in its program, and if thousands of them fail then more are no remedy.
        trajectories = any(each.traits().trajectory for each in nested_kernels(chains.setup.kernel))
        if trajectories or model_work(chains.setup.inspection.program) == math.inf:
            return self
        record = work(chains.chunk.record.program) + _WORK_OF_A_RECORD * sum(chains.layout.widths.values())
        draws = int(_CHEAP_WORK / (count * (thin * work(chains.chunk.advance.program) + record)))
        return self._replace(cap=max(self.cap, min(draws, _DEFAULT_CAP)))

    def wanted(self, drawn: int, verdict: Verdict) -> int:
        within_reach = drawn * _rhat_growth(verdict) <= 2 * self.cap
        cap = self.cap if within_reach else min(self.cap, _USUAL_GROWTH * self.first)
        return Length(self.first, cap, self.ess).wanted(drawn, verdict)


def _rhat_growth(verdict: Verdict) -> float:
    """How many times longer the run must be for R-hat to pass. Under stationarity, R-hat² − 1 falls as 1 / length."""
    return (verdict.max_rhat**2 - 1) / (_RHAT**2 - 1) if verdict.max_rhat > _RHAT else 1.0


def but_for_chance(verdict: Verdict, chains: int, drawn: int, scalars: int) -> Verdict:
    """`verdict`, with the R-hat that its slowest scalar should have, if the worst of very many is high by chance."""
    if scalars <= MANY_SCALARS or not (verdict.mixed and verdict.min_ess and _RHAT < verdict.max_rhat < 1.05):
        return verdict
    time, limits = max(chains * drawn / verdict.min_ess, 1.0), Limits(chains, drawn, scalars)
    if time > limits.half / 4 or verdict.max_rhat > limits.split_rhat(np.array(time), np.array(0.0)):
        return verdict
    return verdict._replace(max_rhat=min(verdict.max_rhat, math.sqrt(1 + (time - 1) / limits.half)))


def obstacles(
    kernel: Kernel, verdict: Verdict, stats: Mapping[str, np.ndarray], drawn: int, wanted: int
) -> Iterator[Problem]:
    """Reasons why growing from `drawn` to `wanted` draws would not mend a run. `kernel` is as the user gave it."""
    if wanted <= drawn:
        return
    stride, far_off = -(-math.prod(stats["lp"].shape) // _MOST_VALUES), wanted >= 2 * drawn
    stopped = f"The run was not extended beyond {drawn:,} draws a chain, since more would not mend it:"
    made_to_cross = kernel.traits().fixed_density or kernel.default_max_draws is not None or kernel.padded
    if drawn >= _DRAWS_TO_CROSS and not made_to_cross and any(each.kind == "multimodal" for each in verdict.problems):
        yield Problem(
            "stopped_early", f"{stopped} the chains stay in separate modes. To go on all the same, set num_draws."
        )
    chain, stay = _longest_stay(np.asarray(stats["lp"][:, ::stride]))
    if stay * stride >= _LONG_STAY and (far_off or stay * stride >= drawn / 10):
        yield Problem(
            "stopped_early",
            f"{stopped} chain {chain} was stuck for {stay * stride:,} draws, where the others' steps are too long. "
            "Raise target_acceptance, or reparameterise. To go on all the same, set num_draws.",
        )
    learns_length = any(each.traits().tune_length for each in nested_kernels(kernel))
    limits = {"reached_max_treedepth": 0.5, "n_steps": 0.8 * MAX_STEPS if learns_length else math.inf}
    means = ((name.rpartition(".")[2], values) for name, values in stats.items())
    if far_off and any(name in limits and np.mean(values[:, ::stride]) > limits[name] for name, values in means):
        yield Problem(
            "stopped_early",
            f"{stopped} its trajectories are at their greatest length and still too short. Reparameterise, and check "
            "that the density is proper. To go on all the same, set num_draws.",
        )


def _longest_stay(lp: np.ndarray) -> tuple[int, int]:
    """The chain that stood still for longest, and for how many draws; 0 unless the typical chain moves freely."""
    moved, number = lp[:, 1:] != lp[:, :-1], np.arange(1, lp.shape[1])
    if not moved.size or np.median(moved.mean(axis=1)) < 0.15:
        return 0, 0
    stays = (number - np.maximum.accumulate(number * moved, axis=1)).max(axis=1)
    return int(stays.argmax()), int(stays.max())
