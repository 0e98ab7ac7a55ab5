"""The calls whose unfinished runs are stored in `version-1/unfinished`, and the script that stopped them.

It ran on the commit that released version 1: `python -m tests.driver.stored.unfinished`, with that commit's `jaxmc`.
"""

import contextlib
import signal
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

FOLDER = Path(__file__).parent / "version-1" / "unfinished"
CENTRE = np.array([1.0, -2.0])
KERNELS = {"default": lambda: None, "blocks": lambda: jaxmc.blocks({"x": jaxmc.hmc(), "s": jaxmc.random_walk()})}
STAGES = ("warm-up", "sampling")


def logdensity(p, data):
    return -0.5 * jnp.sum((p["x"] - data) ** 2) + 2 * jnp.log(p["s"]) - p["s"]


def sample(kernel, directory):
    start, support = {"s": 1.0, "x": np.zeros(2)}, {"s": jaxmc.positive}
    sizes = {"num_chains": 4, "num_warmup": 200, "num_draws": 2000}
    return jaxmc.sample(
        logdensity, start, kernel=KERNELS[kernel](), data=CENTRE, support=support, directory=directory, **sizes
    )


def main():
    from jaxmc.driver import job, records

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    records._BLOCK_BYTES, pause = 2**15, job.Job._pause
    FOLDER.mkdir()
    for kernel in KERNELS:
        job.Job._pause = pause
        unbroken = sample(kernel, None).draws["x"][:, :24]
        np.save(FOLDER / f"{kernel}-unbroken.npy", unbroken)
        for stage in STAGES:

            def stopping(self, stage=stage):
                if self.record.drawn if stage == "sampling" else self.warm.rounds == 40:
                    signal.raise_signal(signal.SIGINT)
                return pause(self)

            job.Job._pause, directory = stopping, FOLDER / f"{kernel}-{stage}"
            with contextlib.suppress(KeyboardInterrupt):
                sample(kernel, directory)
            (directory / "jaxmc.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
