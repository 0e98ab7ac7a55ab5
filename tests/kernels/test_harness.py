import numpy as np
import pytest

from tests.harness import assert_mean


def test_a_wrong_mean_cannot_hide_behind_chains_that_hardly_mix():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    assert_mean(draws, 0)
    sticky = np.repeat(draws[:, :10], 200, axis=1)
    with pytest.raises(AssertionError, match="too few"):
        assert_mean(sticky, sticky.mean() + 0.4)
