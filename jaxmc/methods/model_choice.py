"""Read a reversible-jump run model by model."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc import diagnostics
from jaxmc.core import validation
from jaxmc.core.combinator import nested_kernels
from jaxmc.core.errors import JaxmcError, Problem, announced
from jaxmc.driver.run import Run
from jaxmc.kernels.transdimensional.padding import INDEX, ModelPart, corner
from jaxmc.kernels.transdimensional.reversible_jump import ReversibleJump

_FEWEST_ENTRIES = 30
_NEGLIGIBLE = 0.01


class ModelChoice(NamedTuple):
    """The result of `by_model`. Every field but `problems` has an entry for each model.

    Attributes:
        probabilities: the share of the draws in each model.
        mcse: their standard errors. For a model that was never or always visited it is 1 / (the run's effective draws),
            the least that the run can resolve.
        draws: each model's own parameters, without padding, as (draw, ...) arrays over all the chains.
        problems: the run's own, and any about the probabilities.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(p):  # one standard normal or two, with equal odds
        ...     return jnp.where(jnp.arange(2) <= p["model"], norm.logpdf(p["x"]), 0).sum()
        >>> birth = jaxmc.jump(
        ...     0, 1, lambda p, u: {"x": jnp.append(p["x"], u)}, lambda p: ({"x": p["x"][:1]}, p["x"][1]),
        ...     propose=lambda key, p: 2 * jax.random.normal(key), log_proposal=lambda u, p: norm.logpdf(u, 0, 2))
        >>> kernel = jaxmc.reversible_jump([{"x": 1}, {"x": 2}], [birth], jaxmc.random_walk())
        >>> models = jaxmc.by_model(jaxmc.sample(logdensity, {"model": 0, "x": jnp.zeros(2)}, kernel=kernel))
        >>> [draws["x"].shape[1] for draws in models.draws]
        [1, 2]
    """

    probabilities: np.ndarray
    mcse: np.ndarray
    draws: list[dict[str, np.ndarray]]
    problems: list[Problem]


@validation.strict_keywords
def by_model(run: Run) -> ModelChoice:
    """The probability of each model of a `reversible_jump` run, its Monte Carlo error, and the model's own draws.

    Args:
        run: the result of `sample` with a `reversible_jump` kernel. A `track` must have kept the leaf "model".

    Returns:
        A `ModelChoice`, with `probabilities`, `mcse`, `draws` and `problems`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> from jax.scipy.stats import norm
        >>> def logdensity(p):  # one standard normal or two, with equal odds
        ...     return jnp.where(jnp.arange(2) <= p["model"], norm.logpdf(p["x"]), 0).sum()
        >>> birth = jaxmc.jump(
        ...     0, 1, lambda p, u: {"x": jnp.append(p["x"], u)}, lambda p: ({"x": p["x"][:1]}, p["x"][1]),
        ...     propose=lambda key, p: 2 * jax.random.normal(key), log_proposal=lambda u, p: norm.logpdf(u, 0, 2))
        >>> kernel = jaxmc.reversible_jump([{"x": 1}, {"x": 2}], [birth], jaxmc.random_walk())
        >>> models = jaxmc.by_model(jaxmc.sample(logdensity, {"model": 0, "x": jnp.zeros(2)}, kernel=kernel))
        >>> print(models.probabilities.round(1))
        [0.5 0.5]

    References:
        Green (1995), Reversible jump Markov chain Monte Carlo computation and Bayesian model determination.
    """
    kernels = nested_kernels(run.kernel) if isinstance(run, Run) and run.kernel else ()
    kernel = next((each for each in kernels if isinstance(each, ReversibleJump)), None)
    if kernel is None or not isinstance(run.draws, dict) or INDEX not in run.draws:
        raise JaxmcError(
            f"by_model needs the result of jaxmc.sample with a reversible_jump kernel, whose draws are a dict with the "
            f"leaf {INDEX!r}. If there is a `track`, keep that leaf."
        )
    visits = np.asarray(run.draws[INDEX])[..., None] == np.arange(len(kernel.parts))
    probabilities = visits.mean(axis=(0, 1))
    errors, varied = diagnostics.mcse(visits), (probabilities > 0) & (probabilities < 1)
    effective = (probabilities * (1 - probabilities))[varied] / errors[varied] ** 2
    errors = np.where(varied, errors, 1 / (effective.min() if varied.any() else len(visits)))

    entries = (visits[:, 1:] & ~visits[:, :-1]).sum(axis=(0, 1))
    problems = _few_jumps(entries, probabilities)
    announced(problems)
    draws = [_draws_in_model(run.draws, part, visits[..., part.key]) for part in kernel.parts]
    return ModelChoice(probabilities, errors, draws, [*run.problems, *problems])


def _few_jumps(entries: np.ndarray, probabilities: np.ndarray) -> list[Problem]:
    seldom = np.flatnonzero((entries < _FEWEST_ENTRIES) & (probabilities > _NEGLIGIBLE))
    if not seldom.size or len(entries) == 1:
        return []
    model = seldom[0]
    message = (
        f"Model {model} holds {probabilities[model]:.1%} of the draws, but was entered only {entries[model]} times, so "
        "the model probabilities and their errors are unreliable. Either the other models are very improbable, or the "
        "jumps propose poor parameters: aim them nearer each model's posterior, or take more draws."
    )
    return [Problem("few_jumps", message)]


def _draws_in_model(draws: dict[str, np.ndarray], part: ModelPart, inside: np.ndarray) -> dict[str, np.ndarray]:
    shapes = dict(part.shapes)
    kept = {name: value for name, value in draws.items() if name != INDEX and shapes.get(name, ()) is not None}
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[inside], kept)
    return rows | {name: rows[name][:, *corner(shape)] for name, shape in shapes.items() if shape and name in rows}
