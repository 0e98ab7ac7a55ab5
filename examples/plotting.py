"""Where the examples put their plots."""

import os
from pathlib import Path

import matplotlib.pyplot as plt


def save(figure, name):
    """Write `figure` to out/examples/NAME.png, or to the folder that JAXMC_PLOTS names."""
    folder = Path(os.environ.get("JAXMC_PLOTS", "out/examples"))
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110, bbox_inches="tight")
    plt.close(figure)
    print(f"Plot: {folder / name}.png")
