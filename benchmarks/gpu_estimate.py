"""Estimate the default kernel's speed on an H100 from its compiled program: `make gpu-estimate`. Nothing is run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import h100, harness

CHAINS, STEPS = 1024, 3
# Assumptions, not measurements.
_KERNEL_SECONDS, _WAIT_SECONDS, _SHARE_OF_PEAK = 2e-6, 15e-6, 0.5
METHOD = f"""\
ESTIMATES for {CHAINS:,} chains in float32 and trajectories of {STEPS} steps. A draw is charged
{_KERNEL_SECONDS * 1e6:g} µs a kernel, {_WAIT_SECONDS * 1e6:g} µs for each test of a loop that the host reads, and its
bytes and operations at {_SHARE_OF_PEAK:.0%} of the peak rates of memory and of float32 without tensor cores.\
"""


def logistic(beta, x):
    return jnp.sum(jax.nn.log_sigmoid(x @ beta)) - 0.5 * jnp.sum(beta**2)


def estimate(rows, columns):
    call = functools.partial(
        jaxmc.sample, logistic, np.zeros(columns), data=np.ones((rows, columns)), num_chains=CHAINS
    )
    (traced,) = h100.programs_of(call, 1)
    compiled = traced.compile()
    first, further = compiled.transition_and_leapfrog()  # the transition takes the first step itself
    kernels = len(compiled.kernels(*first)) + (STEPS - 1) * len(compiled.kernels(*further))
    touched = compiled.bytes_touched(*first) + (STEPS - 1) * compiled.bytes_touched(*further)
    operations = traced.operations() * STEPS / 2  # XLA counts each loop's body once
    peak = 2 * h100.CORES * h100.UNITS_A_CORE * h100.GIGAHERTZ * 1e9
    seconds = kernels * _KERNEL_SECONDS + (STEPS + 1) * _WAIT_SECONDS
    seconds += (touched / h100.BYTES_A_SECOND + operations / peak) / _SHARE_OF_PEAK
    return [f"{rows:,} × {columns}", kernels, touched / 1e6, operations / 1e9, 1e6 * seconds, CHAINS * STEPS / seconds]


if __name__ == "__main__":
    header = ["logistic regression", "kernels a draw", "MB", "GFLOP", "µs a draw", "gradients a second"]
    print(harness.markdown_table(header, [estimate(*size) for size in ((100, 5), (5000, 25), (200_000, 50))]))
    print(METHOD)
