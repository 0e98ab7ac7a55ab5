"""The schedule of warm-up: which remedy is reviewed after which stage."""

from typing import NamedTuple

from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import burn_in, coordinates, minor_modes, split_hmc
from jaxmc.adaptation.remedies.protocol import Remedy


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


class Review(NamedTuple):
    remedy: Remedy
    after: tuple[float, ...]
    """Shares of the tuning."""


def schedule(free: Freedoms, *, lone: bool) -> list[Review]:
    """After one stage the reviews go in this order, until one leaves it."""
    end = (1.0,)
    split_checks = limits.SPLIT_HMC_CHECKS if lone else limits.SPLIT_HMC_CHECKS_AMONG_SETS
    table: list[tuple[bool, Remedy, tuple[float, ...]]] = [
        (free.copies, burn_in.review_stuck_chains, limits.STUCK_CHAIN_CHECKS),
        (free.length, burn_in.review_trend, limits.TREND_CHECKS),
        (free.length, burn_in.review_tuners, (limits.MORE_ROUNDS_CHECK,)),
        (free.modes, minor_modes.review, limits.MINOR_MODE_CHECKS if free.length else limits.MINOR_MODE_CHECKS[:1]),
        (free.coordinates and free.length, coordinates.review_series, (limits.SERIES_CHECK,)),
        (free.coordinates and free.length, coordinates.review_long_trajectories, limits.FUNNEL_CHECKS),
        (free.coordinates, coordinates.review_trial, end),
        (free.split_hmc and free.length, split_hmc.review, split_checks),
        (free.split_hmc, split_hmc.review, end),
    ]
    return [Review(remedy, after) for applies, remedy, after in table if applies]
