"""What the default, float64, costs against `dtype="float32"`: `python -m benchmarks.precision`."""

import argparse
import statistics
import time
import warnings

from benchmarks import harness, targets

LARGE = "logistic"
METHOD = """\
Ratios are of float64 to float32, as medians over seeds. Each call is the default one, in a new process in which JAX's
64-bit types are off, and the two precisions run back to back.\
"""


def measure(name, dtype, seed):
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    target = targets.logistic_regression(50_000, 25) if name == LARGE else targets.load(name)
    support = dict.fromkeys(target.positive, jaxmc.positive)
    began = time.perf_counter()
    run = jaxmc.sample(target.logdensity, target.init, data=target.data, support=support, seed=seed, dtype=dtype)
    return {
        "call": time.perf_counter() - began,
        "gradient": run.timings["sampling"] / run.stats["n_steps"].sum(),
        "memory": harness.peak_memory_bytes(),
        "troubled": bool(run.problems),
    }


def _row(name, seeds):
    pairs = [
        [
            harness.in_fresh_process("benchmarks.precision:measure", float64=False, name=name, dtype=dtype, seed=seed)
            for dtype in (None, "float32")
        ]
        for seed in seeds
    ]
    ratios = [
        statistics.median(wide[key] / narrow[key] for wide, narrow in pairs) for key in ("call", "gradient", "memory")
    ]
    troubled = [sum(pair[side]["troubled"] for pair in pairs) for side in (0, 1)]
    return [name, statistics.median(wide["call"] for wide, _ in pairs), *ratios, "{}, {}".format(*troubled)]


def main():
    names = [*filter(targets.available, targets.NAMES), LARGE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    header = ["target", "float64, s", "the call", "a gradient", "peak memory", "runs with a problem: float64, float32"]
    print(harness.markdown_table(header, [_row(name, options.seeds) for name in options.targets]))
    print(f"\n{METHOD}\n{harness.machine_line()}")


if __name__ == "__main__":
    main()
