"""Names, dims and labels reach ArviZ as the model has them."""

import datetime

import jax
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxmc
from jaxmc.batch.cli import main
from jaxmc.core.trees import leaf_names
from jaxmc.core.xla.fingerprint import dataflow_digest
from tests.converters.libraries import library

numpyro, pm, arviz = library("numpyro"), library("pymc"), library("arviz")

Y = np.array([-20.0, 0.0, 20.0])
LABELS = {
    "day": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    "month": pandas.period_range("2024-01", periods=3, freq="M"),
    "zoned": pandas.date_range("2024-01-01", periods=3, tz="Europe/Paris"),
    "time": pandas.date_range("2024-01-01", periods=3),
    "band": pandas.interval_range(0, 3),
    "lag": pandas.to_timedelta([1, 2, 3], unit="D"),
    "town": ["Ely", "Rye", "Wick"],
}


def labelled(labels=LABELS):
    with pm.Model(coords=labels) as model:
        effects = [pm.Normal(f"1|{axis}", 0, 10, dims=axis) for axis in labels]
        pm.Normal("2nd", sum(effects), 10, observed=Y, dims="month")
    return model


@pytest.fixture(scope="module")
def result():
    return jaxmc.sample(**jaxmc.from_pymc(labelled(LABELS | {"mixed": ["a", 1, (2, 3)]}))).to_arviz()


def test_a_key_is_a_name_and_a_number_is_not():
    assert leaf_names({"1|g": 0, "2": [0]}) == ["1|g", "2.0"]
    assert leaf_names([0, {"1": 0}]) == ["x.0", "x.1.1"]
    assert leaf_names({3: 0}) == ["x.3"]


def test_names_dims_and_labels_are_the_models_own(result):
    for axis, labels in (LABELS | {"mixed": ["a", 1, (2, 3)]}).items():
        assert result.posterior[f"1|{axis}"].dims[2:] == (axis,)
        assert list(result.posterior.indexes[axis]) == list(labels)
    assert result.observed_data["2nd"].sel(month=pandas.Period("2024-03")) == 20


@pytest.mark.slow
def test_pymc_predicts_from_the_posterior():
    model = labelled()
    result = jaxmc.sample(**jaxmc.from_pymc(model)).to_arviz()
    found = pm.sample_posterior_predictive(result, model, random_seed=0, progressbar=False)
    means = sum(result.posterior[f"1|{axis}"].values for axis in LABELS)
    assert (found.posterior_predictive["2nd"].values - means).std() == pytest.approx(10, abs=0.15)  # 4.6 errors


def test_a_plate_may_have_the_name_of_an_argument():
    def model(group):
        with numpyro.plate("group", 2):
            effects = numpyro.sample("effects", numpyro.distributions.Normal())
        numpyro.sample("y", numpyro.distributions.Normal(effects[group]), obs=Y)

    result = jaxmc.sample(**jaxmc.from_numpyro(model, np.array([0, 1, 1]))).to_arviz()
    assert result.posterior["effects"].dims[2:] == ("group",) and "group" in result.constant_data


def test_a_netcdf_file_has_text_for_labels_and_the_models_log_likelihood(tmp_path, capsys):
    (tmp_path / "m.py").write_text(
        "import jaxmc\nfrom tests.converters.test_names_and_labels import labelled\n"
        "def model(): return jaxmc.from_pymc(labelled())\n"
        "def plain(): return dict(logdensity=lambda x: -x**2, init=0.0)"
    )
    (tmp_path / "c.toml").write_text('model.name = "m.py:model"\nrun.num_draws = 300\nexport.log_likelihood = true')
    command = ["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]
    assert main([*command, "--set", "model.name=m.py:plain"]) and "give a function" in capsys.readouterr().err
    assert main(command) == 0
    result = arviz.from_netcdf(tmp_path / "out" / "posterior.nc")
    assert list(result.posterior["month"]) == ["2024-01", "2024-02", "2024-03"]
    assert list(result.posterior.indexes["time"]) == list(LABELS["time"])
    means = sum(result.posterior[f"1|{axis}"].values for axis in LABELS)
    np.testing.assert_allclose(result.log_likelihood["2nd"], stats.norm.logpdf(Y, means, 10))
    assert result.log_likelihood["2nd"].dims[2:] == ("month",)


def test_a_program_is_the_same_once_jax_has_met_stored_draws():
    """Their dtype names its byte order, and JAX's caches hand it on. PyMC's log-likelihood in JAX mode does that."""

    def digest(dtype):
        jax.clear_caches()
        return dataflow_digest(jax.make_jaxpr(lambda n: jax.lax.convert_element_type(n, dtype))(1))

    assert digest(np.dtype(float).newbyteorder("<")) == digest(np.dtype(float))
