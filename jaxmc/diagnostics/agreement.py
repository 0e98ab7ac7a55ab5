"""R-hat: do the chains agree with each other?"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.diagnostics.blocks import as_draws, per_scalar, split_chains, standardize
from jaxmc.diagnostics.ranks import sort_block
from jaxmc.diagnostics.variances import Variances


@validation.strict_keywords
def rhat(draws: ArrayLike, method: Literal["rank", "split", "classic"] = "rank") -> np.ndarray:
    """R-hat, the potential scale reduction of each scalar, which is near 1 when the chains agree.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.
        method: "classic" is Gelman and Rubin's, and needs two chains. "split" halves each chain first, so it also sees
            trends. "rank" is the larger split R-hat of the normal scores of x and of |x - median|, so it also sees
            unequal spreads and survives heavy tails.

    Returns:
        An array of the shape of one draw. Constant or non-finite draws give NaN.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4, 10_000))
        >>> print(f"{diagnostics.rhat(draws):.2f}")
        1.00
        >>> draws[0] += 3
        >>> print(diagnostics.rhat(draws) > 1.1)
        True

    References:
        Gelman and Rubin (1992), Inference from iterative simulation using multiple sequences.
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an
            improved R-hat for assessing convergence of MCMC.
    """
    validation.one_of("method", method, ("rank", "split", "classic"))
    array = as_draws(draws)
    if method == "classic" and len(array) < 2:
        raise JaxmcError("Classic R-hat needs at least 2 chains, got 1. Use method='rank' or method='split'.")

    def statistic(block: np.ndarray) -> np.ndarray:
        if method != "classic":
            block = split_chains(block)
        if method != "rank":
            return Variances(standardize(block)[0]).rhat()
        ordered = sort_block(block)
        return np.fmax(Variances(ordered.normal_scores()).rhat(), Variances(ordered.folded().normal_scores()).rhat())

    return per_scalar(statistic, array)


@validation.strict_keywords
def nested_rhat(draws: ArrayLike, groups: ArrayLike) -> np.ndarray:
    """Nested R-hat: have groups of chains forgotten the start that each group shared?

    Chains may be very short, down to one draw.

    Args:
        draws: an array of shape (chain, draw, ...). For a single chain, pass `draws[None]`.
        groups: one integer label a chain, the same for chains that shared a start. There must be two groups or more.

    Returns:
        An array of the shape of one draw, near 1 if they have. Constant or non-finite draws give NaN.

    Example:
        >>> import numpy as np
        >>> from jaxmc import diagnostics
        >>> draws = np.random.default_rng(0).normal(size=(4096, 5))
        >>> print(f"{diagnostics.nested_rhat(draws, np.arange(4096) // 512):.2f}")
        1.00

    References:
        Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), Nested R-hat: assessing the convergence
            of Markov chain Monte Carlo when running many short chains.
    """
    array = as_draws(draws)
    grouping = Grouping(groups, len(array))
    if grouping.count < 2:
        raise JaxmcError("Nested R-hat needs at least 2 groups, got 1. Label chains by the start they share.")

    def statistic(block: np.ndarray) -> np.ndarray:
        block = standardize(block)[0]
        within = block.var(axis=1, ddof=1).mean(axis=1) if block.shape[1] > 1 else np.zeros(len(block))
        return grouping.rhat(block.mean(axis=1), within)

    return per_scalar(statistic, array, min_draws=1)


class Grouping:
    """Which group each chain belongs to."""

    def __init__(self, groups: ArrayLike, chains: int) -> None:
        labels = np.asarray(groups)
        if labels.shape != (chains,) or labels.dtype.kind not in "iu":
            raise JaxmcError(
                f"Expected groups to hold one integer label for each of {chains} chains, got shape {labels.shape} "
                f"and dtype {labels.dtype}. For consecutive groups of g chains, pass np.arange({chains}) // g."
            )
        self._order = np.argsort(labels, kind="stable")
        _, self._starts, self.sizes = np.unique(labels[self._order], return_index=True, return_counts=True)
        self.count = len(self.sizes)

    def average(self, per_chain: np.ndarray) -> np.ndarray:
        """(scalar, chain) to (scalar, group)."""
        return np.add.reduceat(per_chain[:, self._order], self._starts, axis=1) / self.sizes

    def rhat(self, chain_means: np.ndarray, within_chains: np.ndarray) -> np.ndarray:
        means = self.average(chain_means)
        scatter = np.maximum(self.average(chain_means**2) - means**2, 0) * self.sizes / np.maximum(self.sizes - 1, 1)
        return np.sqrt(1 + means.var(axis=1, ddof=1) / (scatter.mean(axis=1) + within_chains))
