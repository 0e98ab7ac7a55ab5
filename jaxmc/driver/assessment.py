"""The verdict on what a run kept, wherever that is, and the problems that follow from it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core.errors import Problem
from jaxmc.diagnostics.verdict import judge_blocks
from jaxmc.driver import findings
from jaxmc.driver.moments import as_columns
from jaxmc.driver.records import Kept
from jaxmc.driver.scalars import as_real, as_scalars, names_of_scalars
from jaxmc.driver.storage.lazy import column_blocks
from jaxmc.driver.within_models import within_model_problems

_JUDGED_VALUES, _FEWEST_JUDGED_DRAWS = 2**17, 1000  # of one scalar of a stored run
_CLASSIC_RHAT = 1.05


class Assessment(NamedTuple):
    groups: np.ndarray | None
    padded: bool
    lp_dtype: np.dtype
    until_ess: float | None = None

    def verdict(self, kept: Kept) -> diagnostics.Verdict:
        if kept.watched is not None:
            return self._with_moments(kept, diagnostics.judge(*kept.watched, self.groups))
        if kept.peaks is not None:
            return self._block_by_block(kept, kept.peaks)
        return diagnostics.judge(*as_scalars(kept.draws, padded=self.padded), self.groups)

    def problems(self, kept: Kept) -> list[Problem]:
        """Those that show in the statistics or the precision."""
        lp = kept.stats["lp"]
        few = jax.tree.map(lambda leaf: leaf[:16, :: max(1, lp.shape[1] // 16)], kept.draws)
        table, names = kept.watched or as_scalars(few, padded=self.padded)
        return [
            *findings.precision_problems(lp, self.lp_dtype, table, names),
            *findings.event_problems(kept.events, kept.steps),
            *(within_model_problems(kept.draws) if self.padded and kept.watched is None else ()),
        ]

    def _block_by_block(self, kept: Kept, peaks: np.ndarray) -> diagnostics.Verdict:
        """In bounded memory. A long run is judged on evenly spaced draws, which hold less than all of them do."""
        chains, length = kept.stats["lp"].shape
        most = max(int(max(_JUDGED_VALUES, 8 * (self.until_ess or 0))) // chains, _FEWEST_JUDGED_DRAWS)
        stride = -(-length // most) | 1  # odd, so that a chain of period two shows both its sides
        present = ~(self.padded & np.isnan(peaks))

        def blocks() -> Iterator[np.ndarray]:
            start = 0
            for block in column_blocks(jax.tree.leaves(as_real(kept.draws)), stride):
                columns = slice(start, start := start + block.shape[2])
                finite = np.isfinite(peaks[columns])
                yield block if finite.all() else np.where(finite, block, np.nan)[..., present[columns]]

        names = [name for name, keep in zip(names_of_scalars(kept.draws), present, strict=True) if keep]
        return judge_blocks(blocks(), names, self.groups)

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
