"""One model with closed-form answers, in each library. Its supports are positive, simplex, and one that moves."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.converters import stored_models
from tests.converters.libraries import assert_follows, library

COUNTS, LABELS = np.array([3, 1, 4, 2]), np.array([0, 0, 2, 0, 1])


def assert_posterior(model):
    run = jaxmc.sample(**model, kernel=jaxmc.hmc(target_acceptance=0.9), num_chains=16, num_draws=500)
    assert set(run.draws) == {"rate", "weights", "part", "fraction"}
    np.testing.assert_allclose(run.draws["weights"].sum(axis=-1), 1)
    np.testing.assert_allclose(run.draws["fraction"], run.draws["part"] / run.draws["rate"])
    exact = [
        (run.draws["rate"], stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))),
        (run.draws["weights"][..., 0], stats.beta(4, 4)),
        (run.draws["weights"][..., 2], stats.beta(2, 6)),
        (run.draws["fraction"], stats.uniform()),
    ]
    for draws, law in exact:
        assert_follows(draws, law)


@pytest.mark.slow
def test_numpyro_posterior():
    numpyro, dist = library("numpyro"), library("numpyro.distributions")

    def model(counts, labels=None, size=3):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.deterministic("fraction", numpyro.sample("part", dist.Uniform(0, rate)) / rate)
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(size)))
        with numpyro.plate("cases", len(counts)):
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        numpyro.sample("labels", dist.Categorical(weights), obs=labels)

    converted = jaxmc.from_numpyro(model, COUNTS, labels=LABELS, size=3)
    assert len(converted["data"]) == 2
    assert_posterior(converted)


def test_numpyro_model_that_reads_its_arrays_and_ones_that_are_refused():
    numpyro, dist = library("numpyro"), library("numpyro.distributions")

    def grouped(group):
        numpyro.sample("effect", dist.Normal().expand([len(np.unique(group))]))

    def subsampled():
        with numpyro.plate("cases", 4, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    model = jaxmc.from_numpyro(grouped, LABELS)
    assert model["logdensity"](model["init"], model["data"]) == pytest.approx(3 * stats.norm.logpdf(0))
    refused = {"subsamples": subsampled, "no prior": lambda: numpyro.param("p", 1.0), "no latent": lambda: None}
    for message, function in (refused | {"TypeError": grouped}).items():
        with pytest.raises(jaxmc.JaxmcError, match=message):
            jaxmc.from_numpyro(function)


@pytest.mark.slow
def test_pymc_posterior():
    pm = library("pymc")
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("fraction", pm.Uniform("part", 0, rate) / rate)
        weights = pm.Dirichlet("weights", np.ones(3))
        pm.Poisson("counts", rate, observed=pm.Data("seen", COUNTS))
        pm.Potential("labels", pm.math.log(weights[LABELS]).sum())
    assert_posterior(jaxmc.from_pymc(model))
    with pytest.raises(jaxmc.JaxmcError, match="needs a pymc.Model"):
        jaxmc.from_pymc(lambda: None)


@pytest.mark.parametrize("name", ["numpyro", "pymc", pytest.param("edges", marks=pytest.mark.slow)])
def test_a_run_that_the_first_release_began_goes_on(name, tmp_path):
    library("pymc" if name == "pymc" else "numpyro")
    directory = shutil.copytree(Path(__file__).parent / "stored" / name, tmp_path / name)
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        before, after = jaxmc.load(directory), stored_models.sample(name, directory, 40)
    assert before.stats["lp"].shape == (4, 20) and after.stats["lp"].shape == (4, 40)
    np.testing.assert_array_equal(after.stats["lp"][:, :20], before.stats["lp"])
    assert list(before.summary().index) == list(after.summary().index)


@pytest.mark.parametrize("name", ["numpyro", "pymc"])
def test_a_missing_library_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(jaxmc.JaxmcError, match=rf"jaxmc\[{name}\]"):
        getattr(jaxmc, f"from_{name}")(None)


def test_the_command_line_imports_no_heavy_library_up_front():
    heavy = {"numpyro", "pymc", "arviz", "matplotlib", "xarray", "pandas", "zarr"}
    check = f"import sys, jaxmc.batch.cli; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout.strip() == "[]"
