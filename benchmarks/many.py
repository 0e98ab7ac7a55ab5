"""Many small regressions, against a loop over `sample` and BlackJAX under `vmap`: `python -m benchmarks.many`.

With `--hierarchies`, many centred hierarchies, against that loop and against quadrature.
"""

import argparse
import resource
import statistics
import time
import warnings

import numpy as np

from benchmarks import harness, schools

ROWS, COEFFICIENTS = 50, 5
_LOOPED, _SCORED = 20, 100
METHOD = f"""\
Each set has {ROWS} rows, {COEFFICIENTS} coefficients and a noise scale. Times are of whole calls in float64 in a new
process, and medians over seeds. ESS is the median over sets of the least over every x and (x − mean)². The loop is
timed on {_LOOPED} sets after its first, and scaled; the faster of its default and of sample_many's sizes counts.
BlackJAX runs one chain a set, tuned by window_adaptation over 500 steps, with the sets shared between two devices; the
faster of a diagonal and a dense metric counts. A rival's sampling time is scaled to sample_many's ESS.\
"""
_CUTS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
HIERARCHY_METHOD = f"""\
The loop has sample_many's sizes. It is timed on {2 * _LOOPED} sets, and scaled by the last {_LOOPED}. The last columns
are the percentages of all draws of tau below its exact quantiles. A silent miss is a set with no problem, and under
half the right share below its 5% quantile.\
"""


def regressions(sets, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(sets, ROWS, COEFFICIENTS))
    mean = np.einsum("src,sc->sr", x, rng.normal(size=(sets, COEFFICIENTS)))
    return {"x": x, "y": rng.normal(mean, rng.lognormal(0, 0.5, (sets, 1)))}


def logdensity(p, data):
    import jax.numpy as jnp

    residuals = (data["y"] - data["x"] @ p["beta"]) * jnp.exp(-p["log_sigma"])
    prior = -0.5 * jnp.sum((p["beta"] / 10) ** 2) - 0.5 * p["log_sigma"] ** 2
    return prior - 0.5 * jnp.sum(residuals**2) - ROWS * p["log_sigma"]


START = {"beta": np.zeros(COEFFICIENTS), "log_sigma": np.zeros(())}


def _ess(each_sets_draws):
    from jaxmc.diagnostics import ess

    tables = [np.dstack([draws["beta"], draws["log_sigma"]]) for draws in each_sets_draws]
    return statistics.median(min(ess(x).min(), ess((x - x.mean(axis=(0, 1))) ** 2).min()) for x in tables)


def measure_many(sets, seed):
    import jaxmc

    data, sample_many, start = regressions(sets, seed), jaxmc.sample_many, time.perf_counter()
    runs = sample_many(logdensity, START, data=data, seed=seed, progress=False)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    ess = _ess(run.draws for run in runs[:_SCORED])
    return {"seconds": seconds, "ess": ess, "GiB": peak, "troubled": len(runs.troubled), **runs.timings}


def measure_loop(sets, seed, ess):
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    data, totals = regressions(_LOOPED + 1, seed), []
    for sizes in ({}, {"num_chains": 8, "num_draws": 500}):
        seconds, runs = [], []
        for number in range(_LOOPED + 1):
            start, own = time.perf_counter(), {name: values[number] for name, values in data.items()}
            runs.append(jaxmc.sample(logdensity, START, data=own, seed=seed, progress=False, **sizes))
            seconds.append(time.perf_counter() - start)
        drawing = statistics.mean(run.timings["sampling"] + run.timings["diagnostics"] for run in runs[1:])
        each = statistics.mean(seconds[1:]) + drawing * (ess / _ess(run.draws for run in runs) - 1)
        totals.append(seconds[0] + (sets - 1) * each)
    return {"seconds": min(totals)}


def measure_blackjax(sets, seed, ess, dense):
    import blackjax
    import jax

    def tune(key, data):
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            lambda p: logdensity(p, data),
            is_mass_matrix_diagonal=not dense,
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        return adaptation.run(key, START, 500)[0]

    def draw(key, data, tuned):
        def step(state, key):
            state = blackjax.nuts(lambda p: logdensity(p, data), **tuned[1]).step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, tuned[0], jax.random.split(key, 1000))[1]

    data = {name: values.reshape(2, -1, *values.shape[1:]) for name, values in regressions(sets, seed).items()}
    keys, start = jax.random.split(jax.random.key(seed), (2, 2, sets // 2)), time.perf_counter()
    tuned = jax.block_until_ready(jax.pmap(jax.vmap(tune))(keys[0], data))
    program = jax.pmap(jax.vmap(draw)).lower(keys[1], data, tuned).compile()
    began = time.perf_counter()
    draws = jax.device_get(program(keys[1], data, tuned))
    sampling = time.perf_counter() - began
    own = _ess({name: leaf[0, number, None] for name, leaf in draws.items()} for number in range(_SCORED))
    return {"seconds": began - start + sampling * ess / own}


def measure_hierarchies(sets, seed):
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    data, sample_many, start = schools.simulated(sets, seed), jaxmc.sample_many, time.perf_counter()
    runs = sample_many(**schools.model(), data=data, seed=seed, progress=False)
    result = {"seconds": time.perf_counter() - start, "troubled": len(runs.troubled)}
    shares = np.array([(schools.probabilities(run.draws, run.data)[..., :1] < _CUTS).mean(axis=(0, 1)) for run in runs])
    result["learned"] = sum(any("funnel" in note for note in run.notes) for run in runs)
    result["silent misses"] = sum(not run.problems for run, own in zip(runs, shares, strict=True) if own[1] < 0.025)
    return result | {f"below {cut:.0%}": 100 * share for cut, share in zip(_CUTS, shares.mean(axis=0), strict=True)}


def measure_hierarchy_loop(sets, seed):
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    data, seconds = schools.simulated(2 * _LOOPED, seed), []
    for number in range(2 * _LOOPED):
        start, own = time.perf_counter(), {name: values[number] for name, values in data.items()}
        jaxmc.sample(**schools.model(), data=own, num_chains=8, num_draws=500, seed=seed, progress=False)
        seconds.append(time.perf_counter() - start)
    return {"seconds": sum(seconds) + (sets - len(seconds)) * statistics.mean(seconds[_LOOPED:])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the seeds themselves, not a count")
    parser.add_argument(
        "--sizes", nargs="*", type=int, default=[1000, 3000, 10_000], help="numbers of sets, for scaling"
    )
    parser.add_argument("--hierarchies", action="store_true", help="1,000 centred hierarchies instead")
    options = parser.parse_args()

    def measure(what, **arguments):
        env = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"} if what == "blackjax" else None
        return harness.in_fresh_process(f"benchmarks.many:measure_{what}", env=env, **arguments)

    rows = []
    if options.hierarchies:
        for seed in options.seeds:
            loop = measure("hierarchy_loop", sets=1000, seed=seed)["seconds"]
            rows.append({"seed": seed, "loop, s": loop} | measure("hierarchies", sets=1000, seed=seed))
        print(harness.markdown_table(list(rows[0]), [list(row.values()) for row in rows]), end="\n\n")
        print(HIERARCHY_METHOD, harness.machine_line(), sep="\n\n")
        return
    for seed in options.seeds:
        ours = measure("many", sets=1000, seed=seed)
        rival = {"sets": 1000, "seed": seed, "ess": ours["ess"]}
        loop = measure("loop", **rival)["seconds"]
        peer = min(measure("blackjax", dense=dense, **rival)["seconds"] for dense in (False, True))
        rows.append([ours["ess"], ours["seconds"], loop, loop / ours["seconds"], peer, peer / ours["seconds"]])
    header = ["ESS", "sample_many, s", "loop, s", "ratio", "BlackJAX, s", "ratio"]
    print(harness.markdown_table(header, [list(map(statistics.median, zip(*rows, strict=True)))]), end="\n\n")
    if scaled := [{"sets": sets} | measure("many", sets=sets, seed=options.seeds[0]) for sets in options.sizes]:
        print(harness.markdown_table(list(scaled[0]), [list(row.values()) for row in scaled]), end="\n\n")
    print(METHOD, harness.machine_line("blackjax"), sep="\n\n")


if __name__ == "__main__":
    main()
