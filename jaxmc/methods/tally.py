"""The record of a particle population's stages, and the problems that show in it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.core.archive import Plain
from jaxmc.core.errors import Problem

_LARGEST_DRIFT, _LARGEST_INFLOW = 5.5, 0.03


@dataclasses.dataclass
class Tally:
    """What the stages so far have come to.

    Attributes:
        log_estimates: each replicate's sum of the logs of its mean weights.
        step: the number of the kernel's next step, from which its keys follow.
        levels, log_means, num_steps: for each stage, its level, the pooled log estimate and the kernel's steps.
        events: each particle's counts of divergences and the like.
        unmixed: the stages at which copies of a particle stayed alike.
        undefined: the weights that were NaN.
        drift: how far the kernel shifted the first draws under their own density, in standard errors.
        inflow: the share of the particles that jumps have brought to modes that had too few.
        memo: what the method's policy keeps from stage to stage.
    """

    log_estimates: np.ndarray
    step: int = 1
    levels: list[float] = dataclasses.field(default_factory=list)
    log_means: list[float] = dataclasses.field(default_factory=list)
    num_steps: list[int] = dataclasses.field(default_factory=list)
    events: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    unmixed: int = 0
    undefined: int = 0
    drift: float = 0.0
    inflow: float = 0.0
    memo: Plain = dataclasses.field(default_factory=dict)

    def problems(self, first: str, *, said_nonfinite: bool) -> Iterator[Problem]:
        """`first` names the first density. NaN weights are left out if a kernel's NaNs were reported already."""
        if self.undefined and not said_nonfinite:
            yield Problem(
                "nonfinite",
                f"The weight was NaN for {self.undefined:,} particles, and was taken as zero. If that is meant, "
                "return -inf there; if not, look for an overflow or a log or sqrt of a negative number.",
            )
        if self.drift > _LARGEST_DRIFT:
            yield Problem(
                "mismatch",
                f"Moving the first particles under {first} changed their distribution, by {self.drift:.0f} standard "
                f"errors, so the result is wrong. Check that `draw` draws from {first}, and that the kernel passes "
                "jaxmc.check_kernel.",
            )
        if self.inflow > _LARGEST_INFLOW and self.log_estimates.min() > -np.inf:  # else some share their particles
            yield Problem(
                "missed_mode",
                f"Jumps carried {min(self.inflow, 1):.0%} or more of the particles to a mode that was found late. The "
                "estimate lacks some of that mode's mass, so it is probably too low. Raise num_particles.",
            )
        if self.unmixed:
            yield Problem(
                "slow_mixing",
                f"At {self.unmixed} of {len(self.levels)} levels, copies of a particle were still alike after "
                f"{limits.MOST_PARTICLE_STEPS:,} steps. Use a kernel that moves faster, or give a larger num_steps.",
            )
