import importlib

import pytest

from examples import exponential


@pytest.fixture(autouse=True)
def plots(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMC_PLOTS", str(tmp_path))


def assert_known(results):
    assert results
    for result in results:
        assert abs(result.estimate - result.answer) < 4.5 * result.error, result
        assert result.error < 0.03 * max(1, abs(result.answer)), result


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "two_mode_density",
        "bivariate_normal",
        "coin",
        "normal_model",
        "change_point",
        "zero_inflated_poisson",
        "beta_binomial",
        "polynomial_order",
    ],
)
def test_the_known_answers(name, tmp_path):
    assert_known(importlib.import_module(f"examples.{name}").main(quick=True))
    assert (tmp_path / f"{name}.png").exists()


def test_only_the_light_tailed_proposal_needs_a_remedy():
    results, notes = exponential.main(quick=True)
    assert_known(results)
    assert [name for name, own in notes.items() if own] == ["λ = 5"]
