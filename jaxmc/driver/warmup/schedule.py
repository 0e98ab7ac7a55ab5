"""The schedule of warm-up: which remedy is reviewed after which stage."""

from typing import NamedTuple

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import aids, burn_in, coordinates, modes, split_hmc, steps, tails, walls
from jaxmc.adaptation.remedies.protocol import Remedy

START = (0.0,)
"""Before the first stage."""


class Freedoms(NamedTuple):
    """What a run's kernel and arguments leave to warm-up."""

    length: bool
    """`num_warmup` was not given."""
    copies: bool
    """One chain may go on from another's position."""
    modes: bool
    """It may, and the modes can be weighed."""
    coordinates: bool
    split_hmc: bool
    aids: bool
    """The kernel is one gradient kernel with nothing given, which may be wrapped in another."""
    retries: bool


class Review(NamedTuple):
    remedy: Remedy
    after: tuple[float, ...]
    """Shares of the tuning."""


def schedule(free: Freedoms, *, lone: bool, aided: bool = False) -> list[Review]:
    """After one stage the reviews go in this order, until one leaves it. An aid ends the searches."""
    end = (1.0,)
    early = limits.FIT_CHECKS if free.length else limits.FIT_CHECKS[:1]
    split_checks = limits.SPLIT_HMC_CHECKS if lone else limits.SPLIT_HMC_CHECKS_AMONG_SETS
    burning_in: list[tuple[bool, Remedy, tuple[float, ...]]] = [
        (free.copies, burn_in.review_stuck_chains, limits.STUCK_CHAIN_CHECKS),
        (free.length, burn_in.review_trend, limits.TREND_CHECKS),
        (free.length, burn_in.review_tuners, (limits.MORE_ROUNDS_CHECK,)),
    ]
    searching: list[tuple[bool, Remedy, tuple[float, ...]]] = [
        (free.coordinates, coordinates.review_start, START),
        (free.aids, steps.review, limits.STEP_CHECKS),
        (free.aids, walls.review, limits.WALL_CHECKS),
        (free.modes, modes.review, limits.MODE_CHECKS if free.length else limits.MODE_CHECKS[:1]),
        (free.coordinates, coordinates.review_fit, early),
        (free.coordinates, coordinates.review_skew, early),
        (free.coordinates and free.length, coordinates.review_long_trajectories, limits.FUNNEL_CHECKS),
        (free.coordinates, coordinates.review_trial, end),
        (free.aids and free.length, steps.review, end),
        (free.aids and free.length, walls.review, end),
        (free.modes and free.length, modes.review, end),
        (free.aids and free.coordinates and free.length, tails.review, end),
        (free.split_hmc and free.length, split_hmc.review, split_checks),
        (free.split_hmc, split_hmc.review, end),
        (free.retries, aids.review_divergences, end),
    ]
    table = burning_in + ([(free.modes, modes.review_under_aid, limits.MODE_CHECKS)] if aided else searching)
    return [Review(remedy, after) for applies, remedy, after in table if applies]
