"""The shortest tour of a square grid of towns, whose length is their number; or of the TSPLIB file given."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import distance_matrix

import jaxmc
from examples.plotting import save


def main(quick=False, path=None):
    if path:
        file = jaxmc.read_tsplib(path)
        distances, points, known = file.distances, file.coordinates, ""
    else:
        points = np.random.default_rng(0).permutation(list(np.ndindex(8, 8) if quick else np.ndindex(12, 12)))
        distances, known = distance_matrix(points, points), f" (optimum {len(points)})"
    result = jaxmc.models.travelling_salesman(distances).anneal(**({"num_steps": 200_000} if quick else {}))
    print(f"Tour of {len(distances)} cities: length {result.best_value:,.10g}{known}")

    figure, (tour, cooling) = plt.subplots(1, 2, figsize=(11, 4.5))
    if points is not None:
        tour.plot(*points[[*result.best_state, result.best_state[0]], :2].T, "o-", markersize=3)
    tour.set(aspect=1, title="the best tour")
    cooling.loglog(result.history.temperature, result.history.value.T, color="C0", alpha=0.4)
    cooling.set(xlabel="temperature", ylabel="each chain's length")
    cooling.invert_xaxis()
    save(figure, "travelling_salesman")
    return result


if __name__ == "__main__":
    main(path=sys.argv[1] if sys.argv[1:] else None)
