"""The verdict on what a run kept, wherever that is, and the problems that show in its statistics and its draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import PyTree, leaf_names, scalar_names, spans
from jaxmc.core.xla.compilation import run_once
from jaxmc.diagnostics.angles import unwrapped
from jaxmc.diagnostics.on_device import values_at_once
from jaxmc.diagnostics.screening import Look, judge_screened
from jaxmc.diagnostics.verdict import judge_blocks
from jaxmc.driver.checks.phase_transition import missed_by_ladder
from jaxmc.driver.checks.proposal_tails import proposal_problems
from jaxmc.driver.checks.walled_angles import walled_angles
from jaxmc.driver.engine.rounding import USE_FLOAT64
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.moments import as_columns
from jaxmc.driver.records import Kept, event_counts
from jaxmc.driver.scalars import as_real, as_scalars, in_leaves, names_of_scalars
from jaxmc.driver.storage.lazy import column_blocks
from jaxmc.kernels.base.vector import UnconstrainedState

_JUDGED_VALUES, _FEWEST_JUDGED_DRAWS = 2**17, 1000  # of one scalar of a stored run
_CLASSIC_RHAT = 1.05
# For the scalars that exist only in some models.
_MOST_CHAINS, _MOST_DRAWS, _FEWEST_DRAWS = 32, 500, 40
_LEAST_RHAT = 1.1  # a model's visits are few and bunched, so only a plain disagreement counts


class Assessment(NamedTuple):
    groups: np.ndarray | None
    padded: bool
    lp_dtype: np.dtype
    until_ess: float | None = None
    angles: Sequence[str] = ()

    def table(self, draws: PyTree) -> tuple[np.ndarray, list[str]]:
        """The scalars to judge, and their names."""
        table, names = as_scalars(draws, padded=self.padded)
        return unwrapped(table, in_leaves(names, self.angles)), names

    def look(self, kept: Kept, *, may_give_up: bool = False, suspects: Sequence[int] = ()) -> Look:
        """If `may_give_up`, the verdict may rest on a few scalars that are short of `until_ess`."""
        if kept.watched is not None:
            return Look(self._with_moments(kept, diagnostics.judge(*kept.watched, self.groups)))
        if kept.peaks is not None:
            return Look(self._block_by_block(kept, kept.peaks))
        suspects = () if self.padded else suspects  # the scalars that are always present may change
        table, wanted = self.table(kept.draws), self.until_ess or 0
        return judge_screened(*table, self.groups, wanted, may_give_up=may_give_up, suspects=suspects)

    def problems(self, kept: Kept) -> list[Problem]:
        """Those that show in the statistics or the precision."""
        lp = kept.stats["lp"]
        few = jax.tree.map(lambda leaf: leaf[:16, :: max(1, lp.shape[1] // 16)], kept.draws)
        table, names = kept.watched or as_scalars(few, padded=self.padded)
        return [
            *precision_problems(lp, self.lp_dtype, table, names),
            *event_problems(kept.events, kept.steps),
            *(_within_model_problems(kept.draws) if self.padded and kept.watched is None else ()),
        ]

    def _block_by_block(self, kept: Kept, peaks: np.ndarray) -> diagnostics.Verdict:
        """In bounded memory. A long run is judged on evenly spaced draws, which hold less than all of them do."""
        chains, length = kept.stats["lp"].shape
        most = max(int(max(_JUDGED_VALUES, 8 * (self.until_ess or 0))) // chains, _FEWEST_JUDGED_DRAWS)
        stride = -(-length // most) | 1  # odd, so that a chain of period two shows both its sides
        present, every_name = ~(self.padded & np.isnan(peaks)), names_of_scalars(kept.draws)
        circular = in_leaves(every_name, self.angles)

        def blocks() -> Iterator[np.ndarray]:
            start = 0
            for block in column_blocks(jax.tree.leaves(as_real(kept.draws)), stride, values_at_once()):
                columns = slice(start, start := start + block.shape[2])
                finite, block = np.isfinite(peaks[columns]), unwrapped(block, circular[columns])
                yield block if finite.all() else np.where(finite, block, np.nan)[..., present[columns]]

        names = [name for name, keep in zip(every_name, present, strict=True) if keep]
        return judge_blocks(blocks(), names, self.groups, tails=self.until_ess is not None)

    def _with_moments(self, kept: Kept, verdict: diagnostics.Verdict) -> diagnostics.Verdict:
        """Add what the moments show of the scalars that were not watched."""
        moments, names = as_columns(kept.moments, padded=self.padded)
        found = []
        if (bad := np.flatnonzero(~np.isfinite(moments.mean).all(axis=0))).size:
            message = f"Some draws of {names[bad[0]]} are NaN or infinite. Look for overflow in what is tracked."
            found.append(Problem("nonfinite_draws", message))
        if (
            len(moments.mean) > 1
            and (rhat := np.nan_to_num(moments.rhat(), posinf=np.inf)).max(initial=0) > _CLASSIC_RHAT
        ):
            message = (
                f"The chains have not mixed for {np.sum(rhat > _CLASSIC_RHAT):,} scalar(s), worst of all "
                f"{names[rhat.argmax()]} (R-hat {rhat.max():.3f}). Raise num_warmup and num_draws, or reparameterise."
            )
            found.append(Problem("r_hat", message))
        new = [problem for problem in found if all(problem.kind != known.kind for known in verdict.problems)]
        return verdict._replace(mixed=verdict.mixed and not found, problems=verdict.problems + new)


def problems_of_run(
    setup: Setup,
    kernel: Kernel,
    assessment: Assessment,
    kept: Kept,
    verdict: diagnostics.Verdict,
    ends: Callable[[], tuple[KernelState, KernelState]],
    *,
    tracked: bool,
) -> list[Problem]:
    """All but those of its length. `ends()` gives the chains' first and last states."""
    positions = None if tracked or kernel.padded else kept.draws
    mixing = [*kernel.problems(kept.stats), *with_gap(verdict.problems, kept.stats["lp"])]
    first, last = ends() if positions is None else (None, None)
    found = [
        *setup.inspection.problems(lambda: run_once(jax.vmap(lambda state: state.position), ends()[1])),
        *assessment.problems(kept),
        *frozen_scalars(mixing, positions, setup.support, first, last),
        *mixing,
        *walled_angles(setup, kept.draws, tracked=tracked),
        *proposal_problems(setup, kernel, lambda: ends()[1], kept.stats["lp"].size),
    ]
    if all(each.kind != "phase_transition" for each in found):
        found += missed_by_ladder(setup, kernel, positions, lambda: ends()[1])
    return [Problem(each.kind, setup.model.origin.in_own_names(each.message)) for each in found]


_EVENT_MESSAGES = {
    "diverging": (
        "divergences",
        "diverged. The density has a region too sharply curved for the step size, such as a funnel's neck, which the "
        "draws may miss. Use a non-centred parametrisation, declare constraints with `support`, or raise "
        "target_acceptance.",
    ),
    "nonfinite": (
        "nonfinite",
        "proposed a point whose log-density or gradient is NaN or +inf, and were rejected. The draws are right if the "
        "density is meant to be zero there: then declare it with `support` or return -inf. If not, look for an "
        "overflow or a log or sqrt of a negative number.",
    ),
    "capped": (
        "capped",
        "ended a search at its cap. The draws stay valid, but may mix slowly. Raise the cap, or rescale the position.",
    ),
    "invalid": (
        "invalid_move",
        "made a move that breaks the kernel's own conditions, so the draws do not follow the target. Check the "
        "functions given to the kernel against its documentation.",
    ),
}


def event_problems(stats: Mapping[str, np.ndarray], thin: int) -> Iterator[Problem]:
    """One problem for each kind of event that happened."""
    for event, (kind, message) in _EVENT_MESSAGES.items():
        counts = event_counts(stats, event)
        if counts is not None and counts.any():
            chains = np.count_nonzero(counts.any(axis=1))
            yield Problem(
                kind,
                f"{counts.sum():,} of {counts.size * thin:,} steps, in {chains} of {len(counts)} chains, {message}",
            )


def with_gap(problems: list[Problem], lp: np.ndarray) -> Iterator[Problem]:
    """`problems`, with the gap between the chains' log-densities added to that of several modes."""
    for problem in problems:
        if problem.kind == "multimodal":
            levels = np.mean(lp[:, :: max(1, lp.shape[1] // 1000)], axis=1, dtype=float)
            gap = (
                f"The gap in mean log-density is {np.ptp(levels):,.1f}, from chain {levels.argmax()} down to chain "
                f"{levels.argmin()}; a lower mode can still hold more mass, if it is wider."
            )
            problem = Problem(problem.kind, f"{problem.message} {gap}")
        yield problem


def precision_problems(
    lp: np.ndarray, lp_dtype: np.dtype, table: np.ndarray, names: Sequence[str]
) -> Iterator[Problem]:
    """Rounding that is coarse against the differences that matter: in the log-density, or in a scalar."""
    sample = lp[:, :: max(1, lp.shape[1] // 16)]
    size = float(np.median(np.abs(sample)))
    if np.isfinite(size) and (gap := float(np.spacing(lp_dtype.type(size)))) > 0.1:
        fix = f"{USE_FLOAT64}; or drop" if lp_dtype.itemsize < 8 else "Drop"
        yield Problem(
            "precision",
            f"The log-density is about {size:.3g} in size, which {lp_dtype} resolves only to {gap:.2g}, so proposals "
            f"are accepted on rounding noise. {fix} its constant terms. If the draws are huge as well, the density "
            "is probably improper: it grows without bound.",
        )
    elif table.dtype.kind == "f" and table.size:
        values = table[:16, :: max(1, table.shape[1] // 16)].astype(float)
        with np.errstate(all="ignore"):
            centre, spread = np.abs(values.mean(axis=(0, 1))), values.std(axis=(0, 1))
            varied = (np.ptp(values, axis=(0, 1)) > 0) & (spread < 3 * np.spacing(centre.astype(table.dtype)))
        # A quantity that is constant but for rounding, such as a simplex's sum, lies near a round number like 1.
        if (coarse := np.flatnonzero(varied & (centre > 100))).size:
            fix = f"{USE_FLOAT64}; or subtract" if table.dtype.itemsize < 8 else "Subtract"
            yield Problem(
                "precision",
                f"{names[coarse[0]]} is about {centre[coarse[0]]:.6g} with a spread of {spread[coarse[0]]:.2g}, which "
                f"{table.dtype} can hardly resolve. {fix} a constant from it.",
            )


def _within_model_problems(draws: PyTree) -> Iterator[Problem]:
    """Judge each scalar that exists only in some models, which other diagnostics skip, on the draws that have it."""
    few = jax.tree.map(lambda leaf: leaf[:_MOST_CHAINS, :: -(-leaf.shape[1] // _MOST_DRAWS) | 1], draws)
    table, names = as_scalars(few)
    present = ~np.isnan(table)
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(~present.all(axis=(0, 1))):
        alike.setdefault(present[..., column].tobytes(), []).append(int(column))
    for columns in alike.values():
        visits = _visits(table[..., columns], present[..., columns[0]])
        if len(visits) < 2:
            continue
        verdict = diagnostics.judge(visits, [names[column] for column in columns])
        found = [problem for problem in verdict.problems if problem.kind in ("multimodal", "r_hat")]
        if found and verdict.max_rhat > _LEAST_RHAT:
            yield Problem("within_model", f"Some chains disagree within a model. {found[0].message}")
            return


def _visits(table: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Equally many, evenly spaced, of the draws that are present, from each chain that has enough."""
    counts = present.sum(axis=1)
    chains = np.flatnonzero(counts >= max(_FEWEST_DRAWS, np.median(counts) / 4))
    length = counts[chains].min(initial=table.shape[1])
    return np.array([table[chain, present[chain]][np.arange(length) * counts[chain] // length] for chain in chains])


def _still_in_draws(draws: PyTree, support: PyTree) -> list[str]:
    names = []
    for name, leaf, own in zip(leaf_names(draws), jax.tree.leaves(draws), jax.tree.leaves(support), strict=True):
        if leaf.dtype.kind == "f" and leaf.size:
            few = np.asarray(leaf[:16, :: max(1, leaf.shape[1] // 8)])
            still = (few == few[0, 0]).all(axis=(0, 1)) & ~own.fixed_entries(leaf.shape[2:])
            for start in range(0, leaf.shape[1] if still.any() else 0, 256):
                still = still & (np.asarray(leaf[:, start : start + 256]) == few[0, 0]).all(axis=(0, 1))
            names += _chosen(name, leaf.shape[2:], still)
    return names


def _still_in_states(first: Any, last: Any) -> list[str]:
    names = []
    for before, after in zip(_vectors(first), _vectors(last), strict=True):
        old, new, transform = np.asarray(before.vector), np.asarray(after.vector), after.transform
        still = (new == old[np.arange(len(new)) % len(old)]).reshape(-1, transform.size).all(axis=0)
        leaves = leaf_names(transform.structure.unflatten(range(len(transform.free_shapes))))
        for name, shape, place in zip(leaves, transform.free_shapes, spans(transform.free_shapes), strict=True):
            names += _chosen(name, shape, still[place])
    return names


def frozen_scalars(
    known: list[Problem], positions: PyTree, support: PyTree, first: KernelState, last: KernelState
) -> Iterator[Problem]:
    """A real scalar with one value in every draw of every chain, which no diagnostic of mixing can see.

    It is looked for in the recorded `positions`, or if those are None in the chains' `first` and `last` states.
    """
    names = _still_in_states(first, last) if positions is None else _still_in_draws(positions, support)
    if names and all(problem.kind not in ("frozen_chain", "frozen_block") for problem in known):
        yield Problem(
            "frozen_scalar",
            f"{', '.join(names[:3])}{f' and {len(names) - 3} more' if len(names) > 3 else ''} never moved, so the "
            "draws show no uncertainty there. Check that the kernel's proposal changes it, by steps that are not lost "
            "in rounding. If it is meant to be fixed, move it from the position to the data.",
        )


def _vectors(states: KernelState) -> list[UnconstrainedState]:
    nodes = jax.tree.leaves(states, is_leaf=lambda node: isinstance(node, UnconstrainedState))
    return [node for node in nodes if isinstance(node, UnconstrainedState)]


def _chosen(name: str, shape: tuple[int, ...], chosen: np.ndarray) -> list[str]:
    return np.array(scalar_names(name, shape))[np.ravel(chosen)].tolist() if chosen.any() else []
