"""The thresholds of tuning. A share is of its rounds, and a cost is in gradients for an effective draw.

"Without it" gives the factor by which removing a threshold raised the cost, over four seeds or more, on a target of
`benchmarks/hard_targets.py` or `hierarchies.py`. A factor under 1.5 is within the seeds' spread. Gains, the constants
of published formulas, and floors that only keep a number finite stay beside their code.
"""

# When the tuners act, as shares.
METRIC_FITS = (0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.19, 0.26, 0.35, 0.46, 0.6, 0.75)
SCALES_ONLY_BEFORE = 0.06  # so few points give no correlations; without it, 1.3 on banana
LENGTH_FROM = 0.25  # until the metric is roughly right, the length only follows the step size
BURN_IN_ENDS = 0.3  # later fits leave out points that are far below the others; without it, 1.3 on ordered_mixture
FAILURES_FROM = 0.5  # earlier ones come from steps that were still too long
LENGTH_SETTLES_FROM = 0.6  # its steps then shrink; without it, 3.5 on poisson_groups
AVERAGE_FROM = 0.82  # the metric is then fixed, and the step size settles under it
LADDER_MOVES = (0.06, 0.1, 0.15, 0.21, 0.28, 0.36, 0.46, 0.58, 0.72)  # it then stays put while its kernels settle
PROPOSAL_FITS = (0.46, 0.49, 0.52, 0.56, 0.6, 0.65, 0.71, 0.77, 0.84, 0.92)  # after the second check for a trend

# When the remedies are reviewed, as shares.
STUCK_CHAIN_CHECKS = (0.25, 0.35, 0.45)
TREND_CHECKS = (0.25, 0.45, 0.7)
MORE_ROUNDS_CHECK = 0.85  # before the proposal's last fit
MORE_ROUNDS_FROM = 0.6
STEP_CHECKS = (0.45, 0.7)  # trajectories have had time to grow long
WALL_CHECKS = (0.7,)  # the chains have arrived
MODE_CHECKS = (0.45, 0.7)
FIT_CHECKS = (0.1, 0.3)  # early, since a better map begins warm-up again
FUNNEL_CHECKS = (0.5, 0.7)
SPLIT_HMC_CHECKS = (0.08, 0.11, 0.15, 0.2, 0.27, 0.36, 0.47, 0.61)  # a normal's metric is exact after a few rounds
SPLIT_HMC_CHECKS_AMONG_SETS = (0.11, 0.27)  # among thousands, each check starts some trial by chance
FEWEST_SEARCHED_STEPS = 100  # a shorter warm-up is too short to judge another kernel by

# Sizes of the position, in parameters.
LARGEST_DENSE = 128  # a metric's product then costs about as much as a cheap gradient
LARGEST_DECOMPOSED = 192  # in full, for a low-rank metric; beyond it a search of its leading subspace is quicker
TUNED_ON_A_GPU_FROM = 2**19  # entries of all positions; NumPy is done with fewer before the tuner has compiled
ENTRIES_FOR_A_SET = 128  # that cost NumPy as much as each data set's own algebra does
LONG_VECTOR = 2000  # beyond it fewer points are kept, to bound the memory

# Units.
EXTREME_SCALE = 2.0**20  # or its inverse, up to which the tuners find a scale by themselves
FELT_CHANGE = 1e-3  # of a log-density, or a share of a small objective; a tiny start that moves it less is a zero
ORDINARY_SCALE = 2.0**10  # within which a parameter keeps the user's units beside an extreme one
FAR_OUT = 3.0  # log-density gained in the middle of a slice, which a point in the typical set seldom does
STEADY_SWEEPS = 8  # a mean and an sd fix each other's scales by turns, so the search ends only when for so many sweeps
STEADY_DOUBLINGS = 4  # no scale has changed by more than this
MOST_UNIT_VISITS = 4000  # bounds the work
FEWEST_FAR_SWEEPS = 3  # even beyond that, for a distant start, since the first sweep does not approach

# The climb from a distant start.
MOST_CLIMB_ITERATIONS = 200  # bounds the work on an improper density
CLIMB_PATIENCE = 12  # iterations with no gain, in which a step that failed shrinks by 10⁷
EARLY_CLIMB_ITERATIONS = 24  # later ones must gain ever more; without it, 1.3 on lotka_volterra

# Climbs to the top of a mode, in units of its narrowest widths.
MOST_SUMMIT_ITERATIONS = 300
LEVEL_GRADIENT = 1e-4  # at which a climb ends,
LEAST_CLIMB_STEP = 1e-5  # as it does once rounding leaves it no longer step
RUNAWAY_GRADIENT = 30.0  # times that at its start, or at 10 widths from a peak; it is then going down a funnel
ARRIVED_GRADIENT = 0.1  # below which it has found a peak, and not a wall or a funnel's neck

# Step size.
LARGEST_LOG_STEP = 40.0  # so that a flat or an impassable density leaves it finite in float32
FAR_OFF_RATES = (0.02, 0.99)  # beyond which it at least halves or doubles; without it, 2.3 on hard_boundary
SETTLING_REVERSALS = 3  # of the error's sign, after which such a rate is taken for chance,
SHORT_STREAK = 4  # unless the sign has held for so many rounds
LONG_STREAK = 6  # after which the gain rises again; without both streaks, 2.0 on hard_boundary
LEAST_POOLED_RATE = 0.1  # in the harmonic mean, or one stuck chain would bring the step to 0
LONGEST_STEP = 1.5  # in trajectory lengths; without it, 1.3 on hard_boundary

# Trajectories that fail, or leave the support.
LARGE_ENERGY_ERROR = 5.0  # which a near-normal target all but never gives
MOST_FINE_SHARE = 0.3  # of the trajectories, that take small steps at several times the cost
CAREFUL_CHAINS = 12  # among those side by side, that a mean step would retry for a large energy error; the rest wait
MOST_RETRY_SHARE = 0.75  # at 1, no chain could cross a cliff in the log-density
WALLED = 0.01  # the share that end outside, from which a rejection may say nothing of the step size
MOST_COUNTED_OUTSIDE = 0.9  # the acceptance rate is divided by the rest
MOST_OUTSIDE = 0.4  # of the trajectories whose length may be shortened

# Trajectory length.
LENGTH_WATCHED_ROUNDS = 4  # before its moments are used; with 2, 1.6 on student_t3
REMEMBERED_DRAWS = 256  # in those moments,
FEWEST_REMEMBERED_ROUNDS = 5  # which many chains would otherwise take from one shared length
LENGTH_CHAINS = 32  # are enough to watch, or as many as have
LENGTH_ENTRIES = 2**16  # in all; with 128 chains of 5,000, a GPU waited longer for the host than it worked
MOST_DECORRELATION = 1.5  # a draw's worth has a pole at 2
LEAST_COST_SHARE = 0.4  # that counts while a parameter barely moves; without it, 2.1 on ordered_mixture
STEEPEST_LENGTH_GRADIENT = 10.0  # one far excursion would stall Adam; without it, 1.2 on cauchy
SETTLED_DECORRELATION = 0.25  # of the slowest scalar, beyond which a round needs only one step,
SETTLING_ROUNDS = 8  # once so many have been watched
BARELY_MOVING = 0.02  # the most decorrelation of any parameter, under which the length leaps
SHORTEST_LENGTH = 0.5  # in steps, below which the cost no longer falls
SHORTEST_MAPPED_LENGTH = 1.0  # which standard normal effects need; one far excursion could drive it lower for good
MOST_LENGTH_GROWTH = 2.0  # beyond the length in use; without it, 1.6 on hard_boundary
BULK = 1.3  # standard deviations, beyond which a hierarchy's log-scale is compressed

# Metric.
MOST_POINTS_A_ROUND = 32  # that are kept for it, or for a ladder's fence; bounds the work of a fit
MOST_LONG_POINTS_A_ROUND = 8  # of a long vector
FEWEST_POINTS_A_PARAMETER = 2  # fewer independent ones make every direction that they missed look narrow,
FEW_POINTS_RIDGE = 1e-3  # and with gradients need this; without it, 1.2 on radon
INFORMATIVE_GRADIENT = 1e-3  # sd x × sd ∇, which is 0 for a uniform or an exponential
HELD_BY_WALLS = 0.7  # the same product, which is at least 1 with no wall
SCALE_RANGE = (1e-15, 1e15)  # whose squares float32 can hold

# Ladders.
HOT_STEPS = 16  # in a trajectory below β = 1; without it, 1,000 on the hot rungs of aliases
LEAST_SWAP_RATE = 1e-3  # a pair that never swapped would be infinitely far apart

# Cooling.
LARGEST_COOLED_DENSE = 30  # a stage gives only one move for each chain to learn a shape from
COOLED_RATES = (0.01, 0.98)  # beyond which the step leaps, since a short run has few stages to find it in
MOST_COOLED_GAIN = 0.5  # of one stage's moves in the shape, so that many chains still remember the stage before
SMALLEST_COOLED_STEP = 1e-30  # at a temperature of 0 it would reach 0, and never grow again

# `learned_proposal`. Factors are of evaluations for an effective draw.
MOST_COMPONENTS = 11  # bounds the work of a step, and is enough to follow a banana
MOST_PROPOSAL_CHAINS = 64  # whose points are fitted; bounds the work of a fit
UNFITTED_BEHIND = 2  # ordinary ranges; without it, 1.2 on a distant, ill-conditioned normal
MOST_WALK_REVERSALS = 2  # keeps the step's gain high while its shape changes; without it, 1.3 on eight schools
HEAVIEST_STEP = 100.0  # in the walk's shape, against the median step; without it, 1.4 on eight schools
STEEPEST_LIFT = 0.6  # at 1 the lifted density is flat; without it, 3.2 on a normal in one dimension
GOOD_FIT = 0.25  # the acceptance rate of independent draws, below which more points are worth their cost,
MOST_EASY_COMPONENTS = 2  # as they are for a mixture of more
MOST_WALK_GAIN = 0.3  # that a step takes off a correlation, even in one dimension
LEAST_MOVE_SHARES = (0.04, 0.02, 0.04, 0.05, 0.1, 0.1)  # a move that is poor in the bulk may be the way out of a tail
PILED_UP = 0.07  # from an end to the first tenth of the points, against to half; 0.15 for an exponential
LEAST_TURN = 1e-3  # radians; a mixture that fits nowhere would bring it to 0

# The steps that particles take at a level. Forgetting is one minus the correlation with the start.
MOST_PARTICLE_STEPS = 1024  # bounds the work of a kernel that does not mix
FORGOTTEN = 0.8  # enough, since the next level moves them again
LEVELLED_GAIN = 1.2  # from doubling the steps, below which particles in several modes will forget no more,
FEWEST_LEVELLING_STEPS = 6  # unless the steps are so few that this is chance,
LEAST_MOVED = 0.9  # or fewer of the particles than this have moved,
LEAST_FORGETTING = 0.01  # or the scores have not begun to forget
UNDER_WAY = 0.25  # positions that have forgotten so much get
PATIENCE_UNDER_WAY = 1.5  # this many times the steps that the scores needed,
PATIENCE_UNMOVED = 8  # and others this many
MOST_COMPARED = 1000  # particles of each replicate; bounds the work

# Fitting mixtures.
MOST_MODES = 8  # in a search from scratch, whose work grows as the square of this
SEARCHED_POINTS = 1024  # bounds that work too
FEWEST_IN_A_COMPONENT = 6  # a few points in a tail always look like a gap
FEWEST_TO_SEARCH = 48  # half of them are held out, and the rest must make four such components
FEWEST_FOR_A_WIDTH = 4  # distinct points; fewer borrow the other modes' width with their shape
FEWEST_RADII = 50  # held out from a mode, for their quantiles to beat a normal's
LEAST_SPLIT_GAIN = 0.01  # in the mean log-density of the held-out points; a normal must stay whole
MODES_APART = 2.2  # Bhattacharyya's distance; the two halves of a uniform distribution are 1.5 apart

# Sparse modes and narrow peaks.
POPULOUS_SHARE = 0.03  # of the particles, which a mode needs to be safe from chance,
POPULOUS_A_PARAMETER = 25  # unless it has so many for each parameter
STAYING_OUTSIDE = 0.8  # the share of a group that must stay outside those, or it is only a tail
SAME_MODE_OUTSIDE = 0.5  # with less of it outside another group, the two have found one mode
LEAST_SPARSE_LOG_MASS = -20.0  # against the populous modes; a lighter one would hold one of the few places for good
MOST_SPARSE_MODES = 4  # bounds the work, as do the next two
MOST_STRAYS_FOLLOWED = 3
MOST_PEAK_CLIMBS = 4
FEWEST_ON_A_PEAK = 8  # draws above the level, for a normal to be fitted to them
LEAST_PEAK_ESS = 0.25  # as a share of those; their weights are flattened until it is reached

# Burn-in.
WATCHED_ROUNDS = 10
REPEATED_ROUNDS = 12  # so that the next check sees only new ones
MOST_REPEATS = 40  # an improper density never stops rising
FAR_BEHIND = 3  # ordinary ranges below the median chain
STUCK_ACCEPTANCE = 0.1  # for a chain that is far behind
WEDGED_ACCEPTANCE = 0.01  # for one that is at all below the median

# Separate modes.
CHAINS_APART = 3.0  # times the sum of two chains' standard deviations, between their means
MODE_ROUNDS = 20  # whose draws show that
MODE_STEPS = 40  # that are taken to fit modes which have no peak
LARGEST_WEIGHED = 512  # parameters, for which a mode gets a whole Hessian, and so can be searched for and jumped to
NEGLIGIBLE_MASS = 1e-3  # of the main mode's, in all those that are left; default draws cannot resolve so little
PROBE_ERRORS = 4.0  # standard errors, allowed for in a volume that is only estimated
UNWEIGHED_GAP = 15.0  # in Laplace's log mass, beyond which no chain's mode is sampled; bounds the work
WEIGHING_DRAWS = 2**12
HEAVY_MODE = 0.01  # of the mass, from which a mode is given a chain
MOST_MODE_MOVES = 3
FIRST_SEARCH_STARTS = 256
MOST_SEARCH_ENTRIES = 2**23  # gradients times parameters: about 40,000 climbs for the period of a sine
MOST_PEAKS = 512  # the highest of each round of climbs, that get a Hessian,
MOST_HESSIAN_ROWS = 2**13  # with this many rows in all
SAME_HEIGHT = 1e-4  # of two climbs that found one peak
SEARCH_ENDS = 0.005  # the chance that one more climb finds a new peak
MOST_UNSEEN_BASINS = 0.1  # that chance, beyond which a search that ran out of work has failed,
PLAIN_LANDSCAPE = 0.5  # of the climbs at heavy peaks, from which that chance will do: 0.9 on a collapsing mixture
MOST_UNSEEN_MASS = 0.05  # as it has with this much of the mass in peaks that were found only once
MOST_JUMPED_MODES = 256  # bounds the work of a step,
MOST_JUMPED_ENTRIES = 2**21  # as does this, of all their matrices
MOST_LEFT_OUT = 0.003  # of the mass, beyond those
MIRRORED_HEIGHT = 1e-3  # the most by which the log-density differs between mirror images,
MIRRORED_PEAK = 1e-6  # and relatively at their peaks, which among hundreds must not be level by chance
MIRRORED_VOLUME = 0.05  # in its logarithm

# Steps, walls and tails.
SLOW_TRAJECTORY = 8  # gradients a step, from which they are looked for
SLIGHT_JUMP = 0.1  # in log-density, which costs little acceptance
LEAST_JUMPING_SHARE = 0.1  # of the lines between chains; trajectories can afford to be rejected at a rarer jump
SLICE_WIDTH = 4.0  # times the chains' range; at 1, one that is left on a distant step may stay for thousands of draws
PROFILE_CELLS = 64  # along a coordinate with steps, at each of which the others get a normal
FEWEST_PROFILE_CELLS = 16
PROFILE_REACH = 50.0  # in the chains' standard deviations; the cells widen as they near it
PROFILE_CORE = 0.25  # likewise, within which they are even
LARGEST_WALLED = 32  # parameters, since each then takes a slice at every step
THIN_SHEET = 0.5  # the share of trajectories that end outside, from which float32 will not do: 0.8 on steep_maxima
WALL_REACH = 32  # standard deviations each way, within which it is looked for
MOST_WALL_AXES = 3  # that are tried
SINGULAR_GRADIENT = 1e3  # in those standard deviations, beside the wall; it then gives the wall's slope
HEAVY_SPREAD = 6.0  # of the central 95% over the central half: 2.9 for a normal, 4.2 for a t₃ and 12.7 for a Cauchy
SPREADING = 3.0  # the growth of an interquartile range over the metric's window, beyond which it is a drift
MOST_TAIL_CORRELATION = 0.6
LEAST_EXPLAINED = 0.9  # of the probes that fell outside

# After warm-up.
MOST_RETUNED_STEPS = 128  # in a trajectory; a sine of raw Julian dates ends at 1,024, and gains nothing
DEFENDED_DRAWS = 16_000  # of a default run, for which an independence sampler's weights are judged beforehand

# Coordinates.
TRIAL_ROUNDS = 32
TRIAL_FROM = 0.2  # as a share; earlier draws are burn-in
MOST_TRIAL_CHAINS = 64
MOST_TRIAL_ENTRIES = 2**19  # that are kept from one round, unless modes are weighed
LONG_TRAJECTORY = 24  # gradients a step, at which the rest of a warm-up would be expensive
JUDGED_PARAMETERS = 256  # the slowest, whose ESS gives a trial's cost
FEWEST_FITTED_DRAWS = 30
MOST_FITTED_ENTRIES = 2**21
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
MAP_PREFERENCE = 1.5  # the factor by which the user's coordinates must win, for that same reason
CLOSE_FIT = 0.05  # a misfit below which a map is not fitted again,
POOR_FIT = 0.5  # and above which the user's coordinates may do better
MOST_REFITS = 5
MOST_MAPPED_CLIMBS = 4  # each is also a step of Newton's method for the effects,
MAPPED_CLIMB_ITERATIONS = 10  # so none need reach the top
FARTHEST_START = 2.0  # of a hyperparameter from the median chain's, unless its density is higher there
LEAST_PULL = 0.25  # of a chain's effects towards their conditional mean, as a share of a normal's

# Skews.
MOST_SKEWED = 24  # hyperparameters, each of which takes
SKEW_CHAINS = 16  # so many conditional densities
SKEW_POINTS = 21  # of so many points
NARROWEST_SKEWED = 0.1  # as an sd; the logarithm of a scale that is known better is about normal
SKEW_REACH = 8.0  # beyond its bulk, where an exponential tail has fallen by that much
SKEW_DROP = 4.0  # in log-density: the least at both ends, and the most where the chain stands,
LEAST_SKEW_SHARE = 0.75  # for this share of the chains
WIDEST_SKEW_SCATTER = 3.0  # of their conditional medians, in interquartile ranges; beyond it the mixture is lumpy
LEAST_SKEW_GAIN = 0.02

# Reading a map off the program.
ROWS_AN_EFFECT = 3  # up to which a scaled array is taken for a prior's, or for noise that the effects can absorb
FEWEST_SPREAD_EFFECTS = 5  # that are scaled once they have been spread over the data; fewer are a curve's amplitudes
EXPANSION_DRAWS = 48
MOST_PREDICTORS = 4  # of one function, whose parabola takes the square of this many evaluations
MOST_EXPANDED_TERMS = 2**25  # in one array; bounds the memory
MOST_PAIRS = 2**25  # of effects within rows; bounds the work
WIDE_TERM = 24  # effects in one row, beyond which a few such rows are kept out of the factorisation,
MOST_WIDE_TERMS = 3
WIDE_TERM_RIDGE = 1e-6  # but for this share of their diagonal, without which what is left may be singular
WIDEST_ROW = 300  # beyond which any other counts only on the diagonal

# Fitting a map to gradients.
LARGEST_PROBED = 8192  # parameters, since the work grows as their square
MOST_PROBED_LINKS = 200_000  # bounds the memory
PROBED_GRADIENTS = 4096  # about how many find the structure,
MOST_PROBED_POINTS = 16
HESSIAN_GRADIENTS = 8192  # and how many give each set of Hessians,
HESSIAN_DRAWS = (24, 96)  # of which there are at least and at most so many
SCALES_AN_EFFECT = 4
FAINTEST_LINK = 1e-7  # as a partial correlation
FAINTEST_SCALE = 1e-3  # the change in an effect's log precision over a scale's sd,
FAINTEST_OWN_SCALE = 0.4  # and the same for a scale that only the draws show, and that few effects have
FEWEST_SHARERS = 3  # a scale of more effects than this is shared
MOST_SHARED_SCALES = 12  # bounds the work, as do the next four
MOST_PROBED_FAMILIES = 6
SEARCHED_ENTRIES = 12
MOST_MONOMIALS = 8
MOST_SEARCH_STEPS = 24
WIDE_PROBES = 4  # standard deviations of a hyperparameter each way,
NARROWEST_PROBES = 2.5  # and at least this far, so that its powers can be told apart
EXACT_FIT = 1e-7  # a relative squared error within that of the differences
MONOMIAL_PRICE = 0.08  # in the logarithm of the residual,
CORRECTION_PRICE = 0.15  # and where that has noise

# A map's arithmetic.
UNKNOWN_WORK = 1e5  # what a black box or a solver is taken to cost
LINK_DRAWS = 8
MOST_LOST = 8  # in the squared partial correlations of the links that an effect loses, or it is left as written,
FEWEST_LOST = 16  # unless there are no more than this many such, as of fixed effects
MOST_FAMILY_MONOMIALS = 16
COARSE_ROUNDING = 1e-10  # which float32 exceeds
PIVOT_RIDGE = 16  # roundings
SCATTER_PRICE = 12  # of adding a term at an index, against one of a matrix product
BATCH_OVERHEAD = 12  # of a turn of the loop, in operations,
BATCH_OVERHEAD_ON_AN_ACCELERATOR = 4000  # and where it launches kernels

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


def climb_margin(size: int) -> float:
    """A gap in log-density that the sampler closes in a few steps. Climbing it could lead down a funnel."""
    return 20 + 3 * size


def most_leapfrog_steps(share: float) -> float:
    """Long trajectories are wasted until the metric has had its chance. Without it, 27 on hard_boundary."""
    return 3 * 2 ** (12 * share)


def stray_gap(size: int) -> float:
    """The most that a held-out point counts below the median one, so that one stray cannot decide on a split."""
    return 10 + 2 * size


def most_jumped(size: int) -> int:
    """The normals that chains may jump between."""
    return min(MOST_JUMPED_MODES, MOST_JUMPED_ENTRIES // size**2)


def most_factors(size: int) -> int:
    """That one operation may derive from the hyperparameters. More than this are as many as the data's rows."""
    return 4 * size + 256


def few_map_operations(size: int) -> int:
    """For which no link is cut: a tree of effects, or a band of one, beside an intercept."""
    return 4000 + 12 * size


def most_map_operations(work: float, size: int) -> float:
    """An operation takes as long as some 60 elements of a model's `work`, and 25,000 about as long as compiling."""
    return max(25_000, 16 * size, 0.03 * work)


def worth_of_links(work: float) -> float:
    """In operations, for squared partial correlations that add up to 1."""
    return 5000 + 0.01 * work


def most_loose_links(size: int) -> int:
    """Without them, 5 on irt_2pl."""
    return 2500 + 2 * size
