"""`from_stan`, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.converters.stan import library
from tests import harness

stanli = pytest.importorskip("stanli")

POISSON = """
data { int N; array[N] int<lower=0> y; }
parameters { real<lower=0> rate; }
transformed parameters { real wait = 1 / rate; }
model { target += gamma_lpdf(rate | 2, 1) + poisson_lpmf(y | rate); }
generated quantities {
  int next = poisson_rng(rate);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = poisson_lpmf(y[n] | rate);
}
"""
COUNTS = {"N": 4, "y": [3, 1, 4, 2]}
SHORT = {"num_chains": 4, "num_warmup": 30, "num_draws": 20}
short_runs = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def of(body):
    return f"parameters {{ real x; }} model {{ {body} }}"


@pytest.fixture(scope="module")
def poisson():
    return jaxmc.sample(**jaxmc.from_stan(POISSON, COUNTS))


def test_parameters_transformed_ones_and_generated_quantities_follow_their_closed_forms(poisson):
    harness.assert_follows(poisson.draws["rate"], stats.gamma(12, scale=1 / 5))
    np.testing.assert_allclose(poisson.draws["wait"], 1 / poisson.draws["rate"])
    harness.assert_mean(poisson.draws["next"][..., None] <= np.arange(7), stats.nbinom(12, 5 / 6).cdf(np.arange(7)))


def test_arviz_gets_the_names_the_data_and_the_log_likelihood(poisson):
    result = poisson.to_arviz(log_likelihood=True)
    expected = stats.poisson.logpmf(COUNTS["y"], poisson.draws["rate"][..., None])
    np.testing.assert_allclose(result.log_likelihood["log_lik"], expected)
    assert result.constant_data["y"].values.tolist() == COUNTS["y"] and "wait" in result.posterior


def test_the_evidence_is_right_or_refused(poisson):
    exact = special.gammaln(12) - 12 * np.log(5) - special.gammaln(np.add(COUNTS["y"], 1)).sum()
    estimate = jaxmc.log_evidence(poisson)
    assert abs(estimate.mean - exact) < 4.5 * estimate.mcse < 0.05
    with pytest.raises(jaxmc.JaxmcError, match="Stan drops"):
        jaxmc.log_evidence(jaxmc.sample(**jaxmc.from_stan(of("x ~ normal(0, 1);"))))


def test_every_entry_of_a_matrix_and_of_an_array_of_vectors_is_in_its_place():
    program = """
    data { matrix[2, 3] centre; }
    parameters { matrix[2, 3] m; array[2] row_vector[3] a; array[2] simplex[3] p; vector[1] one; vector[0] none; }
    model {
      for (i in 1:2) { m[i] ~ normal(centre[i], 1); a[i] ~ normal(-centre[i], 1); p[i] ~ dirichlet(centre[i]'); }
      one ~ std_normal();
    }"""
    centre = np.arange(1.0, 7).reshape(2, 3)
    draws = jaxmc.sample(**jaxmc.from_stan(program, {"centre": centre})).draws
    harness.assert_mean(draws["m"], centre)
    harness.assert_mean(draws["a"], -centre)
    harness.assert_mean(draws["p"], centre / centre.sum(axis=1, keepdims=True))
    assert draws["one"].shape[2:] == (1,) and set(draws) == {"m", "a", "p", "one"}


@pytest.mark.parametrize(
    "body",
    ['if (x < 0.5) reject("low"); x ~ std_normal();', "x ~ std_normal(); target += 0 * gamma_lpdf(1 | x - 0.5, 1);"],
)
def test_a_reject_or_a_domain_error_is_a_rejection(body):
    run = jaxmc.sample(**jaxmc.from_stan(of(body)))
    harness.assert_follows(run.draws["x"], stats.truncnorm(0.5, np.inf))


def test_a_generated_quantity_that_fails_is_nan_and_is_reported():
    program = of("x ~ std_normal();") + "generated quantities { real z = normal_rng(0, x); }"
    with pytest.warns(jaxmc.SamplingWarning, match="z are NaN"):
        run = jaxmc.sample(**jaxmc.from_stan(program))
    np.testing.assert_array_equal(np.isnan(run.draws["z"]), run.draws["x"] < 0)


@short_runs
def test_the_draws_follow_the_seed_whoever_computes_them(monkeypatch):
    def draws(seed):
        return jaxmc.sample(**jaxmc.from_stan(POISSON, COUNTS, var_names="next"), seed=seed, **SHORT).draws

    first = draws(0)
    monkeypatch.setattr(library, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(library, "core_count", lambda: 3)
    assert list(first) == ["next"] and np.array_equal(first["next"], draws(0)["next"])
    assert not np.array_equal(first["next"], draws(1)["next"])


@short_runs
def test_a_stored_run_goes_on_unless_its_program_or_data_differ(tmp_path):
    def sample(program=POISSON, data=COUNTS, **options):
        return jaxmc.sample(**jaxmc.from_stan(program, data), **SHORT | options)

    sample(directory=tmp_path)
    resumed = sample(POISSON + "// a remark", directory=tmp_path, num_draws=30)
    np.testing.assert_array_equal(resumed.draws["next"], sample(num_draws=30).draws["next"])
    far_wall = POISSON.replace("model {", 'model { if (rate > 1e6) reject("high");')
    for other in ({"program": far_wall}, {"data": {"N": 4, "y": [3, 1, 4, 3]}}):
        with pytest.raises(jaxmc.JaxmcError, match="different run"):
            sample(directory=tmp_path, num_draws=30, **other)


def value_at_start(keywords):
    return float(keywords["logdensity"](keywords["init"]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "prior.stan").write_text("target += gamma_lpdf(rate | 2, 1);")
    text = "// café\n" + POISSON.replace(
        "model { target += gamma_lpdf(rate | 2, 1) +", "model {\n#include prior.stan\ntarget +="
    )
    (tmp_path / "model.stan").write_text(text, encoding, newline="\r\n")
    (tmp_path / "data.json").write_text(json.dumps(COUNTS), encoding)
    from_files = jaxmc.from_stan(str(tmp_path / "model.stan"), tmp_path / "data.json")
    assert value_at_start(from_files) == pytest.approx(-1 + stats.poisson.logpmf(COUNTS["y"], 1).sum())


def test_data_as_people_hold_them():
    program = "data { array[2] int y; int flag; real top; } " + of("target += sum(y) + flag + is_inf(top) - x^2;")
    data = {"y": pd.Series([3.0, 4.0], index=[9, 2]), "flag": True, "top": np.inf, "labels": ["a", "b"]}
    assert value_at_start(jaxmc.from_stan(program, data)) == 9


def test_a_bridgestan_model_and_a_start_on_the_natural_scale():
    keywords = jaxmc.from_stan(stanli.bridgestan_model(stan_code=POISSON, data=COUNTS), init={"rate": 3.0})
    assert keywords["init"]["rate"] == pytest.approx(np.log(3))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["parameters { real x } model { }"], {}, r"(?s)Syntax error.*line 1.*Expected"),
        ([POISSON, {"N": 4}], {}, "data variable y"),
        ([POISSON, {"N": 3, "y": [1, 2]}], {}, "dims declared"),
        ([POISSON, {"N": 1, "y": [-1]}], {}, "must be greater than or equal to 0"),
        ([POISSON, {"N": 2, "y": [1, "NA"]}], {}, "'y' must be a number.*NA"),
        ([POISSON, [1, 2]], {}, "data must be a dict"),
        ([POISSON, __file__], {}, "must be JSON"),
        (["absent.stan"], {}, "'absent.stan' cannot be read"),
        ([3], {}, "program must be"),
        (["model { }"], {}, "no parameters"),
        ([of('if (x < 100) reject("too small");')], {}, "rejects all.*too small"),
        ([POISSON, COUNTS], {"var_names": ["rates"]}, "'rate'"),
        ([POISSON, COUNTS], {"init": {"wait": 1}}, "init has 'wait'"),
        ([POISSON, COUNTS], {"init": {"rate": -1}}, "cannot start at init"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.from_stan(*arguments, **options)
