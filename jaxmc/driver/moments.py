"""What a run keeps when it keeps no draws: each chain's means and variances, and enough to be judged on."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc.core.trees import path_name, scalar_names, spans
from jaxmc.diagnostics import RunningMoments
from jaxmc.driver.records import Column, Kept, Schema, add_events, public_stats
from jaxmc.driver.scalars import Parts, as_real, names_in_leaf

if TYPE_CHECKING:
    import pandas

_WATCHED_SCALARS, _WATCHED_DRAWS = 32, 1024
_LONGEST_BATCH = 256


class Moments:
    """Draws are merged in batches of one length, so that the rounding does not depend on where a run was stopped."""

    def __init__(self, schema: Schema, state: dict[str, Any] | None = None) -> None:
        self.schema = schema
        self.spans = spans([(leaf.scalars,) for leaf in schema.leaves])
        self.state = state or self.empty_state()

    def empty_state(self) -> dict[str, Any]:
        schema, scalars = self.schema, self.spans[-1].stop
        return {
            "drawn": 0,
            "events": {},
            "merged": None,
            "pending": np.zeros((schema.chains, 0, scalars)),
            "batch": min(max(2**19 // (schema.chains * scalars), 1), _LONGEST_BATCH),
            "columns": np.linspace(0, scalars - 1, min(scalars, _WATCHED_SCALARS)).round().astype(int),
            "stride": 1,
            "watched": np.zeros((schema.chains, 0, min(scalars, _WATCHED_SCALARS))),
            "stats": {stat.name: np.zeros((schema.chains, 0, *stat.shape), stat.dtype) for stat in schema.stats},
        }

    def write(self, leaves: list[np.ndarray], stats: dict[str, np.ndarray]) -> None:
        state, batch = self.state, self.state["batch"]
        blocks = [leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:])) for leaf in jax.tree.leaves(as_real(leaves))]
        table = np.concatenate(blocks, axis=2, dtype=float)
        self._watch(table[..., state["columns"]], public_stats(stats))
        pending = np.concatenate([state["pending"], table], axis=1)
        while pending.shape[1] >= batch:
            state["merged"], pending = self._merged(pending[:, :batch]), pending[:, batch:]
        events = add_events(state["events"], stats)
        state |= {"pending": pending.copy(), "drawn": state["drawn"] + table.shape[1], "events": events}

    def _merged(self, table: np.ndarray) -> RunningMoments:
        if not table.shape[1]:
            nothing = np.full(table.shape[::2], np.nan)
            return RunningMoments(*self.state["merged"] or (np.asarray(0), nothing, nothing))
        with np.errstate(invalid="ignore", over="ignore"):
            new = RunningMoments.of(np.ascontiguousarray(table))
            return new if self.state["merged"] is None else RunningMoments(*self.state["merged"]).merge(new)

    def _watch(self, table: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        """Keep every `stride`-th draw, and double the stride whenever there are too many."""
        state, growth = self.state, 1
        while state["drawn"] + table.shape[1] > _WATCHED_DRAWS * state["stride"] * growth:
            growth *= 2
        stride = state["stride"] = state["stride"] * growth

        def extended(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([old[:, ::growth], new[:, -state["drawn"] % stride :: stride]], axis=1)

        state["watched"] = extended(state["watched"], table)
        state["stats"] = {name: extended(old, stats[name]) for name, old in state["stats"].items()}

    def kept(self) -> Kept:
        state, schema = self.state, self.schema
        count, *sums = self._merged(state["pending"])

        def of_leaf(leaf: Column, span: slice) -> RunningMoments | Parts:
            is_complex = leaf.dtype.startswith("complex")
            shaped = [each[:, span].reshape(schema.chains, 1 + is_complex, *leaf.shape) for each in sums]
            parts = [RunningMoments(count, *(each[:, part] for each in shaped)) for part in range(1 + is_complex)]
            return Parts(*parts) if is_complex else parts[0]

        leaves = list(map(of_leaf, schema.leaves, self.spans))
        names = [name for leaf in schema.leaves for name in names_in_leaf(*leaf)]
        present = ~(schema.padded & np.isnan(state["watched"]).any(axis=(0, 1)))
        watched = state["watched"][..., present], [names[column] for column in state["columns"][present]]
        steps = state["drawn"] * schema.thin
        return Kept(None, state["stats"], state["events"], steps, moments=schema.tree(leaves), watched=watched)

    def sync(self) -> None:
        """Like `publish` and `verify`, this has no work: everything is in the checkpoint."""

    publish = verify = sync


def as_columns(moments: Any, *, padded: bool) -> tuple[RunningMoments, list[str]]:
    """A pytree of moments as the moments of (chain, scalar), and the scalars' names."""
    paths, leaves = zip(*jax.tree.leaves_with_path(moments, lambda node: isinstance(node, RunningMoments)), strict=True)
    pairs = zip(paths, leaves, strict=True)
    names = [name for path, leaf in pairs for name in scalar_names(path_name(path), leaf.mean.shape[1:])]
    mean, squares = (np.hstack([leaf[field].reshape(len(leaf.mean), -1) for leaf in leaves]) for field in (1, 2))
    present = np.flatnonzero(~(padded & np.isnan(mean).any(axis=0)))
    return RunningMoments(leaves[0].num_draws, mean[:, present], squares[:, present]), [names[i] for i in present]


def summarize(moments: RunningMoments, names: list[str]) -> "pandas.DataFrame":
    """The summary's columns that moments can give, and NaN in the others."""
    import pandas

    pooled = moments.pooled()
    known = {"mean": pooled.mean[0], "sd": np.sqrt(pooled.variance[0])}
    if len(moments.mean) > 1:
        known |= {"mcse": moments.mcse(), "r_hat": moments.rhat()}
    columns = ["mean", "sd", "q5", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat"]
    return pandas.DataFrame(known, index=names).reindex(columns=columns)
