"""NumPyro models of many kinds, each of `(x, y)`. Those in `BOUNDED` reach where a parameter or a value is invalid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.module import random_eqx_module
from numpyro.infer import reparam

from tests.converters.libraries import library

X, Y = np.linspace(-1, 1, 6), np.array([0.3, 1.2, 0.8, 1.9, 0.1, 1.4])
GROUP, SEEN = np.array([0, 1, 2, 2, 1, 0]), np.array([True, False, True, True, False, True])


def binomial(x, y):
    sample("y", dist.Binomial(20, sample("p", dist.Normal(0.1, 0.1))), obs=0)


def poisson(x, y):
    rate = sample("rate", dist.Normal(1, 1))
    with plate("cases", 3):
        sample("y", dist.Poisson(rate), obs=np.zeros(3, int))


def normal_scale(x, y):
    sample("y", dist.Normal(0, sample("sigma", dist.Normal(0.5))).expand([6]).to_event(), obs=y)


def uniform_bound(x, y):
    sample("y", dist.Uniform(0, sample("top", dist.Exponential())), obs=y / 2)


def mixture_weight(x, y):
    weight = sample("weight", dist.Normal(0.5))
    choice = dist.Categorical(jnp.stack([weight, 1 - weight]))
    sample("y", dist.MixtureGeneral(choice, [dist.Normal(), dist.Laplace(1.0)]), obs=y)


def zero_inflated(x, y):
    sample("y", dist.ZeroInflatedPoisson(sample("gate", dist.Normal(0.5)), 2.0), obs=np.zeros(2, int))


def hard_constraint(x, y):
    factor("order", jnp.where(sample("a", dist.Normal()) > sample("b", dist.Normal()) + 0.5, 0, -jnp.inf))


BOUNDED = [binomial, poisson, normal_scale, uniform_bound, mixture_weight, zero_inflated, hard_constraint]


def truncated(x, y):
    sample("y", dist.TruncatedNormal(sample("mu", dist.Normal()), sample("sd", dist.LogNormal()), low=0, high=2), obs=y)


def moving_support(x, y):
    sample("part", dist.TruncatedCauchy(low=sample("low", dist.Normal())))


def censored(x, y):
    normal = dist.Normal(sample("mu", dist.Normal()), sample("sigma", dist.LogNormal()))
    sample("y", dist.RightCensoredDistribution(normal, y > 1), obs=jnp.minimum(y, 1))


def ordered_mixture(x, y):
    means = sample("means", dist.TransformedDistribution(dist.Normal().expand([2]), dist.transforms.OrderedTransform()))
    choice = dist.Categorical(sample("weights", dist.Dirichlet(np.ones(2))))
    sample("y", dist.MixtureSameFamily(choice, dist.Normal(means)), obs=y)


def lkj_factor(x, y):
    scales = sample("scales", dist.Exponential().expand([2]))
    lower = scales[:, None] * sample("lower", dist.LKJCholesky(2, 2.0))
    sample("y", dist.MultivariateNormal(scale_tril=lower), obs=jnp.stack([x, y], 1))


def lkj_matrix(x, y):
    sample("y", dist.MultivariateNormal(0, sample("correlation", dist.LKJ(2, 2.0))), obs=jnp.stack([x, y], 1))


def volatility(x, y):
    walk = sample("walk", dist.GaussianRandomWalk(sample("step", dist.Exponential()), 6))
    sample("y", dist.StudentT(4, 0, jnp.exp(walk)), obs=y)


def state_space(x, y):
    noise = sample("noise", dist.HalfNormal())

    def step(last, seen):
        level = sample("level", dist.Gamma(2, 1 / last))
        sample("y", dist.Normal(level, noise), obs=seen)
        return level, deterministic("change", level - last)

    scan(step, jnp.ones(()), y)


def branches(x, y):
    mu = sample("mu", dist.Normal())
    cond(mu > 0, lambda _: sample("z", dist.Normal(mu)), lambda _: sample("z", dist.Normal(-mu, 2.0)), None)


def imputed_under_a_flat_prior(x, y):
    filled = jnp.where(SEEN, x, sample("missing", dist.Normal().expand([6]).mask(SEEN)))
    sample("y", dist.Normal(sample("slope", dist.Normal()) * filled), obs=y)


def invalid_only_where_masked(x, y):
    rate = jnp.where(SEEN, 1, -1) * sample("rate", dist.LogNormal())
    with numpyro.validation_enabled(False):
        counts = dist.Poisson(rate)
    sample("y", counts.mask(SEEN), obs=GROUP)


def weighted(x, y):
    mu = sample("mu", dist.ImproperUniform(dist.constraints.positive, (), ()))
    with handlers.scale(scale=1 + x**2):
        sample("y", dist.Normal(mu), obs=y)


def hierarchy(x, y):
    tau = sample("tau", dist.HalfCauchy())
    with plate("groups", 3):
        effects = sample("effects", dist.Normal(0, tau))
    sample("y", dist.Normal(effects[GROUP]), obs=y)


def non_centred(x, y):
    handlers.reparam(hierarchy, {"effects": reparam.LocScaleReparam(0)})(x, y)


def partly_centred(x, y):
    handlers.reparam(hierarchy, {"effects": reparam.LocScaleReparam()})(x, y)


def conditioned(x, y):
    handlers.condition(hierarchy, {"tau": 0.5})(x, y)


def scoped(x, y):
    for region in ("north", "south"):
        handlers.scope(hierarchy, region)(x, y)


@handlers.reparam(config={"size": reparam.TransformReparam()})
def transformed(x, y):
    size = sample("size", dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()))
    sample("y", dist.Weibull(size, 2.0), obs=y)


@handlers.reparam(config={"direction": reparam.ProjectedNormalReparam()})
def projected(x, y):
    sample("y", dist.Normal(sample("direction", dist.ProjectedNormal(jnp.zeros(2)))[0]), obs=y)


@handlers.reparam(config={"angle": reparam.CircularReparam()})
def circular(x, y):
    sample("angle", dist.VonMises(3.0, 2.0))


def ring(x, y):
    factor("ring", -((jnp.linalg.norm(sample("point", dist.Normal().expand([2]))) - 1) ** 2))


def ordinal(x, y):
    cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    sample("y", dist.OrderedLogistic(sample("slope", dist.Normal()) * x, cuts), obs=GROUP)


def network(x, y):
    module = library("equinox").nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    sample("y", dist.Normal(jax.vmap(random_eqx_module("net", module, dist.Normal()))(x[:, None])[:, 0]), obs=y)


def network_with_fixed_weights(x, y):
    module = library("equinox").nn.Linear(1, 1, key=jax.random.key(0))
    line = random_eqx_module("net", module, {"bias": dist.Normal()})
    sample("y", dist.Normal(jax.vmap(line)(x[:, None])[:, 0]), obs=y)


def phasor(x, y):
    wave = deterministic("wave", jnp.exp(1j * (x + sample("phase", dist.Normal()))))
    sample("y", dist.Normal(wave.real), obs=y)


def random_features(x, y):
    frequency = jax.random.normal(numpyro.prng_key())
    sample("y", dist.Normal(sample("weight", dist.Normal()) * jnp.cos(frequency * x)), obs=y)


FREE = [
    truncated, moving_support, censored, ordered_mixture, lkj_factor, lkj_matrix, volatility, state_space, branches,
    imputed_under_a_flat_prior, invalid_only_where_masked, weighted, hierarchy, non_centred, partly_centred,
    conditioned, scoped, transformed, projected, circular, ring, ordinal, network, network_with_fixed_weights, phasor,
    random_features,
]  # fmt: skip
