"""Chains whose behaviour is known."""

import numpy as np


def ar1(shape, time=1.0, seed=0, move_rate=1.0):
    """Stationary standard normal (chain, draw, scalar) draws with this autocorrelation time, before any rejections."""
    rng = np.random.default_rng(seed)
    rho = (time - 1) / (time + 1)
    draws = rng.standard_normal(shape)
    moves = rng.random((*shape[:2], 1)) < move_rate
    for step in range(1, shape[1]):
        proposal = rho * draws[:, step - 1] + np.sqrt(1 - rho**2) * draws[:, step]
        draws[:, step] = np.where(moves[:, step], proposal, draws[:, step - 1])
    return draws


def names_for(draws):
    return [f"x[{index}]" for index in range(draws.shape[2])]
