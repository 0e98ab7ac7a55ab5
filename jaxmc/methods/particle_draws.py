"""What the results of `smc` and `nested_sampling` share: (replicate, particle, ...) draws, and ways to look at them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import numerics, validation
from jaxmc.core.density import UserDensity, with_data
from jaxmc.core.directions import circular
from jaxmc.core.errors import Problem
from jaxmc.core.origin import Origin
from jaxmc.core.trees import Keywords, Position, PyTree, leaf_names, taken
from jaxmc.diagnostics.angles import unwrapped
from jaxmc.driver import summaries
from jaxmc.driver.engine.target import for_the_caller
from jaxmc.driver.map_draws import map_draws
from jaxmc.driver.run import Run
from jaxmc.driver.scalars import as_scalars, in_leaves
from jaxmc.methods.population import Population

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class ParticleDraws:
    draws: Position = dataclasses.field(repr=False)
    log_evidence: float
    log_evidence_mcse: float
    _data: PyTree = dataclasses.field(default=None, kw_only=True, repr=False)
    _origin: Origin = dataclasses.field(default=Origin(), kw_only=True, repr=False)
    _angles: Sequence[str] = dataclasses.field(default=(), kw_only=True, repr=False)

    if TYPE_CHECKING:  # each subclass has it as its last field
        problems: list[Problem]

    @validation.strict_keywords
    def summary(self, var_names: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """Summarise each scalar of the draws.

        Args:
            var_names: only these variables, in this order.

        Returns:
            A `pandas.DataFrame` with a row for each scalar, and the columns mean, sd, q5, q50, q95 and mcse. The last
            comes from the spread of the replicates' means.
        """
        table = particle_summary(summaries.chosen(self.draws, var_names), self._angles)
        return table.rename(index=summaries.labels(self.draws, self._origin))

    @validation.strict_keywords
    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        log_likelihood: Callable[..., Any] | bool | None = None,
        log_prior: Callable[..., Any] | bool | None = None,
    ) -> Any:
        """As `Run.to_arviz`, with a chain for each replicate. Particles have no order, so ArviZ's ESS is no guide.

        Args:
            dims, coords, log_likelihood, log_prior: as there.

        Returns:
            ArviZ's own type. Its "sample_stats" hold the log evidence, as "log_marginal_likelihood".
        """
        leaves = jax.tree.leaves(self.draws)
        precision = np.result_type(np.float32, *(leaf for leaf in leaves if leaf.dtype.kind == "f"))
        stats = {"log_marginal_likelihood": np.full(leaves[0].shape[:2], self.log_evidence, precision)}
        run = Run(self.draws, stats, self.problems, data=self._data, _origin=self._origin)
        return run.to_arviz(dims=dims, coords=coords, log_likelihood=log_likelihood, log_prior=log_prior)


def particle_summary(draws: PyTree, angles: Sequence[str] = ()) -> "pandas.DataFrame":
    """Of (replicate, particle, ...) draws. Particles are no chain, so only the replicates' spread gives an error."""
    table, names = as_scalars(draws)
    is_angle = in_leaves(names, angles)
    summary = diagnostics.summarize(table, names, is_angle).loc[:, :"q95"]
    means = unwrapped(table, is_angle).mean(axis=1, dtype=float)
    return summary.assign(mcse=means.std(axis=0, ddof=1) / np.sqrt(len(means)))


def recorded(
    population: Population, positions: Position, logdensity: UserDensity, track: Callable[..., PyTree] | None
) -> Keywords:
    """The fields of `ParticleDraws` that follow from the last `positions`."""
    model = dataclasses.replace(population.model, logdensity=logdensity)
    origin = model.fixed(None, taken(positions, (0, 0))).origin
    if track is None:
        draws = positions
        supports = zip(leaf_names(positions), jax.tree.leaves(population.support), strict=True)
        angles = tuple(name for name, support in supports if support == circular)
    else:
        keep = with_data(track, model.data)
        draws = map_draws("track", lambda key, position: keep(position), positions, population.shape, 0)
        angles = origin.angles_in(track)
    data = for_the_caller(model.data, float64=numerics.current().callers_float64)
    return {"draws": draws, "_data": data, "_origin": origin, "_angles": angles}
