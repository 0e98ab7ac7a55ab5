import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmc.core import random
from jaxmc.core.xla.threefry import threefry

KEY = jax.random.key(3)
COUNT = 400_000


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known-answer vectors for 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(key, counter, expected):
    assert tuple(map(int, threefry(*np.uint32([*key, *counter])))) == expected


def test_threefry_is_jaxs_own_generator_under_vmap():
    key, counters = np.uint32([5, 9]), np.arange(64, dtype=np.uint32)
    ours = jax.vmap(lambda first, second: threefry(*key, first, second))(counters[:32], counters[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda: random.normal(KEY, (COUNT,)), stats.norm),
        (lambda: random.normal_and_log_uniform(KEY, COUNT)[0], stats.norm),
        (lambda: random.uniform(KEY, (COUNT,)), stats.uniform),
        (lambda: random.uniform(jax.random.key(0, impl="rbg"), (COUNT,), jnp.float32), stats.uniform),
        (lambda: -random.log_uniform(jax.random.PRNGKey(1), (COUNT,)), stats.expon),
    ],
)
def test_laws_in_the_centre_and_the_tail(draw, law):
    values = np.asarray(jax.jit(draw)(), float)
    assert stats.kstest(values, law.cdf).pvalue > 1e-4
    assert stats.binomtest(int((values > law.isf(2e-4)).sum()), COUNT, 2e-4).pvalue > 1e-4


def test_normals_reach_the_stated_tail_and_are_exactly_symmetric():
    def normal(radius, angle):
        return float(jnp.divide(*random._box_muller(np.uint32(radius), np.uint32(angle))))

    assert normal(0, 2**31 - 1) == pytest.approx(6.66, abs=0.005)
    assert normal(77, 12345679) == -normal(77, 2**32 - 12345679)
    assert abs(normal(2**32 - 1, 2**31 - 1)) < 1e-3


def test_consecutive_keys_give_independent_numbers():
    def draw(chain, step):
        noise, log_u = random.normal_and_log_uniform(random.key_from_words(chain, step), 1)
        return noise[0], log_u

    index = np.arange(500, dtype=np.uint32)
    noise, log_u = map(np.asarray, jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(index, index))
    assert stats.kstest(-log_u.ravel(), "expon").pvalue > 1e-4
    for a, b in [(noise[1:], noise[:-1]), (noise[:, 1:], noise[:, :-1]), (noise**2, log_u)]:
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-4


def test_integers_are_the_high_half_of_the_product():
    words = np.random.default_rng(0).integers(2**32, size=1000, dtype=np.uint32)
    for count in (1, 7, 65_537, 2**31 - 1):
        np.testing.assert_array_equal(random.below(words, count), (words.astype(np.uint64) * count) >> 32)


def test_categorical_follows_its_weights():
    log_weights = jnp.array([-jnp.inf, np.log(0.2), jnp.nan, np.log(0.8), -jnp.inf])
    counts = np.bincount(jax.vmap(lambda key: random.categorical(key, log_weights))(random.split(KEY, 20_000)))
    assert counts[1] + counts[3] == 20_000
    assert stats.binomtest(counts[1], 20_000, 0.2).pvalue > 1e-4
