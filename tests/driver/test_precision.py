"""float64 by default, within the call, in a process where nobody has turned it on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc.core import numerics
from jaxmc.core.xla import platform
from jaxmc.driver.storage.directory import Directory
from tests.driver.every_kernel import PROBLEMS
from tests.harness import assert_follows

pytestmark = pytest.mark.usefixtures("default_precision")
short_runs = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

SHORT = {"num_chains": 4, "num_warmup": 20, "num_draws": 20}
FINE = 1 + 2.0**-40  # which float32 rounds to 1
NIGHTS = 2_460_000 + np.random.default_rng(0).uniform(0, 30, 40)
WAVE = np.sin(2 * np.pi * NIGHTS / 0.37)
FLUX = 2 * WAVE + np.random.default_rng(1).normal(0, 0.3, 40)
AMPLITUDE = stats.norm(WAVE @ FLUX / (WAVE @ WAVE), 0.3 / np.sqrt(WAVE @ WAVE))


def normal(x):
    return -0.5 * jnp.sum(x**2)


def sine(amplitude, nights):
    return normal((FLUX - amplitude * jnp.sin(2 * np.pi * jnp.asarray(nights) / 0.37)) / 0.3)


def test_a_sine_on_julian_dates_and_all_that_follows_from_its_run():
    run = jaxmc.sample(sine, jnp.zeros(()), data=NIGHTS)
    assert run.draws.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_follows(run.draws, AMPLITUDE)
    np.testing.assert_array_equal(run.data * 1, NIGHTS)
    assert run.expectation(lambda _, nights: nights[0] - 2_460_000).mean == pytest.approx(NIGHTS[0] % 1000, abs=1e-9)
    np.testing.assert_array_equal(run.predict(lambda key, _, nights: nights, data=NIGHTS[:2])[0, 0], NIGHTS[:2])
    exported = run.to_arviz(log_likelihood=lambda _, nights: {"y": nights})
    np.testing.assert_array_equal(exported.log_likelihood["y"][0, 0], NIGHTS)
    assert run.extend(10).draws.dtype == np.float64
    evidence = jaxmc.log_evidence(run)
    exact = -0.5 * np.sum((FLUX - AMPLITUDE.mean() * WAVE) ** 2) / 0.09 - AMPLITUDE.logpdf(AMPLITUDE.mean())
    assert abs(evidence.mean - exact) < 4 * evidence.mcse


def test_counts_near_a_million():
    counts = np.random.default_rng(0).poisson(1e6, 50)

    def logdensity(log_mean, counts):
        return jax.scipy.stats.poisson.logpmf(counts, jnp.exp(log_mean)).sum()

    run = jaxmc.sample(logdensity, 10.0, data=counts)
    assert_follows(run.draws, stats.norm(special.digamma(counts.sum()) - np.log(50), counts.sum() ** -0.5))


def test_integers_keep_their_64_bits():
    result = jaxmc.monte_carlo(lambda _, income: income**2 / 1e9, jax.random.normal, data=np.array(90_000))
    assert result.mean == pytest.approx(8.1)


def test_a_density_may_be_used_in_float32_before_and_after():
    nights = NIGHTS.copy()
    before = jax.jit(lambda amplitude: sine(amplitude, nights))
    rounded = before(2.0)
    run = jaxmc.sample(before, 0.0)
    assert_follows(run.draws, AMPLITUDE)

    nights = NIGHTS.copy()
    run = jaxmc.sample(lambda amplitude: sine(amplitude, nights), 0.0)
    after = jax.jit(lambda amplitude: sine(amplitude, nights))(2.0)
    assert after.dtype == np.float32 and after == rounded


def draw(key):
    return jax.random.normal(key)


def fine(x):
    return jnp.asarray(FINE) - 1 + 0 * x


FEW = {"num_particles": 50, "num_replicates": 4}
METHODS = {
    "sample": lambda **k: jaxmc.sample(normal, 0.0, track=fine, **SHORT, **k).draws,
    "sample_many": lambda **k: (
        jaxmc.sample_many(lambda x, y: normal(x), 0.0, data=np.ones((2, 1)), track=fine, **SHORT, **k)[1].draws
    ),
    "anneal": lambda **k: jaxmc.anneal(fine, 0.0, num_steps=100, **k).best_value,
    "find_mode": lambda **k: jaxmc.find_mode(lambda x: normal(x) + fine(x), 0.0, **k).logdensity,
    "monte_carlo": lambda **k: jaxmc.monte_carlo(fine, draw, num_draws=100, **k).mean,
    "importance_sampling": lambda **k: jaxmc.importance_sampling(fine, normal, draw, normal, num_draws=100, **k).mean,
    "rejection_sampling": lambda **k: jaxmc.rejection_sampling(normal, fine_draw, normal, 0.0, num_draws=9, **k).draws,
    "coupling_from_the_past": lambda **k: jaxmc.coupling_from_the_past([[0.5, 0.5]] * 2, 9, track=fine, **k).draws,
    "particle_filter": lambda **k: (
        jaxmc.particle_filter(fine_draw, lambda key, x: x, lambda y, x: 0.0, np.zeros(2), **FEW, **k).draws
    ),
}


def fine_draw(key):
    return fine(draw(key))


@short_runs
@pytest.mark.parametrize("name", METHODS)
def test_each_method_computes_in_float64_unless_told_otherwise(name):
    np.testing.assert_allclose(METHODS[name](), FINE - 1, rtol=1e-6)
    with jax.enable_x64(True):
        assert not np.any(METHODS[name](dtype="float32"))


@short_runs
@pytest.mark.parametrize("method", [jaxmc.smc, jaxmc.nested_sampling])
def test_particles_are_float64(method):
    result = method(lambda x: norm.logpdf(x) + norm.logpdf(1.0, x), draw, norm.logpdf, num_steps=2, **FEW)
    assert result.draws.dtype == np.float64


def test_another_dtype_is_refused():
    with pytest.raises(jaxmc.JaxmcError, match='dtype must be "float32" or "float64", or left out, got \'float16\''):
        jaxmc.sample(normal, 0.0, dtype="float16")


def test_starts_for_each_chain_keep_their_digits():
    starts = jaxmc.per_chain(np.full(4, FINE))
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.sample(normal, starts, kernel=jaxmc.gibbs(lambda key, x: x), num_draws=5)
    assert (run.draws == FINE).all()


def with_a_float32_carry():
    total = jnp.zeros(())
    return lambda x: lax.scan(lambda total, item: (total + normal(item), None), total, x)[0]


def with_a_float32_callback():
    def on_host(x):
        values = np.frombuffer(np.asarray(x).tobytes(), np.float32)  # as C would read them
        return np.float32(-0.5 * values @ values)

    return lambda x: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="sequential")


@pytest.mark.parametrize("written", [with_a_float32_carry, with_a_float32_callback])
def test_a_density_that_only_works_in_float32_runs_in_it(written):
    run = jaxmc.sample(written(), np.zeros(2), kernel=jaxmc.random_walk(), num_chains=4)
    assert run.draws.dtype == np.float32 and "ran in float32" in run.notes[-1]
    assert_follows(run.draws[..., 0], stats.norm())


def test_float64_that_was_asked_for_is_not_given_up():
    with pytest.raises(jaxmc.JaxmcError, match="must have equal types"):
        jaxmc.sample(with_a_float32_carry(), np.zeros(2), dtype="float64")


@short_runs
def test_a_function_of_the_draws_that_only_works_in_float32_runs_in_it():
    run = jaxmc.sample(normal, np.zeros(2), **SHORT)
    assert run.expectation(with_a_float32_carry()).mean == pytest.approx(run.stats["lp"].mean(), rel=1e-5)


@short_runs
@pytest.mark.filterwarnings("error::UserWarning:jax")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "hmc")) for name in PROBLEMS])
def test_a_tuned_kernel_steps_by_hand_in_jaxs_own_precision(name):
    logdensity, start, kernel = PROBLEMS[name]()
    kernel = jaxmc.sample(logdensity, start, kernel=kernel, **SHORT).kernel

    def step(state, key):
        state, _ = kernel.step(key, logdensity, state)
        return state, state.logdensity

    _, levels = lax.scan(step, kernel.init(logdensity, start), jax.random.split(jax.random.key(0), 20))
    assert levels.dtype == np.float32 and np.isfinite(levels).all()


@short_runs
def test_a_stored_run_goes_on_in_its_own_precision(tmp_path):
    def sample(**options):
        return jaxmc.sample(normal, jnp.zeros(2), **(SHORT | options))

    sample(directory=tmp_path, dtype="float32")
    longer = sample(directory=tmp_path, num_draws=30)
    np.testing.assert_array_equal(longer.draws, sample(num_draws=30, dtype="float32").draws, strict=True)
    assert jaxmc.load(tmp_path).predict(lambda key, x: x + draw(key)).dtype == np.float32
    with pytest.raises(jaxmc.JaxmcError, match="the precision was float32, and is now float64"):
        sample(directory=tmp_path, dtype="float64")


@pytest.fixture
def as_on_a_gpu():
    with platform.planning_for("gpu"):
        yield


@short_runs
def test_a_gpu_follows_jax(as_on_a_gpu):
    assert jaxmc.sample(normal, 0.0, **SHORT).draws.dtype == np.float32
    with numerics.precision(float64=True):
        assert jaxmc.sample(normal, 0.0, **SHORT).draws.dtype == np.float64


def test_a_gpu_moves_to_float64_before_it_stores_a_draw(as_on_a_gpu, tmp_path, monkeypatch):
    stored, write = [], Directory.write
    monkeypatch.setattr(Directory, "write", lambda self, record: stored.append(record) or write(self, record))
    run = jaxmc.sample(sine, 0.0, data=NIGHTS, num_chains=16, directory=tmp_path)
    assert_follows(np.asarray(run.draws), AMPLITUDE)
    assert "too coarse" in run.notes[-1] and jaxmc.load(tmp_path).draws.dtype == np.float64
    precisions = {each["facts"]["precision"]["the precision"] for each in stored if each["record"]["drawn"]}
    assert precisions == {"float64"}


def test_a_gpu_moves_any_method_to_float64(as_on_a_gpu):
    assert jaxmc.find_mode(sine, 0.0, data=NIGHTS).position == pytest.approx(AMPLITUDE.mean())
    assert jaxmc.monte_carlo(lambda _, count: count / 2**40, draw, data=np.array(2**40)).mean == 1
