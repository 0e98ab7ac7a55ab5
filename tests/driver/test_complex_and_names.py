"""Complex values in a position or in what is tracked, and "/" in names, wherever draws go."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxmc
from jaxmc.batch.config import Export
from jaxmc.batch.posterior import write_posterior
from jaxmc.driver.storage import draws

ROWS = ["north/x[0]", "north/x[1]", "z.real[0]", "z.real[1]", "z.imag[0]", "z.imag[1]"]
MEANS, SDS = np.array([0, 0, 1, 1, -2, -2]), np.array([1, 1, 1, 1, 3, 3])


def tracked(position):
    return position | {"z": (1 + 3j) * position["north/x"] + 1 - 2j}


def sample(track=tracked, **options):
    return jaxmc.sample(lambda p: -0.5 * jnp.sum(p["north/x"] ** 2), {"north/x": np.zeros(2)}, track=track, **options)


@pytest.fixture(scope="module")
def run():
    return sample()


def test_each_part_has_a_row_in_the_summary(run):
    summary = run.summary()
    assert list(summary.index) == ROWS and run.draws["z"].dtype == complex
    assert (abs(summary["mean"] - MEANS) < 4 * summary["mcse"]).all()
    for part, sd in ((run.draws["z"].real - 1, 1), (run.draws["z"].imag + 2, 3)):
        assert (abs(np.mean(part**2, axis=(0, 1)) - sd**2) < 4 * jaxmc.diagnostics.mcse(part**2)).all()
    np.testing.assert_allclose(summary["sd"] / SDS, np.tile(summary["sd"][:2], 3))


def test_an_expectation_is_complex(run):
    estimate, summary = run.expectation(lambda draw: draw["z"][0]), run.summary()
    for field in ("mean", "mcse"):
        assert getattr(estimate, field) == pytest.approx(complex(*summary[field][["z.real[0]", "z.imag[0]"]]))


def test_arviz_gets_real_numbers_under_names_that_it_can_hold(run):
    posterior = run.to_arviz(dims={"north/x": ["side"], "z": ["side"]}, coords={"side": ["a", "b"]}).posterior
    np.testing.assert_array_equal(posterior["north_x"].sel(side="b"), run.draws["north/x"][..., 1])
    np.testing.assert_array_equal(posterior["z"].sel(side="b", complex_part="imag"), run.draws["z"][..., 1].imag)
    with pytest.raises(jaxmc.JaxmcError, match="distinct"):
        run.to_arviz(observed_data={"a/b": 1.0, "a_b": 2.0})


@pytest.mark.parametrize("loaded_bytes", [0, 2**24])
def test_a_stored_run_holds_them(run, loaded_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "_LOADED_BYTES", loaded_bytes)
    sample(directory=tmp_path / "run")
    loaded = jaxmc.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded.draws["z"], run.draws["z"])
    assert list(loaded.summary().index) == ROWS
    np.testing.assert_allclose(loaded.summary(), run.summary())
    write_posterior(tmp_path, loaded, Export(), None)
    with xarray.open_datatree(tmp_path / "posterior.nc") as file:
        np.testing.assert_array_equal(file["posterior"]["z.imag"], run.draws["z"].imag)


def test_running_moments_hold_them(run):
    summary = sample(keep_draws=False).summary()
    assert list(summary.index) == ROWS
    np.testing.assert_allclose(summary[["mean", "sd"]], run.summary()[["mean", "sd"]], atol=1e-3)


def test_a_fault_in_the_imaginary_part_alone_is_named():
    def track(position):
        x = position["north/x"][0]
        return {"z": jnp.where(x > 0, x + 1j, x + complex(0, np.inf))}

    with pytest.warns(jaxmc.SamplingWarning, match=r"draws of z\.imag are NaN or infinite"):
        sample(track, num_draws=500)


def test_a_position_may_be_complex():
    def logdensity(p, centre):
        return -jnp.sum(jnp.abs(p["z"] - centre) ** 2) - p["scale"]

    start = {"z": np.zeros(2, complex), "scale": 1.0}
    run = jaxmc.sample(logdensity, start, data=np.array([1j, 2]), support={"scale": jaxmc.positive})
    for function, expected in (
        (lambda draw, centre: (draw["z"] - centre).real, 0),
        (lambda draw, centre: (draw["z"] - centre).imag, 0),
        (lambda draw, centre: jnp.abs(draw["z"] - centre) ** 2 < 1, 1 - np.exp(-1)),
    ):
        estimate = run.expectation(function)
        assert (abs(estimate.mean - expected) < 4 * estimate.mcse).all()
