"""The learned map is a bijection with the Jacobian that it states, whatever its coefficients are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.core import archive
from jaxmc.core.leaf_supports import resolve
from jaxmc.core.reparameterisation import (
    Family,
    Layer,
    in_layers,
    level_from_plain,
    pull_back,
    to_original,
    to_standardised,
)
from jaxmc.core.series import Series
from jaxmc.kernels.base import reparameterised
from tests import harness


def arbitrary(rng, children, parents, absent=()):
    terms = tuple((form, parent) for form in range(6) if form not in absent for parent in range(len(parents)))
    offsets = tuple(None if form in absent else rng.normal(0, 0.5, len(children)) for form in range(6))
    slopes = tuple(rng.normal(0, 0.3, len(children)) for _ in terms)
    return Family(offsets=offsets, slopes=slopes, children=children, parents=parents, terms=terms)


def arbitrary_series(rng, children, parents, forms=3):
    size = len(children)
    offsets, slopes = rng.normal(0, 0.5, (forms, size)), rng.normal(0, 0.3, (len(parents), forms, size))
    centre, growth = rng.normal(size=len(parents)), rng.uniform(0.7, 1.3, size)
    return Series(offsets=offsets, slopes=slopes, centre=centre, growth=growth, children=children, parents=parents)


def levels(seed):
    rng = np.random.default_rng(seed)
    return [
        arbitrary_series(rng, (0, 2, 4, 1, 3), range(6, 8)),
        arbitrary_series(rng, range(1, 8), range(0)),
        arbitrary_series(rng, range(2, 7), (7, 0), forms=4),
        arbitrary(rng, (2, 6), (0, 7, (1, 3), 4, 5)),
        arbitrary(rng, (7, 0, 5), (3, (1, 1, 2), range(1, 4))),
        arbitrary(rng, range(1, 3), (6, (4, 3)), absent=(0, 2, 4, 5)),
        arbitrary(rng, (4, 3), (6,), absent=(2, 3, 4, 5)),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_inverse_the_jacobian_and_the_gradient_agree_with_jax(seed):
    families, z = levels(seed), np.random.default_rng(seed).normal(size=(4, 8))
    x, log_determinant = to_original(families, z)
    np.testing.assert_allclose(to_standardised(families, x), z, atol=1e-10)

    def logdensity(z):
        x, log_determinant = to_original(families, z, jnp)
        return jnp.sum(jnp.sin(x)) + log_determinant

    jacobians = jax.jit(jax.vmap(jax.jacobian(lambda z: to_original(families, z, jnp)[0])))(z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_determinant, atol=1e-10)
    np.testing.assert_allclose(pull_back(families, x, np.cos(x)), jax.jit(jax.vmap(jax.grad(logdensity)))(z), atol=1e-9)


def test_layers_are_the_same_map():
    rng = np.random.default_rng(0)
    siblings = [arbitrary(rng, (0, 2), (7,), absent=(1, 3, 5)), arbitrary(rng, range(3, 5), (7, (5, 6)))]
    for families, count in ((levels(0), 7), (siblings, 1), ([*siblings, arbitrary(rng, (7,), (1,))], 2)):
        layers, z = in_layers(families, 8), rng.normal(size=(4, 8))
        assert len(layers) == count and isinstance(layers[-1], Layer)
        (x, log_determinant), expected = to_original(layers, z), to_original(families, z)
        np.testing.assert_allclose(np.column_stack([x, log_determinant]), np.column_stack(expected), atol=1e-10)
        np.testing.assert_allclose(to_standardised(layers, x), z, atol=1e-9)


def test_children_with_a_parent_each_stay_a_family():
    families = [arbitrary(np.random.default_rng(0), range(100), (range(100, 200),))]
    assert in_layers(families, 200) is families


def test_a_family_comes_back_from_a_checkpoint():
    for family in [*levels(0), *in_layers(levels(0), 8)]:
        stored = level_from_plain(archive.unpack(archive.pack(family.plain())))
        assert jax.tree.structure(stored) == jax.tree.structure(family)
        np.testing.assert_equal(jax.tree.leaves(stored), jax.tree.leaves(family))


def badly_fitted(kind):
    rng = np.random.default_rng(1)
    plain = jaxmc.hmc(0.2, 5).prepare(harness.START, resolve(harness.SUPPORT, harness.START))
    families = arbitrary(rng, range(2, 3), (0, 1)), arbitrary(rng, range(1, 2), (0,))
    if kind is Series:
        families = (arbitrary_series(rng, range(1, 3), (0,)).replace(slopes=np.full((1, 3, 2), 0.3)),)
    return reparameterised.Reparameterised(**vars(plain), families=families)


@pytest.mark.parametrize("kind", [Family, Series])
def test_a_map_that_fits_nothing_leaves_the_target_invariant(kind):
    harness.assert_invariant(badly_fitted(kind))


@pytest.mark.parametrize("kind", [Family, Series])
def test_it_would_not_without_its_jacobian(kind, monkeypatch):
    monkeypatch.setattr(reparameterised, "to_original", lambda *given: (to_original(*given)[0], jnp.zeros(())))
    harness.assert_caught(badly_fitted(kind))
