import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.models import logit_probabilities, multinomial_logit

TIME = np.array([[1.0, 2.0, 4.0], [3.0, 1.0, np.nan]])
AVAILABLE = np.array([[1, 1, 1], [1, 1, 0]])


def test_density_and_probabilities_by_hand():
    model = multinomial_logit({"first": [1, 0, 0], "time": TIME}, [2, 0], available=AVAILABLE, prior_sd=2.0)
    position = {"first": 0.5, "time": -1.0}
    weights = np.array([np.exp([-0.5, -2, -4]), [np.exp(-2.5), np.exp(-1), 0]])
    expected = weights / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(logit_probabilities(position, model["data"]), expected)
    density = jax.jit(jax.value_and_grad(model["logdensity"]))
    value, gradient = density(position, model["data"])
    assert value == pytest.approx(np.log(expected[0, 2] * expected[1, 0]) - 1.25 / 8)
    assert gradient["first"] == pytest.approx(1 - expected[:, 0].sum() - 0.5 / 4)
    assert density({"first": 0.0, "time": -1000.0}, model["data"])[0] == pytest.approx(-5000 - 1e6 / 8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"choice": [3, 0]}, "from 0 to 2.*case 0"),
        ({"choice": [0, 0.5]}, "whole number.*case 1"),
        ({"choice": [0, 2]}, "must be available.*case 1"),
        ({"available": None}, "must be finite.*case 1"),
        ({"available": AVAILABLE.T}, r"shape \(2, 3\)"),
        ({"available": 2 * AVAILABLE}, "true or false"),
        ({"attributes": {}}, "must be a dict"),
        ({"prior_sd": 0}, "prior_sd"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        multinomial_logit(**{"attributes": {"time": TIME}, "choice": [0, 1], "available": AVAILABLE} | changes)
