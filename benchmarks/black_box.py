"""`black_box` against emcee, in effective draws for each evaluation: `python -m benchmarks.black_box`.

Both get the same NumPy function of an unconstrained vector, and every evaluation counts, burn-in included. jaxmc makes
its default call from the origin. emcee has 32 walkers and its stretch move, and is helped twice: its walkers start in a
small ball at the posterior's mean, and only its first fifth is dropped. ESS is the least over x and (x − mean)².
`--workers` times two processes against one, on a function that computes for 10 ms.
`--overhead` gives the microseconds that sampling takes for each evaluation beyond the function's own, with 16 chains.
"""

import argparse
import statistics
import time
import timeit
import warnings

import numpy as np
from scipy.integrate import odeint

from benchmarks import harness

WALKERS = 32


def correlated_normal():
    index, sd = np.arange(10), np.logspace(-1, 1, 10)
    precision = np.linalg.inv(0.9 ** np.abs(index[:, None] - index) * np.outer(sd, sd))
    return (lambda x: -0.5 * (x - 1) @ precision @ (x - 1)), np.ones(10), sd, lambda x: x


def banana():
    """x ~ N(0, 1), and y given x ~ N(x², 0.25²)."""
    sd = np.sqrt([1, 2 + 0.25**2])
    return (lambda x: -0.5 * x[0] ** 2 - 8 * (x[1] - x[0] ** 2) ** 2), np.array([0.0, 1.0]), sd, lambda x: x


def kilpisjarvi():
    from benchmarks.targets import _posteriordb

    data, reference = _posteriordb("kilpisjarvi", list)

    def logdensity(x):
        alpha, beta, log_sigma = x
        prior = ((alpha - data["pmualpha"]) / data["psalpha"]) ** 2 + ((beta - data["pmubeta"]) / data["psbeta"]) ** 2
        misfit = np.sum((data["y"] - alpha - beta * data["x"]) ** 2) * np.exp(-2 * log_sigma)
        return -0.5 * (prior + misfit) - (len(data["y"]) - 1) * log_sigma

    return logdensity, reference.mean, reference.sd, lambda x: np.concatenate([x[..., :2], np.exp(x[..., 2:])], -1)


def lotka_volterra():
    """The logarithms of four rates, two first populations and two errors."""
    from benchmarks.targets import _posteriordb

    data, reference = _posteriordb("lotka_volterra", list)
    times, seen = np.append(0, data["ts"]), np.log(np.vstack([data["y_init"], data["y"]]))

    def slopes(logs, _, alpha, beta, gamma, delta):
        prey, predators = np.exp(logs).tolist()
        return alpha - beta * predators, delta * prey - gamma

    def logdensity(x):
        rates, sigma = np.exp(x[:4]), np.exp(x[6:])
        prior = x[:4].sum() - 0.5 * np.sum(((rates - [1, 0.05, 1, 0.05]) / [0.5, 0.05, 0.5, 0.05]) ** 2)
        prior -= 0.5 * np.sum((x[4:6] - np.log(10)) ** 2) + 0.5 * np.sum((x[6:] + 1) ** 2)
        path, report = odeint(slopes, x[4:6], times, tuple(rates.tolist()), rtol=1e-5, atol=1e-5, full_output=True)
        if report["message"] != "Integration successful.":
            return -np.inf
        return prior - 0.5 * np.sum(((seen - path) / sigma) ** 2) - len(times) * x[6:].sum()

    return logdensity, reference.mean, reference.sd, np.exp


TARGETS = {each.__name__: each for each in (correlated_normal, kilpisjarvi, lotka_volterra, banana)}
EMCEE_STEPS = {"correlated_normal": 6000, "kilpisjarvi": 3000, "lotka_volterra": 2500, "banana": 10_000}


def _scored(draws, evaluations, target):
    from jaxmc.diagnostics import ess

    _, mean, sd, natural = target
    least = min(ess(draws).min(), ess((draws - draws.mean(axis=(0, 1))) ** 2).min())
    values = natural(draws)
    return {
        "rate": float(1000 * least / evaluations),
        "evaluations": int(evaluations),
        "error": float(np.max(abs(values.mean(axis=(0, 1)) - mean) / sd)),
        "sd_error": float(np.max(abs(values.std(axis=(0, 1)) / sd - 1))),
    }


def run_jaxmc(name, seed):
    import jaxmc

    logdensity, mean, _, _ = target = TARGETS[name]()
    with warnings.catch_warnings(action="ignore"):
        run = jaxmc.sample(jaxmc.black_box(logdensity), np.zeros(len(mean)), seed=seed, progress=False)
    return _scored(run.draws, run.stats["evaluations"].sum(), target) | {"problems": [p.kind for p in run.problems]}


def run_emcee(name, seed):
    import emcee

    logdensity, mean, _, natural = target = TARGETS[name]()
    centre = np.where(natural(np.zeros(len(mean))) == 1, np.log(np.maximum(mean, 1e-300)), mean)
    np.random.seed(seed)
    sampler, steps = emcee.EnsembleSampler(WALKERS, len(mean), logdensity), EMCEE_STEPS[name]
    with warnings.catch_warnings(action="ignore"):
        sampler.run_mcmc(centre + 1e-4 * np.random.randn(WALKERS, len(mean)), steps)
    return _scored(sampler.get_chain(discard=steps // 5).swapaxes(0, 1), WALKERS * steps, target)


def _slow_normal(x):
    began = time.thread_time()
    while time.thread_time() - began < 0.01:
        pass
    return -0.5 * x @ x


def time_workers(workers):
    """The seconds of a whole call, with the compilation and the start of the workers."""
    import jaxmc

    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        jaxmc.sample(jaxmc.black_box(_slow_normal, workers=workers), np.zeros(2), num_warmup=100, num_draws=150)
    return time.perf_counter() - began


def time_overhead(gradient):
    """On a standard normal of ten scalars. It takes in the kernel's own steps."""
    import jaxmc

    def function(x):
        return (-0.5 * (x @ x), -x) if gradient else -0.5 * (x @ x)

    start, repeats = np.ones(10), 100_000
    run = jaxmc.sample(jaxmc.black_box(function, gradient=gradient), start, num_draws=10_000)
    own = timeit.timeit(lambda: function(start), number=repeats) / repeats
    return 1e6 * (run.timings["sampling"] / run.stats["evaluations"][:, 1:].sum() - own)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="*", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the seeds themselves, not a count")
    parser.add_argument("--workers", action="store_true")
    parser.add_argument("--overhead", action="store_true")
    options = parser.parse_args()
    if options.overhead:
        for gradient in (False, True):
            times = [
                harness.in_fresh_process("benchmarks.black_box:time_overhead", gradient=gradient) for _ in range(3)
            ]
            print(f"{'with' if gradient else 'without'} a gradient: {statistics.median(times):.1f} µs")
        return
    if options.workers:
        one, two = (harness.in_fresh_process("benchmarks.black_box:time_workers", workers=count) for count in (1, 2))
        print(f"one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times")
        return
    rows = []
    for name in options.targets:
        ours, theirs = (
            [
                harness.in_fresh_process(f"benchmarks.black_box:run_{who}", name=name, seed=seed)
                for seed in options.seeds
            ]
            for who in ("jaxmc", "emcee")
        )
        rates = [statistics.median(run["rate"] for run in runs) for runs in (ours, theirs)]
        worst = [max(run[field] for run in ours) for field in ("error", "sd_error")]
        problems = sorted({kind for run in ours for kind in run["problems"]})
        evaluations = float(statistics.median(run["evaluations"] for run in ours))
        rows.append([name, evaluations, *rates, rates[0] / rates[1], *worst, ", ".join(problems)])
        print(rows[-1], flush=True)
    header = ["target", "evaluations", "ESS for 1,000", "emcee's", "ratio", "worst mean, in sd", "worst sd", "problems"]
    print(harness.markdown_table(header, rows), harness.machine_line("emcee", "scipy"), sep="\n\n")


if __name__ == "__main__":
    main()
