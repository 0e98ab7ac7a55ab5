"""The stages of warm-up. Each is one round of a few steps, and says what the tuners are to do after it."""

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.kernels.hamiltonian.dynamics import MAX_STEPS

Flag: TypeAlias = Any
"""A bool, or under `lax.scan` a traced one."""


class Stage(NamedTuple):
    """The one of this `number`, among a `total`. It covers the shares of the tuning from `begun` to `done`."""

    number: int
    total: int
    begun: float
    done: float
    is_first: Flag
    is_last: Flag
    is_past_burn_in: Flag
    keeps_points: Flag
    fits_metric: Flag
    fits_scales_only: Flag
    counts_failures: Flag
    learns_length: Flag
    settles_length: Flag
    most_steps: float
    """In a trajectory."""
    averages: Flag

    @classmethod
    @functools.lru_cache(1024)
    def at(cls, number: int, total: int, since: float = 0.0) -> "Stage":
        """Tuning that goes on from earlier settings begins at the share `since`."""
        begun = since + (1 - since) * number / total
        done = since + (1 - since) * (number + 1) / total if number + 1 < total else 1.0
        return cls(
            number,
            total,
            begun,
            done,
            is_first=begun == 0,
            is_last=done == 1,
            is_past_burn_in=done > limits.BURN_IN_ENDS,
            keeps_points=done < limits.AVERAGE_FROM,
            fits_metric=any(begun < share <= done for share in limits.METRIC_FITS),
            fits_scales_only=done < limits.SCALES_ONLY_BEFORE,
            counts_failures=done > limits.FAILURES_FROM,
            learns_length=done > limits.LENGTH_FROM,
            settles_length=done > limits.LENGTH_SETTLES_FROM,
            most_steps=float(min(MAX_STEPS, limits.most_leapfrog_steps(done))),
            averages=done > limits.AVERAGE_FROM,
        )

    def passes(self, shares: tuple[float, ...]) -> bool:
        """Whether it takes the tuning to or past one of these shares."""
        return any(self.begun < share <= self.done for share in shares)


BEFORE_ANY = Stage.at(0, 1)._replace(
    number=-1, is_last=False, learns_length=False, most_steps=limits.most_leapfrog_steps(0)
)


def round_lengths(num_warmup: int) -> list[int]:
    """Steps in each round: single ones at first, while the settings are far off, and then more."""
    rounds = min(num_warmup, 100 if num_warmup < 300 else 150)
    ends = np.arange(rounds + 1) + np.round((num_warmup - rounds) * np.linspace(0, 1, rounds + 1) ** 2)
    return np.diff(ends).astype(int).tolist()
