"""A converted model's quantities of each row are computed when they are read."""

import pickle

import numpy as np
import pytest

import jaxmc
from jaxmc.driver import long_quantities
from jaxmc.driver.long_quantities import DerivedArray

pm = pytest.importorskip("pymc")
numpyro = pytest.importorskip("numpyro")

X = np.linspace(-1, 1, 300).reshape(100, 3)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=X.shape)
SHORT = {"num_chains": 4, "num_draws": 300}


def in_pymc(**options):
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Normal("a") + pm.HalfNormal("b", 5) * X)
        pm.Normal("y", mu, 1, observed=Y)
    return jaxmc.from_pymc(model, **options)


def in_numpyro(x):
    def model(x):
        a = numpyro.sample("a", numpyro.distributions.Normal())
        mu = numpyro.deterministic("mu", a + numpyro.sample("b", numpyro.distributions.HalfNormal(5)) * x)
        numpyro.sample("y", numpyro.distributions.Normal(mu), obs=Y)

    return jaxmc.from_numpyro(model, x)


def expected(run):
    return run.draws["a"][..., None, None] + run.draws["b"][..., None, None] * X


@pytest.fixture(autouse=True, scope="module")
def never_made_at_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_quantities, "_MADE_AT_ONCE", 0)
        yield


@pytest.fixture(scope="module")
def run(never_made_at_once):
    return jaxmc.sample(**in_pymc(), **SHORT)


@pytest.mark.parametrize(
    "index",
    [
        np.s_[...],
        -1,
        np.s_[::2, 7:],
        (1, 2, 3, 1),
        np.s_[..., 2],
        np.s_[0, ..., 5:9, 1],
        np.s_[3:1],
        [1, 0],
        np.s_[::-1],
    ],
)
def test_an_index_gives_what_it_would_of_the_whole(run, index):
    assert isinstance(run.draws["mu"], DerivedArray)
    np.testing.assert_allclose(run.draws["mu"][index], expected(run)[index], atol=1e-12, strict=True)


def test_an_index_out_of_range_is_an_error(run):
    with pytest.raises(IndexError):
        run.draws["mu"][0, 0, 100]


def test_it_is_exported_saved_copied_and_extended(run, tmp_path):
    assert list(run.draws) == ["a", "b", "mu"] and not run.problems
    run.save(tmp_path)
    copies = jaxmc.load(tmp_path), pickle.loads(pickle.dumps(run))
    for mu in (run.to_arviz().posterior["mu"], *(each.draws["mu"] for each in copies)):
        np.testing.assert_allclose(mu, expected(run), atol=1e-12)
    np.testing.assert_allclose(run.summary("mu")["mean"], expected(run).mean((0, 1)).ravel())
    np.testing.assert_allclose(run.expectation(lambda draw: draw["mu"]).mean, expected(run).mean((0, 1)))
    longer = run.extend(50)
    np.testing.assert_allclose(longer.draws["mu"], expected(longer), atol=1e-12)


def test_a_run_does_not_hold_it(run):
    assert run._job.chains.layout.row_bytes < X.nbytes / 10


def test_a_stored_run_holds_it_and_ends_where_one_in_memory_does(tmp_path):
    keywords = in_pymc() | {"num_chains": 4, "until_ess": 500}
    jaxmc.sample(**keywords, directory=tmp_path)
    np.testing.assert_allclose(jaxmc.load(tmp_path).draws["mu"], expected(jaxmc.sample(**keywords)), atol=1e-12)


def test_it_is_of_the_data_that_were_sampled():
    run = jaxmc.sample(**in_numpyro(x := X.copy()), **SHORT)
    x[:] = 0
    assert isinstance(run.draws["mu"], DerivedArray)
    np.testing.assert_allclose(run.draws["mu"], expected(run), atol=1e-12)


def test_it_needs_none_of_the_variables_that_var_names_leaves_out(run):
    chosen = jaxmc.sample(**in_pymc(var_names=["a", "mu"]), **SHORT)
    assert list(chosen.draws) == ["a", "mu"]
    np.testing.assert_allclose(chosen.draws["mu"], expected(run), atol=1e-12)


def test_one_that_is_small_in_all_is_a_plain_array(monkeypatch):
    monkeypatch.setattr(long_quantities, "_MADE_AT_ONCE", 2**25)
    run = jaxmc.sample(**in_pymc(), **SHORT)
    assert type(run.draws["mu"]) is np.ndarray
    np.testing.assert_allclose(run.draws["mu"], expected(run), atol=1e-12)
