"""A conditional map is a bijection with the Jacobian that it states, whatever its coefficients are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.core import archive
from jaxmc.core.conditional import ConditionalMap
from jaxmc.core.leaf_supports import resolve
from jaxmc.driver.storage.old_coordinates import as_conditional_map
from jaxmc.kernels.base.reparameterised import Reparameterised
from tests import harness
from tests import latent_models as models


def spoiled(coordinates, rng):
    """The precision may not even be positive. The hyperparameters' own is 1, by which they stay as they are."""
    (places, monomials, numbers), shared = coordinates.local, coordinates.shared
    factors = np.where(
        np.isin(np.arange(len(shared)), coordinates.hyperparameters), 1, rng.uniform(0.7, 1.4, len(shared))
    )
    return coordinates.replace(shared=factors[:, None] * shared, local=(places, monomials, factors[places] * numbers))


@functools.cache
def arbitrary(name):
    rng = np.random.default_rng(0)
    size = sum(models.NORMAL[density := getattr(models, name)])
    budget = models.BUDGET._replace(room=lambda length: length + 3 * (length > 0))
    return spoiled(models.from_program(density, rng.normal(size=(4, size)), budget).coordinates, rng)


def two_levels():
    return arbitrary("centred").replace(above=arbitrary("non_centred"))


MAPS = [
    *(functools.partial(arbitrary, name) for name in ("horseshoe", "correlated", "field_that_sums_to_zero")),
    two_levels,
]


@pytest.mark.parametrize("build", MAPS)
def test_the_inverse_the_jacobian_and_the_gradient_agree_with_differences(build):
    coordinates, rng = build(), np.random.default_rng(1)
    z, gradient = rng.normal(0, 0.5, (2, len(coordinates.centre)))
    original, steps = jax.jit(jax.vmap(coordinates.original)), 1e-6 * np.eye(len(z))
    jacobian, slopes = jax.tree.map(lambda a, b: (a - b) / 2e-6, original(z + steps), original(z - steps))
    pulled = jax.jit(coordinates.pulled_back)(original(z + 0 * steps)[0][0], gradient, True)
    np.testing.assert_allclose(pulled.z, z, atol=1e-8)
    np.testing.assert_allclose(pulled.log_determinant, np.linalg.slogdet(jacobian)[1], atol=1e-5)
    np.testing.assert_allclose(pulled.gradient, jacobian @ gradient + slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("build", MAPS)
def test_a_map_comes_back_from_a_checkpoint(build):
    stored = ConditionalMap.from_plain(archive.unpack(archive.pack(build().plain())))
    assert jax.tree.structure(stored) == jax.tree.structure(build())
    np.testing.assert_equal(jax.tree.leaves(stored), jax.tree.leaves(build()))


def badly_fitted():
    def unrelated(x):
        return models.normal(x[1], 0.5, 0.8 * x[0]) + models.normal(x[2], jnp.tanh(x[0]) * x[1], 0.4 * x[0])

    plain = jaxmc.hmc(0.2, 5).prepare(harness.START, resolve(harness.SUPPORT, harness.START))
    return Reparameterised(**vars(plain), coordinates=models.from_program(unrelated, np.ones((1, 3))).coordinates)


def test_a_map_that_fits_nothing_leaves_the_target_invariant():
    kernel = badly_fitted()
    assert kernel.coordinates.elimination.size and kernel.coordinates.derived
    harness.assert_invariant(kernel)


def test_it_would_not_without_its_jacobian(monkeypatch):
    original = ConditionalMap.original
    monkeypatch.setattr(ConditionalMap, "original", lambda *given: (original(*given)[0], jnp.zeros(())))
    harness.assert_caught(badly_fitted())


def test_the_levels_of_an_earlier_release_become_the_same_map():
    rng = np.random.default_rng(0)
    series = {"offsets": rng.normal(0, 0.5, (4, 5)), "slopes": rng.normal(0, 0.3, (2, 4, 5))}
    series |= {"centre": rng.normal(size=2), "growth": rng.uniform(0.7, 1.3, 5)}
    series |= {"children": np.array([0, 2, 4, 1, 3]), "parents": np.array([5, 7])}
    family = {"offsets": list(rng.normal(0, 0.5, (6, 2))), "slopes": list(rng.normal(0, 0.3, (6, 2)))}
    family |= {"places": [np.array([5, 6]), np.array(7)], "terms": [[form, 0] for form in range(6)]}

    x = (z := rng.normal(size=8)).copy()
    forms = np.array(family["offsets"]) + np.array(family["slopes"]) * z[7]
    shares, scale = np.exp(forms[:2]) / np.exp(forms[:2]).sum(axis=0), np.exp(forms[:2]).sum(axis=0) ** -0.5
    x[5:7] = np.sum(shares * forms[2:4], axis=0) + scale * (z[5:7] + np.sum(np.sqrt(shares) * forms[4:], axis=0))
    mean, log_sd, artanh, pull = series["offsets"] + np.tensordot(x[[5, 7]] - series["centre"], series["slopes"], 1)
    deviation = 0.0
    for i, child in enumerate(series["children"]):
        deviation = series["growth"][i] * np.tanh(artanh[i]) * deviation + np.exp(log_sd[i]) * (z[child] + pull[i])
        x[child] = mean[i] + deviation

    found, log_determinant = jax.jit(as_conditional_map([series, family], rng.normal(size=(4, 8))).original)(z)
    np.testing.assert_allclose(found, x, atol=1e-10)
    np.testing.assert_allclose(log_determinant, np.log(scale).sum() + log_sd.sum(), atol=1e-10)
