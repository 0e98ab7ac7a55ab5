import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.kernels import ensemble
from tests import harness

WALKERS = 8


def one_walker(x):
    return jnp.where(x[0] > 0, harness.logdensity({"scale": x[0], "x": x[1:]}), -jnp.inf)


def all_walkers(rows):
    return jax.vmap(one_walker)(rows).sum()


class WholeEnsemble(jaxmc.Kernel):
    """Its position is every walker, so that the harness starts and judges them all."""

    inner: jaxmc.Kernel

    def step(self, key, logdensity, state):
        rows, values = state.position, jax.vmap(one_walker)(state.position)
        start = ensemble.EnsembleState(rows[0], values[0], jaxmc.State(rows[1:], values[1:]), False)
        end, _ = self.inner.step(key, one_walker, start)
        rows = jnp.concatenate([end.position[None], end.others.position])
        return jaxmc.State(rows, end.logdensity + end.others.logdensity.sum()), {}

    @property
    def chains_last(self):
        return False


def exact_ensembles():
    draws = harness.exact_draws(10_000 * WALKERS)
    return np.column_stack([draws["scale"], draws["x"]]).reshape(-1, WALKERS, 3)


@pytest.mark.parametrize("kernel", [jaxmc.stretch(1.5), jaxmc.differential_evolution(0.7)], ids=["stretch", "DE"])
def test_all_walkers_keep_the_target(kernel):
    harness.assert_invariant(WholeEnsemble(inner=kernel), all_walkers, exact_ensembles())


def test_harness_catches_a_missing_volume_factor(monkeypatch):
    right = ensemble.Stretch.propose
    monkeypatch.setattr(ensemble.Stretch, "propose", lambda *given: (right(*given)[0], 0.0))
    harness.assert_caught(WholeEnsemble(inner=jaxmc.stretch(1.5)), all_walkers, exact_ensembles())


def test_stretch_grows_from_one_start_under_a_support():
    run = jaxmc.sample(harness.logdensity, harness.START, support=harness.SUPPORT, kernel=jaxmc.stretch())
    harness.assert_follows(run.draws["scale"], stats.gamma(3))
    harness.assert_mean(run.draws["x"], [2.1, 1.68])
    assert abs(run.stats["acceptance_rate"].mean() - 0.41) < 0.05


def test_differential_evolution_ignores_scale_with_many_chains_in_float32(float32):
    def skewed(x):
        return -0.5 * ((x[0] / 100) ** 2 + ((x[1] - x[0]) / 0.1) ** 2)

    kernel = jaxmc.differential_evolution(num_walkers=12)
    run = jaxmc.sample(skewed, np.zeros(2), kernel=kernel, num_chains=200, num_warmup=500)
    harness.assert_follows(run.draws[..., 0], stats.norm(0, 100))
    harness.assert_follows(run.draws[..., 1] - run.draws[..., 0], stats.norm(0, 0.1))


def orthant(x):
    return jnp.where((x >= 0).all(), -x.sum(), -jnp.inf)


def test_walkers_span_the_space_from_a_corner_and_notice_a_new_density():
    kernel = jaxmc.stretch(1.0)
    state = jax.jit(lambda x: kernel.init(orthant, x))(np.zeros(12))
    assert np.isfinite(state.others.logdensity).all() and np.linalg.matrix_rank(state.others.position) == 12

    refresh = jax.jit(lambda scale: kernel.refresh(lambda x: scale * orthant(x) + 5, state, np.ones(12)))
    same, changed = refresh(1.0), refresh(10.0)
    np.testing.assert_array_equal(changed.others.position, state.others.position)
    np.testing.assert_allclose(changed.others.logdensity, 10 * state.others.logdensity + 5)
    assert changed.displaced and not same.displaced and same.logdensity == -7
    assert kernel.problems({"displaced_rate": np.ones((2, 9))}) and not kernel.problems(
        {"displaced_rate": np.eye(1, 9)}
    )


def test_bad_input_is_named():
    with pytest.raises(jaxmc.JaxmcError, match="even"):
        jaxmc.stretch(num_walkers=9)
    with pytest.raises(jaxmc.JaxmcError, match="at least 12"):
        jaxmc.differential_evolution(num_walkers=8).init(orthant, np.ones(5))
