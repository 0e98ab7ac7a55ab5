"""Bambi models of many formulas and families, on one simulated table whose predictors are far from centred."""

import bambi
import numpy as np
import pandas
from scipy import special

ROWS = 120


def _table():
    generator = np.random.default_rng(0)
    x, z = generator.normal(5, 1, ROWS), generator.uniform(2, 4, ROWS)
    group, kind = np.arange(ROWS) % 8, generator.integers(0, 3, ROWS)
    signal = 0.7 * (x - 5) + 0.4 * (kind - 1) + np.linspace(-1, 1, 8)[group]
    noisy = signal + generator.logistic(size=ROWS)
    columns = {
        "x": x,
        "z": z,
        "g": np.array(list("abcdefgh"))[group],
        "kind": np.array(["p", "q", "r"])[kind],
        "y": 10 + signal + generator.normal(0, z / 3),
        "yes": np.where(noisy > 0, "yes", "no"),
        "count": generator.poisson(z * np.exp(signal) * generator.gamma(4, 1 / 4, ROWS)),
        "trials": np.full(ROWS, 10),
        "hits": generator.binomial(10, special.expit(signal)),
        "share": generator.beta(8 * special.expit(signal), 8 * special.expit(-signal)),
        "time": generator.gamma(3, np.exp(signal) / 3),
        "status": np.where(generator.random(ROWS) < 0.2, "right", "none"),
        "choice": np.array(["bus", "car", "train"])[np.digitize(noisy, [-0.7, 0.7])],
        "grade": pandas.Categorical.from_codes(np.digitize(noisy, [-1, 0, 1]), list("DCBA"), ordered=True),
    }
    return pandas.DataFrame(columns)


TABLE = _table()


def _model(formula, family="gaussian", **options):
    return lambda: bambi.Model(formula, TABLE, family=family, **options)


def aliased():
    model = bambi.Model("y ~ x + (1|g)", TABLE)
    model.set_alias({"Intercept": "a", "x": "b", "1|g": "u", "sigma": "spread"})
    return model


def process():
    priors = {"sigma": bambi.Prior("HalfNormal", sigma=1), "ell": bambi.Prior("InverseGamma", alpha=10, beta=10)}
    return bambi.Model("y ~ x + hsgp(z, m=6, c=2)", TABLE, priors={"hsgp(z, m=6, c=2)": priors})


MODELS = {
    "interaction": _model("y ~ x * kind"),
    "slopes": _model("y ~ x + (x|g)"),
    "centred_groups": _model("y ~ x + (1|g)", noncentered=False),
    "levels_by_group": _model("y ~ x + kind + (0 + kind|g)"),
    "spline": _model("y ~ bs(x, df=5) + z"),
    "distributional": _model(bambi.Formula("y ~ x + (1|g)", "sigma ~ z")),
    "bernoulli": _model("yes['yes'] ~ x + kind + (1|g)", "bernoulli"),
    "binomial": _model("p(hits, trials) ~ x + (1|g)", "binomial"),
    "poisson": _model("count ~ x + offset(np.log(z))", "poisson"),
    "negative_binomial": _model("count ~ x + kind", "negativebinomial"),
    "student": _model("y ~ scale(x) + z", "t"),
    "beta": _model("share ~ x", "beta"),
    "gamma": _model("time ~ x + kind", "gamma", link="log"),
    "censored": _model("censored(time, status) ~ x", "weibull", link="log"),
    "categorical": _model("choice ~ x + kind + (1|g)", "categorical"),
    "cumulative": _model("grade ~ center(x) + kind", "cumulative"),
    "stopping_ratio": _model("grade ~ center(x)", "sratio"),
    "no_intercept": _model("y ~ 0 + kind + x"),
    "uncentred": _model("y ~ x", center_predictors=False),
    "aliased": aliased,
    "process": process,
}
