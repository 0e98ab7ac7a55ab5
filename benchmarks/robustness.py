"""Run the default sampler on hard posteriors with known answers: `python -m benchmarks.robustness`.

A run may be wrong if it says so. The exit status is 1 if any is wrong and silent, else 2 if any failed to finish.
"""

import argparse
import hashlib
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks import answers, gradients, hard_targets, harness

WRONG_AND_SILENT, FAILED = "WRONG AND SILENT", "FAILED TO FINISH"
VERDICTS = {  # by (right, warned)
    (True, False): "right",
    (True, True): "right but warned",
    (False, True): "wrong and warned",
    (False, False): WRONG_AND_SILENT,
}


def known_answer(name):
    """The target's answer, kept under out/ until the code that computes it changes."""
    source = b"".join(Path(module.__file__).read_bytes() for module in (answers, hard_targets))
    key = f"{name}/{hashlib.sha256(source).hexdigest()[:12]}"
    if key not in harness.load_results("answers"):
        harness.save_results("answers", {key: hard_targets.load(name).answer()})
    return answers.Answer(*map(np.asarray, harness.load_results("answers")[key]))


def _undo_rounding(leaf, rng):
    """Spread each value over the reals that round to it, so that float32's grid is not taken for a wrong quantile."""
    return leaf + np.spacing(leaf) * rng.uniform(-0.5, 0.5, leaf.shape)


def run_seeds(name, seeds, dtype):
    """A record for each seed. They share the process, and so the compilation."""
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    target, answer, rng = hard_targets.load(name), known_answer(name), np.random.default_rng(0)
    support = target.supports()
    records = []
    for seed in seeds:
        start = time.perf_counter()
        with gradients.counting() as counts:
            run = jaxmc.sample(target.logdensity, target.init, support=support, seed=seed, progress=False, dtype=dtype)
        seconds = time.perf_counter() - start
        values = target.quantities({leaf: _undo_rounding(draws, rng) for leaf, draws in run.draws.items()})
        worst = answers.compare(values, answer)
        records.append(
            {
                "verdict": VERDICTS[worst.excess <= 1, bool(run.problems)],
                "kinds": sorted({str(problem.kind) for problem in run.problems}),
                "seconds": seconds,
                "gradients": sum(counts),
                "rotates": bool(getattr(run.kernel.kernels[0], "rotation_share", 0)),
                "min_ess": float(run.summary()["ess_bulk"].min()),
                "excess": worst.excess,
                "worst": worst.description,
            }
        )
    return records


def _describe(record):
    if record["verdict"] == FAILED:
        return f"{FAILED}: {record['why']}"
    kinds = f" ({', '.join(record['kinds'])})" if record["kinds"] else ""
    worst = f"; {record['worst']}" if record["excess"] > 1 else ""
    return (
        f"{record['verdict']}{kinds}; {record['seconds']:.1f} s; min ESS {harness.figure(record['min_ess'])}; "
        f"error/tolerance {record['excess']:.2f}{worst}{'; quarter turns' * record['rotates']}"
    )


def _records(name, precision, seeds, timeout):
    try:
        return harness.in_fresh_process(
            "benchmarks.robustness:run_seeds",
            float64=precision == "float64",
            timeout=timeout,
            name=name,
            seeds=seeds,
            dtype=precision,
        )
    except harness.ProcessFailed as failure:
        why, _, details = str(failure).partition("\n")
        print(details, end="", file=sys.stderr)
        return [{"verdict": FAILED, "why": why}] * len(seeds)


def main():
    precisions = ("float32", "float64")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=hard_targets.NAMES, default=hard_targets.NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="the seeds themselves, not a count")
    parser.add_argument("--precision", nargs="+", choices=precisions, default=precisions)
    parser.add_argument("--timeout", type=float, default=120, help="seconds allowed per seed")
    options = parser.parse_args()

    tally = Counter()
    for name in options.targets:
        for precision in options.precision:
            records = _records(name, precision, options.seeds, options.timeout * len(options.seeds))
            for seed, record in zip(options.seeds, records, strict=True):
                print(f"{name:18} {precision} seed {seed}: {_describe(record)}", flush=True)
                harness.save_results("robustness", {f"{name}/{precision}/{seed}": record})
                tally[record["verdict"]] += 1
    print(f"\n{harness.markdown_table(['verdict', 'runs'], tally.most_common())}\n\n{harness.machine_line()}")
    return 1 if tally[WRONG_AND_SILENT] else 2 if tally[FAILED] else 0


if __name__ == "__main__":
    sys.exit(main())
