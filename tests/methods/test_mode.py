import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc


def test_mode_is_on_the_natural_scale_with_no_jacobian():
    def logdensity(p, rate):
        return 2 * jnp.log(p["s"]) - rate * p["s"] - (1 - p["x"][0]) ** 2 - 100 * (p["x"][1] - p["x"][0] ** 2) ** 2

    mode = jaxmc.find_mode(logdensity, {"s": 3, "x": np.array([-1, 2])}, data=4.0, support={"s": jaxmc.positive})
    assert mode.converged and mode.logdensity == pytest.approx(2 * np.log(0.5) - 2)
    np.testing.assert_allclose([mode.position["s"], *mode.position["x"]], [0.5, 1, 1], rtol=1e-5)


def test_an_unbounded_density_is_reported():
    with pytest.warns(jaxmc.SamplingWarning, match="not a maximum"):
        mode = jaxmc.find_mode(lambda x: x, 0.0, max_steps=20)
    assert not mode.converged and [problem.kind for problem in mode.problems] == ["not_converged"]


def test_a_bad_start_is_refused():
    with pytest.raises(jaxmc.JaxmcError, match="leaf 's'"):
        jaxmc.find_mode(lambda p: jnp.log(p["s"]) - p["s"], {"s": -1.0})
