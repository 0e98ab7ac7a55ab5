"""PyMC models of many kinds. Those in `BOUNDED` have priors that reach where a parameter is invalid."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

Y = np.array([0.3, 1.2, 0.8, 1.9, 0.1, 1.4])
X = np.linspace(-1, 1, 6)
COUNTS = np.array([0, 2, 1, 0, 3, 1])
GROUP = np.array([0, 1, 2, 2, 1, 0])
TABLE = np.column_stack([Y, X, Y * X])


def binomial():
    pm.Binomial("y", 20, pm.Normal("p", 0.1, 0.1), observed=0)


def poisson():
    pm.Poisson("y", pm.Normal("rate", 1, 1), observed=[0, 0, 0])


def normal_scale():
    pm.Normal("y", 0, pm.Normal("sigma", 0.5, 1), observed=Y)


def bernoulli_line():
    pm.Bernoulli("y", 0.5 + pm.Normal("slope") * X, observed=COUNTS > 0)


def gamma_shape():
    pm.Gamma("y", pm.Normal("shape", 0.5, 1), 1, observed=Y)


def uniform_bound():
    pm.Uniform("y", 0, pm.Exponential("top", 1), observed=Y + 0.5)


def mixture_weight():
    weight = pm.Normal("weight", 0.5, 1)
    pm.NormalMixture("y", pt.stack([weight, 1 - weight]), mu=[0, 1], sigma=1, observed=Y)


def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Normal("psi", 0.5, 1), pm.Exponential("rate", 1), observed=[0, 0])


def correlation():
    rho = pm.Normal("rho")
    pm.MvNormal("y", np.zeros(2), cov=np.eye(2) + rho * (1 - np.eye(2)), observed=TABLE[:, :2])


def counts_in_a_scan():
    def series(rate, size):
        def step(last, rate):
            new = pm.Poisson.dist(rate + last / 2)
            return new, collect_default_updates([new])

        first = pt.zeros((), "int64")
        return pytensor.scan(step, outputs_info=[first], non_sequences=[rate], n_steps=3, strict=True)[0]

    pm.CustomDist("y", pm.Normal("rate", 0.5, 1), dist=series, observed=np.zeros(3, int), dtype="int64")


def potential_with_a_check():
    pm.Potential("term", pm.logp(pm.Poisson.dist(pm.Normal("rate", 0.5, 1)), 0))


def hard_constraint():
    a, b = pm.Normal("a"), pm.Normal("b")
    pm.Potential("order", pt.switch(a > b + 0.5, 0, -np.inf))


def untransformed():
    pm.Beta("p", 2, 3, default_transform=None)


BOUNDED = [
    binomial, poisson, normal_scale, bernoulli_line, gamma_shape, uniform_bound, mixture_weight, zero_inflated,
    correlation, counts_in_a_scan, potential_with_a_check, hard_constraint, untransformed,
]  # fmt: skip


def truncated_normal():
    pm.TruncatedNormal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), lower=0, upper=2, observed=Y)


def truncated_far_out():
    pm.TruncatedNormal("y", pm.Normal("mu", -60), 1, lower=0, observed=Y)


def truncated_prior():
    pm.Truncated("x", pm.Logistic.dist(pm.Normal("mu"), 1), lower=-1, upper=2)


def censored():
    normal = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
    pm.Censored("y", normal, lower=0.3, upper=1.4, observed=Y.clip(0.3, 1.4))


def censored_survival():
    weibull = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale"))
    pm.Censored("y", weibull, lower=None, upper=1.4, observed=Y.clip(None, 1.4))


def ordered_mixture():
    means = pm.Normal("means", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    pm.NormalMixture("y", pm.Dirichlet("weights", np.ones(2)), mu=means, sigma=1, observed=Y)


def lkj_covariance():
    factor, _, _ = pm.LKJCholeskyCov("packed", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    pm.MvNormal("y", np.zeros(3), chol=factor, observed=TABLE)


def autoregression():
    pm.AR("y", pm.Normal("rho", shape=2), pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(), observed=Y)


def volatility():
    walk = pm.GaussianRandomWalk("walk", sigma=pm.Exponential("step", 1), init_dist=pm.Normal.dist(), steps=5)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), sigma=pt.exp(walk), observed=Y)


def garch():
    pm.GARCH11("y", pm.HalfNormal("omega"), pm.Uniform("alpha"), 0.2, 1.0, observed=Y)


def missing_values():
    pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=np.where(COUNTS, Y, np.nan))


def hierarchy_on_shared_data():
    effects = pm.Deterministic("effects", pm.HalfCauchy("tau", 1) * pm.ZeroSumNormal("z", shape=3))
    pm.Normal("y", effects[pm.Data("group", GROUP)], observed=pm.Data("seen", Y))


def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("slope") * X, cuts, observed=GROUP)


def gaussian_process():
    process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern32(1, ls=pm.Gamma("length", 2, 2)))
    process.marginal_likelihood("y", X[:, None], Y, sigma=pm.HalfNormal("sigma"))


def negative_binomial():
    pm.NegativeBinomial("y", mu=pt.exp(pm.Laplace("b", 0, 1) * X), alpha=pm.Exponential("alpha", 1), observed=COUNTS)


def multinomial():
    pm.Multinomial("y", 7, pm.math.softmax(pm.Normal("scores", shape=6)), observed=COUNTS)


def angle():
    pm.Normal("y", pt.cos(pm.VonMises("angle", 3, 2)), observed=Y)


def nested_names():
    with pm.Model("north"):
        pm.LogNormal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=Y)


FREE = [
    truncated_normal, truncated_far_out, truncated_prior, censored, censored_survival, ordered_mixture, lkj_covariance,
    autoregression, volatility, garch, missing_values, hierarchy_on_shared_data, ordinal, gaussian_process,
    negative_binomial, multinomial, angle, nested_names,
]  # fmt: skip
