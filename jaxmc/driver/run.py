"""The result of `sample`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import checks, random
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Kernel
from jaxmc.driver import export
from jaxmc.driver.model import plain_data, tracing
from jaxmc.driver.rows import free_memory
from jaxmc.driver.scalars import as_scalars

if TYPE_CHECKING:
    import pandas

_BATCH_BYTES = 2**24


class Estimate(NamedTuple):
    """A posterior mean, its Monte Carlo standard error, and a confidence interval for it."""

    mean: Any
    mcse: Any
    low: Any
    high: Any


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Run:
    """Draws, and the verdict on them."""

    draws: Any
    """NumPy arrays of shape (chain, draw, ...), in the pytree of the start, or of what `track` returns."""
    stats: dict[str, np.ndarray]
    """(chain, draw) arrays under ArviZ's names. A kernel inside another has its name in front: "x.step_size"."""
    problems: list[Problem]
    """Reasons not to trust the draws. Empty when none was found."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What warm-up did that you may want to know, such as restarting a chain."""
    kernel: Kernel | None = None
    """The tuned kernel. It can be given to `sample` again, or stepped by hand on the same density."""
    groups: np.ndarray | None = None
    """If many chains were fanned out from a few, each chain's ancestor: the groups of nested R-hat."""
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
    """Seconds spent in "compile", "warmup", "sampling" and "diagnostics"."""
    data: Any = None
    """The data that the density was given."""
    padded: bool = False
    """Whether NaN in `draws` marks values that do not exist. Such scalars are left out of the summary."""

    def summary(self) -> "pandas.DataFrame":
        """A row for each scalar: mean, sd, q5, q50, q95, mcse, ess_bulk, ess_tail and r_hat."""
        return diagnostics.summarize(*as_scalars(self.draws, padded=self.padded))

    @checks.strict_keywords
    def expectation(self, function: Callable[..., Any], *, level: float = 0.95) -> Estimate:
        """The posterior mean of `function(draw)` or `function(draw, data)`, which may return any pytree."""
        checks.positive_number("level", level, below=1)
        values = self._each_draw("The function", lambda key, draw: with_data(function, self.data)(draw))
        leaves, structure = jax.tree.flatten(values)
        rows = [
            (leaf.mean(axis=(0, 1), dtype=float), diagnostics.mcse(leaf), *diagnostics.confidence_interval(leaf, level))
            for leaf in leaves
        ]
        return Estimate(*(structure.unflatten(column) for column in zip(*rows, strict=True)))

    @checks.strict_keywords
    def predict(self, simulate: Callable[..., Any], *, data: Any = None, seed: Any = 0) -> Any:
        """Posterior predictive draws, (chain, draw, ...): `simulate(key, draw)` or `simulate(key, draw, data)`.

        `data` replaces the run's own, to predict for new cases.
        """
        simulate = with_data(simulate, self.data if data is None else jax.device_put(plain_data(data)), 2)
        return self._each_draw("simulate", simulate, seed)

    @checks.strict_keywords
    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
        posterior_predictive: Any = None,
        observed_data: Any = None,
    ) -> Any:
        """The run as ArviZ's own type: an `InferenceData` before ArviZ 1, an `xarray.DataTree` from then on.

        Args:
            dims: names for the axes of a variable, beyond chain and draw: `{"theta": ["school"]}`.
            coords: labels along a named axis: `{"school": ["A", "B"]}`.
            log_likelihood: `log_likelihood(draw)` or `log_likelihood(draw, data)` gives one value for each
                observation, as an array or a dict of them, for `arviz.loo`.
            posterior_predictive: the result of `predict`.
            observed_data: the observations, as an array or a dict of them.
        """
        groups = {"posterior": self.draws, "sample_stats": self.stats, "posterior_predictive": posterior_predictive}
        if log_likelihood is not None:
            pointwise = with_data(log_likelihood, self.data)
            groups["log_likelihood"] = self._each_draw("log_likelihood", lambda key, draw: pointwise(draw))
        groups["observed_data"] = plain_data(observed_data)
        return export.as_arviz(export.data_tree(groups, dims or {}, coords or {}, self.problems))

    def _each_draw(self, what: str, function: Callable[[Any, Any], Any], seed: Any = 0) -> Any:
        """`function(key, draw)` for every draw, in batches of one shape."""
        chains, length = self.stats["lp"].shape
        total, words = chains * length, checks.seed_words(seed)

        def one(number: Any, draw: Any) -> Any:
            # The fold keeps these keys apart from those of a run with the same seed.
            return jax.tree.map(
                jax.numpy.asarray, function(random.fold_in(random.key_from_words(*words), number), draw)
            )

        with tracing(what):
            shapes = jax.eval_shape(one, 0, jax.tree.map(lambda leaf: leaf[0, 0], self.draws))
        size = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes)))
        if total * size > 0.7 * free_memory():
            raise JaxmcError(
                f"{what} gives {size:,} bytes for each of {total:,} draws, {total * size / 1e9:.1f} GB in all, and "
                f"{free_memory() / 1e9:.1f} GB is free. Return less, or sample with fewer draws and a larger `thin`."
            )
        batch, mapped = min(total, 256, max(1, _BATCH_BYTES // size)), jax.jit(jax.vmap(one))
        results = jax.tree.map(lambda leaf: np.empty((chains, length, *leaf.shape), leaf.dtype), shapes)
        for start in range(0, total, batch):
            numbers = np.minimum(np.arange(start, start + batch), total - 1)
            where = np.divmod(numbers, length)
            values = mapped(numbers, jax.tree.map(lambda leaf, where=where: leaf[where], self.draws))
            for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
                result[where] = value
        return results

    def __repr__(self) -> str:
        chains, length = self.stats["lp"].shape
        verdict = f"{len(self.problems)} problem(s)" if self.problems else "no problems found"
        lines = [f"Run of {chains:,} chains × {length:,} draws: {verdict}"]
        return "\n".join(lines + [f"  {line}" for line in (*self.problems, *self.notes)])
