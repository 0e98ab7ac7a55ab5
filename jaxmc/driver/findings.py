"""Problems that show in a run's statistics or its precision, rather than in how its draws mix."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.driver.engine.rounding import USE_FLOAT64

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


def event_counts(stats: Mapping[str, np.ndarray], event: str) -> np.ndarray | None:
    """How often `event` happened in any of a run's kernels, as (chain, draw); None if no kernel reports it."""
    own = [values for name, values in stats.items() if name.rpartition(".")[2] == event]
    counts = [values.reshape(*values.shape[:2], -1).sum(axis=2) if values.ndim > 2 else values for values in own]
    return np.asarray(sum(counts)) if counts else None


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
