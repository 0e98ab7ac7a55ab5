"""Decide whether draws can be trusted, and say in plain words why not."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import Problem
from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.blocks import as_named_draws
from jaxmc.diagnostics.measurements import Measurements, measure

_FEWEST_DRAWS = 10
_MOST_NAMED = 3


class Verdict(NamedTuple):
    """What `judge` found. Scalars that are constant over all chains do not count.

    Attributes:
        min_ess: the least bulk ESS over every x and (x - mean)², or 0 if no scalar has one.
        max_rhat: the largest rank-normalised split R-hat, or NaN if no scalar has one.
        mixed: whether there is no problem other than "low_ess" and "heavy_tails".
        problems: at most one `Problem` of each kind.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000, 2))
        >>> verdict = diagnostics.judge(draws, ["a", "b"])
        >>> print(verdict.mixed, f"{verdict.max_rhat:.2f}")
        True 1.00
    """

    min_ess: float
    max_rhat: float
    mixed: bool
    problems: list[Problem]


@validation.strict_keywords
def judge(draws: ArrayLike, names: Sequence[str], groups: ArrayLike | None = None) -> Verdict:
    """Check draws for every sign that they do not represent their target, as `sample` does.

    Limits allow for the number and length of the chains and for the number of scalars, so `max_rhat` can exceed 1.01 in
    a healthy run of short chains.

    Args:
        draws: an array of shape (chain, draw, scalar).
        names: one for each scalar. It is indexed only for those that a message mentions.
        groups: one integer label a chain, the same for chains that shared a start. It adds nested R-hat to the checks.

    Returns:
        A `Verdict`, with `problems`, `mixed`, `min_ess` and `max_rhat`. No warning is raised.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000, 2))
        >>> draws[0, :, 1] += 20
        >>> diagnostics.judge(draws, ["a", "b"]).problems[0].kind
        'multimodal'

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an
            improved R-hat for assessing convergence of MCMC.
    """
    array = as_named_draws(draws, names)
    return conclude(measure(array, grouping_of(groups, len(array)), len(names)), names, array, array)


def judge_blocks(
    blocks: Iterable[np.ndarray], names: Sequence[str], groups: ArrayLike | None = None, *, tails: bool = False
) -> Verdict:
    """`judge` of (chain, draw, scalar) blocks set side by side, holding only one at a time."""
    parts, finite, moved = [], [], np.False_
    for block in blocks:
        parts.append(measure(block, grouping_of(groups, len(block)), len(names)))
        finite.append(np.isfinite(block).all(axis=(0, 1), keepdims=True))
        moved = moved | (block != np.roll(block, 1, axis=1)).any(axis=2, keepdims=True)
    measured = Measurements(*map(np.concatenate, zip(*parts, strict=True)))
    values = np.where(np.concatenate(finite, axis=2), 0, np.nan)
    return conclude(measured, names, values, moved.cumsum(axis=1), tails=tails)


def grouping_of(groups: ArrayLike | None, chains: int) -> Grouping | None:
    grouping = None if groups is None else Grouping(groups, chains)
    return grouping if grouping is not None and 1 < grouping.count < chains else None


def conclude(
    measured: Measurements, names: Sequence[str], values: np.ndarray, path: np.ndarray, *, tails: bool = False
) -> Verdict:
    """`values` is finite for the same scalars as the draws are, and `path` changes whenever they do.

    With `tails`, the least ESS takes in the tail ESS, as that of `until_ess` does.
    """
    (chains, length, _), scalars = path.shape, len(names)
    problems = list(_nonfinite(values, measured, names))
    if length < _FEWEST_DRAWS:
        message = f"Chains of {length} draws are too short to check. Set num_draws to {_FEWEST_DRAWS} or more."
        problems.append(Problem("too_few_draws", message))
    elif scalars:
        problems += _frozen(path)
        problems += _multimodal(measured, names)
        problems += _drift(measured, names)
        problems += _disagreement(measured, names)
        problems += _low_ess(measured, names, chains)
        problems += _heavy_tails(measured, names)
    min_ess = float(np.fmin.reduce(measured.least_ess if tails else measured.ess, initial=np.nan))
    return Verdict(
        min_ess=0.0 if math.isnan(min_ess) else min_ess,
        max_rhat=float(np.fmax.reduce(measured.rhat, initial=np.nan)),
        mixed=all(problem.kind in ("low_ess", "heavy_tails") for problem in problems),
        problems=problems,
    )


def _worst(failed: np.ndarray, badness: np.ndarray, describe: Callable[[int], str], most: int = _MOST_NAMED) -> str:
    indices = np.flatnonzero(failed)
    worst = indices[np.argsort(-badness[indices], kind="stable")[:most]]
    rest = f" and {len(indices) - len(worst)} more" if len(indices) > len(worst) else ""
    return ", ".join(describe(int(index)) for index in worst) + rest


def _nonfinite(draws: np.ndarray, measured: Measurements, names: Sequence[str]) -> Iterator[Problem]:
    failed = np.isnan(measured.moves)
    if failed.all():  # as also happens when the chains are too short to examine
        failed = ~np.isfinite(draws).all(axis=(0, 1))
    if failed.any():
        yield Problem(
            "nonfinite_draws",
            f"Some draws of {_worst(failed, np.zeros(len(failed)), lambda i: names[i])} are NaN or infinite. Look for "
            "overflow or an undefined value in what is tracked, and check that the density is proper.",
        )


def _frozen(draws: np.ndarray) -> Iterator[Problem]:
    chains, length, _ = draws.shape
    suspects = np.flatnonzero((draws[:, 0] == draws[:, -1]).all(axis=1))
    frozen = np.zeros(chains, bool)
    frozen[suspects] = [(draws[chain] == draws[chain, 0]).all() for chain in suspects]
    advice = "Try a smaller step size or a longer warm-up, and check the density and its gradient where they stand."
    if frozen.all():
        yield Problem("frozen_chain", f"No chain moved in {length} draws. {advice}")
    elif frozen.any():
        moving = np.flatnonzero(~frozen)[:64]
        move_rate = np.mean([(draws[chain, 1:] != draws[chain, :-1]).any(axis=1).mean() for chain in moving])
        # Short chains can stand still by chance, and more often than the average rate of moves suggests.
        by_chance = chains * max(1 - move_rate, 0.01) ** ((length - 1) / 3)
        if by_chance < 0.01 or frozen.sum() > by_chance + 4 * math.sqrt(by_chance) + 1:
            which = ("Chains " if frozen.sum() > 1 else "Chain ") + _worst(frozen, np.zeros(chains), str, most=8)
            yield Problem("frozen_chain", f"{which} never moved in {length} draws, while others did. {advice}")


def _multimodal(measured: Measurements, names: Sequence[str]) -> Iterator[Problem]:
    failed = measured.separated > 0
    if failed.any():
        which = _worst(failed, measured.rhat, lambda i: f"{names[i]} (see chain {measured.stray_chain[i]:.0f})")
        yield Problem(
            "multimodal",
            f"Chains have settled in different places for {which}. The target seems to have several modes, and the "
            "share of chains in each says nothing of its weight. The default kernel jumps between modes, unless its "
            "starts are given by per_chain or a note says that they are too many. Otherwise use jaxmc.smc or "
            "jaxmc.nested_sampling, or remove a symmetry with a constraint such as an ordering.",
        )


def _drift(measured: Measurements, names: Sequence[str]) -> Iterator[Problem]:
    failed = (measured.drift_excess > 1) | (measured.wanders > 0)
    if failed.any():
        yield Problem(
            "drift",
            f"The location or spread of {_worst(failed, measured.rhat, lambda i: names[i])} is still changing. Either "
            "the density is improper (check that every parameter has a proper prior or is pinned down by the data), "
            "or the chains need much longer: raise num_warmup and num_draws.",
        )


def _disagreement(measured: Measurements, names: Sequence[str]) -> Iterator[Problem]:
    excess = np.fmax(np.fmax(measured.rhat_excess, measured.nested_excess), measured.stray_excess)

    def describe(scalar: int) -> str:
        findings = [f"R-hat {measured.rhat[scalar]:.3f}"]
        if measured.nested_excess[scalar] > 1:
            findings.append(f"nested R-hat {measured.nested_rhat[scalar]:.3f}")
        if measured.stray_excess[scalar] > 1:
            findings.append(f"chain {measured.stray_chain[scalar]:.0f} is far from the rest")
        return f"{names[scalar]} ({'; '.join(findings)})"

    if (excess > 1).any():
        yield Problem(
            "r_hat",
            f"The chains have not mixed for {_worst(excess > 1, excess, describe)}. Raise num_warmup and num_draws. "
            "If that does not help, reparameterise: for a hierarchical model, try the non-centred form.",
        )


def _low_ess(measured: Measurements, names: Sequence[str], chains: int) -> Iterator[Problem]:
    needed = 100 * min(chains, 4)
    least = measured.least_ess
    if (least < needed).any():
        which = _worst(least < needed, -least, lambda i: f"{names[i]} ({math.floor(least[i])})")
        yield Problem(
            "low_ess",
            f"There are fewer than {needed} effective draws of the centre, spread or tails of {which}, so estimates "
            "and their errors are unreliable. Raise num_draws, or set until_ess.",
        )


def _heavy_tails(measured: Measurements, names: Sequence[str]) -> Iterator[Problem]:
    index = measured.tail_index
    if (index > 0).any():
        which = _worst(index > 0, -index, lambda i: f"{names[i]} (tail index {index[i]:.1f})")
        yield Problem(
            "heavy_tails",
            f"The tails of {which} are about as heavy as a Cauchy's, so the mean, sd and MCSE cannot be trusted. "
            "Report quantiles, track a logarithm, or use a prior with lighter tails.",
        )
