"""Write the stored runs that every later release must open: `python -m tests.driver.stored.make`.

It refuses to replace them. A new version of the format gets folders of its own beside these.
"""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.driver import records
from jaxmc.driver.storage.directory import VERSION


def logdensity(p, data):
    return -0.5 * jnp.sum((p["x"] - data) ** 2) - p["s"]


def track(p):
    return {"s": p["s"], "more": (p["x"], p["s"] > 1)}


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    records._BLOCK_BYTES = 2**12  # several small chunks
    folder = Path(__file__).parent / f"version-{VERSION}"
    folder.mkdir()
    for name, keep_draws in (("draws", True), ("moments", False)):
        jaxmc.sample(
            logdensity,
            {"s": 1.0, "x": np.zeros(2)},
            kernel=jaxmc.random_walk(),
            data=np.array([1.0, -2.0]),
            support={"s": jaxmc.positive},
            track=track,
            num_chains=2,
            num_draws=50,
            keep_draws=keep_draws,
            directory=folder / name,
        )
        (folder / name / "jaxmc.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
