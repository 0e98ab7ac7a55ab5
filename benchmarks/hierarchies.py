"""The default on hierarchies in the centred form that people write: `python -m benchmarks.hierarchies [NAME ...]`.

The cost is the gradients for each effective draw, by the least bulk ESS over every x and (x − mean)². Eight schools
(Rubin, 1981) is given here. Radon, irt_2pl and lotka_volterra are read as in benchmarks/targets.py, and the rest are
simulated. The seeds of a target share a process, so only the first pays for all the compilation.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import gradients, harness, targets
from benchmarks.targets import _bernoulli_logit, _normal, _posteriordb, _student, _target


def funnel(dimension):
    def logdensity(p, data):
        return _normal(p["v"], 0, 3.0) + _normal(p["x"], 0, jnp.exp(p["v"] / 2))

    return _target(f"funnel_{dimension}", logdensity, {"v": (), "x": dimension - 1}, {})


def schools():
    def logdensity(p, data):
        prior = _normal(p["theta"], p["mu"], p["tau"]) + _normal(p["mu"], 0, 5.0) + _student(p["tau"], 1, 0, 5)
        return prior + _normal(data["y"], p["theta"], data["sigma"])

    data = {"y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18])}
    return _target("schools", logdensity, {"theta": 8, "mu": (), "tau": ()}, data, ("tau",))


def radon():
    def logdensity(p, data):
        prior = _normal(p["a"], p["mu"], p["s"]) + _normal(p["s"], 0, 1.0) + _normal(p["sigma"], 0, 1.0)
        prior += _normal(p["mu"], 0, 10.0) + _normal(p["b"], 0, 10.0)
        mean = p["a"][data["county"]] + p["b"][0] * data["log_uppm"] + p["b"][1] * data["floor"]
        return prior + _normal(data["y"], mean, p["sigma"])

    shapes = {"a": 85, "mu": (), "b": 2, "s": (), "sigma": ()}
    return _target("radon", logdensity, shapes, targets.load("radon_mn").data, ("s", "sigma"))


def horseshoe(rows, columns):
    def logdensity(p, data):
        prior = _normal(p["beta"], 0, p["tau"] * p["lam"]) + _student(p["lam"], 1, 0, 1).sum()
        prior += _student(p["tau"], 1, 0, 1) + _normal(p["sigma"], 0, 2.0)
        return prior + _normal(data["y"], data["x"] @ p["beta"], p["sigma"])

    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    data = {"x": x, "y": x[:, :4] @ [3, -2, 1, 0.4] + rng.normal(size=rows)}
    shapes = {"beta": columns, "lam": columns, "tau": (), "sigma": ()}
    return _target(f"horseshoe_{columns}", logdensity, shapes, data, ("lam", "tau", "sigma"))


def crossed(*, by_hand=False):
    """A logistic model with effects of 400 and of 100 levels, on 6,000 rows.

    `by_hand` is non-centred for the 400 effects, which the data say little of, and centred for the rest.
    """

    def logdensity(p, data):
        s, v, u = p["s"], p["v"], p["s"][0] * p["u"] if by_hand else p["u"]
        prior = _normal(p["u"], 0, 1.0 if by_hand else s[0]) + _normal(v, 0, s[1])
        logit = p["a"] + u[data["i"]] + v[data["j"]]
        return prior + _normal(s, 0, 1.0) + _normal(p["a"], 0, 5.0) + _bernoulli_logit(data["y"], logit)

    rng = np.random.default_rng(0)
    i, j = rng.integers(400, size=6000), rng.integers(100, size=6000)
    logit = -0.5 + rng.normal(0, 0.2, 400)[i] + rng.normal(0, 0.8, 100)[j]
    data = {"i": i, "j": j, "y": 1.0 * (logit + rng.logistic(size=6000) > 0)}
    return _target("crossed", logdensity, {"u": 400, "v": 100, "a": (), "s": 2}, data, ("s",))


def nested():
    """Sixty classes in twelve schools, with a variance for one level and a precision for the other."""

    def logdensity(p, data):
        prior = _normal(p["school"], p["mu"], jnp.sqrt(p["variance"])) - p["variance"] - jnp.log(p["variance"]) / 2
        prior += _normal(p["class"], p["school"][data["school"]], p["precision"] ** -0.5)
        prior += _normal(p["mu"], 0, 100.0) - 0.02 * p["precision"]
        return prior + _normal(data["y"], p["class"], 1.0)

    rng = np.random.default_rng(0)
    school = rng.permutation(60) % 12
    data = {"school": school, "y": 50 + rng.normal(0, 0.4, 12)[school] + rng.normal(0, 1.1, 60)}
    shapes = {"class": 60, "school": 12, "mu": (), "variance": (), "precision": ()}
    return _target("nested", logdensity, shapes, data, ("variance", "precision"))


def counts():
    """Poisson counts whose log-rates have Student's t for their prior, about a regression line."""

    def logdensity(p, data):
        rate, line = p["log_rate"], p["b"][0] + p["b"][1] * data["x"]
        prior = jnp.sum(_student(rate, 4, line, p["s"]) - jnp.log(p["s"])) + _normal(p["b"], 0, 3.0) - p["s"]
        return prior + jnp.sum(data["y"] * rate - jnp.exp(rate))

    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    data = {"x": x, "y": 1.0 * rng.poisson(np.exp(1 + 0.5 * x + 0.2 * rng.standard_t(4, 40)))}
    return _target("counts", logdensity, {"log_rate": 40, "b": 2, "s": ()}, data, ("s",))


def slopes():
    """Thirty groups, each with an intercept and a slope, which are correlated."""

    def logdensity(p, data):
        white, rho = (p["effects"] - p["mu"]) / p["s"], jnp.tanh(p["atanh_rho"])
        prior = _normal(white[:, 0], 0, 1.0) + _normal(white[:, 1], rho * white[:, 0], jnp.sqrt(1 - rho**2))
        prior += -30 * jnp.log(p["s"]).sum() - p["s"].sum() + _normal(p["mu"], 0, 5.0) + _normal(p["atanh_rho"], 0, 0.5)
        return prior + _normal(data["y"], p["effects"][:, :1] + p["effects"][:, 1:] * data["x"], p["sigma"])

    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 5))
    data = {"x": x, "y": rng.normal(2, 0.7, (30, 1)) + rng.normal(-1, 0.15, (30, 1)) * x + rng.normal(size=(30, 5))}
    shapes = {"effects": (30, 2), "mu": 2, "s": 2, "atanh_rho": (), "sigma": ()}
    return _target("slopes", logdensity, shapes, data, ("s", "sigma"))


def local_level(steps, size):
    """A random walk whose steps are of an unknown `size`, seen through noise of sd 1."""

    def logdensity(p, data):
        prior = _normal(p["x"][0], 0, 5.0) + _normal(jnp.diff(p["x"]), 0, p["s"]) - p["s"]
        return prior + _normal(data["y"], p["x"], 1.0)

    rng = np.random.default_rng(0)
    data = {"y": np.cumsum(rng.normal(0, size, steps)) + rng.normal(size=steps)}
    return _target("local_level", logdensity, {"x": steps, "s": ()}, data, ("s",))


def lotka_volterra():
    """On the log scale, by the classical Runge–Kutta method at ten steps a year."""

    def logdensity(p, data):
        theta, sigma = jnp.exp(p["log_theta"]), jnp.exp(p["log_sigma"])

        def rate(z):
            return jnp.array([theta[0] - theta[1] * jnp.exp(z[1]), theta[3] * jnp.exp(z[0]) - theta[2]])

        def step(z, _, h=0.1):
            a = rate(z)
            b = rate(z + h / 2 * a)
            c = rate(z + h / 2 * b)
            return (z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c)),) * 2

        path = jax.lax.scan(step, p["log_z"], length=200)[1][9::10]
        prior = _normal(theta, jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])) + p["log_theta"].sum()
        prior += _normal(p["log_sigma"], -1, 1.0) + _normal(p["log_z"], np.log(10), 1.0)
        return prior + _normal(data["log_y"], jnp.vstack([p["log_z"], path]), sigma)

    shapes = {"log_theta": 4, "log_z": 2, "log_sigma": 2}
    raw, reference = _posteriordb("lotka_volterra", lambda draws: np.exp(targets.columns(draws, shapes)))
    data = {"log_y": np.log(np.vstack([raw["y_init"], raw["y"]]))}
    return _target("lotka_volterra", logdensity, shapes, data, (), reference)


BUILDERS = {
    "funnel_10": lambda: funnel(10),
    "funnel_100": lambda: funnel(100),
    "schools": schools,
    "radon": radon,
    "horseshoe_20": lambda: horseshoe(100, 20),
    "horseshoe_60": lambda: horseshoe(80, 60),
    "irt_2pl": lambda: targets.load("irt_2pl"),
    "crossed": crossed,
    "crossed_by_hand": lambda: crossed(by_hand=True),
    "nested": nested,
    "counts": counts,
    "slopes": slopes,
    "local_level": lambda: local_level(600, 0.1),
    "volatility": lambda: targets.stochastic_volatility(1000),
    "lotka_volterra": lotka_volterra,
}


def run_seeds(name, seeds, reparameterise):
    """A record for each seed."""
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    target, records = BUILDERS[name](), []
    options = {"data": target.data, "support": dict.fromkeys(target.positive, jaxmc.positive), "progress": False}
    for seed in seeds:
        start = time.perf_counter()
        with gradients.counting() as counts:
            run = jaxmc.sample(target.logdensity, target.init, seed=seed, reparameterise=reparameterise, **options)
        seconds, x = time.perf_counter() - start, targets.columns(run.draws)
        ess = min(jaxmc.diagnostics.ess(each).min() for each in (x, (x - x.mean(axis=(0, 1))) ** 2))
        kinds = [problem.kind for problem in run.problems]
        record = {"cost": run.stats["n_steps"].sum() / ess, "seconds": seconds, "kinds": kinds}
        records.append(record | {"gradients": sum(counts), "min_ess": ess})
    return records


def row(name, records):
    costs, troubled = [each["cost"] for each in records], [each["kinds"] for each in records if each["kinds"]]
    kinds = ", ".join(sorted({kind for each in troubled for kind in each}))
    return [name, min(costs), max(costs), records[0]["seconds"], f"{len(troubled)} {kinds}".strip()]


def report(rows):
    print(harness.markdown_table(["target", "least cost", "most", "first call, s", "runs with a problem"], rows))
    print(f"\n{harness.machine_line()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BUILDERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    parser.add_argument("--as-written", action="store_true", help="with reparameterise=False")
    options, rows = parser.parse_args(), []
    for name in options.names:
        learns = not options.as_written and not name.endswith("by_hand")
        records = harness.in_fresh_process(
            "benchmarks.hierarchies:run_seeds", name=name, seeds=options.seeds, reparameterise=learns
        )
        rows.append(row(name, records))
    report(rows)


if __name__ == "__main__":
    main()
