"""Quarter turns: exact on any target, free of error on a normal, and chosen only where they gain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.kernels.hamiltonian.rotation import Rotating
from tests import harness


def rotating(share, steps, metric=None):
    ordinary = jaxmc.microcanonical(0.4, trajectory_length=1.2, metric=metric)
    return Rotating(**vars(ordinary), rotation_share=share, rotation_steps=float(steps))


def share_of(run):
    return run.kernel.kernels[0].rotation_share


@pytest.mark.parametrize(("share", "steps"), [(1.0, 1), (0.7, 3)])
def test_it_is_exact_on_a_target_that_is_far_from_normal(share, steps):
    harness.assert_invariant(rotating(share, steps, np.array([0.2, 0.5, 0.5])))


def test_harness_catches_a_turn_that_is_not_reversible(monkeypatch):
    kick = Rotating.kick
    monkeypatch.setattr(Rotating, "kick", lambda self, p, f, t, at_any_speed: (kick(self, p, f, t, at_any_speed)[0], 0))
    harness.assert_caught(rotating(1.0, 1, np.array([0.2, 0.5, 0.5])))


@pytest.mark.parametrize("steps", [1, 4])
def test_on_a_normal_anywhere_every_turn_is_accepted_and_forgets_its_start(steps):
    covariance, centre = np.array([[4.0, 1.8], [1.8, 1.0]]), np.array([300.0, -7.0])
    kernel, starts = (
        rotating(1.0, steps, covariance),
        np.random.default_rng(0).multivariate_normal(centre, covariance, 4000),
    )

    def logdensity(x):
        return jax.scipy.stats.multivariate_normal.logpdf(x, centre, covariance)

    step = jax.vmap(lambda key, x: kernel.step(key, logdensity, kernel.init(logdensity, x)))
    ends, info = jax.jit(step)(jax.random.split(jax.random.key(0), len(starts)), starts)
    np.testing.assert_allclose(info["acceptance_rate"], 1, atol=1e-6)
    assert abs(np.corrcoef(starts[:, 0], ends.position[:, 0])[0, 1]) < 4.5 / np.sqrt(len(starts))


def gamma_on_the_log_scale(u, shape):
    return jnp.sum(shape * u - jnp.exp(u))


@pytest.mark.parametrize(("shape", "rotates"), [(15.0, True), (400.0, True), (1.0, False)])
def test_skewed_targets_are_right_in_both_tails_whichever_is_chosen(shape, rotates):
    run = jaxmc.sample(gamma_on_the_log_scale, np.zeros(2), data=shape, num_draws=4000)
    assert (share_of(run) > 0) == rotates
    harness.assert_follows(np.exp(run.draws[..., 0]), stats.gamma(shape))


@pytest.mark.parametrize("degrees", [3.0, 10.0, 30.0])
def test_heavy_tails_get_their_mass(degrees):
    def logdensity(x, degrees):
        return -(degrees + 1) / 2 * jnp.log1p(x[0] ** 2 / degrees) - jnp.sum(x[1:] ** 2) / 2

    run = jaxmc.sample(logdensity, np.zeros(5), data=degrees, num_draws=4000)
    assert degrees > 3 or share_of(run) == 0
    harness.assert_follows(run.draws[..., 0], stats.t(degrees))
    harness.assert_mean(np.abs(run.draws[..., 0]) > stats.t(degrees).isf(0.002), 0.004)


def test_two_normal_modes_are_not_taken_for_one():
    run = jaxmc.sample(lambda x: -50 * (jnp.abs(x[0]) - 2) ** 2 - x[1] ** 2, np.zeros(2), num_draws=300)
    assert "found 2 that matter" in run.notes[-1]
    harness.assert_mean(run.draws[..., 0] > 0, 0.5)


def test_a_kernel_with_a_setting_of_the_users_is_left_as_it_is():
    run = jaxmc.sample(lambda x: -(x**2) / 2, 0.0, kernel=jaxmc.microcanonical(target_acceptance=0.95))
    assert not isinstance(run.kernel.kernels[0], Rotating)
