"""How many draws a run takes."""

import math
from typing import NamedTuple

from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.diagnostics import Verdict

_RHAT = 1.01
_DEFAULT_CAP = 100_000
_MENDED_BY_MORE = {"r_hat", "low_ess", "drift"}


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
            return cls(min(num_draws or max(math.ceil(1.25 * until_ess / chains), 100), cap), cap, until_ess)
        if num_draws is not None:
            return cls(num_draws, num_draws, None)
        first = min(max(64_000 // chains, 250), 1000)
        return cls(min(first, max_draws or first), max_draws or 4 * first, None)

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
        # Under stationarity, R-hat² − 1 falls as one over the length.
        growth = 1.3 * (verdict.max_rhat**2 - 1) / (_RHAT**2 - 1) if verdict.max_rhat > _RHAT else 1.0
        if self.ess is not None:
            growth = max(growth, 1.08 * self.ess / max(verdict.min_ess, 1.0))
        if not verdict.mixed or (self.ess is None and kinds & _MENDED_BY_MORE):
            growth = max(growth, 1.5)
        return min(math.ceil(drawn * min(max(growth, 1.1), 8)), max(self.cap, drawn))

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
