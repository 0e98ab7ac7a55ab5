"""What the rows of the data cost, in a gradient and as a recorded quantity: `python -m benchmarks.rows`.

Times are CPU seconds in a new process. A gradient is one chain's share of eight side by side, and the least of five
timings. The regression has two coefficients and 10,000 rows, and is timed from its PyMC model to the default run's end.
"""

import time

import numpy as np

from benchmarks import applied_models, harness

MODELS = ("exam", "nyc", "verbagg", "insteval")
_CHAINS, _STEPS, _REPEATS, _ROWS = 8, 50, 5, 10_000


def measure_gradient(name):
    """Microseconds under plain `vmap`, and as `sample` takes it."""
    import jax
    from jax.flatten_util import ravel_pytree

    import jaxmc
    from jaxmc.core.gradient import value_and_gradient
    from jaxmc.core.xla import options
    from jaxmc.core.xla.batching import ChainFunction
    from jaxmc.core.xla.compilation import compile_in_background

    keywords = (jaxmc.from_bambi if name in applied_models.IN_BAMBI else jaxmc.from_pymc)(applied_models.build(name))
    start, unravel = ravel_pytree(keywords["init"])
    tile = np.random.default_rng(0).normal(start, 0.1, (_CHAINS, start.size))

    def density(vector):
        return keywords["logdensity"](unravel(vector))

    def microseconds(gradients, x):
        def step(_, carry):
            values, slopes = gradients(carry[0])
            return carry[0] + 1e-12 * slopes, carry[1] + values.sum()

        chosen = options.for_chunk(_CHAINS, ours.largest_array(), leapfrog=True)
        program = compile_in_background(lambda x: jax.lax.fori_loop(0, _STEPS, step, (x, 0.0)), x, options=chosen)
        seconds = []
        for _ in range(_REPEATS):
            began = time.process_time()
            jax.block_until_ready(program.result()(x))
            time.sleep(0.005)  # so that the time of XLA's thread has been counted
            seconds.append(time.process_time() - began)
        return 1e6 * min(seconds) / (_CHAINS * _STEPS)

    ours = ChainFunction(lambda _, x: value_and_gradient(density, x), (), start)
    return microseconds(jax.vmap(jax.value_and_grad(density)), tile), microseconds(lambda x: ours((), x, -1), tile.T)


def measure_regression(recorded):
    """Seconds, and the peak memory in MiB."""
    import pymc as pm

    import jaxmc

    x, noise = np.random.default_rng(0).normal(size=(2, _ROWS))
    with pm.Model() as model:
        mu = pm.Normal("intercept") + pm.Normal("slope") * x
        pm.Normal("y", pm.Deterministic("mu", mu) if recorded else mu, pm.HalfNormal("sd"), observed=1 + x + noise)
    began = time.process_time()
    jaxmc.sample(**jaxmc.from_pymc(model), progress=False)
    return time.process_time() - began, harness.peak_memory_bytes() / 2**20


def main():
    rows = []
    for name in MODELS:
        if reason := applied_models.lacks(name):
            print(f"Skipping {name}: {reason}.\n")
        else:
            plain, ours = harness.in_fresh_process("benchmarks.rows:measure_gradient", name=name)
            rows.append([name, plain, ours, plain / ours])
    print(harness.markdown_table(["µs a gradient", "vmap", "jaxmc", "ratio"], rows), end="\n\n")
    rows = [
        [label, *harness.in_fresh_process("benchmarks.rows:measure_regression", recorded=recorded)]
        for label, recorded in (("without mu", False), ("with mu", True))
    ]
    print(harness.markdown_table(["regression", "seconds", "peak MiB"], rows), end="\n\n")
    print(harness.machine_line("pymc"))


if __name__ == "__main__":
    main()
