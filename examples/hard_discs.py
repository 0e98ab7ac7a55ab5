"""Points in the unit disc, no two closer than a gap, drawn uniformly by moving one at a time; against rejection."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples.plotting import save

COUNT, GAP = 6, 0.5
PAIRS = np.triu_indices(COUNT, 1)


def closest(points):
    return ((points[..., PAIRS[0], :] - points[..., PAIRS[1], :]) ** 2).sum(axis=-1).min(axis=-1) ** 0.5


def radii(points):
    return (points**2).sum(axis=-1) ** 0.5


def feasible(points):
    return (radii(points).max() <= 1) & (closest(points) >= GAP)


def move_one(key, points):
    which, where = jax.random.split(key)
    place = jax.random.uniform(where, (2,), minval=-1, maxval=1)
    return points.at[jax.random.randint(which, (), 0, COUNT)].set(place)


def by_rejection(tries):
    square, turn = np.random.default_rng(0).random((2, tries, COUNT, 1))
    points = np.sqrt(square) * np.concatenate([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], axis=-1)
    return points[closest(points) >= GAP]


def main(quick=False):
    angles = 2 * np.pi * np.arange(COUNT) / COUNT
    start = 0.8 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    kernel = jaxmc.metropolis_hastings(move_one)
    run = jaxmc.sample(jaxmc.uniform_on(feasible), start, kernel=kernel, num_draws=1000 if quick else 5000, thin=20)
    exact = by_rejection(300_000 if quick else 1_000_000)

    figure, (picture, *panels) = plt.subplots(1, 3, figsize=(13, 4))
    picture.add_patch(plt.Circle((0, 0), 1, fill=False))
    for point in run.draws[0, -1]:
        picture.add_patch(plt.Circle(point, GAP / 2, alpha=0.6))
    picture.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect=1, title="one draw")
    for axes, name, measure in zip(panels, ("closest pair", "distance from the centre"), (closest, radii), strict=True):
        drawn, known = measure(run.draws).ravel(), measure(exact).ravel()
        print(f"Mean {name}: {drawn.mean():.4f} (by rejection {known.mean():.4f})")
        _, edges, _ = axes.hist(drawn, 30, density=True, label="draws")
        axes.hist(known, edges, density=True, histtype="step", color="k", label="rejection")
        axes.set(xlabel=name)
        axes.legend()
    save(figure, "hard_discs")
    return run.draws, exact


if __name__ == "__main__":
    main()
