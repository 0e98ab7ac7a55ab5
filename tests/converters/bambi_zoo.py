"""Bambi models of several formulas and families, on one simulated table whose predictors are far from centred."""

import bambi
import numpy as np
import pandas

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


MODELS = {
    "levels_by_group": _model("y ~ x + kind + (0 + kind|g)"),
    "spline": _model("y ~ bs(x, df=5) + z"),
    "distributional": _model(bambi.Formula("y ~ x + (1|g)", "sigma ~ z")),
    "categorical": _model("choice ~ x + kind + (1|g)", "categorical"),
    "cumulative": _model("grade ~ center(x) + kind", "cumulative"),
    "uncentred": _model("y ~ x", center_predictors=False),
    "aliased": aliased,
}
