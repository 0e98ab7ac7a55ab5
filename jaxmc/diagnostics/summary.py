"""One table row a scalar."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.diagnostics.angles import circular_moments, unwrapped, wrapped
from jaxmc.diagnostics.blocks import MIN_DRAWS, as_named_draws, per_scalar, rows, split_chains
from jaxmc.diagnostics.effective_size import least_ess, sd_and_mean_ess, tail_variances
from jaxmc.diagnostics.ranks import sort_block
from jaxmc.diagnostics.variances import Variances

if TYPE_CHECKING:
    import pandas

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat")


@validation.strict_keywords
def summarize(draws: ArrayLike, names: Sequence[str], circular: ArrayLike | None = None) -> "pandas.DataFrame":
    """Mean, sd, quantiles, MCSE of the mean, bulk and tail ESS and rank R-hat of (chain, draw, scalar) draws.

    The last four are NaN for a constant scalar or with under four draws a chain. A non-finite draw makes a row NaN.

    Args:
        draws: an array of shape (chain, draw, scalar).
        names: one for each scalar.
        circular: a flag for each scalar, true of an angle in radians. That gets its circular mean and sd, and quantiles
            that go round from opposite the mean, so that q5 may be above q95.

    Returns:
        A `pandas.DataFrame` with a row for each name, and the columns mean, sd, q5, q50, q95, mcse, ess_bulk, ess_tail
        and r_hat.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000, 2))
        >>> diagnostics.summarize(draws + [3, 5], ["a", "b"])["mean"].round(1).to_dict()
        {'a': 3.0, 'b': 5.0}

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an
            improved R-hat for assessing convergence of MCMC.
    """
    import pandas

    array = as_named_draws(draws, names)
    flags = np.zeros(len(names), bool) if circular is None else np.asarray(circular)
    if flags.shape != (len(names),) or flags.dtype != bool:
        raise JaxmcError(f"circular must be True or False for each of the {len(names)} scalars, got {circular!r}.")
    table = per_scalar(_summarize_block, unwrapped(array, flags), (len(COLUMNS),), min_draws=1)
    if flags.any():
        table[2:5, flags] = wrapped(table[2:5, flags])
        for name, values in circular_moments(array[..., flags]).items():
            table[COLUMNS.index(name), flags] = values
    return pandas.DataFrame(table.T, index=list(names), columns=list(COLUMNS))


def _summarize_block(block: np.ndarray) -> list[np.ndarray]:
    ordered = sort_block(block if block.shape[1] % 2 else split_chains(block))
    mean = rows(block).mean(axis=1)
    quantiles = [ordered.quantile(probability) for probability in (0.05, 0.5, 0.95)]
    if block.shape[1] < MIN_DRAWS:
        missing = np.full(len(block), np.nan)
        return [mean, rows(block).std(axis=1, ddof=1) if block[0].size > 1 else missing, *quantiles, *[missing] * 4]
    halves = split_chains(block)
    ordered_halves = sort_block(halves) if block.shape[1] % 2 else ordered
    location = Variances(ordered_halves.normal_scores())
    spread = Variances(ordered_halves.folded().normal_scores())
    sd, mean_ess = sd_and_mean_ess(block)
    r_hat = np.fmax(location.rhat(), spread.rhat())
    tail_ess = least_ess(tail_variances(halves, ordered))
    return [mean, sd, *quantiles, sd / np.sqrt(mean_ess), location.ess(), tail_ess, r_hat]
