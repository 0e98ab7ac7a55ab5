"""What a converted model brings beside its density: labels, data, a pointwise log-likelihood and angles."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.batch.cli import main
from jaxmc.driver.storage.keeper import Keeper
from tests.converters.libraries import library
from tests.harness import assert_mean

numpyro, pm = library("numpyro"), library("pymc")
arviz, dist = library("arviz"), numpyro.distributions

RNG = np.random.default_rng(0)
TOWN, X = np.arange(30) % 3, RNG.normal(size=30)
Y = TOWN + 2 * X + RNG.normal(size=30)


def in_numpyro(town, x, y=None):
    slope, sigma = numpyro.sample("slope", dist.Normal(0, 5)), numpyro.sample("sigma", dist.HalfNormal(2))
    with numpyro.plate("town_name", 3):
        level = numpyro.sample("level", dist.Normal(0, 5))
    with numpyro.plate("case", len(x)):
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", level[town] + slope * x), sigma), obs=y)


def in_pymc():
    with pm.Model(coords={"town_name": ["Ely", "Rye", "Wick"], "case": np.arange(100, 130)}) as model:
        x, town = pm.Data("x", X, dims="case"), pm.Data("town", TOWN, dims="case")
        level, slope = pm.Normal("level", 0, 5, dims="town_name"), pm.Normal("slope", 0, 5)
        mean = pm.Deterministic("mean", level[town] + slope * x, dims="case")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=pm.Data("seen", Y, dims="case"), dims="case")
    return model


@pytest.fixture(scope="module", params=["numpyro", "pymc"])
def fitted(request):
    model = in_pymc() if request.param == "pymc" else None
    run = jaxmc.sample(
        **(jaxmc.from_pymc(model) if model else jaxmc.from_numpyro(in_numpyro, TOWN, X, y=Y)), num_draws=300
    )
    if model:  # which the run must not follow
        pm.set_data({"x": -X, "seen": 0 * Y}, model)
    return request.param, run


def test_labels_and_data_come_with_no_arguments(fitted):
    written_in, run = fitted
    result = run.to_arviz()
    assert result.posterior["level"].dims == ("chain", "draw", "town_name")
    assert result.posterior["mean"].dims[2:] == result.observed_data["y"].dims == ("case",)
    assert list(result.posterior["town_name"]) == (["Ely", "Rye", "Wick"] if written_in == "pymc" else [0, 1, 2])
    assert set(result.constant_data) == {"town", "x"}
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    np.testing.assert_array_equal(result.constant_data["x"], X)
    assert pickle.loads(pickle.dumps(run)).to_arviz().posterior["level"].dims[2] == "town_name"


def test_the_users_own_labels_take_their_place(fitted):
    posterior = fitted[1].to_arviz(dims={"level": ["case"]}, coords={"case": list("abc")}).posterior
    assert list(posterior["level"]["case"]) == list("abc") and posterior["mean"].dims[2] == "mean_dim_0"
    assert list(fitted[1].to_arviz(coords={"level_dim_0": list("abc")}).posterior["level_dim_0"]) == list("abc")


def test_the_pointwise_log_likelihood_serves_loo(fitted):
    run = fitted[1].extend(20)
    result = run.to_arviz(log_likelihood=True)
    expected = stats.norm.logpdf(Y, run.draws["mean"], run.draws["sigma"][..., None])
    np.testing.assert_allclose(result.log_likelihood["y"].sel(case=result.observed_data["case"]), expected, rtol=1e-6)
    assert len(arviz.compare({"one": result, "other": result})) == 2


def test_the_librarys_own_predictive_takes_the_result(fitted):
    written_in, run = fitted
    if written_in == "pymc":
        found = pm.sample_posterior_predictive(run.to_arviz(), in_pymc(), random_seed=0, progressbar=False)
        y = found.posterior_predictive["y"].values
    else:
        y = numpyro.infer.Predictive(in_numpyro, run.draws, batch_ndims=2)(jax.random.key(0), TOWN, X)["y"]
    assert_mean(((y - run.draws["mean"]) / run.draws["sigma"][..., None])[..., :3] ** 2, 1)


def test_a_multivariate_observation_and_replaced_data():
    def model(y):
        with numpyro.plate("case", 4):
            numpyro.sample(
                "y", dist.MultivariateNormal(mu := np.zeros(2), np.eye(2)), obs=y, infer={"event_dims": ["side"]}
            )
        numpyro.sample("x", dist.Normal(mu[0]))

    converted = jaxmc.from_numpyro(model, np.zeros((4, 2)))
    result = jaxmc.sample(**converted | {"data": {"0": np.ones((4, 2))}}).to_arviz(log_likelihood=True)
    assert result.observed_data["y"].dims == ("case", "side") and result.log_likelihood["y"].dims[2:] == ("case",)
    assert (result.observed_data["y"] == 1).all() and np.allclose(result.log_likelihood["y"], -1 - np.log(2 * np.pi))


def test_a_hand_written_density_has_no_likelihood_of_its_own():
    with pytest.raises(jaxmc.JaxmcError, match="Give a function"):
        jaxmc.sample(lambda x: -(x**2), 0.0).to_arviz(log_likelihood=True)


def test_errors_have_the_models_names_and_natural_values():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("upper", 9), observed=5.0)
    with pytest.raises(jaxmc.JaxmcError, match=r"at 'upper' = 2\.71828"):
        jaxmc.sample(**jaxmc.from_pymc(model) | {"init": {"upper_log__": 1.0}})


@pytest.mark.parametrize("written_in", ["numpyro", "pymc"])
def test_a_von_mises_variable_passes_the_cut(written_in):
    if written_in == "pymc":
        with pm.Model() as model:
            pm.VonMises("angle", 3, 20)
        converted = jaxmc.from_pymc(model)
    else:
        converted = jaxmc.from_numpyro(lambda: numpyro.sample("angle", dist.VonMises(3.0, 20.0)))
    run = jaxmc.sample(**converted)
    assert_mean(run.draws["angle"] < 0, 0.265)
    assert run.summary().loc["angle", "mean"] == pytest.approx(3, abs=0.02)


def test_a_von_mises_variable_that_the_kernel_keeps_between_walls_is_reported():
    converted = jaxmc.from_numpyro(lambda: numpyro.sample("angle", dist.VonMises(3.0, 20.0)))
    converted["init"] = jaxmc.per_chain({"angle": np.linspace(2.0, 4.0, 16)})
    with pytest.warns(jaxmc.SamplingWarning, match="angle crowd one end"):
        jaxmc.sample(**converted, kernel=jaxmc.hmc(metric=np.ones(1)))


def test_a_batch_runs_file_has_the_labels_and_the_data(tmp_path):
    (tmp_path / "m.py").write_text(
        "import jaxmc\nfrom tests.converters.test_whole_models import in_pymc\n"
        "def model(): return jaxmc.from_pymc(in_pymc())"
    )
    (tmp_path / "c.toml").write_text('model.name = "m.py:model"\nrun.num_draws = 300')
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out")]) == 0
    result = arviz.from_netcdf(tmp_path / "out" / "posterior.nc")
    assert float(result.posterior["level"].sel(town_name="Wick").mean()) == pytest.approx(2, abs=1)
    np.testing.assert_array_equal(result.observed_data["y"], Y)


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_a_stored_run_whose_angle_had_no_radius_goes_on(tmp_path, monkeypatch):
    converted = jaxmc.from_numpyro(lambda: numpyro.sample("angle", dist.VonMises(0.0, 20.0)))
    with monkeypatch.context() as patch:
        patch.setattr(Keeper, "own_coordinates", {"angles": False, "smoother": False})
        first = jaxmc.sample(**converted, num_draws=50, directory=tmp_path)
    for draws in (60, 70):
        run = jaxmc.sample(**converted, num_draws=draws, directory=tmp_path)
        np.testing.assert_array_equal(run.draws["angle"][:, :50], first.draws["angle"])


def test_data_that_clash_with_the_users_dims_are_left_out_with_a_warning():
    run = jaxmc.sample(**jaxmc.from_numpyro(lambda x: numpyro.sample("x", dist.Normal(x.sum())), np.zeros(2)))
    with pytest.warns(UserWarning, match="left out"):
        assert "constant_data" not in run.to_arviz(dims={"x": []})
