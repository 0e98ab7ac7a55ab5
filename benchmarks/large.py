"""Whole calls on five large models, against NumPyro, PyMC and nutpie: `python -m benchmarks.large`.

Each run has its own process. Results merge into out/benchmarks/large.json; `--models` with no name only reports.
"""

import argparse
import itertools
import os
import statistics
import sys
import tempfile
import time
import warnings

import numpy as np

from benchmarks import harness, large_models
from benchmarks.peers import CHAINS

DEFAULT_ITERATIONS = 1000  # of warm-up, and then of sampling, in every peer's default call; and jaxmc's draws
WANTED_ESS = 1000
OURS, PEERS = ("from_numpyro", "from_pymc"), ("numpyro", "pymc", "nutpie")
_MOST_SCORED = 300  # scalars of one leaf
METHOD = """\
Times are of whole calls in float64, conversion and compilation included, and medians over seeds. jaxmc's call with
until_ess=1000 is run in full; its default call is that with the sampling and diagnostics scaled to 1,000 draws a chain.
A peer runs a chain a core with a shorter warm-up and as many draws; each iteration missing from its default call is
charged at its sampling's pace. ESS is scaled by the draws. It is the least over x and (x − mean)², but a peer's short
run is credited with the median of any leaf of over ten scalars, since the least of many noisy estimates is too low.\
"""


def _least_ess(draws, of_a_long_leaf):
    from jaxmc.diagnostics import ess

    least = []
    for leaf in draws.values():
        x = np.asarray(leaf).reshape(*leaf.shape[:2], -1)
        x = x[..., :: x.shape[2] // _MOST_SCORED + 1]
        each = np.minimum(ess(x), ess((x - x.mean(axis=(0, 1))) ** 2))
        least.append(of_a_long_leaf(each) if len(each) > 10 else each.min())
    return float(min(least))


def _bare_gradient_seconds(model, chains):
    import jax

    def logdensity(position, data):
        return model["logdensity"](position) if data is None else model["logdensity"](position, data)

    gradient = jax.jit(jax.vmap(jax.value_and_grad(logdensity), (0, None)))
    given = jax.device_put((jax.tree.map(lambda leaf: np.stack([leaf] * chains), model["init"]), model.get("data")))
    jax.block_until_ready(gradient(*given))
    start, calls = time.perf_counter(), 0
    while time.perf_counter() - start < 1 or calls < 3:
        calls += jax.block_until_ready(gradient(*given)) is not None
    return (time.perf_counter() - start) / (calls * chains)


def measure_ours(name, sampler, seed):
    """A whole call with `until_ess`, and the default call that follows from it."""
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    if sampler == "from_numpyro":
        written, keywords = large_models.in_numpyro(name), large_models.data(name)
    else:
        written, keywords = large_models.in_pymc(name), {}
    convert, sample = getattr(jaxmc, sampler), jaxmc.sample
    start = time.perf_counter()
    model = convert(written, **keywords)
    run = sample(**model, until_ess=WANTED_ESS, seed=seed, progress=False)
    seconds, (chains, draws) = time.perf_counter() - start, run.stats["lp"].shape
    scale = max(DEFAULT_ITERATIONS / draws, 1)
    return {
        "until_ess": seconds,
        "default": seconds + (scale - 1) * (run.timings["sampling"] + run.timings["diagnostics"]),
        "ess": scale * _least_ess(run.draws, np.min),
        "gradient": run.timings["sampling"] / run.stats["n_steps"].sum(),
        "bare_gradient": _bare_gradient_seconds(model, chains),
        "timings": dict(run.timings),
        "draws": draws,
        "problems": [str(problem.kind) for problem in run.problems],
    }


def _numpyro(name, iterations, seed):
    import jax
    from numpyro.infer import MCMC, NUTS

    model, data = large_models.in_numpyro(name), large_models.data(name)
    start = time.perf_counter()
    sizes = {"num_warmup": iterations, "num_samples": iterations, "num_chains": CHAINS}
    mcmc = MCMC(NUTS(model), progress_bar=False, **sizes)
    mcmc.warmup(jax.random.key(seed), collect_warmup=False, **data)
    jax.block_until_ready(mcmc.post_warmup_state)
    warmup_seconds = time.perf_counter() - start
    # A default call compiles once, so the second compilation is timed apart, on a few draws, and not charged.
    timed = []
    for mcmc.num_samples in (2, iterations):
        start = time.perf_counter()
        mcmc.run(mcmc.post_warmup_state.rng_key, **data)
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
        timed.append(time.perf_counter() - start)
    sampling_seconds = max(timed[1] - timed[0], 1e-3)
    return draws, warmup_seconds + sampling_seconds, sampling_seconds


def _pymc(name, iterations, seed):
    import pymc as pm

    model, start = large_models.in_pymc(name), time.perf_counter()
    sizes = {"draws": iterations, "tune": iterations, "chains": CHAINS, "cores": CHAINS}
    trace = pm.sample(model=model, random_seed=seed, progressbar=False, nuts_sampler="pymc", **sizes)
    seconds = time.perf_counter() - start
    return _free(model, trace), seconds, float(trace.sample_stats["perf_counter_diff"].sum("draw").max())


def _nutpie(name, iterations, seed):
    import nutpie

    model, start = large_models.in_pymc(name), time.perf_counter()
    compiled, began = nutpie.compile_pymc_model(model), time.perf_counter()
    sizes = {"draws": iterations, "tune": iterations, "chains": CHAINS, "cores": CHAINS}
    trace, ended = nutpie.sample(compiled, seed=seed + 1, progress_bar=False, **sizes), time.perf_counter()
    warmup, sampling = (float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats))
    return _free(model, trace), ended - start, (ended - began) * sampling / (warmup + sampling)


def _free(model, trace):
    return {variable.name: trace.posterior[variable.name].values for variable in model.free_RVs}


def measure_peer(name, sampler, seed, iterations):
    """A shorter call, and the default call that follows from it."""
    draws, seconds, sampling_seconds = globals()[f"_{sampler}"](name, iterations, seed)
    scale = DEFAULT_ITERATIONS / iterations
    return {
        "default": seconds + 2 * (scale - 1) * sampling_seconds,
        "ess": scale * _least_ess(draws, np.median),
        "measured": {"iterations": iterations, "seconds": seconds, "sampling": sampling_seconds},
    }


def _measure(name, sampler, seed, options):
    common = {"name": name, "sampler": sampler, "seed": seed, "timeout": options.timeout}
    if sampler in OURS:
        return harness.in_fresh_process("benchmarks.large:measure_ours", **common)
    with tempfile.TemporaryDirectory() as scratch:
        # NumPyro runs a chain on each device, and PyMC's own sampler needs its C++ compiler.
        devices = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={CHAINS}"
        env = {"numpyro": {"XLA_FLAGS": devices}, "pymc": {"PYTENSOR_FLAGS": f"base_compiledir={scratch}"}}
        function = "benchmarks.large:measure_peer"
        return harness.in_fresh_process(function, iterations=options.iterations, env=env.get(sampler), **common)


def _medians(results, name, sampler):
    records = [record for key, record in results.items() if key.startswith(f"{name}/{sampler}/")]
    records = [record | {"rate": record["ess"] / record["default"]} for record in records]
    fields = [field for field, value in records[0].items() if isinstance(value, float)] if records else []
    return {field: statistics.median(record[field] for record in records) for field in fields}


def report(results):
    """Markdown: each converter against the peer with the most effective draws a second."""
    rows = []
    for name, converter in itertools.product(large_models.NAMES, OURS):
        peers = {peer: found for peer in PEERS if (found := _medians(results, name, peer))}
        if peers and (ours := _medians(results, name, converter)):
            peer = peers[best := max(peers, key=lambda each: peers[each]["rate"])]
            rates = [ours["rate"], peer["rate"], ours["rate"] / peer["rate"]]
            gradient = [1e6 * ours["gradient"], ours["gradient"] / ours["bare_gradient"]]
            rows.append(
                [name, converter, f"{best}, of {len(peers)}", *rates, ours["until_ess"], peer["default"], *gradient]
            )
    if rows:
        rows.append(["geometric mean", *[""] * 4, statistics.geometric_mean(row[5] for row in rows), *[""] * 4])
    header = ["model", "jaxmc", "best peer", "ESS/s", "peer's", "ratio", "until_ess, s", "peer's default, s"]
    table = harness.markdown_table([*header, "µs a gradient", "over bare"], rows)
    return "\n\n".join([table, METHOD, harness.machine_line("numpyro", "pymc", "nutpie")])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=large_models.NAMES, default=large_models.NAMES)
    parser.add_argument("--samplers", nargs="+", choices=OURS + PEERS, default=OURS + PEERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the seeds themselves, not a count")
    parser.add_argument("--iterations", type=int, default=200, help="of a peer's warm-up, and of its sampling")
    parser.add_argument("--timeout", type=float, default=1800, help="seconds allowed a run")
    options = parser.parse_args()
    for name, seed, sampler in itertools.product(options.models, options.seeds, options.samplers):
        try:
            record = _measure(name, sampler, seed, options)
            harness.save_results("large", {f"{name}/{sampler}/{seed}": record})
        except harness.ProcessFailed as failure:
            record = failure
        print(f"{name}, {sampler}, seed {seed}: {record}", file=sys.stderr, flush=True)
    print(report(harness.load_results("large")))


if __name__ == "__main__":
    main()
