"""What a directory costs in time and in memory: `python -m benchmarks.storage [MODEL] [--draws N]`.

Each run is a fresh process, and its time includes compilation and diagnostics. The stores go to the system's
temporary folder, so set TMPDIR to the disk that you care about.
"""

import argparse
import tempfile
import time
import warnings

from benchmarks import harness

DRAWS = {"regression": 64_000, "gaussian": 54_000}
"""A logistic regression with 25 coefficients on 1,000 rows; and 100 independent normals, which fill a disk fastest."""


def one_run(model, draws, stored):
    import jax.numpy as jnp
    import numpy as np

    import jaxmc

    generator = np.random.default_rng(0)
    x = generator.normal(size=(1000, 25))
    y = (generator.logistic(size=1000) < x @ generator.normal(0, 0.3, 25)).astype(float)

    def regression(beta, data):
        eta = data["x"] @ beta
        return jnp.sum(data["y"] * eta - jnp.logaddexp(0, eta)) - 0.5 * jnp.sum(beta**2)

    def gaussian(position, data):
        return -0.5 * jnp.sum(position**2)

    logdensity, size = (regression, 25) if model == "regression" else (gaussian, 100)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.SamplingWarning)
        began = time.perf_counter()
        run = jaxmc.sample(
            logdensity, np.zeros(size), data={"x": x, "y": y}, num_draws=draws, directory=folder if stored else None
        )
        seconds = time.perf_counter() - began
    return {"seconds": seconds, "peak": harness.peak_memory_bytes(), "bytes": run.draws.nbytes, **run.timings}


def measured(model, draws, stored):
    result = harness.in_fresh_process("benchmarks.storage:one_run", model=model, draws=draws, stored=stored)
    return [
        model,
        "directory" if stored else "memory",
        f"{draws:,}",
        result["bytes"] / 1e6,
        result["seconds"],
        result["seconds"] - result["diagnostics"],
        result["peak"] / 1e6,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", choices=DRAWS, default="regression")
    parser.add_argument("--draws", type=int)
    options = parser.parse_args()
    draws = options.draws or DRAWS[options.model]
    cases = (draws, False), (draws, True), (draws // 10, True)
    memory, stored, short = rows = [measured(options.model, *case) for case in cases]
    header = ["model", "kept in", "draws a chain", "draws, MB", "seconds", "less diagnostics", "peak memory, MB"]
    print(harness.machine_line("zarr"), harness.markdown_table(header, rows), sep="\n\n")
    print(f"\nTime with a directory: {stored[4] / memory[4]:.3f}; less diagnostics: {stored[5] / memory[5]:.3f}")
    print(f"Peak memory at ten times the length: {stored[6] / short[6]:.3f}")


if __name__ == "__main__":
    main()
