"""The target that every continuous kernel must leave invariant: skewed, correlated, and with a constraint.

scale ~ Gamma(3, 1),   x[0] | scale ~ N(0.7 scale, 1),   x[1] | x[0], scale ~ N(0.8 x[0], scale / 4)
"""

import jax.numpy as jnp
import numpy as np

import jaxmc

SUPPORT = {"scale": jaxmc.positive}
START = {"scale": 1.0, "x": np.zeros(2)}
FEWEST_EFFECTIVE_DRAWS = 200


def logdensity(p):
    scale, (first, second) = p["scale"], p["x"]
    return 1.5 * jnp.log(scale) - scale - 0.5 * (first - 0.7 * scale) ** 2 - 2 * (second - 0.8 * first) ** 2 / scale


def exact_draws(count=20_000, seed=0):
    rng = np.random.default_rng(seed)
    scale = rng.gamma(3.0, size=count)
    first = rng.normal(0.7 * scale)
    return {"scale": scale, "x": np.stack([first, rng.normal(0.8 * first, np.sqrt(scale) / 2)], axis=1)}


def check(kernel, target=logdensity, draws=None, **options):
    """`jaxmc.check_kernel`, on the target above unless another is given with its exact draws."""
    if draws is None:
        draws, options = exact_draws(), {"support": SUPPORT, **options}
    return jaxmc.check_kernel(kernel, target, draws, **options)


def assert_invariant(kernel, *target, **options):
    result = check(kernel, *target, **options)
    assert result.passed, result.message


def assert_caught(kernel, *target, **options):
    """For a deliberately wrong kernel: the control that shows a test can fail."""
    result = check(kernel, *target, **options)
    assert result.p_value < 1e-6, result.message


def assert_mean(values, expected):
    """The mean of (chain, draw, ...) values is `expected`, within 4.5 Monte Carlo standard errors.

    The error grows as mixing worsens, so it is capped: the tolerance is never above 0.32 standard deviations.
    """
    values = np.asarray(values, float)
    mean, mcse = values.mean(axis=(0, 1)), jaxmc.diagnostics.mcse(values)
    error, effective = np.abs(mean - expected) / mcse, values.var(axis=(0, 1)) / mcse**2
    assert np.all(error < 4.5), f"mean {mean} is {error} standard errors from {expected}"
    assert np.all(effective > FEWEST_EFFECTIVE_DRAWS), f"{effective} effective draws are too few to test a mean"


def assert_follows(values, distribution):
    """(chain, draw) values have the cdf of a frozen scipy distribution, in the centre and in both tails."""
    cuts = distribution.ppf([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    assert_mean(np.asarray(values)[..., None] <= cuts, distribution.cdf(cuts))
