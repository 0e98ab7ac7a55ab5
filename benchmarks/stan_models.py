"""The eight benchmark posteriors as Stan programs, vectorised as Stan's manual advises, for stanli.

Parameters come in the order of the target's `init`. `python -m benchmarks.stan_models` checks that each program's
gradient is that of the JAX density.
"""

import jax
import numpy as np

from benchmarks import targets

# name: (parameters, model)
_PROGRAMS = {
    "eight_schools": (
        "vector[8] z; real mu; real<lower=0> tau;",
        "z ~ std_normal(); mu ~ normal(0, 5); tau ~ cauchy(0, 5); y ~ normal(mu + tau * z, sigma);",
    ),
    "kilpisjarvi": (
        "real alpha; real beta; real<lower=0> sigma;",
        "alpha ~ normal(pmualpha, psalpha); beta ~ normal(pmubeta, psbeta); y ~ normal(alpha + beta * x, sigma);",
    ),
    "arK": (
        "real alpha; vector[5] beta; real<lower=0> sigma;",
        "alpha ~ normal(0, 10); beta ~ normal(0, 10); sigma ~ cauchy(0, 2.5);"
        "y ~ normal_id_glm(lags, alpha, beta, sigma);",
    ),
    "gaussian100": ("vector[100] x;", "target += -0.5 * dot_product(x, precision * x);"),
    "diamonds": (
        "vector[24] b; real Intercept; real<lower=0> sigma;",
        "b ~ std_normal(); Intercept ~ student_t(3, 8, 10); sigma ~ student_t(3, 0, 10);"
        "y ~ normal_id_glm(x, Intercept, b, sigma);",
    ),
    "swissmetro": (
        "real asc_train; real asc_car; real b_time; real b_cost;",
        """
        vector[rows(time0)] train = asc_train + b_time * time0 + b_cost * cost0;
        vector[rows(time0)] metro = b_time * time1 + b_cost * cost1;
        vector[rows(time0)] car = asc_car + b_time * time2 + b_cost * cost2;
        asc_train ~ normal(0, 10); asc_car ~ normal(0, 10); b_time ~ normal(0, 10); b_cost ~ normal(0, 10);
        target += dot_product(chosen0, train) + dot_product(chosen1, metro) + dot_product(chosen2, car);
        target += -sum(log(available0 .* exp(train) + available1 .* exp(metro) + available2 .* exp(car)));
        """,
    ),
    "radon_mn": (
        "vector[85] z; real mu; vector[2] b; real<lower=0> s; real<lower=0> sigma;",
        "vector[85] level = mu + s * z;"
        "z ~ std_normal(); s ~ std_normal(); sigma ~ std_normal(); mu ~ normal(0, 10); b ~ normal(0, 10);"
        "y ~ normal(level[county] + b[1] * log_uppm + b[2] * storey, sigma);",
    ),
    "irt_2pl": (
        "vector[100] theta; vector<lower=0>[20] a; vector[20] b; real mu; vector<lower=0>[3] s;",
        "s ~ cauchy(0, 2); mu ~ normal(0, 5); theta ~ normal(0, s[1]); a ~ lognormal(0, s[2]); b ~ normal(mu, s[3]);"
        "for (i in 1:20) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));",
    ),
}


def _data(target):
    data = dict(target.data)
    if target.name == "swissmetro":
        return {f"{name}{k}": rows[k].astype(float) for name, rows in data.items() for k in range(3)}
    if target.name == "radon_mn":  # Stan counts from 1, and has a function named floor
        data["county"], data["storey"] = data["county"] + 1, data.pop("floor")
    return {"y": data["y"].astype(int)} if target.name == "irt_2pl" else data


def _declaration(name, values):
    sizes = ", ".join(map(str, values.shape))
    if values.dtype.kind == "i":
        return f"array[{sizes}] int {name};"
    return f"{('real', f'vector[{sizes}]', f'matrix[{sizes}]')[values.ndim]} {name};"


def build(target):
    """The keywords of `stanli.Model`."""
    data, (parameters, model) = _data(target), _PROGRAMS[target.name]
    declarations = " ".join(_declaration(name, values) for name, values in data.items())
    code = f"data {{ {declarations} }} parameters {{ {parameters} }} model {{ {model} }}"
    return {"stan_code": code, "data": {name: values.tolist() for name, values in data.items()}}


def _check(target):
    import stanli

    from benchmarks.peers import flat_logdensity

    point = np.random.default_rng(0).uniform(-1, 1, sum(leaf.size for leaf in target.init.values()))
    expected = jax.jit(jax.grad(lambda flat: flat_logdensity(target, flat)))(point)
    np.testing.assert_allclose(stanli.Model(**build(target)).log_prob_grad(point)[1], expected, 1e-8, 1e-8)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in filter(targets.available, targets.NAMES):
        _check(targets.load(name))
        print(f"{name}: the gradients agree")
