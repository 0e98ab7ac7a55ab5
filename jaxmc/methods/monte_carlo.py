"""Expectations from independent draws: plain Monte Carlo, and importance sampling."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.trees import Position, PyTree, leaf_names, pack, scalar_names, spans
from jaxmc.core.validation import Seed
from jaxmc.core.weights import effective_size, log_mean_exp, pareto_shape
from jaxmc.driver import attempts
from jaxmc.methods.simulation import Simulation, call_for_arrays, call_for_number, seeds

Function = Callable[..., Any]

_HEAVY_TAIL = 0.5
_FEWEST_TERMS = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Integral:
    """An expectation from independent draws, as `monte_carlo` and `importance_sampling` give it.

    Attributes:
        mean: the estimate, in the pytree that the function returns.
        mcse: its standard error.
        ess: the number of equal weights that the weights are worth.
        pareto_k: the shape of the heaviest tail among the terms that were averaged. Above 0.5 they seem to have no
            variance.
        log_evidence: with self-normalised weights, the log of the target's normalising constant over the proposal's.
            Otherwise None.
        log_evidence_mcse: its standard error, or None.
        problems: reasons not to trust the result, each also raised once as a `SamplingWarning`.

    Example:
        >>> import jax, jaxmc
        >>> result = jaxmc.monte_carlo(lambda z: z > 0, jax.random.normal, num_draws=10_000)
        >>> print(f"{result.mean:.1f} {result.mcse:.3f} {result.ess:.0f}")
        0.5 0.005 10000
    """

    mean: PyTree
    mcse: PyTree
    ess: float
    pareto_k: float
    log_evidence: float | None
    log_evidence_mcse: float | None
    problems: list[Problem]


@attempts.method
def monte_carlo(
    function: Function,
    draw: Function,
    *,
    data: PyTree = None,
    num_draws: int = 100_000,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> Integral:
    """The mean of `function(x)` over independent x = `draw(key)`, with its standard error.

    Args:
        function: `function(x)` may return any pytree.
        draw: `draw(key)` is one x.
        data: a pytree of arrays, given to each function that takes one more argument.
        num_draws: how many to average.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        An `Integral`, with the `mean`, its `mcse` and `problems`.

    Example:
        >>> import jax, jaxmc
        >>> print(f"{jaxmc.monte_carlo(lambda z: z**2, jax.random.normal).mean:.1f}")
        1.0
    """
    return _integrate(function, draw, lambda x, data: 0.0, data, num_draws, seed, self_normalized=False)


@attempts.method
def importance_sampling(
    function: Function,
    logdensity: Function,
    draw: Function,
    log_proposal: Function,
    *,
    self_normalized: bool = True,
    data: PyTree = None,
    num_draws: int = 100_000,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
) -> Integral:
    """The mean of `function(x)` under `logdensity`, from weighted draws of another distribution.

    Args:
        function: `function(x)` may return any pytree.
        logdensity: `logdensity(x)` is the target's log-density.
        draw: `draw(key)` is one draw from the proposal.
        log_proposal: `log_proposal(x)` is the proposal's log-density.
        self_normalized: divide by the sum of the weights, so that neither density needs its constant. False needs both
            normalised; it is unbiased, and the one to use for a rare event.
        data: a pytree of arrays, given to each function that takes one more argument.
        num_draws: how many to draw from the proposal.
        seed: an int or a JAX key. The same seed gives the same result.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        An `Integral`, with the `mean`, its `mcse`, the weights' `ess` and `pareto_k`, and `problems`. With
        self-normalised weights it has the `log_evidence` too.

    Example:
        >>> import jax, jaxmc
        >>> from jax.scipy.stats import norm
        >>> tail = jaxmc.importance_sampling(
        ...     lambda z: z > 4, norm.logpdf, lambda key: 4 + jax.random.normal(key), lambda z: norm.logpdf(z, 4),
        ...     self_normalized=False)
        >>> print(f"{tail.mean:.0e}")  # exactly 3.17e-05
        3e-05

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling.
    """
    validation.function("logdensity", logdensity, "logdensity(x)")
    validation.function("log_proposal", log_proposal, "log_proposal(x)")
    validation.flag("self_normalized", self_normalized)

    def log_weight(x: Position, data: PyTree) -> Array:
        target = call_for_number("logdensity", logdensity, data, x)
        return target - call_for_number("log_proposal", log_proposal, data, x)

    return _integrate(function, draw, log_weight, data, num_draws, seed, self_normalized)


def _integrate(
    function: Function,
    draw: Function,
    log_weight: Function,
    data: PyTree,
    count: int,
    seed: Seed,
    self_normalized: bool,
) -> Integral:
    """Draw `count` points, weigh each by `log_weight(x, data)`, and average the function."""
    validation.function("function", function, "function(x)")
    validation.function("draw", draw, "draw(key)")
    count, layouts = validation.whole_number("num_draws", count or 0, least=2), []

    def simulate(key: Array, data: PyTree) -> Array:
        x = call_for_arrays("draw", draw, data, key)
        value = call_for_arrays("function", function, data, x)
        layouts.append(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, float), value))
        return pack([log_weight(x, data), *jax.tree.leaves(value)], jax.numpy.result_type(float))

    simulation = Simulation(simulate, data, count)
    table = np.ascontiguousarray(simulation.run(validation.seed_words(seed)).T, float)
    log_weights, values = table[0], table[1:]
    if undefined := np.count_nonzero(~(log_weights < np.inf)):
        raise JaxmcError(
            f"The weight is NaN or infinite at {undefined:,} of {log_weights.size:,} draws. logdensity must be finite "
            "or -inf, and log_proposal finite, wherever `draw` can land."
        )
    if log_weights.max() == -np.inf:
        raise JaxmcError(
            f"All weights are zero: logdensity is -inf at each of the {log_weights.size:,} draws. Use a proposal that "
            "covers the target."
        )
    result = _integral(values, log_weights, layouts[-1], self_normalized=self_normalized)
    result.problems.extend(simulation.inspection.problems(seeds))
    return result


def _integral(values: np.ndarray, log_weights: np.ndarray, layout: PyTree, *, self_normalized: bool) -> Integral:
    """From the function's `values` as (scalar, draw). `layout` has the shapes in which it returned them."""
    leaves, structure = jax.tree.flatten(layout)
    names = [
        each for name, leaf in zip(leaf_names(layout), leaves, strict=True) for each in scalar_names(name, leaf.shape)
    ]
    values[:, log_weights == -np.inf] = 0
    if (bad := np.count_nonzero(~np.isfinite(values), axis=1)).any():
        raise JaxmcError(
            f"function must be finite, but {names[bad.argmax()]} is NaN or infinite at {bad.max():,} of "
            f"{log_weights.size:,} draws. Look for an overflow or a log or sqrt of a negative number."
        )
    log_evidence, root = float(log_mean_exp(log_weights, 0)), np.sqrt(log_weights.size)
    weights = np.exp(log_weights - log_evidence)
    terms = values * weights
    mean = terms.mean(axis=1)
    if self_normalized:
        mcse = (terms - mean[:, None] * weights).std(axis=1, ddof=1) / root
    else:
        mean, mcse = mean * np.exp(log_evidence), terms.std(axis=1, ddof=1) / root * np.exp(log_evidence)

    # An ordinary estimate is sound whenever function × weight is, however wild the weights are where the function is 0.
    sizes = {f"the terms of {name}": np.abs(row) for name, row in zip(names, terms, strict=True)}
    sizes = {"the weights": weights, **sizes} if self_normalized else sizes
    shapes = {what: pareto_shape(row) for what, row in sizes.items()}
    problems, relative_error = list(_problems(sizes, shapes)), float(weights.std(ddof=1) / root)
    # A mean weight below 1 proves nothing: the proposal need only cover where the function is not zero.
    if not self_normalized and log_evidence > 1e-3 and -np.expm1(-log_evidence) > 6 * relative_error:
        message = (
            f"The log of the mean weight is {log_evidence:.3g}, and cannot be above 0 if both densities are "
            "normalised. Add their constants, or use self_normalized=True."
        )
        problems.append(Problem("not_normalized", message))

    def unpacked(vector: np.ndarray) -> PyTree:
        pairs = zip(spans([leaf.shape for leaf in leaves]), leaves, strict=True)
        return jax.tree.unflatten(structure, [vector[span].reshape(leaf.shape)[()] for span, leaf in pairs])

    return Integral(
        mean=unpacked(mean),
        mcse=unpacked(mcse),
        ess=float(effective_size(log_weights)),
        pareto_k=max(shapes.values()),
        log_evidence=log_evidence if self_normalized else None,
        log_evidence_mcse=relative_error if self_normalized else None,
        problems=problems,
    )


def _problems(sizes: dict[str, np.ndarray], shapes: dict[str, float]) -> Iterator[Problem]:
    heaviest = max(shapes, key=shapes.__getitem__)
    if shapes[heaviest] > _HEAVY_TAIL:
        yield Problem(
            "heavy_tails",
            f"The tail of {heaviest} has a Pareto shape of {shapes[heaviest]:.2f}. Above {_HEAVY_TAIL} there is no "
            "variance, so neither the estimate nor its error can be trusted. Draw from a proposal with heavier tails.",
        )
        return
    with np.errstate(divide="ignore"):
        counts = {what: float(effective_size(np.log(row))) if row.any() else 0.0 for what, row in sizes.items()}
    fewest = min(counts, key=counts.__getitem__)
    if counts[fewest] < _FEWEST_TERMS:
        yield Problem(
            "low_ess",
            f"Only about {counts[fewest]:.0f} draws contribute to {fewest}, too few for a standard error. Raise "
            "num_draws; for a rare event, use importance_sampling with a proposal that reaches it, or splitting.",
        )
