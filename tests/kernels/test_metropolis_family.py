import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core import random
from jaxmc.kernels.base.vector import Unconstrained
from jaxmc.kernels.hamiltonian.microcanonical import Microcanonical
from jaxmc.kernels.langevin import GradientShift
from tests import harness


def symmetric(key, p):
    noise = random.normal(key, (3,))
    return {"scale": p["scale"] + noise[0], "x": p["x"] + noise[1:]}


def multiplicative(key, p, step_size):
    noise = step_size * random.normal(key, (3,))
    return {"scale": p["scale"] * jnp.exp(noise[0]), "x": p["x"] + noise[1:]}


def log_multiplicative(y, x, step_size):
    moves = jnp.append(y["x"] - x["x"], jnp.log(y["scale"] / x["scale"]))
    return jax.scipy.stats.norm.logpdf(moves, 0, step_size).sum() - jnp.log(y["scale"])


def broad(key):
    noise = random.normal(key, (3,))
    return {"scale": jnp.exp(0.8 + 0.8 * noise[0]), "x": 2 + 2 * noise[1:]}


def log_broad(y):
    normal = jax.scipy.stats.norm.logpdf
    return normal(jnp.log(y["scale"]), 0.8, 0.8) - jnp.log(y["scale"]) + normal(y["x"], 2, 2).sum()


def standard_normal(x):
    return -0.5 * jnp.sum(x**2)


KERNELS = {
    "symmetric": jaxmc.metropolis_hastings(symmetric),
    "asymmetric, Barker, tuned": jaxmc.metropolis_hastings(multiplicative, log_multiplicative, rule="barker"),
    "Hastings' rule": jaxmc.metropolis_hastings(symmetric, rule=lambda x, y, t: 1 + 2 * (t / 2) ** 2),
    "independence": jaxmc.independence(broad, log_broad),
    "random walk": jaxmc.random_walk(),
    "Laplace increments": jaxmc.random_walk(0.5, increment=jax.random.laplace),
    "MALA": jaxmc.mala(),
    "gradient shift": jaxmc.gradient_shift(0.05, 0.6, gradient_of=lambda p: -jnp.sum(p["x"] ** 2) - p["scale"]),
    "mixture of scales": jaxmc.mixture_proposal(
        [jaxmc.random_walk(), jaxmc.mala(metric="low_rank"), jaxmc.independence(broad, log_broad)], [2, 1, 1]
    ),
    "HMC": jaxmc.hmc(),
    "microcanonical": jaxmc.microcanonical(),
    "microcanonical, long steps": jaxmc.microcanonical(0.9, trajectory_length=2.0),
    "HMC, fixed": jaxmc.hmc(0.5, 4, metric=[0.3, 1.0, 1.0]),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_leaves_the_target_invariant(name):
    harness.assert_invariant(KERNELS[name])


def test_harness_catches_a_missing_hastings_term():
    harness.assert_caught(jaxmc.metropolis_hastings(multiplicative, step_size=0.4))


def test_microcanonical_works_in_one_dimension():
    draws = np.log(np.random.default_rng(0).gamma(2.0, size=20_000))
    harness.assert_invariant(jaxmc.microcanonical(1.2, 3), lambda x: 2 * x - jnp.exp(x), draws)


def test_harness_catches_a_wrong_volume_change_on_the_sphere(monkeypatch):
    kick = Microcanonical.kick

    def wrong(self, momentum, force, time):
        turned, gain = kick(self, momentum, force, time)
        return turned, gain * momentum.size / (momentum.size - 1)

    monkeypatch.setattr(Microcanonical, "kick", wrong)
    harness.assert_caught(jaxmc.microcanonical(0.5, 3))


def test_harness_catches_a_missing_jacobian(monkeypatch):
    def without_jacobian(self, density):
        return density.through(lambda vector: self.transform.constrain(vector)[0])

    monkeypatch.setattr(Unconstrained, "free", without_jacobian)
    harness.assert_caught(jaxmc.random_walk(0.5))


def test_harness_catches_a_reverse_move_with_the_old_gradient(monkeypatch):
    move = GradientShift.move

    def stale(self, key, density, state):
        drift = self.drift(state)
        with monkeypatch.context() as patch:
            patch.setattr(GradientShift, "drift", lambda self, state: drift)
            return move(self, key, density, state)

    monkeypatch.setattr(GradientShift, "move", stale)
    harness.assert_caught(jaxmc.mala(0.5))


def test_harness_fails_a_kernel_that_stands_still_or_caches_wrongly():
    class Flip(jaxmc.Kernel):
        sign: float
        offset: float

        def step(self, key, logdensity, state):
            return jaxmc.State(self.sign * state.position, state.logdensity + self.offset), {}

    draws = np.random.default_rng(0).normal(size=1000)
    assert harness.check(Flip(sign=-1.0, offset=0.0), standard_normal, draws, num_steps=1)
    assert "moved" in harness.check(Flip(sign=1.0, offset=0.0), standard_normal, draws, num_steps=1).message
    assert "cache" in harness.check(Flip(sign=-1.0, offset=1.0), standard_normal, draws, num_steps=1).message


def one_step(kernel, logdensity, start, count=100_000):
    state = kernel.init(logdensity, start)
    keys = jax.random.split(jax.random.key(1), count)
    return jax.jit(jax.vmap(lambda key: kernel.step(key, logdensity, state)))(keys)


@pytest.mark.parametrize(
    ("kernel", "mean"), [(jaxmc.mala(0.5), 3 * 0.5**2 / 2), (jaxmc.gradient_shift(0.125, 0.5), 0.375)]
)
def test_step_size_is_the_noise_sd(kernel, mean):
    # On a linear log-density these proposals are always accepted, so the step is the proposal.
    state, info = one_step(kernel, lambda x: 3 * x, 0.0)
    assert info["accepted"].mean() > 0.9999
    harness.assert_follows(state.position[None], stats.norm(mean, 0.5))


@pytest.mark.parametrize(("rule", "expected"), [("metropolis", 0.25), ("barker", 0.2), (lambda x, y, t: 0.5, 0.1)])
def test_acceptance_rules(rule, expected):
    kernel = jaxmc.metropolis_hastings(lambda key, x: 1 - x, rule=rule)
    state, info = one_step(kernel, lambda x: x * np.log(0.25), 0)
    assert state.position.dtype.kind == "i"
    np.testing.assert_allclose(info["acceptance_rate"], expected)
    harness.assert_mean(state.position[None], expected)


def test_mixture_proposal_accepts_by_the_whole_mixture():
    kernel = jaxmc.mixture_proposal([jaxmc.random_walk(0.3), jaxmc.gradient_shift(0.9, 0.5)], [0.3, 0.7])
    state, info = one_step(kernel, standard_normal, 1.5, 200)
    y = np.asarray(state.position)[info["accepted"]]

    def q(to, origin):
        return 0.3 * stats.norm.pdf(to, origin, 0.3) + 0.7 * stats.norm.pdf(to, 0.1 * origin, 0.5)

    expected = np.minimum(1, stats.norm.pdf(y) * q(1.5, y) / (stats.norm.pdf(1.5) * q(y, 1.5)))
    assert (expected < 0.9).any()
    np.testing.assert_allclose(info["acceptance_rate"][info["accepted"]], expected)


def test_pure_kernels_work_on_pytrees_under_scan_and_a_vmap_over_step_sizes():
    def logdensity(p):
        return standard_normal(p["a"]) + standard_normal(p["b"][0] - 2)

    def chain(step_size, key):
        kernel = jaxmc.hmc(step_size, trajectory_length=1.5)
        state = kernel.init(logdensity, {"a": np.zeros((2, 2), int), "b": (0,)})

        def step(state, key):
            state, info = kernel.step(key, logdensity, state)
            return state, (state.position, info["acceptance_rate"])

        return jax.lax.scan(step, state, jax.random.split(key, 4000))[1]

    draws, rates = jax.jit(jax.vmap(chain))(jnp.array([0.2, 0.9]), jax.random.split(jax.random.PRNGKey(0)))
    assert rates[0].mean() > 0.98 > 0.9 > rates[1].mean()
    harness.assert_follows(draws["b"][0][:, 50:], stats.norm(2))


@pytest.mark.parametrize(
    ("kernel", "expected"), [(jaxmc.mala(0.1), 1), (jaxmc.hmc(0.1, 7), 7), (jaxmc.microcanonical(0.1, 5), 5)]
)
def test_one_gradient_for_each_langevin_or_leapfrog_step(kernel, expected):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return standard_normal(x)

    state = kernel.init(standard_normal, jnp.ones(2))
    jax.block_until_ready(jax.jit(lambda key: kernel.step(key, counted, state))(jax.random.key(0)))
    jax.effects_barrier()
    assert len(calls) == expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxmc.mala(step_size=-0.1), "step_size must be one finite number above 0, got -0.1"),
        (lambda: jaxmc.random_walk(float("nan")), "step_size must be"),
        (lambda: jaxmc.hmc(stepsize=0.1), "Did you mean 'step_size'"),
        (lambda: jaxmc.hmc(0.1, 0), "num_steps must be a whole number"),
        (lambda: jaxmc.hmc(0.1, 3, trajectory_length=1.0), "both"),
        (lambda: jaxmc.hmc(metric=[[1, 2], [2, 1]]), "positive-definite"),
        (lambda: jaxmc.mala(0.1, metric=[1.0, 2.0]).init(standard_normal, jnp.zeros(3)), "each of the 3"),
        (lambda: jaxmc.mala(0.1).init(standard_normal, {"flag": True}), "'flag' is boolean"),
        (lambda: one_step(jaxmc.mala(), standard_normal, 0.0, 1), "the kernel that jaxmc.warmup returns"),
        (lambda: jaxmc.metropolis_hastings(symmetric, rule="glauber"), "'metropolis', 'barker'"),
        (lambda: jaxmc.metropolis_hastings(symmetric, step_size=1.0), "does not use it"),
        (lambda: one_step(jaxmc.metropolis_hastings(lambda k, x: x[:1]), standard_normal, jnp.ones(2), 1), "shape"),
        (lambda: jaxmc.mixture_proposal([jaxmc.mala(), jaxmc.hmc()]), r"kernels\[1\]"),
        (lambda: jaxmc.mixture_proposal([jaxmc.mala(), jaxmc.mala()], [2, -1]), "not negative"),
        (
            lambda: jaxmc.random_walk(increment=jax.random.uniform).check_start(standard_normal, np.zeros(2)),
            "symmetric about 0",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        make()
