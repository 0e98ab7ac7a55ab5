"""The checks of `jaxmc selftest`. Each returns whether it passed, and what it measured."""

import math
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc
from jaxmc import diagnostics
from jaxmc.core.errors import Problem
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform

Outcome = tuple[bool, str]

_MOST_ERRORS = 5.0  # standard errors
_DETERMINISM = "XLA_FLAGS=--xla_gpu_deterministic_ops=true"


def against(expected: list[tuple[np.ndarray, np.ndarray | float]], problems: list[Problem]) -> Outcome:
    """Each (chain, draw, ...) array has a known mean."""
    errors = [
        np.abs(values.mean(axis=(0, 1), dtype=float) - mean) / diagnostics.mcse(values) for values, mean in expected
    ]
    return outcome(np.concatenate(list(map(np.ravel, errors))).max(), problems)


def outcome(errors: float, problems: list[Problem]) -> Outcome:
    kinds = "".join(f"; problem {problem.kind}" for problem in problems)
    return bool(errors < _MOST_ERRORS) and not problems, f"within {errors:.1f} standard errors{kinds}"


def _standard(z: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | float]]:
    return [(z, 0), (z**2, 1), (abs(z) > 2, math.erfc(2**0.5))]


def regression() -> Outcome:
    """The intercept is 170 ± 0.05, which a product of ten bits could not resolve."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(size=(400, 7)).cumsum(axis=1)])
    y = x @ np.array([170, 1, -1, 2, 0, 0.5, -2, 1]) + rng.normal(size=400)
    run = jaxmc.sample(lambda b, data: -0.5 * jnp.sum((data[1] - data[0] @ b) ** 2), np.zeros(8), data=(x, y))
    whitened = (run.draws - np.linalg.lstsq(x, y)[0]) @ np.linalg.cholesky(x.T @ x)
    return against(_standard(whitened), run.problems)


def products() -> Outcome:
    matrix = np.random.default_rng(0).uniform(1, 2, (64, 64)).astype(np.float32)
    run = jaxmc.sample(
        lambda x: -0.5 * jnp.sum((x - 10) ** 2),
        np.zeros(64),
        kernel=jaxmc.random_walk(0.1),
        track=lambda x: (x, (matrix - 1.5) @ x),
        num_warmup=0,
        num_draws=10,
    )
    exact = run.draws[0].astype(float) @ (matrix - 1.5).T.astype(float)
    bits = -math.log2(max(np.abs(run.draws[1] - exact).max() / np.abs(exact).max(), 2.0**-53))
    return bits > 17, f"matrix products keep {bits:.0f} bits"


def funnel() -> Outcome:
    def logdensity(p: dict[str, Array]) -> Array:
        return -0.5 * (p["v"] / 3) ** 2 - 0.5 * jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) - 4.5 * p["v"]

    run = jaxmc.sample(logdensity, {"v": 0.0, "x": np.zeros(9)})
    return against(_standard(run.draws["v"] / 3), run.problems)


def nuts() -> Outcome:
    run = jaxmc.sample(lambda s: jnp.sum(2 * jnp.log(s) - s), np.ones(3), support=jaxmc.positive, kernel=jaxmc.nuts())
    return against([(run.draws, 3), (run.draws**2, 12)], run.problems)


def discrete() -> Outcome:
    weights = np.array([0.2, 0.3, 0.5])
    run = jaxmc.sample(lambda k: jnp.log(weights)[k].sum(), np.zeros(4, int), kernel=jaxmc.discrete_gibbs([0, 1, 2]))
    return against([(run.draws[..., None] == np.arange(3), weights)], run.problems)


def many_data_sets() -> Outcome:
    scales = np.logspace(-2, 2, 64)
    runs = jaxmc.sample_many(lambda x, scale: -0.5 * jnp.sum((x / scale - 5) ** 2), np.zeros(2), data=scales)
    return against(_standard(runs.stacked().draws / scales[:, None] - 5)[:2], runs.problems)


def evidence() -> Outcome:
    def prior(x: Array) -> Array:
        return jnp.sum(jax.scipy.stats.norm.logpdf(x))

    result = jaxmc.smc(lambda x: prior(x) + prior(2 - x), lambda key: jax.random.normal(key, (4,)), prior)
    exact = 4 * (-1 - 0.5 * math.log(4 * math.pi))
    return outcome(abs(result.log_evidence - exact) / result.log_evidence_mcse, result.problems)


def annealing() -> Outcome:
    result = jaxmc.anneal(lambda x: jnp.sum((x - 3) ** 2), np.zeros(3))
    return float(result.best_value) < 1e-2, f"the least value found is {float(result.best_value):.1g}, and should be 0"


def resuming() -> Outcome:
    """The gradient adds into groups, which a GPU does in no fixed order unless it is told to."""
    rng = np.random.default_rng(0)
    data = rng.integers(4, size=200), rng.normal(size=200)

    def sample(**options: Any) -> np.ndarray:
        def logdensity(mu: Array, data: PyTree) -> Array:
            return -0.5 * jnp.sum((data[1] - mu[data[0]]) ** 2)

        return np.asarray(jaxmc.sample(logdensity, np.zeros(4), data=data, **options).draws)

    with tempfile.TemporaryDirectory() as folder:
        before, after = sample(num_draws=50, directory=folder), sample(num_draws=100, directory=folder)
    if not np.array_equal(before, after[:, :50]):
        return False, "the stored draws changed"
    if np.array_equal(after, unbroken := sample(num_draws=100)):
        return True, "a resumed run is bit for bit an unbroken one"
    if platform.on_cpu() or np.array_equal(unbroken, sample(num_draws=100)):
        return False, "a resumed run differs from an unbroken one"
    means = np.bincount(data[0], data[1]) / np.bincount(data[0])
    passed, detail = against([(after[:, 50:], means)], [])
    return passed, f"{detail}; a seed does not repeat here without {_DETERMINISM}"


def speed() -> Outcome:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 25))
    signs = np.sign(x @ rng.normal(0, 0.3, 25) + rng.logistic(size=len(x)))

    def logdensity(b: Array, data: Array) -> Array:
        return jnp.sum(jax.nn.log_sigmoid(data @ b)) - 0.5 * jnp.sum(b**2)

    run = jaxmc.sample(logdensity, np.zeros(25), data=signs[:, None] * x, num_draws=1000)
    least = min(diagnostics.ess(each).min() for each in (run.draws, (run.draws - run.draws.mean(axis=(0, 1))) ** 2))
    seconds, (chains, _) = run.timings, run.stats["lp"].shape
    return not run.problems, (
        f"{least / seconds['sampling']:,.0f} effective draws a second, and "
        f"{run.stats['n_steps'].sum() / seconds['sampling']:,.0f} gradients, on a 5,000 × 25 logistic regression with "
        f"{chains:,} chains; compiling {seconds['compile']:.1f} s, warm-up {seconds['warmup']:.1f} s"
    )


CHECKS: dict[str, Callable[[], Outcome]] = {
    check.__name__.replace("_", " "): check
    for check in (regression, products, funnel, nuts, discrete, many_data_sets, evidence, annealing, resuming, speed)
}
