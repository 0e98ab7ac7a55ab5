"""The result of `sample`."""

import dataclasses
import html
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import numerics, validation
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.core.kernel import Kernel
from jaxmc.core.numerics import Numerics
from jaxmc.core.ordered import map_in_order
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree, leaves_by_name
from jaxmc.driver import export, moments, saving, summaries
from jaxmc.driver.attempts import attempted
from jaxmc.driver.engine.target import on_device, plain_data
from jaxmc.driver.map_draws import map_draws
from jaxmc.driver.scalars import as_real
from jaxmc.driver.storage.directory import Directory
from jaxmc.report.record import Record, plain

if TYPE_CHECKING:
    import pandas


class Estimate(NamedTuple):
    """A posterior mean with its Monte Carlo error, as `Run.expectation` and `log_evidence` give it.

    Attributes:
        mean: the estimate, in the pytree that the function returns.
        mcse: its Monte Carlo standard error.
        low, high: the ends of a confidence interval for the mean. It is not a credible interval.

    Example:
        >>> import jaxmc
        >>> run = jaxmc.sample(lambda x: -0.5 * (x - 3) ** 2, 0.0, num_chains=16, num_draws=1000)
        >>> estimate = run.expectation(lambda x: x > 3)
        >>> print(f"{estimate.mean:.1f}", estimate.low < estimate.mean < estimate.high)
        0.5 True
    """

    mean: PyTree
    mcse: PyTree
    low: PyTree
    high: PyTree


def _estimate(values: np.ndarray, level: float) -> Estimate:
    """Of complex values, each field holds the real part's figure and the imaginary part's."""
    if values.dtype.kind == "c":
        pairs = zip(_estimate(values.real, level), _estimate(values.imag, level), strict=True)
        return Estimate(*(real + 1j * imag for real, imag in pairs))
    mean = values.mean(axis=(0, 1), dtype=float)
    return Estimate(mean, diagnostics.mcse(values), *diagnostics.confidence_interval(values, level))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Run:
    """Draws, and the verdict on them, as `sample` and `load` give them.

    Attributes:
        draws: NumPy arrays of shape (chain, draw, ...), in the pytree of the start, or of what `track` returns. The
            large arrays of a run with a `directory` stay on the disk. An index reads a part, `np.asarray` the whole.
            Likewise a converted model's large quantities of each row, such as "mu", are computed as they are read.
        stats: (chain, draw) arrays under ArviZ's names. A kernel inside another has its name in front ("x.step_size").
        problems: reasons not to trust the draws. Empty when none was found.
        notes: what warm-up did that you may want to know, such as restarting a chain.
        kernel: the tuned kernel. It can be given to `sample` again, or stepped by hand on the same density.
        groups: if many chains were fanned out from a few, each chain's ancestor. These are the groups of nested R-hat.
        timings: seconds spent in "compile", "warmup", "sampling" and "diagnostics".
        data: the data that the density was given.
        padded: whether NaN in `draws` marks values that do not exist. Such scalars are left out of the summary.
        moments: under `keep_draws=False`, where `draws` is None, a `diagnostics.RunningMoments` for each leaf.

    Example:
        >>> import jaxmc
        >>> run = jaxmc.sample(lambda x: -0.5 * (x - 3) ** 2, 0.0, num_chains=16, num_draws=1000)
        >>> print(run.draws.shape, run.problems, f"{run.summary().loc['x', 'mean']:.0f}")
        (16, 1000) [] 3
    """

    draws: PyTree
    stats: dict[str, np.ndarray]
    problems: list[Problem]
    notes: list[str] = dataclasses.field(default_factory=list)
    kernel: Kernel | None = None
    groups: np.ndarray | None = None
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
    data: PyTree = None
    padded: bool = False
    moments: PyTree = None
    _job: Any = dataclasses.field(default=None, kw_only=True)
    _origin: Origin = dataclasses.field(default=Origin(), kw_only=True)
    _angles: Sequence[str] = dataclasses.field(default=(), kw_only=True)
    _saved: Mapping[str, PyTree] = dataclasses.field(default_factory=dict, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_job": None}  # it holds a compiled program and the user's functions

    @validation.strict_keywords
    def extend(self, num_draws: int) -> "Run":
        """Go on from where the chains stand, with no new warm-up or compilation.

        This run stays as it is, but its `directory`, if it has one, gets the new draws.

        Args:
            num_draws: how many more each chain is to keep.

        Returns:
            A new `Run` with all the draws, judged anew. They are those of an unbroken run of that length.
        """
        if (more := validation.whole_number("num_draws", num_draws)) is None:
            raise JaxmcError("num_draws must be the number of further draws a chain, got None.")
        if self._job is None:
            raise JaxmcError(
                "Only the result of jaxmc.sample itself can be extended, not one that was loaded, copied or is part of "
                "sample_many. Give that call a `directory`, and make it again with more draws."
            )
        announced((run := self._job.extended(more)).problems)
        return run

    @validation.strict_keywords
    def summary(self, var_names: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """Summarise each scalar of the draws.

        Args:
            var_names: only these variables, in this order.

        Returns:
            A `pandas.DataFrame` with a row for each scalar, and the columns mean, sd, q5, q50, q95, mcse, ess_bulk,
            ess_tail and r_hat. A converted model's rows have its labels, as in "theta[north]". A complex value has two
            rows, as in "z.real" and "z.imag". An angle has its circular mean and sd.
        """
        return summaries.summary(self, var_names)

    @validation.strict_keywords
    def save(
        self, directory: str | os.PathLike[str], *, log_likelihood: Callable[..., Any] | bool | None = None
    ) -> None:
        """Store the run for `jaxmc.load`, with a converted model's labels, data and log-likelihood.

        What is loaded needs none of the model's code. It can be summarised, reported and exported, but not extended.

        Args:
            directory: a new or empty folder; or the run's own `directory`, which then gains only what it lacks.
            log_likelihood: as for `to_arviz`. By default a converted model's own, if the draws hold what that needs.
        """
        saving.save(self, Directory(directory), log_likelihood)

    @validation.strict_keywords
    def report(self, path: str | os.PathLike[str], *, var_names: str | Sequence[str] | None = None) -> None:
        """Write one HTML page with the verdict, the summary and plots. It has no script, and fetches nothing.

        Args:
            path: the file. One that exists is replaced only if it is such a report.
            var_names: the variables or scalars to plot. By default the few top-level ones, and then the worst.
        """
        from jaxmc.report.page import write_report

        file = Path(path).expanduser()
        wanted = [var_names] if isinstance(var_names, str) else list(var_names or ())
        draws = leaves_by_name(as_real(self.draws))
        write_report(
            file,
            file.stem,
            plain(run_record(self)),
            draws,
            self.stats,
            wanted,
            labels=summaries.labels(self.draws, self._origin),
        )

    @validation.strict_keywords
    def expectation(self, function: Callable[..., Any], *, level: float = 0.95) -> Estimate:
        """The posterior mean of a function of the draws, with its Monte Carlo error.

        Args:
            function: `function(draw)` or `function(draw, data)`, which may return any pytree.
            level: the coverage of the confidence interval.

        Returns:
            An `Estimate`, whose `mean`, `mcse`, `low` and `high` each have that pytree's structure.
        """
        validation.positive_number("level", level, below=1)
        values = self._each_draw("The function", lambda key, draw, data: with_data(function, data)(draw))
        leaves, structure = jax.tree.flatten(values)
        rows = [_estimate(leaf, level) for leaf in leaves]
        return Estimate(*(jax.tree.unflatten(structure, column) for column in zip(*rows, strict=True)))

    @validation.strict_keywords
    def predict(self, simulate: Callable[..., Any], *, data: PyTree = None, seed: Any = 0) -> PyTree:
        """Posterior predictive draws: one simulation for each draw.

        Args:
            simulate: `simulate(key, draw)` or `simulate(key, draw, data)`, which may return any pytree.
            data: replaces the run's own, to predict for new cases.
            seed: an int or a JAX key.

        Returns:
            That pytree, of NumPy arrays of shape (chain, draw, ...).
        """
        return self._each_draw("simulate", lambda key, draw, data: with_data(simulate, data, 2)(key, draw), seed, data)

    @validation.strict_keywords
    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        log_likelihood: Callable[..., Any] | bool | None = None,
        log_prior: Callable[..., Any] | bool | None = None,
        posterior_predictive: PyTree = None,
        observed_data: PyTree = None,
    ) -> Any:
        """The run as ArviZ's own type: an `InferenceData` before ArviZ 1, an `xarray.DataTree` from then on.

        A "/" in a name becomes "_", and a complex variable gets a last axis, "complex_part", of "real" and "imag".
        A converted model brings its own dims, coords, observed data and constant data. Yours take their place.

        Args:
            dims: names for the axes of a variable, beyond chain and draw: `{"theta": ["school"]}`.
            coords: labels along a named axis: `{"school": ["A", "B"]}`.
            log_likelihood: `log_likelihood(draw)` or `log_likelihood(draw, data)` gives one value for each
                observation, as an array or a dict of them, for `arviz.loo`. True takes a converted model's own.
            log_prior: likewise for each parameter's prior, on its natural scale, for `arviz.psense`.
            posterior_predictive: the result of `predict`.
            observed_data: the observations, as an array or a dict of them.

        Returns:
            The groups "posterior" and "sample_stats", and one for each of the last four arguments that is given.
        """
        groups = {"posterior": self._kept_draws(), "sample_stats": self.stats}
        groups["posterior_predictive"] = posterior_predictive
        groups["log_likelihood"] = self._pointwise("log_likelihood", log_likelihood)
        groups["log_prior"] = self._pointwise("log_prior", log_prior)
        groups |= {} if observed_data is None else {"observed_data": plain_data(observed_data)}
        given = dims or {}, coords or {}, self.problems
        try:
            tree = export.data_tree(self._data_groups() | groups, *given, None, self._origin)
        except Exception as error:
            tree = export.data_tree(groups, *given)  # if this fails too, the fault is in the arguments
            warnings.warn(f"The model's own labels and data were left out: {error}", stacklevel=3)
        return export.as_arviz(tree)

    def _pointwise(self, group: str, given: Callable[..., Any] | bool | None) -> PyTree:
        if given in (None, True) and group in self._saved:
            return self._saved[group]
        function = export.pointwise(given, self._origin, group)
        return self._each_draw(group, lambda key, draw, data: with_data(function, data)(draw)) if function else None

    def _data_groups(self) -> dict[str, Any]:
        """A converted model's observed and constant data."""
        if self._origin.data_groups is None:
            return {group: arrays for group, arrays in self._saved.items() if group in export.DATA_GROUPS}
        with self._numerics().in_force():
            return dict(self._origin.data_groups(self.data))

    def _numerics(self) -> Numerics:
        """The run's own precision, which a loaded run shows in its arrays."""
        float64 = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves((self.draws, _first_stat(self))))
        return Numerics(float64, may_narrow=float64 and not numerics.is_float64())

    def _kept_draws(self) -> PyTree:
        if self.moments is not None:
            raise JaxmcError("This run kept no draws (keep_draws=False). Use its `moments` or `summary()`.")
        if not _first_stat(self).shape[1]:
            raise JaxmcError("This run has no draws yet. Run the same call again to go on with it.")
        return self.draws

    def _each_draw(self, what: str, function: Callable[..., PyTree], seed: Any = 0, data: PyTree = None) -> PyTree:
        """`function(key, draw, data)` for every draw. The run's own data stand in for None."""

        def attempt() -> PyTree:
            own = on_device(self.data) if data is None else map_in_order(jax.device_put, plain_data(data))
            return map_draws(what, lambda key, draw: function(key, draw, own), self._kept_draws(), run_size(self), seed)

        return attempted(attempt, self._numerics())

    def __repr__(self) -> str:
        chains, length = run_size(self)
        verdict = f"{len(self.problems)} problem(s)" if self.problems else "no problems found"
        lines = [f"Run of {chains:,} chains × {length:,} draws: {verdict}"]
        return "\n".join(lines + [f"  {line}" for line in (*self.problems, *self.notes)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>{summaries.first_estimates(self)}"


def run_record(run: Run) -> Record:
    chains, draws = run_size(run)
    return {
        "problems": run.problems,
        "notes": run.notes,
        "num_chains": chains,
        "num_draws": draws,
        "timings": run.timings,
        "summary": run.summary().to_dict("index") if draws else {},
    }


def _first_stat(run: Run) -> np.ndarray:
    """The log-density, which particles that stand in for a run do not have."""
    return run.stats["lp"] if "lp" in run.stats else next(iter(run.stats.values()))


def run_size(run: Run) -> tuple[int, int]:
    """The chains, and the draws that each has made, kept or not."""
    chains, draws = _first_stat(run).shape[:2]
    return chains, draws if run.moments is None else int(moments.as_columns(run.moments, padded=False)[0].num_draws)
