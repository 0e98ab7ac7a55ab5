"""Warm-up's thresholds. A share is of the rounds of tuning, and a cost is in gradients for an effective draw."""

# When the tuners act, as shares.
METRIC_FITS = (0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.19, 0.26, 0.35, 0.46, 0.6, 0.75)
SCALES_ONLY_BEFORE = 0.06  # so few points give no correlations
LENGTH_FROM = 0.25  # until the metric is roughly right, the length only follows the step size
BURN_IN_ENDS = 0.3  # later fits leave out points that are far below the others
FAILURES_FROM = 0.5  # earlier ones come from steps that were still too long
LENGTH_SETTLES_FROM = 0.6
AVERAGE_FROM = 0.82  # the metric is then fixed, and the step size settles under it
LADDER_MOVES = (0.06, 0.1, 0.15, 0.21, 0.28, 0.36, 0.46, 0.58, 0.72)  # it then stays put while its kernels settle
PROPOSAL_FITS = (0.46, 0.49, 0.52, 0.56, 0.6, 0.65, 0.71, 0.77, 0.84, 0.92)  # after the second check for a trend

# When the remedies are reviewed, as shares.
STUCK_CHAIN_CHECKS = (0.25, 0.35, 0.45)
TREND_CHECKS = (0.25, 0.45, 0.7)
MORE_ROUNDS_CHECK = 0.85  # before the proposal's last fit
MORE_ROUNDS_FROM = 0.6
MINOR_MODE_CHECKS = (0.45, 0.7, 1.0)
SERIES_CHECK = 0.3  # a series shows in the Hessian, long before the chains have settled
FUNNEL_CHECKS = (0.5, 0.7)
SPLIT_HMC_CHECKS = (0.08, 0.11, 0.15, 0.2, 0.27, 0.36, 0.47, 0.61)  # a normal's metric is exact after a few rounds
SPLIT_HMC_CHECKS_AMONG_SETS = (0.11, 0.27)  # among thousands, each check starts some trial by chance
FEWEST_SEARCHED_STEPS = 100  # a shorter warm-up is too short to judge another kernel by

# The tuner of one kernel.
LARGE_ENERGY_ERROR = 5.0  # which a near-normal target all but never gives
MOST_POINTS_A_ROUND = 32  # that are kept for the metric
MOST_OUTSIDE = 0.4  # of the trajectories whose length may be shortened

# Burn-in.
WATCHED_ROUNDS = 10
REPEATED_ROUNDS = 12  # so that the next check sees only new ones
MOST_REPEATS = 40  # an improper density never stops rising
FAR_BEHIND = 3  # ordinary ranges below the median chain
STUCK_ACCEPTANCE = 0.1  # for a chain that is far behind
WEDGED_ACCEPTANCE = 0.01  # for one that is at all below the median

# Minor modes.
LARGEST_WEIGHED = 300  # parameters, since it takes a Hessian for each chain
MOST_MODE_MOVES = 3

# Coordinates.
TRIAL_ROUNDS = 32
TRIAL_FROM = 0.2  # as a share; earlier draws are burn-in
MOST_TRIAL_CHAINS = 64
MOST_TRIAL_ENTRIES = 2**19  # that are kept from one round, unless modes are weighed
LONG_TRAJECTORY = 24  # gradients a step, at which the rest of a warm-up would be expensive
JUDGED_PARAMETERS = 256  # the slowest, whose ESS gives a trial's cost
FEWEST_FITTED_DRAWS = 30
MOST_FITTED_ENTRIES = 2**21
FEWEST_BESIDE_A_SERIES = 8  # coordinates, for a hierarchy to be looked for among them
MOST_FITS = 3
LEAST_FIT_GAIN = 1.3  # in cost, for a third fit to be made
TRIAL_NOISE = 1.5  # the factor in cost by which a later fit may trail an earlier one, and still replace it
# Chains that never enter a neck can look cheap, so between these two costs a funnel is still looked for, but it must be
# a tight one.
CHEAP = 4.0
EXPENSIVE = 20.0
CHEAP_ENOUGH = 12.0  # for a fit not to be repeated
EXPENSIVE_STEP = 50_000  # parameters times gradients
TIGHT_FUNNEL = 3.5
SLIGHT_FUNNEL = 0.25
CURVATURE_VARIATION = 4.0  # about the least that a funnel of tightness 1 makes the curvature vary

# Split HMC.
FEWEST_SPLIT_CHAINS = 4
SPLIT_TRIAL_DRAWS = (96, 128, 384)  # over all chains; the metric is fitted again after each
SPLIT_SLACK = 3.0  # by which the first of those fits may be hoped to lower the residual
SPLIT_SLACK_AMONG_SETS = 0.2  # at 3, regressions of 50 rows make nine trials each, and one in 100 adopts it
SPLIT_LONGEST_TIME = 2.0  # of autocorrelation
SPLIT_LEAST_ACCEPTANCE = 0.5
SPLIT_LEAST_CHAIN_ACCEPTANCE = 0.25
SPLIT_GATE_ROUNDS = 3  # whose points give the first residual
MOST_SPLIT_STEPS = 8
MOST_SPLIT_ENTRIES = 2**22
WORST_RESIDUAL = 0.16  # in one coordinate: about that of a Student t with 6 degrees of freedom
LEAST_ORDINARY_SHARE = 0.04  # of the trajectories, which lead a chain back from a steep tail

# Superchains.
FEWEST_SUPERCHAINS = 32  # as many as the metric takes points from


def ordinary_range(size: int) -> float:
    """How far the log-density of a vector of this length moves about in equilibrium."""
    return 5 + 3 * size**0.5
