"""A costly model that is asked for few effective draws runs fewer chains."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.driver import default_chains
from jaxmc.driver.engine.one_set import OneSet
from tests.harness import assert_follows


def normal(x):
    return -0.5 * (x**2).sum()


def chains(**options):
    return len(jaxmc.sample(normal, np.zeros(3), **options).draws)


@pytest.fixture
def dear(monkeypatch):
    monkeypatch.setattr(default_chains, "_EXPENSIVE_WORK", 1)


def test_a_cheap_model_keeps_the_usual_number():
    assert chains(until_ess=1000) == 16


def test_so_does_one_that_is_mostly_a_product_with_its_data(dear):
    x = np.random.default_rng(0).normal(size=(200, 20))
    assert len(jaxmc.sample(lambda slopes: normal(x @ slopes), np.zeros(20), until_ess=1000).draws) == 16


def test_a_costly_one_gets_its_effective_draws_from_eight(dear):
    run = jaxmc.sample(normal, np.zeros(3), until_ess=1000)
    assert len(run.draws) == 8 and not run.problems and run.summary()["ess_bulk"].min() >= 1000
    assert_follows(run.draws, stats.norm())


@pytest.mark.parametrize(
    "options", [{}, {"until_ess": 2000}, {"until_ess": 1000, "num_draws": 200}, {"until_ess": 1000, "num_chains": 16}]
)
def test_a_long_run_or_a_given_shape_keeps_the_usual_number(options, dear):
    assert chains(**options) == 16


@pytest.mark.parametrize(("first", "number"), [({}, 8), ({"num_chains": 16}, 16)])
def test_a_stored_run_keeps_its_own_number(first, number, dear, tmp_path):
    calls = {"until_ess": 1000, **first}, {"until_ess": 1200}, {"num_draws": 2000}
    assert [chains(**call, directory=tmp_path) for call in calls] == [number] * 3


def test_a_long_vector_is_costly_however_cheap_its_density(monkeypatch):
    monkeypatch.setattr(default_chains, "_LONG_VECTOR", 3)
    assert chains(until_ess=1000) == 8


@pytest.mark.parametrize(("reparameterise", "side_by_side"), [(True, True), (False, False)])
def test_chains_of_a_long_hierarchy_run_side_by_side_for_the_sake_of_its_map(reparameterise, side_by_side, monkeypatch):
    def stop(self, **_):
        raise InterruptedError(self.tiling)

    monkeypatch.setattr(OneSet, "compile", stop)
    with pytest.raises(InterruptedError) as raised:
        jaxmc.sample(lambda x: normal(x[1:] * jnp.exp(x[0])), np.zeros(10_000), reparameterise=reparameterise)
    assert raised.value.args[0].in_turn != side_by_side
