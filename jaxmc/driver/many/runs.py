"""The result of `sample_many`."""

import dataclasses
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import numerics, validation
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.origin import Origin
from jaxmc.core.trees import PyTree
from jaxmc.diagnostics.summary import COLUMNS
from jaxmc.driver import export, summaries
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.target import for_the_caller, on_device, plain_data
from jaxmc.driver.many.store import Blocks
from jaxmc.driver.records import Schema, public_stats
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import Table, as_scalars, in_leaves, measured_together

if TYPE_CHECKING:
    import pandas

_MOST_NAMED = 5
_MOST_VALUES = 2**22  # that are summarised at once


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Runs:
    """A `Run` for each data set, as `sample_many` and `load` give them. Use `len`, an index or a loop.

    With a `directory`, a set's draws are read when it is asked for, so go through them in order.

    Attributes:
        labels: each set's name.
        notes: what you may want to know of the whole run. Each set's `Run` has its own.
        timings: seconds spent in "compile", "warmup", "sampling" and "diagnostics".

    Example:
        >>> import jaxmc, numpy as np
        >>> y = np.array([[1.0] * 25, [np.nan] * 25])
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     runs = jaxmc.sample_many(lambda mu, y: -0.5 * ((y - mu) ** 2).sum(), 0.0, data=y)
        >>> print(runs.troubled, runs[1].problems[0].kind, f"{runs.summary().loc[(0, 'x'), 'mean']:.1f}")
        [1] bad_start 1.0
    """

    labels: list[Any]
    notes: list[str]
    timings: dict[str, float]
    _problems: list[list[Problem]]
    _finished: frozenset[int]
    _blocks: Blocks
    _block_size: int
    _schema: Schema
    _keep_draws: bool
    _least_draws: int
    _sets: DataSets | None = None
    _origin: Origin = Origin()

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self):,} data sets, numbered from 0, so there is no set {index}.")
        number = operator.index(index) % len(self)
        run = self._run(number, with_kernel=True)
        with run._numerics().in_force():
            data = self._sets and on_device(self._sets[number])
        data = for_the_caller(data, float64=numerics.is_float64())
        return dataclasses.replace(run, data=data, _origin=self._origin)

    @property
    def problems(self) -> list[Problem]:
        """One for each kind that any set has, which names those sets. Empty when none was found."""
        by_kind: dict[str, dict[int, Problem]] = {}
        for number, problems in enumerate(self._problems):
            for problem in problems:
                by_kind.setdefault(problem.kind, {}).setdefault(number, problem)
        return [Problem(kind, self._described(found)) for kind, found in by_kind.items()]

    @property
    def troubled(self) -> list[int]:
        """The numbers of the sets that have a problem."""
        return [number for number, problems in enumerate(self._problems) if problems]

    @validation.strict_keywords
    def summary(self, var_names: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """Summarise each scalar of each set.

        Args:
            var_names: only these variables, in this order.

        Returns:
            A `pandas.DataFrame` with the columns of `Run.summary`, indexed by "data_set" and "scalar".
        """
        import pandas

        frames, index = [], []
        own = summaries.labels(self._run(0).draws, self._origin)
        for first in range(0, len(self), self._block_size):
            numbers = range(first, min(first + self._block_size, len(self)))
            for number, names, values in sorted(self._summaries(numbers, var_names), key=operator.itemgetter(0)):
                frames.append(values)
                index += [(self.labels[number], own.get(name, name)) for name in names]
        rows = pandas.MultiIndex.from_tuples(index, names=[export.SET_DIM, "scalar"])
        return pandas.DataFrame(np.concatenate(frames), rows, list(COLUMNS))

    def stacked(self) -> Run:
        """All the sets as one `Run`, in memory.

        Sets that took more draws than others are thinned evenly, to the length of the shortest.

        Returns:
            A `Run` whose draws and statistics are (chain, draw, set, ...) arrays. It has no `kernel`.
        """
        if not self._keep_draws:
            raise JaxmcError("These runs kept no draws (keep_draws=False). Use their `moments` or `summary()`.")
        length = min(self._run(number).stats["lp"].shape[1] for number in range(len(self)))

        def evenly(leaf: np.ndarray) -> np.ndarray:
            return leaf if leaf.shape[1] == length else leaf[:, np.arange(length) * leaf.shape[1] // length]

        each = [jax.tree.map(evenly, (run.draws, run.stats)) for run in map(self._run, range(len(self)))]
        draws, stats = jax.tree.map(lambda *leaves: np.moveaxis(np.stack(leaves), 0, 2), *each)
        data = self._sets and self._sets.whole
        return Run(
            draws,
            stats,
            self.problems,
            self.notes,
            timings=self.timings,
            data=data,
            padded=self._schema.padded,
            _angles=self._schema.angles,
        )

    def _each_set(self, function: Callable[..., Any]) -> Callable[[PyTree], PyTree]:
        """`function(draw)` or `function(draw, data)` of one set, as a function of a draw of `stacked()`."""
        if self._sets is None:
            return jax.vmap(function)
        return self._sets.mapped(lambda draw, data: with_data(function, data)(draw))

    @validation.strict_keywords
    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        log_likelihood: Callable[..., Any] | bool | None = None,
        observed_data: PyTree = None,
    ) -> Any:
        """`stacked()` as ArviZ's own type, with the dimension "data_set" after chain and draw.

        Args:
            dims, coords, log_likelihood: as for `Run.to_arviz`, for one set.
            observed_data: the observations, with the sets on their first axis.

        Returns:
            The groups "posterior" and "sample_stats", and one for each of the last two arguments that is given.
        """
        run = self.stacked()
        groups = {"posterior": run.draws, "sample_stats": run.stats, "observed_data": plain_data(observed_data)}
        if function := export.pointwise(log_likelihood, self._origin):
            groups["log_likelihood"] = run.predict(lambda key, draw: self._each_set(function)(draw))
        return export.as_arviz(
            export.data_tree(groups, dims or {}, coords or {}, self.problems, self.labels, self._origin)
        )

    def _run(self, number: int, *, with_kernel: bool = False) -> Run:
        """With no data."""
        schema, row, leaves = self._schema, number % self._block_size, len(self._schema.leaves)
        block = self._blocks[number - row] if number in self._finished else None
        shared: dict[str, Any] = {"problems": self._problems[number], "padded": schema.padded, "_angles": schema.angles}
        if block is None or not (fit := block.each[row]).pieces:
            shape = schema.chains, self._least_draws
            stats = {name: _missing((*shape, *own), dtype) for name, own, dtype in schema.stats}
            draws = [_missing((*shape, *own), np.result_type(dtype, np.float32)) for _, own, dtype in schema.leaves]
            return Run(schema.tree(draws), stats, **shared)
        arrays = fit.arrays()
        # The schema's last statistic may be the flag that `public_stats` adds.
        stats = public_stats({stat.name: array for stat, array in zip(schema.stats, arrays[leaves:], strict=False)})
        shared["notes"] = fit.notes
        if with_kernel:
            shared["kernel"] = block.kernel(number)
        if self._keep_draws:
            return Run(schema.tree(arrays[:leaves]), stats, **shared)
        moments = [diagnostics.RunningMoments(np.asarray(fit.drawn), a[:, 0], a[:, 1]) for a in arrays[:leaves]]
        return Run(None, stats, moments=schema.tree(moments), **shared)

    def _summaries(
        self, numbers: range, var_names: str | Sequence[str] | None
    ) -> Iterator[tuple[int, list[str], np.ndarray]]:
        """Sets with equally many draws are summarised together, which is many times faster."""

        def summarize(joined: np.ndarray, names: list[str]) -> np.ndarray:
            return diagnostics.summarize(joined, names, circular=in_leaves(names, self._schema.angles)).to_numpy()

        alike: dict[int, dict[int, Table]] = {}
        for number, run in zip(numbers, map(self._run, numbers), strict=True):
            if run.moments is not None:
                yield number, list((frame := run.summary(var_names)).index), frame.to_numpy()
            else:
                table = as_scalars(summaries.chosen(run.draws, var_names), padded=run.padded)
                alike.setdefault(table[0].shape[1], {})[number] = table
        for group in alike.values():
            summarized = measured_together(group.values(), summarize, _MOST_VALUES)
            for number, ((_, names), values) in zip(group, summarized, strict=True):
                yield number, names, values

    def _described(self, found: dict[int, Problem]) -> str:
        names, first = [repr(self.labels[number]) for number in found], next(iter(found.values()))
        if len(names) == 1:
            return f"In data set {names[0]} of {len(self):,}: {first.message}"
        listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
        return f"In {len(names):,} of {len(self):,} data sets ({listed}). In {names[0]}: {first.message}"

    def __repr__(self) -> str:
        verdict = f"{len(self.troubled):,} with problems" if self.troubled else "no problems found"
        lines = [f"Runs of {len(self):,} data sets, {self._schema.chains:,} chains each: {verdict}"]
        return "\n".join(lines + [f"  {line}" for line in (*self.problems, *self.notes)])


def _missing(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.array(np.nan if np.dtype(dtype).kind in "fc" else 0, dtype), shape)
