"""Simulation-based calibration: among the posterior's draws, the value that made the data has a uniform rank."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core import random, validation
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, Problem, restated
from jaxmc.core.kernel import Kernel
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.trees import Position, PyTree, taken
from jaxmc.diagnostics import ess, uniformity
from jaxmc.driver import attempts
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.starts import check_values
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.many.sample_many import sample_many
from jaxmc.driver.scalars import as_scalars
from jaxmc.methods.simulation import Simulation, call_for_arrays, call_for_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALSE_ALARM_RATE = 1e-3
_FEWEST_SIMULATIONS = 20
_TOP_RANKS = (99, 49, 19, 9, 4)
_ESS_A_RANK = 3
_MOST_UNFITTED = 0.01
_LOGDENSITY = "log-density"
_MOST_PLOTTED = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The verdict of `calibrate`. It is true if the model passed.

    Attributes:
        passed: whether the ranks could be uniform. A right model fails about once in a thousand.
        p_value: of the clearest departure, corrected for the number of scalars.
        ranks: as (simulation, scalar): how many of `max_rank` posterior draws lay below the true value.
        max_rank: 99, or fewer if the chains held too few effective draws.
        names: the scalars. The last is "log-density", which can show a fault that no one parameter does.
        p_values: for each of them.
        problems: "miscalibrated" if it failed, and whatever went wrong in the fits.

    Example:
        >>> import jax, jaxmc
        >>> simulate = lambda key, mu: mu + jax.random.normal(key)
        >>> logdensity = lambda mu, y: -0.5 * (mu**2 + (y - mu) ** 2)
        >>> result = jaxmc.calibrate(logdensity, jax.random.normal, simulate, num_simulations=100)
        >>> print(result.names, result.ranks.shape, len(result.plot().axes))
        ['x', 'log-density'] (100, 2) 4
    """

    passed: bool
    p_value: float
    ranks: np.ndarray
    max_rank: int
    names: list[str]
    p_values: np.ndarray
    problems: list[Problem]

    def __bool__(self) -> bool:
        return self.passed

    @validation.strict_keywords
    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Draw the ranks: a histogram, and their distribution function less the uniform one, in a 99% band.

        Args:
            names: the scalars to show. By default all, or the twelve least uniform.

        Returns:
            A Matplotlib figure, with a row for each scalar. Use its `savefig`.
        """
        from jaxmc.methods.rank_plot import rank_plot

        names = [names] if isinstance(names, str) else names
        for name in set(names or ()) - set(self.names):
            raise JaxmcError(f"There is no scalar {name!r}. {validation.suggest(name, self.names)}")
        shown = [*map(self.names.index, names)] if names else sorted(np.argsort(self.p_values)[:_MOST_PLOTTED])
        return rank_plot({self.names[column]: self.ranks[:, column] for column in shown}, self.max_rank)

    def __repr__(self) -> str:
        verdict = f"{'passed' if self.passed else 'failed'} (p = {self.p_value:.2g})"
        return "\n  ".join([f"Calibration on {len(self.ranks):,} simulations: {verdict}", *map(str, self.problems)])


@attempts.method
def calibrate(
    logdensity: Callable[..., ArrayLike],
    draw: Callable[..., Position],
    simulate: Callable[..., PyTree],
    *,
    num_simulations: int = 1000,
    init: Position = None,
    kernel: Kernel | None = None,
    support: PyTree = None,
    track: Callable[..., PyTree] | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    thin: int = 1,
    seed: int | Array = 0,
    progress: bool | None = None,
    devices: Any = None,
    dtype: DTypeLike | None = None,
) -> Calibration:
    """Check a log-density, and the sampler, against a simulator of the same model: simulation-based calibration.

    It draws parameters from the prior, simulates a data set from each, and fits them all with `sample_many`. A wrong
    prior or likelihood, or a missing Jacobian, shows in the ranks of the true values. They are taken among draws
    thinned to at most a third of the effective number, so that autocorrelation does not pass for a fault.

    Args:
        logdensity: `logdensity(position, data)`.
        draw: `draw(key)` gives a position from the prior.
        simulate: `simulate(key, position)` gives the `data` of the log-density. Close over anything that is fixed.
        num_simulations: a thousand show a shift of about 0.15 posterior sd, and four times as many half of that.
        init: the start of every fit. By default a central draw of the prior.
        track: `track(position)` or `track(position, data)` gives what is ranked in place of the position.
        kernel, support, num_chains, num_warmup, num_draws, thin, seed, progress, devices: as for `sample_many`.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        A `Calibration`, with `passed`, `problems`, `ranks` and `plot()`.

    Example:
        >>> import jax, jaxmc
        >>> simulate = lambda key, mu: mu + jax.random.normal(key, (5,))
        >>> logdensity = lambda mu, y: -0.5 * (mu**2 + ((y - mu) ** 2).sum())
        >>> jaxmc.calibrate(logdensity, jax.random.normal, simulate, num_simulations=100).passed
        True

    References:
        Talts, Betancourt, Simpson, Vehtari and Gelman (2018), Validating Bayesian inference algorithms with
            simulation-based calibration.
        Modrák and others (2023), Simulation-based calibration checking for Bayesian computation: the choice of test
            quantities shapes sensitivity.
    """
    validation.function("logdensity", logdensity, "logdensity(position, data)")
    validation.function("draw", draw, "draw(key)")
    validation.function("simulate", simulate, "simulate(key, position)")
    count = validation.whole_number("num_simulations", num_simulations, least=_FEWEST_SIMULATIONS) or 1000
    words = validation.seed_words(seed)

    def simulated(key: Array, _: None) -> PyTree:
        keys = random.split(key)
        position = call_for_arrays("draw", draw, None, keys[0])
        data = call_for_arrays("simulate", simulate, None, keys[1], position)
        ranked = position if track is None else call_for_arrays("track", with_data(track, data), None, position)
        return position, data, (ranked, call_for_number("logdensity", logdensity, None, position, data))

    with Placement.of(devices, all_hosts=False).as_default():
        positions, data, truths = Simulation(simulated, None, count).run(words ^ np.uint32(0x9E3779B9))
    with restated("`draw` must return finite values inside the support. "):
        check_values(positions, resolve(support, taken(positions, 0)), shared=False)
    # Unwrapped, it keeps this call's numerics and raises no warnings of its own.
    runs = inspect.unwrap(sample_many)(
        logdensity,
        _central(positions) if init is None else init,
        data=data,
        kernel=kernel,
        support=support,
        track=track,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_draws=num_draws,
        thin=thin,
        seed=seed,
        progress=progress,
        devices=devices,
    )
    if any(problem.kind == "interrupted" for problem in runs.problems):
        raise KeyboardInterrupt
    return _judged(runs, truths, np.random.default_rng(words))


def _central(positions: Position) -> Position:
    """The draw that is nearest the median, in ranks. A fit that began at its own truth could pass without moving."""
    table = as_scalars(taken(positions, None))[0][0]
    return taken(positions, np.abs(table.argsort(axis=0).argsort(axis=0) - len(table) / 2).sum(axis=1).argmin())


def _judged(runs: Runs, truths: PyTree, rng: np.random.Generator) -> Calibration:
    true, names = as_scalars(taken(truths[0], None))
    true, names = np.column_stack([true[0], truths[1]]), [*names, _LOGDENSITY]
    tables = {}
    for number, run in enumerate(runs):
        if all(problem.kind != "bad_start" for problem in run.problems):
            tables[number] = np.dstack([as_scalars(run.draws)[0], run.stats["lp"]])
    # A few slow fits, which have problems of their own, change the ranks too little to matter.
    typical = [np.fmin.reduce(ess(table), initial=table[..., 0].size) for table in list(tables.values())[:200]]
    effective = np.quantile(typical, 0.1)
    top = next((each for each in _TOP_RANKS if each * _ESS_A_RANK <= effective), _TOP_RANKS[-1])
    ranks = np.array([_ranks(table, true[number], top, rng) for number, table in tables.items()])
    p_values = np.array([uniformity.p_value(column, top) for column in ranks.T])
    p_value = min(len(names) * p_values.min(), 1.0)

    problems = []
    if effective < top * _ESS_A_RANK:
        message = (
            f"A tenth of the fits have under {effective:.0f} effective draws, too few to rank in. Raise num_draws."
        )
        problems.append(Problem("uncalibrated", message))
    elif len(tables) < (1 - _MOST_UNFITTED) * len(runs):
        message = (
            f"Only {len(tables):,} of {len(runs):,} simulations could be fitted. Give an `init` that suits them all."
        )
        problems.append(Problem("uncalibrated", message))
    elif p_value < _FALSE_ALARM_RATE:
        problems.append(_miscalibrated(ranks, top, names, p_values))
    return Calibration(not problems, float(p_value), ranks, top, names, p_values, problems + runs.problems)


def _ranks(table: np.ndarray, true: np.ndarray, top: int, rng: np.random.Generator) -> np.ndarray:
    """Among `top` draws spaced evenly along the chains, laid end to end. Ties are broken at random."""
    draws = table.reshape(-1, table.shape[2])
    draws = draws[(2 * np.arange(top) + 1) * len(draws) // (2 * top)]
    # A value that is the same but for rounding, such as the log-density of a discrete state, is a tie.
    tied = np.abs(draws - true) <= 8 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(draws)
    return np.sum((draws < true) & ~tied, axis=0) + rng.integers(tied.sum(axis=0) + 1)


def _miscalibrated(ranks: np.ndarray, top: int, names: list[str], p_values: np.ndarray) -> Problem:
    def finding(column: int) -> str:
        shares = (ranks[:, column] + 0.5) / (top + 1) - 0.5
        shift, spread = shares.mean() * 12**0.5, (12 * np.mean(shares**2) - 1) / 0.8**0.5
        if abs(shift) > abs(spread):
            return f"{names[column]} (the draws are too {'low' if shift > 0 else 'high'})"
        return f"{names[column]} (the draws are too {'narrow' if spread > 0 else 'wide'})"

    failed = [
        column for column in np.argsort(p_values, stable=True) if len(names) * p_values[column] < _FALSE_ALARM_RATE
    ]
    return Problem(
        "miscalibrated",
        f"The true values' ranks are not uniform for {', '.join(map(finding, failed[:3]))}"
        f"{f' and {len(failed) - 3} more' if len(failed) > 3 else ''}. Unless the fits have problems of their own, the "
        "log-density is not the model that `draw` and `simulate` describe. Compare the priors and the likelihood, and "
        "look for a change of variables with no Jacobian.",
    )
