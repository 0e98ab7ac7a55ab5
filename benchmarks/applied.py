"""Seconds to 1,000 effective draws on twelve applied models, against nutpie: `python -m benchmarks.applied`.

Each library gets a new process for each model, and is charged for converting and compiling it. jaxmc makes its default
call with `until_ess=1000`. nutpie runs a chain on each core, with its diagonal metric and then its low-rank one, and is
credited with the better. Its sampling time is scaled to 1,000 effective draws, as is that of any run which the cap
stops after warm-up. The ESS is the least in the bulk over every x and (x − mean)². Runs with problems count too.

nutpie keeps what it compiles on the disk. So it gets a second time too, with the compilation of a later process.
"""

import argparse
import contextlib
import importlib.util
import itertools
import os
import signal
import statistics
import sys
import tempfile
import threading
import time
import warnings

import numpy as np

from benchmarks import applied_models, harness

GOAL = 1000
DIAGONAL_ONLY = ("grouseticks", "nyc", "insteval")  # the largest, on which a low-rank run would use up its cap
_LEAST_DRAWS = 100  # a chain, for an ESS worth scaling
_MARGIN = 25  # seconds beyond the cap, to import, build the model and score the draws
_MOST_ERRORS, _NEGLIGIBLE = 5.0, 0.1  # between two means: standard errors, and sd


def _scored(draws):
    """From a dict of (chain, draw, ...) arrays."""
    from jaxmc import diagnostics

    arrays = [np.asarray(draws[name]) for name in sorted(draws)]
    table = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)
    mean = table.mean(axis=(0, 1))
    return {
        "mean": mean,
        "sd": table.std(axis=(0, 1)),
        "mcse": diagnostics.mcse(table),
        "ess": float(np.nan_to_num(np.min([diagnostics.ess(table), diagnostics.ess((table - mean) ** 2)]), nan=1)),
        "r_hat": float(np.max(diagnostics.rhat(table))),
    }


def measure_jaxmc(name, seed, cap):
    import jax  # noqa: F401  (so that jaxmc loads before the clock starts)

    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    model = applied_models.build(name)
    convert = jaxmc.from_bambi if name in applied_models.IN_BAMBI else jaxmc.from_pymc
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it as ignored
    ctrl_c = threading.Timer(cap, os.kill, (os.getpid(), signal.SIGINT))
    ctrl_c.daemon = True
    ctrl_c.start()
    began = time.perf_counter()
    try:
        run = jaxmc.sample(**convert(model), until_ess=GOAL, seed=seed, progress=False)
    except KeyboardInterrupt:
        return {"failure": f"over {cap:g} s"}
    seconds = time.perf_counter() - began
    ctrl_c.cancel()
    problems = sorted({problem.kind for problem in run.problems})
    if "interrupted" in problems and run.stats["lp"].shape[1] < _LEAST_DRAWS:
        return {"failure": f"over {cap:g} s"}
    scores = _scored(run.draws)
    seconds += run.timings["sampling"] * max(GOAL / scores["ess"] - 1, 0)
    cost = run.stats["n_steps"].sum() / scores["ess"]
    return {"seconds": seconds, "cost": cost, "problems": problems, "timings": run.timings, **scores}


def _compiled_by_nutpie(name):
    import nutpie

    model = applied_models.build(name)
    in_pymc = model.backend.model if name in applied_models.IN_BAMBI else model
    names = applied_models.parameters(in_pymc)
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(in_pymc, var_names=names)
    return model, names, compiled, time.perf_counter() - began


def nutpie_compiling(name):
    return _compiled_by_nutpie(name)[-1]


def measure_nutpie(name, seed, cap):
    """The two metrics share one compilation, and each is charged for it."""
    model, names, compiled, compiling = _compiled_by_nutpie(name)
    runs = {}
    for metric in ["diag"] if name in DIAGONAL_ONLY else ["diag", "low_rank"]:
        try:
            trace, seconds = _nutpie_trace(compiled, metric, seed, cap - compiling)
        except RuntimeError as error:
            runs[metric] = {"failure": str(error).splitlines()[0][:60]}
            continue
        if name in applied_models.IN_BAMBI:  # as `model.fit` does
            trace = model.backend._clean_results(trace, omit_offsets=True, include_response_params=False)
        runs[metric] = _nutpie_record(trace, names, compiling, seconds) or {"failure": f"over {cap:g} s"}
        cap = min(cap, runs[metric].get("seconds", cap))  # beyond this, the other metric has lost
    best = min(runs, key=lambda metric: runs[metric].get("seconds", np.inf))
    return runs[best] | {"metric": best, "each": {metric: run.get("seconds") for metric, run in runs.items()}}


def _nutpie_trace(compiled, metric, seed, cap):
    import nutpie

    cores = max(harness.core_count(), 2)
    settings = {"adaptation": metric, "chains": cores, "cores": cores, "seed": seed + 1, "progress_bar": False}
    began = time.perf_counter()
    sampler = nutpie.sample(compiled, blocking=False, **settings)
    try:
        trace = sampler.wait(timeout=max(cap, 1))
    except TimeoutError:
        trace = sampler.abort()
    return trace, time.perf_counter() - began


def _nutpie_record(trace, names, compiling, seconds):
    """None if it has too few draws. A chain that was stopped is padded, with steps of 0."""
    steps = trace.sample_stats["n_steps"].values
    length = int((steps > 0).sum(axis=1).min())
    if length < _LEAST_DRAWS:
        return None
    scores = _scored({name: trace.posterior[name].values[:, :length] for name in names if name in trace.posterior})
    warmup, kept = float(trace.warmup_sample_stats["n_steps"].sum()), float(steps[:, :length].sum())
    cost = kept / scores["ess"]
    checks = {"divergences": trace.sample_stats["diverging"].values[:, :length].any(), "r_hat": scores["r_hat"] > 1.01}
    problems = [kind for kind, failed in checks.items() if failed]
    to_goal = seconds * (warmup + GOAL * cost) / (warmup + steps.sum())
    return {"seconds": compiling + to_goal, "cost": cost, "problems": problems, "compiling": compiling, **scores}


def _measured(function, timeout, **arguments):
    try:
        return harness.in_fresh_process(f"benchmarks.applied:{function}", timeout=timeout + _MARGIN, **arguments)
    except harness.ProcessFailed as error:
        return {"failure": str(error).splitlines()[0][:90]}


def _peer(name, seed, cap):
    if not importlib.util.find_spec("nutpie"):
        return {"failure": "not installed"}
    with tempfile.TemporaryDirectory() as cache:
        runs = 1 if name in DIAGONAL_ONLY else 2
        result = _measured("measure_nutpie", runs * cap, cache=cache, name=name, seed=seed, cap=cap)
        if "failure" in result:
            return result
        again = harness.in_fresh_process("benchmarks.applied:nutpie_compiling", cache=cache, name=name)
    return result | {"cached": result["seconds"] - result["compiling"] + again}


def _agree(ours, theirs):
    gaps = np.abs(np.subtract(ours["mean"], theirs["mean"]))
    allowed = np.fmax(_MOST_ERRORS * np.hypot(ours["mcse"], theirs["mcse"]), _NEGLIGIBLE * np.array(theirs["sd"]))
    return not (gaps > allowed).any()


def _cells(result):
    if "failure" in result:
        return [result["failure"], None, None]
    return [", ".join(result["problems"]) or "clean", float(result["cost"]), float(result["seconds"])]


def report(results):
    """A row for each model and seed. The cost is of gradients after warm-up, for each effective draw."""
    rows, ratios = [], []
    for key, (ours, theirs) in results.items():
        compared = [None] * 4
        if "failure" not in ours and "failure" not in theirs:
            ratios.append([theirs[each] / ours["seconds"] for each in ("seconds", "cached")])
            compared = [theirs["cached"], *ratios[-1], "yes" if _agree(ours, theirs) else "NO"]
        rows.append([key, *_cells(ours), theirs.get("metric"), *_cells(theirs), *compared])
    header = ["model/seed", "jaxmc", "cost", "seconds", "metric", "nutpie", "cost", "seconds", "cached"]
    lines = [harness.markdown_table([*header, "ratio", "cached", "means agree"], rows), ""]
    if ratios:
        first, later = map(statistics.geometric_mean, zip(*ratios, strict=True))
        lines.append(
            f"On the {len(ratios)} that both finished, nutpie takes {first:.2f} times as long as jaxmc, or "
            f"{later:.2f} times with its cache."
        )
    return "\n".join([*lines, harness.machine_line("pymc", "bambi", "nutpie")])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=applied_models.NAMES, default=applied_models.NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the seeds themselves, not a count")
    parser.add_argument("--cap", type=float, default=45, help="seconds for each run")
    parser.add_argument("--peer-once", action="store_true", help="run nutpie, which takes longest, on one seed only")
    options = parser.parse_args()
    results, peers = {}, {}
    with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C gives the table so far
        for name, seed in itertools.product(options.models, options.seeds):
            if lack := applied_models.lacks(name):
                print(f"{name} is skipped: {lack}", file=sys.stderr)
                continue
            key = f"{name}/{seed}"
            if name not in peers or not options.peer_once:
                peers[name] = _peer(name, seed, options.cap)
            ours = _measured("measure_jaxmc", options.cap, name=name, seed=seed, cap=options.cap)
            results[key] = [ours, peers[name]]
            harness.save_results("applied", {key: results[key]})
            print(key, *map(_cells, results[key]), file=sys.stderr, flush=True)
    print(report(results))


if __name__ == "__main__":
    main()
