"""Cheap posteriors that are hard in different ways, each with an answer that no Markov chain computed.

All data are simulated here, but for the eight schools' (Rubin, 1981).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks import answers
from benchmarks.targets import columns

EXACT_DRAWS = 200_000


class HardTarget(NamedTuple):
    """`answer()` describes `quantities(draws)`.

    `support` maps a leaf to "positive", "unit", "ordered", "simplex" or the ends of an interval.
    """

    logdensity: Callable
    init: dict
    support: dict
    quantities: Callable
    answer: Callable

    def supports(self):
        """As `jaxmc.sample` takes them."""
        import jaxmc

        kinds = {leaf: (0, 1) if kind == "unit" else kind for leaf, kind in self.support.items()}
        return {
            leaf: jaxmc.interval(*kind) if isinstance(kind, tuple) else getattr(jaxmc, kind)
            for leaf, kind in kinds.items()
        }


_INSIDE = {
    "positive": lambda x: jnp.all(x > 0),
    "unit": lambda x: jnp.all((x > 0) & (x < 1)),
    "ordered": lambda x: jnp.all(jnp.diff(x) > 0),
}


def _with_marginals(logdensity, init, marginals, support=None):
    """A density of one array, whose marginals are known in closed form."""
    supports = {"x": support} if support else {}
    return HardTarget(
        lambda p: logdensity(p["x"]), {"x": init}, supports, columns, lambda: answers.closed_form(marginals)
    )


def _with_simulator(logdensity, init, support, simulate, quantities=None):
    """`simulate(rng, count)` returns a dict of exact draws."""
    quantities = quantities or (lambda draws: columns(draws, init))

    def answer():
        draws = simulate(np.random.default_rng(1), EXACT_DRAWS)
        return answers.from_draws(quantities({name: leaf[None] for name, leaf in draws.items()})[0])

    return HardTarget(logdensity, init, support, quantities, answer)


def _with_importance_sampling(logdensity, init, support, guess):
    """`guess` is a point near the posterior's bulk, with the leaves in the order of `init`."""
    ends = np.cumsum([np.size(leaf) for leaf in init.values()])

    def flat_logdensity(flat):
        parts = zip(init.items(), jnp.split(flat, ends[:-1]), strict=True)
        p = {name: part.reshape(np.shape(leaf)) for (name, leaf), part in parts}
        inside = jnp.all(jnp.array([_INSIDE[kind](p[name]) for name, kind in support.items()]))
        return jnp.where(inside, logdensity(p), -jnp.inf)

    def answer():
        return answers.importance_sampling(np.random.default_rng(1), flat_logdensity, guess)

    return HardTarget(logdensity, init, support, lambda draws: columns(draws, init), answer)


def _gaussian_process():
    """Thirty non-centred latent values, with unknown amplitude and noise."""
    t = np.linspace(0, 1, 30)
    y = np.sin(7 * t) + 0.4 * np.random.default_rng(0).normal(size=30)
    spectrum, basis = np.linalg.eigh(np.exp(-0.5 * ((t[:, None] - t) / 0.2) ** 2) + 1e-6 * np.eye(30))
    root, rotated = basis * np.sqrt(spectrum), basis.T @ y

    def logdensity(p):
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["amplitude"], 0, 2) + norm.logpdf(p["noise"])
        return prior + norm.logpdf(y, p["amplitude"] * (root @ p["z"]), p["noise"]).sum()

    def log_marginal(amplitude, noise):
        variance = amplitude[:, None] ** 2 * spectrum + noise[:, None] ** 2
        return -0.5 * (np.sum(rotated**2 / variance + np.log(variance), axis=1) + amplitude**2 / 4 + noise**2)

    def simulate(rng, count):
        amplitude, noise = answers.grid_draws(rng, log_marginal, [(0, 9), (0.1, 1.3)], count)
        gain = (amplitude / noise)[:, None] * np.sqrt(spectrum)
        mean = gain * rotated / noise[:, None] / (1 + gain**2)
        return {"z": rng.normal(mean, (1 + gain**2) ** -0.5), "amplitude": amplitude, "noise": noise}

    init = {"z": np.zeros(30), "amplitude": 1.0, "noise": 1.0}
    return _with_simulator(logdensity, init, {"amplitude": "positive", "noise": "positive"}, simulate)


def _hidden_markov():
    """Two states with unit-variance emissions, summed out by the forward algorithm."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(np.cumsum(rng.random(100) < 0.15) % 2, 2.0, -1.0))

    def logdensity(p):
        stay = p["stay"]
        log_transition = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))

        def forward(log_mass, log_emission):
            arrivals = log_mass[:, None] + log_transition
            return jnp.logaddexp(arrivals[0], arrivals[1]) + log_emission, None

        log_emissions = norm.logpdf(y[:, None], p["means"])
        log_mass, _ = jax.lax.scan(forward, log_emissions[0], log_emissions[1:])
        return jax.nn.logsumexp(log_mass) + norm.logpdf(p["means"], 0, 3).sum()

    init = {"means": np.array([-0.5, 0.5]), "stay": np.full(2, 0.5)}
    return _with_importance_sampling(logdensity, init, {"means": "ordered", "stay": "unit"}, [-1, 2, 0.8, 0.8])


def _ordered_mixture():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-2, 0.7, 45), rng.normal(2, 1.2, 105)])

    def logdensity(p):
        parts = norm.logpdf(y[:, None], p["means"], p["sds"])
        likelihood = jnp.logaddexp(jnp.log(p["weight"]) + parts[:, 0], jnp.log1p(-p["weight"]) + parts[:, 1]).sum()
        return likelihood + norm.logpdf(p["means"], 0, 3).sum() + jnp.sum(2 * jnp.log(p["sds"]) - 2 * p["sds"])

    init = {"means": np.array([-0.5, 0.5]), "sds": np.ones(2), "weight": 0.5}
    support = {"means": "ordered", "sds": "positive", "weight": "unit"}
    return _with_importance_sampling(logdensity, init, support, [-2, 2, 0.7, 1.2, 0.3])


def _garch():
    """GARCH(1, 1), kept stationary by beta = share · (1 − alpha)."""
    y, variance = np.random.default_rng(0).normal(size=200), 1.0
    for t in range(len(y)):
        y[t] *= np.sqrt(variance)
        variance = 0.2 + 0.35 * y[t] ** 2 + 0.5 * variance

    def logdensity(p):
        def advance(variance, residual):
            return p["omega"] + p["alpha"] * residual**2 + p["share"] * (1 - p["alpha"]) * variance, variance

        _, variances = jax.lax.scan(advance, jnp.ones_like(p["omega"]), y - p["mu"])
        return norm.logpdf(y, p["mu"], jnp.sqrt(variances)).sum() + norm.logpdf(p["mu"]) + norm.logpdf(p["omega"])

    init = {"mu": 0.0, "omega": 1.0, "alpha": 0.5, "share": 0.5}
    support = {"omega": "positive", "alpha": "unit", "share": "unit"}
    return _with_importance_sampling(logdensity, init, support, [0, 0.2, 0.35, 0.7])


def _separable_logistic():
    """One mislabelled row of forty keeps the classes from separating, so the posterior is a long wedge."""
    x = np.random.default_rng(0).normal(size=(40, 3))
    x[:, 0] = 1
    margin = x @ [0.3, 2, -1]
    sign = np.sign(margin)
    sign[np.argsort(np.abs(margin))[2]] *= -1

    def logdensity(p):
        return jax.nn.log_sigmoid(sign * (x @ p["beta"])).sum() + norm.logpdf(p["beta"], 0, 10).sum()

    return _with_importance_sampling(logdensity, {"beta": np.zeros(3)}, {}, [1, 8, -4])


def _two_modes():
    """Unequal modes, 42 sds apart, both within reach of the starts."""

    def logdensity(p):
        left, right = (norm.logpdf(p["x"], centre, 0.1).sum() for centre in (-1.5, 1.5))
        return jnp.logaddexp(np.log(0.2) + left, np.log(0.8) + right)

    def simulate(rng, count):
        return {"x": rng.normal(rng.choice([-1.5, 1.5], (count, 1), p=[0.2, 0.8]), 0.1, (count, 2))}

    return _with_simulator(logdensity, {"x": np.zeros(2)}, {}, simulate)


def switched_labels():
    """A mixture of three normals whose labels nothing orders, so that it has six modes."""
    y = np.random.default_rng(0).normal(np.repeat([-3.0, 0.5, 4.0], [25, 40, 35]), 0.7)

    def logdensity(p):
        terms = jax.nn.logsumexp(norm.logpdf(y[:, None], p["means"], 0.7), axis=1)
        return terms.sum() + norm.logpdf(p["means"], 0, 5).sum()

    def simulate(rng, count):
        def log_marginal(*means):
            each = (np.exp(-0.5 * ((value - np.array(means)) / 0.7) ** 2).sum(axis=0) for value in y)
            return sum(map(np.log, each)) - np.square(means).sum(axis=0) / 50

        ordered = answers.grid_draws(rng, log_marginal, [(-4, -2), (-0.5, 1.5), (3, 5)], count)
        return {"means": rng.permuted(ordered.T, axis=1)}

    return _with_simulator(logdensity, {"means": np.zeros(3)}, {}, simulate)


def aliases(seed=0):
    """A sine of unknown period, seen on 24 nights in 400 days. Given the period, the model is linear."""
    rng = np.random.default_rng(seed)
    t = rng.choice(400, 24, replace=False) + rng.normal(0, 0.03, 24)
    t -= t.mean()
    y = 5 * np.sin(2 * np.pi * t / 3.37 + 1) + 3 * rng.normal(size=24)

    def basis(period, xp):
        phase = 2 * np.pi * t / period[..., None]
        return xp.stack([xp.sin(phase), xp.cos(phase), xp.ones_like(phase)], axis=-1)

    def logdensity(p):
        prior = norm.logpdf(p["weights"], 0, 10).sum() - jnp.log(p["period"])
        return prior + norm.logpdf(y, basis(p["period"], jnp) @ p["weights"], 3).sum()

    def given(period):
        x = basis(period, np)
        factor = np.linalg.cholesky(x.mT @ x / 9 + np.eye(3) / 100)
        return factor, np.linalg.solve(factor, (y @ x / 9)[..., None])

    def log_marginal(frequency):
        factor, white = given(1 / frequency)
        return np.sum(white**2, axis=(1, 2)) / 2 - np.log(np.linalg.diagonal(factor)).sum(axis=1) - np.log(frequency)

    def simulate(rng, count):
        period = 1 / answers.grid_draws(rng, log_marginal, [(0.01, 2)], count)[0]
        factor, white = given(period)
        return {"period": period, "weights": np.linalg.solve(factor.mT, white + rng.normal(size=white.shape))[..., 0]}

    return _with_simulator(logdensity, {"period": 10.0, "weights": np.zeros(3)}, {"period": (0.5, 100)}, simulate)


def change_time(later_rate, seed=0):
    """150 counts whose rate jumps from 2 at a real time, in which the gradient is 0. The rates are conjugate."""
    times = np.arange(150)
    y = np.random.default_rng(seed).poisson(np.where(times < 45, 2, later_rate))

    def logdensity(p):
        rate = jnp.where(times < p["time"], p["rates"][0], p["rates"][1])
        return jnp.sum(y * jnp.log(rate) - rate) - p["rates"].sum() / 4

    def simulate(rng, count):
        before = np.cumsum(y)
        shapes = 1 + np.stack([before, y.sum() - before], axis=1)
        rates = 0.25 + np.stack([times + 1, 149 - times], axis=1)
        step = rng.choice(
            times, count, p=special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=1))
        )
        return {"time": step + rng.random(count), "rates": rng.gamma(shapes[step]) / rates[step]}

    init = {"time": 75.0, "rates": np.ones(2)}
    return _with_simulator(logdensity, init, {"time": (0, 150), "rates": "positive"}, simulate)


def maxima(shape, seed=0):
    """Sixty draws from a generalised extreme value distribution, whose upper end is a wall that no support declares.

    The posterior falls to 0 at the wall for a shape above −1, and is infinite there for one below.
    """
    y = stats.genextreme.rvs(-shape, 10, 2, size=60, random_state=np.random.default_rng(seed))

    def log_prior(location, scale, shape):
        return -(location**2) / 800 - scale**2 / 200 - shape**2 / 8

    def logdensity(p):
        z = 1 + p["shape"] * (y - p["location"]) / p["scale"]
        terms = -jnp.log(p["scale"]) - (1 + 1 / p["shape"]) * jnp.log(z) - z ** (-1 / p["shape"])
        return jnp.where(jnp.all(z > 0), terms.sum(), -jnp.inf) + log_prior(**p)

    def location_at(log_gap, scale, shape):
        return y.max() + np.exp(log_gap) + scale / shape

    def log_marginal(log_gap, log_scale, shape):
        scale, total = np.exp(log_scale), log_gap - 59 * log_scale
        for below in y.max() - y:
            log_z = np.log(-shape * (below + np.exp(log_gap)) / scale)
            total -= (1 + 1 / shape) * log_z + np.exp(-log_z / shape)
        return total + log_prior(location_at(log_gap, scale, shape), scale, shape)

    def simulate(rng, count):
        bounds = [(-30, 0), (-0.5, 2.2), (-3, -0.6)] if shape < -1 else [(-16, 2), (0, 1.6), (-1.5, -0.2)]
        log_gap, log_scale, shapes = answers.grid_draws(rng, log_marginal, bounds, count)
        scale = np.exp(log_scale)
        return {"location": location_at(log_gap, scale, shapes), "scale": scale, "shape": shapes}

    return _with_simulator(logdensity, {"location": 10.0, "scale": 3.0, "shape": -0.1}, {"scale": "positive"}, simulate)


def _banana():
    def logdensity(p):
        return norm.logpdf(p["x"]) + norm.logpdf(p["y"], p["x"] ** 2, 0.3)

    def simulate(rng, count):
        x = rng.normal(size=count)
        return {"x": x, "y": rng.normal(x**2, 0.3)}

    return _with_simulator(logdensity, {"x": 0.0, "y": 0.0}, {}, simulate)


def _funnel():
    """Neal's funnel. Its x is compared through asinh, as the variance of x itself is too noisy to test."""

    def logdensity(p):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    def simulate(rng, count):
        v = rng.normal(0, 3, count)
        return {"v": v, "x": np.exp(v / 2)[:, None] * rng.normal(size=(count, 9))}

    def quantities(draws):
        return columns({"v": draws["v"], "x": np.arcsinh(draws["x"])})

    return _with_simulator(logdensity, {"v": 0.0, "x": np.zeros(9)}, {}, simulate, quantities)


def _centred_schools():
    y, sigma = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def logdensity(p):
        prior = norm.logpdf(p["mu"], 0, 5) - jnp.log1p((p["tau"] / 5) ** 2)
        return prior + jnp.sum(norm.logpdf(p["theta"], p["mu"], p["tau"]) + norm.logpdf(y, p["theta"], sigma))

    def mu_given(tau):
        weights = 1 / (sigma**2 + tau[:, None] ** 2)
        precision = weights.sum(axis=1) + 1 / 25
        return weights, weights @ y / precision, precision

    def log_marginal(tau):
        weights, mean, precision = mu_given(tau)
        evidence = np.log(weights).sum(axis=1) - weights @ y**2 + precision * mean**2 - np.log(precision)
        return evidence / 2 - np.log1p((tau / 5) ** 2)

    def simulate(rng, count):
        (tau,) = answers.grid_draws(rng, log_marginal, [(0, 150)], count)
        weights, mean, precision = mu_given(tau)
        mu, pull = rng.normal(mean, precision**-0.5), weights * tau[:, None] ** 2
        return {"tau": tau, "mu": mu, "theta": rng.normal(pull * y + (1 - pull) * mu[:, None], sigma * np.sqrt(pull))}

    def quantities(draws):
        return columns({"log_tau": np.log(draws["tau"]), "mu": draws["mu"], "theta": draws["theta"]})

    init = {"tau": 1.0, "mu": 0.0, "theta": np.zeros(8)}
    return _with_simulator(logdensity, init, {"tau": "positive"}, simulate, quantities)


def _nested_variances():
    """Twenty-four classes in six schools, with one noisy score each. The two levels' scales are variances."""
    rng, school = np.random.default_rng(0), np.arange(24) // 4
    y = rng.normal(0, 0.5, 6)[school] + rng.normal(0, 1.1, 24)
    means = y.reshape(6, 4).mean(axis=1)

    def logdensity(p):
        between, within = jnp.sqrt(p["variances"])
        prior = norm.logpdf(p["school"], 0, between).sum() + norm.logpdf(p["class"], p["school"][school], within).sum()
        return prior - p["variances"].sum() + norm.logpdf(y, p["class"]).sum()

    def log_marginal(log_between, log_within):
        between, noise = np.exp(log_between), np.exp(log_within) + 1
        of_means = 6 * np.log(between + noise / 4) + means @ means / (between + noise / 4)
        of_rest = 18 * np.log(noise) + np.sum((y - means[school]) ** 2) / noise
        return log_between + log_within - between - noise - (of_means + of_rest) / 2

    def simulate(rng, count):
        between, within = np.exp(answers.grid_draws(rng, log_marginal, [(-13, 3)] * 2, count))[..., None]
        share = between / (between + (within + 1) / 4)
        schools, own = rng.normal(share * means, np.sqrt((1 - share) * between)), within / (within + 1)
        classes = rng.normal(own * y + (1 - own) * schools[:, school], np.sqrt(own))
        return {"variances": np.hstack([between, within]), "school": schools, "class": classes}

    init = {"variances": np.ones(2), "school": np.zeros(6), "class": np.zeros(24)}
    return _with_simulator(logdensity, init, {"variances": "positive"}, simulate, _logarithms("variances"))


def _poisson_groups():
    """Twenty counts, each with its own log-rate. Only the scale is compared, by quadrature over each log-rate."""
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.25 * np.random.default_rng(1).normal(size=20)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def logdensity(p):
        return (
            norm.logpdf(p["log_rate"], 1, p["s"]).sum() - p["s"] + jnp.sum(y * p["log_rate"] - jnp.exp(p["log_rate"]))
        )

    def log_marginal(log_s):
        rates = np.exp(1 + np.exp(log_s)[:, None] * nodes)
        return log_s - np.exp(log_s) + sum(np.log(stats.poisson.pmf(count, rates) @ weights) for count in y)

    def simulate(rng, count):
        return {"s": np.exp(answers.grid_draws(rng, log_marginal, [(-15, 0.7)], count)[0])}

    init = {"log_rate": np.zeros(20), "s": 1.0}
    return _with_simulator(logdensity, init, {"s": "positive"}, simulate, lambda draws: np.log(columns(draws, ["s"])))


def _shrunk_means():
    """Eight noisy means, each shrunk by a scale of its own, as under a horseshoe."""
    y = np.array([0.1, -0.4, 0.8, -1.2, 0.3, 2.5, -3.5, 6.0])

    def logdensity(p):
        prior = norm.logpdf(p["mean"], 0, p["scale"]).sum() - jnp.log1p(p["scale"] ** 2).sum()
        return prior + norm.logpdf(y, p["mean"]).sum()

    def simulate(rng, count):
        def log_scales(value):
            def log_marginal(u):
                return u - np.log1p(np.exp(2 * u)) + stats.norm.logpdf(value, 0, np.sqrt(1 + np.exp(2 * u)))

            return answers.grid_draws(rng, log_marginal, [(-16, 12)], count)[0]

        scale = np.exp(np.transpose([log_scales(value) for value in y]))
        share = scale**2 / (1 + scale**2)
        return {"scale": scale, "mean": rng.normal(share * y, np.sqrt(share))}

    init = {"scale": np.ones(8), "mean": np.zeros(8)}
    return _with_simulator(logdensity, init, {"scale": "positive"}, simulate, _logarithms("scale"))


def _logarithms(name):
    """All the leaves side by side, with the logarithm in place of this one."""
    return lambda draws: columns({**draws, name: np.log(draws[name])}, sorted(draws))


def _student(degrees, size):
    def logdensity(x):
        return -(degrees + 1) / 2 * jnp.log1p(x**2 / degrees).sum()

    return _with_marginals(logdensity, np.zeros(size), stats.t(np.full(size, degrees)))


def _independent_normals(mean, sd):
    return _with_marginals(lambda x: norm.logpdf(x, mean, sd).sum(), np.zeros(len(sd)), stats.norm(mean, sd))


def _skewed_product():
    shape = np.geomspace(0.5, 5, 100)
    return _with_marginals(lambda x: jnp.sum(shape * x - jnp.exp(x)), np.zeros(100), stats.loggamma(shape))


def _hard_boundary():
    """Half-normals, densest at a wall that no support declares."""

    def logdensity(x):
        return jnp.where(jnp.all(x > 0), -0.5 * jnp.sum(x**2), -jnp.inf)

    return _with_marginals(logdensity, np.ones(3), stats.halfnorm(np.zeros(3)))


def _dirichlet():
    alpha = np.array([0.3, 0.7, 1, 2, 5, 20])
    marginals = stats.beta(alpha, alpha.sum() - alpha)
    return _with_marginals(lambda x: jnp.sum((alpha - 1) * jnp.log(x)), np.full(6, 1 / 6), marginals, "simplex")


def _one_dimension():
    """One head in a hundred tosses."""
    return _with_marginals(lambda x: jnp.log(x) + 99 * jnp.log1p(-x), 0.5, stats.beta(2, 100), "unit")


def _gaussian500():
    """Correlation 0.95^|i − j|, and sds from 0.1 to 10."""
    sd = np.logspace(-1, 1, 500)

    def logdensity(x):
        z = x / sd
        return -0.5 * (z[0] ** 2 + jnp.sum((z[1:] - 0.95 * z[:-1]) ** 2) / (1 - 0.95**2))

    return _with_marginals(logdensity, np.zeros(500), stats.norm(0, sd))


_BUILDERS = {
    "gaussian_process": _gaussian_process,
    "hidden_markov": _hidden_markov,
    "ordered_mixture": _ordered_mixture,
    "two_modes": _two_modes,
    "switched_labels": switched_labels,
    "aliases": aliases,
    "change_time": lambda: change_time(6),
    "slight_change": lambda: change_time(3),
    "maxima": lambda: maxima(-0.7),
    "steep_maxima": lambda: maxima(-1.5),
    "garch": _garch,
    "student_t3": lambda: _student(3, size=10),
    "cauchy": lambda: _student(1, size=3),
    "banana": _banana,
    "funnel": _funnel,
    "centred_schools": _centred_schools,
    "nested_variances": _nested_variances,
    "poisson_groups": _poisson_groups,
    "shrunk_means": _shrunk_means,
    "wide_scales": lambda: _independent_normals(0, np.logspace(-4, 4, 17)),
    "far_and_narrow": lambda: _independent_normals(np.array([1e4, 0]), np.array([1e-2, 1])),
    "skewed_product": _skewed_product,
    "separable_logistic": _separable_logistic,
    "hard_boundary": _hard_boundary,
    "dirichlet": _dirichlet,
    "one_dimension": _one_dimension,
    "gaussian500": _gaussian500,
}
NAMES = tuple(_BUILDERS)


def load(name):
    """One of `NAMES`."""
    return _BUILDERS[name]()
