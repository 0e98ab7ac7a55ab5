"""The applied models' answers, against long runs of nutpie: `python -m benchmarks.applied_answers`.

nutpie takes short steps, and gets a non-centred form of the two models whose funnels it cannot otherwise enter. Its
runs are kept under out/. jaxmc makes its default call with `until_ess=1000` on the model as written, for each seed.
Every scalar's mean and sd are compared, in the standard errors of both runs together.
"""

import argparse
import sys
import warnings

import numpy as np

from benchmarks import applied_models, harness

NON_CENTRED = ("exam", "theoph")
DIAGONAL = ("nyc", "insteval", "verbagg", "grouseticks")
DRAWS = {"insteval": 1000, "verbagg": 1500, "mcycle": 4000, "uk_gas": 4000, "nyc": 4000}  # in each of four chains


def _moments(draws):
    """Each variable's means, sds and their standard errors, as (4, scalar)."""
    from jaxmc import diagnostics

    moments, r_hats = {}, []
    for name, array in draws.items():
        table = np.reshape(array, (*array.shape[:2], -1))
        mean, sd = table.mean(axis=(0, 1)), table.std(axis=(0, 1))
        moments[name] = np.array([mean, sd, diagnostics.mcse(table), diagnostics.mcse((table - mean) ** 2) / (2 * sd)])
        r_hats.append(np.max(diagnostics.rhat(table)))
    return moments, float(max(r_hats))


def long_run(name):
    import nutpie

    model = applied_models.build(name, **({"centred": False} if name in NON_CENTRED else {}))
    in_pymc = model.backend.model if name in applied_models.IN_BAMBI else model
    names = applied_models.parameters(in_pymc)
    start = {}
    if name == "grouseticks":  # from the priors' wide scales, or a random slope of the raw covariate, it never moves
        start["initial_points"] = {each: 0.5 for each in in_pymc.free_RVs if each.name.endswith("_sigma")}
        start["jitter_rvs"] = {each for each in in_pymc.free_RVs if each.name != "HEIGHT"}
    trace = nutpie.sample(
        nutpie.compile_pymc_model(in_pymc, var_names=names, **start),
        adaptation="diag" if name in DIAGONAL else "low_rank",
        target_accept=0.8 if name in DIAGONAL else 0.97,
        chains=4,
        cores=1,
        draws=DRAWS.get(name, 2500),
        seed=1,
        progress_bar=False,
    )
    if name in applied_models.IN_BAMBI:  # as `model.fit` does
        trace = model.backend._clean_results(trace, omit_offsets=True, include_response_params=False)
    moments, r_hat = _moments({each: trace.posterior[each].values for each in names if each in trace.posterior})
    return {"moments": moments, "r_hat": r_hat, "divergences": int(trace.sample_stats["diverging"].sum())}


def compared(name, seeds):
    """For each seed: its problems, its cost, and the gaps in standard errors, as (mean or sd, scalar)."""
    import jaxmc
    from benchmarks.applied import _scored

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    reference = harness.load_results("applied_answers")[name]["moments"]
    convert = jaxmc.from_bambi if name in applied_models.IN_BAMBI else jaxmc.from_pymc
    keywords, records = convert(applied_models.build(name)), []
    for seed in seeds:
        run = jaxmc.sample(**keywords, until_ess=1000, seed=seed, progress=False)
        ours = np.hstack(list(_moments(run.draws)[0].values()))
        theirs = np.hstack([reference[each] for each in run.draws])
        records.append(
            {
                "problems": [problem.kind for problem in run.problems],
                "cost": run.stats["n_steps"].sum() / _scored(run.draws)["ess"],
                "gaps": (ours[:2] - theirs[:2]) / np.hypot(ours[2:], theirs[2:]),
            }
        )
    return records


def _row(name, reference, records):
    gaps, costs = np.abs([each["gaps"] for each in records]), [each["cost"] for each in records]
    problems = ", ".join(kind for each in records for kind in each["problems"])
    errors = [float(np.sqrt(np.mean(gaps**2))), *gaps.max(axis=(0, 2)).tolist()]
    long = f"{reference['r_hat']:.3f}", reference["divergences"]
    return [name, gaps.shape[-1], problems, min(costs), max(costs), *errors, *long]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=applied_models.NAMES, default=applied_models.NAMES)
    parser.add_argument("--seeds", nargs="*", type=int, default=range(5), help="with none, only the long runs are made")
    options, rows = parser.parse_args(), []
    for name in options.models:
        if lack := applied_models.lacks(name):
            print(f"{name} is skipped: {lack}", file=sys.stderr)
            continue
        if name not in harness.load_results("applied_answers"):
            run = harness.in_fresh_process("benchmarks.applied_answers:long_run", timeout=3600, name=name)
            harness.save_results("applied_answers", {name: run})
        reference = harness.load_results("applied_answers")[name]
        if options.seeds:
            settings = {"name": name, "seeds": list(options.seeds)}
            rows.append(
                _row(name, reference, harness.in_fresh_process("benchmarks.applied_answers:compared", **settings))
            )
            print(rows[-1], file=sys.stderr, flush=True)
    header = ["model", "scalars", "problems", "least cost", "most", "rms gap", "worst mean", "worst sd"]
    print(harness.markdown_table([*header, "nutpie's R-hat", "its divergences"], rows))


if __name__ == "__main__":
    main()
