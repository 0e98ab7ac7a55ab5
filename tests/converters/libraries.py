"""What the tests of imported models share. The libraries are optional, but CI must have them."""

import importlib
import os

import numpy as np
import pytest

import jaxmc
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import RUN_ONCE


def library(name):
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


def assert_follows(draws, law):
    """At three of `law`'s quantiles, within 4 standard errors."""
    for probability in (0.1, 0.5, 0.9):
        below = (draws < law.ppf(probability)).astype(float)
        assert abs(below.mean() - probability) < 4 * jaxmc.diagnostics.mcse(below) < 0.06


def points_around(start, spreads=(0, 0.1, 0.5, 0.5, 1, 1, 2, 2)):
    generator = np.random.default_rng(1)
    return [
        {name: np.asarray(leaf + spread * generator.normal(size=np.shape(leaf))) for name, leaf in start.items()}
        for spread in spreads
    ]


def quickly_compiled(function, *arguments):
    return compile_in_background(function, *arguments, options=RUN_ONCE).result()
