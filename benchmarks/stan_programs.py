"""Any folder of Stan programs, through `from_stan` and under Stan's own NUTS: `python -m benchmarks.stan_programs`.

The folder holds NAME.stan with its data in NAME.json, or is posteriordb's `posterior_database`. Each sampler makes its
default call on two or more cores, in a new process: for Stan that is four chains of 1,000 + 1,000 draws, run by stanli.
Only the parameters are compared. Gradients include those of warm-up, and seconds those of compiling.
"""

import argparse
import json
import math
import re
import statistics
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

from benchmarks import harness

_MOST_ERRORS = 5.0  # standard errors between two means
_NEGLIGIBLE = 0.1  # sd


def programs_in(folder):
    """name → (program, data file or None)."""
    if not (folder / "posteriors").is_dir():
        pairs = ((path, path.with_suffix(".json")) for path in sorted(folder.glob("*.stan")))
        return {program.stem: (program, data if data.exists() else None) for program, data in pairs}
    entries = (json.loads(path.read_bytes()) for path in sorted(folder.glob("posteriors/*.json")))
    models, data = folder / "models" / "stan", folder / "data" / "data"
    return {
        each["name"]: (models / f"{each['model_name']}.stan", data / f"{each['data_name']}.json.zip")
        for each in entries
    }


def _data(path):
    if path is None or not path.endswith(".zip"):
        return path and json.loads(Path(path).read_bytes())
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(Path(path).stem))


def _scored(columns):
    """From each parameter's (chain, draw) draws, under Stan's names."""
    from jaxmc import diagnostics

    table = np.stack(list(columns.values()), axis=-1)
    squares = (table - table.mean(axis=(0, 1))) ** 2
    return {
        "names": list(columns),
        "mean": table.mean(axis=(0, 1)),
        "sd": table.std(axis=(0, 1)),
        "mcse": diagnostics.mcse(table),
        "ess": float(np.nanmin([diagnostics.ess(table), diagnostics.ess(squares)])),
        "r_hat": float(np.nanmax(diagnostics.rhat(table))),
    }


def measure_jaxmc(program, data, seed):
    import jax  # noqa: F401  (so that jaxmc loads before the clock starts)
    import stanli

    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    data, from_stan = _data(data), jaxmc.from_stan
    began = time.perf_counter()
    run = jaxmc.sample(**from_stan(program, data), seed=seed, progress=False)
    seconds = time.perf_counter() - began
    columns = {}
    for name in stanli.bridgestan_model(stan_file=program, data=data).param_names():
        variable, *index = name.split(".")
        columns[name] = run.draws[variable][(..., *(int(number) - 1 for number in index))]
    problems = sorted({problem.kind for problem in run.problems})
    gradients = int(run.stats["evaluations"].sum())
    return {
        "seconds": seconds,
        "gradients": gradients,
        "problems": problems,
        "timings": run.timings,
        **_scored(columns),
    }


def measure_stan(program, data, seed):
    import stanli

    data = _data(data)
    began = time.perf_counter()
    fit = stanli.Model(stan_file=program, data=data).sample(seed=seed + 1, refresh=0, save_warmup=True)
    seconds = time.perf_counter() - began
    names = stanli.bridgestan_model(stan_file=program, data=data).param_names()
    kept = np.s_[:, -1000:]
    scores = _scored({name: fit.draws(name)[kept] for name in names})
    checks = {
        "divergences": fit.divergences.any(),
        "treedepth": fit.max_treedepth_hits.any(),
        "r_hat": scores["r_hat"] > 1.01,
        "low_ess": scores["ess"] < 400,
    }
    problems = [kind for kind, failed in checks.items() if failed]
    return {"seconds": seconds, "gradients": int(fit["n_leapfrog__"].sum()), "problems": problems, **scores}


def _measured(sampler, program, data, seed, cap):
    arguments = {"program": str(program), "data": data and str(data), "seed": seed}
    try:
        return harness.in_fresh_process(f"benchmarks.stan_programs:measure_{sampler}", timeout=cap, **arguments)
    except harness.ProcessFailed as error:
        return {"failure": re.sub(r"^exit status \d+: (\w+\.)*", "", str(error).splitlines()[0])[:90]}


def _agree(ours, theirs):
    gaps = np.abs(np.subtract(ours["mean"], theirs["mean"]))
    allowed = np.fmax(_MOST_ERRORS * np.hypot(ours["mcse"], theirs["mcse"]), _NEGLIGIBLE * np.array(theirs["sd"]))
    return not (gaps > np.fmax(allowed, 1e-9)).any()


def _cells(result):
    if "failure" in result:
        return [result["failure"], None, None]
    return [", ".join(result["problems"]) or "clean", result["gradients"] / result["ess"], result["seconds"]]


def report(results):
    finished = {name: pair for name, pair in results.items() if not any("failure" in each for each in pair)}
    rows = [
        [name, *_cells(ours), *_cells(theirs), "–" if name not in finished else "yes" if _agree(ours, theirs) else "NO"]
        for name, (ours, theirs) in results.items()
    ]
    sides = [[sampler, "gradients an effective draw", "seconds"] for sampler in ("jaxmc", "Stan")]
    print(harness.markdown_table(["program", *sides[0], *sides[1], "means agree"], rows), end="\n\n")
    for side, sampler in enumerate(("jaxmc", "Stan")):
        own = [pair[side] for pair in results.values() if "failure" not in pair[side]]
        cleanly = sum(not each["problems"] for each in own)
        print(f"{sampler} finished {len(own)} of {len(results)}, and {cleanly} with no problem.")
    clean = [pair for pair in finished.values() if not any(each["problems"] for each in pair)]
    print(f"Of the {len(clean)} that are clean under both, {sum(not _agree(*pair) for pair in clean)} disagree.")
    for cost in ("gradients", "seconds") if finished else ():
        ratios = [theirs[cost] / theirs["ess"] / (ours[cost] / ours["ess"]) for ours, theirs in finished.values()]
        mean = statistics.geometric_mean(filter(math.isfinite, ratios))
        print(f"Stan's {cost} for an effective draw are {mean:.2f} times jaxmc's, in the geometric mean.")
    sooner = sum(ours["seconds"] < theirs["seconds"] for ours, theirs in finished.values())
    print(f"jaxmc returned sooner on {sooner} of the {len(finished)} that both finished.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a regular expression that the names must contain")
    parser.add_argument("--every", type=int, default=1, help="take only every so many of them")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=120, help="seconds for each sampler on each program")
    parser.add_argument("--over", type=float, help="keep only those that Stan finishes, in over this many seconds")
    options = parser.parse_args()
    chosen = [each for each in programs_in(options.folder.absolute()).items() if re.search(options.only, each[0])]
    results = {}
    for name, files in chosen[:: options.every]:
        theirs = _measured("stan", *files, options.seed, options.cap)
        if options.over is not None and theirs.get("seconds", 0) <= options.over:
            continue
        results[name] = [_measured("jaxmc", *files, options.seed, options.cap), theirs]
        harness.save_results("stan_programs", {name: results[name]})
    report(results)
    print(harness.machine_line("stanli"))


if __name__ == "__main__":
    main()
