"""Scalars keep their places however they are cut into blocks."""

import numpy as np
import pytest

from jaxmc.diagnostics import blocks


@pytest.mark.parametrize("block_values", [10, 100, 250, 10_000])
def test_each_scalar_gets_its_own_statistic(block_values, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", block_values)
    draws = np.random.default_rng(0).normal(size=(3, 10, 5, 7))
    draws[1, 2, 3, 4] = np.nan
    largest = blocks.per_scalar(lambda block: block.max(axis=(1, 2)), draws)
    np.testing.assert_array_equal(largest, draws.max(axis=(0, 1)))
