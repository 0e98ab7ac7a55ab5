"""Whether this JAX is one that the shortcuts have been tested on."""

import os

import jax

NEWEST_TESTED = (0, 12, 1)

SHORTCUTS: bool = {"0": False, "1": True}.get(
    os.environ.get("JAXMC_SHORTCUTS", ""), jax.__version_info__[:3] <= NEWEST_TESTED
)
"""If False, chains go through `jax.vmap`, no executable is reused, and XLA gets no options, marks or new primitives."""


def notes() -> list[str]:
    """For a run's notes: why it is slower than it could be."""
    if SHORTCUTS or "JAXMC_SHORTCUTS" in os.environ:
        return []
    return [
        f"jax {jax.__version__} is newer than any that this jaxmc was tested on, so the run took slower, plainer "
        f"paths. For full speed, upgrade jaxmc or install jax {'.'.join(map(str, NEWEST_TESTED))}."
    ]
