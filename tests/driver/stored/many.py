"""A stored run of `sample_many`, which every later release must open: `python -m tests.driver.stored.many`."""

from pathlib import Path

import jax
import numpy as np

import jaxmc
from tests.driver.worker import quietly

FOLDER = Path(__file__).parent / "version-1" / "many"


def sample(directory, num_draws):
    data = np.array([1.0, np.nan, -20.0])
    options = {"labels": ["a", "b", "c"], "num_chains": 4, "num_draws": num_draws, "directory": directory}
    return quietly(jaxmc.sample_many, lambda p, y: -0.5 * (p["mu"] - y) ** 2, {"mu": 0.0}, data=data, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir()
    sample(FOLDER, 20)
    (FOLDER / "jaxmc.lock").unlink(missing_ok=True)
