"""Estimates beside their known answers."""

from typing import NamedTuple

import numpy as np

import jaxmc


class Comparison(NamedTuple):
    name: str
    estimate: float
    error: float
    answer: float


def compare(name, values, answer):
    """Print the mean of (chain, draw) values, with its Monte Carlo error, beside the known answer."""
    values = np.asarray(values, float)
    return show(name, values.mean(), jaxmc.diagnostics.mcse(values), answer)


def show(name, estimate, error, answer):
    print(f"{name:<44} {estimate:9.5f} ± {error:.5f}   known {answer:9.5f}")
    return Comparison(name, float(estimate), float(error), float(answer))
