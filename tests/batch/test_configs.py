"""Every config in configs/ against its known answer, and every kernel and method by name."""

import inspect
import itertools
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

import jaxmc
from examples.swissmetro import EXACT
from jaxmc.batch import builtin, calls
from jaxmc.batch.config import read_config
from jaxmc.batch.plan import make_plan
from jaxmc.batch.user_code import UserCode

CONFIGS = Path(__file__).parents[2] / "configs"


def result_of(shell, name, *changes, data=None):
    outcome = shell.run(CONFIGS / f"{name}.toml", *changes, data=data)
    assert outcome.status == 0, outcome
    return shell.result()


def arguments_of(path, *changes, data=None):
    return make_plan(read_config(Path(path), changes, data)[0].config, UserCode(Path(path).parent)).arguments


def test_every_config_has_a_test():
    for path in CONFIGS.glob("*.toml"):
        assert f"test_{path.stem}" in globals()


def assert_eight_schools(summary):
    """Against quadrature over mu and tau, with theta integrated out."""
    data = tomllib.loads((CONFIGS / "eight_schools.toml").read_text())["data"]["values"]
    mu, tau = np.meshgrid(np.linspace(-20, 30, 101), np.arange(0.05, 100, 0.1))
    likelihood = stats.norm.pdf(data["y"], mu[..., None], np.hypot(data["sigma"], tau[..., None])).prod(axis=-1)
    weights = likelihood * stats.norm.pdf(mu, 0, 5) * stats.cauchy.pdf(tau, 0, 5)
    for name, grid in {"mu": mu, "tau": tau}.items():
        mean = np.average(grid, weights=weights)
        assert summary[name]["mean"] == pytest.approx(mean, abs=4 * summary[name]["mcse"])
        assert summary[name]["sd"] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.1)


def test_eight_schools(shell):
    assert_eight_schools(result_of(shell, "eight_schools")["summary"])


def test_gpu(shell):
    refused = shell.run(CONFIGS / "gpu.toml", "compute.device=tpu")
    assert refused.status == 2 and "no such device" in refused.errors
    assert_eight_schools(result_of(shell, "gpu", "compute.device=cpu", "run.num_chains=128")["summary"])
    assert jaxmc.load("out").draws["mu"].dtype == np.float32


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_swissmetro(shell, shared_data):
    import arviz

    result = result_of(shell, "swissmetro", data=shared_data / "swissmetro.dat")
    assert result["num_chains"] == 256 and result["summary"].keys() == EXACT.keys()
    for name, (mean, sd) in EXACT.items():
        row = result["summary"][name]
        assert abs(row["mean"] - mean) < 0.05 * sd and abs(row["sd"] / sd - 1) < 0.05 and row["r_hat"] <= 1.01
    opened = arviz.from_netcdf("out/posterior.nc")
    assert float(arviz.rhat(opened)["b_time"]) == pytest.approx(result["summary"]["b_time"]["r_hat"], abs=1e-4)
    assert arviz.plot_energy(opened) is not None


def test_swissmetro_as_a_spreadsheet_saves_it(shared_data, tmp_path):
    config, clean, saved = CONFIGS / "swissmetro.toml", shared_data / "swissmetro.dat", tmp_path / "saved.csv"
    frame = pandas.read_csv(clean, sep="\t").astype(float).rename(columns=lambda name: f" {name.lower()}")
    saved.write_text("Enquête 1998\n\n" + frame.to_csv(sep=";", decimal=",", index=False), encoding="utf-16")
    model = arguments_of(config, data=clean)
    assert model["logdensity"](model["init"], model["data"]) == pytest.approx(-6964.663, abs=1e-3)
    np.testing.assert_equal(arguments_of(config, data=saved)["data"], model["data"])
    for change, message in {
        "model.keep=PURPOSE > 0": "row 1783 .*none of the alternatives' codes",
        "model.keep=PURPOSE > 99": "leaves none",
        "model.alternatives.car.available=0": "'car' is chosen but not available",
        "model.alternatives.car.utility.b_time=CAR_T": "utility.b_time: .*Did you mean 'CAR_TT'",
        "model.alternatives.car.utility.b_time=1 / GA": "not finite",
        "model.alternatives.car.availble=1": "Did you mean 'available'",
    }.items():
        with pytest.raises(jaxmc.JaxmcError, match=message):
            arguments_of(config, change, data=clean)


def test_ising(shell):
    summary = result_of(shell, "ising", "model.shape=[3, 3]", "model.temperature=3")["summary"]
    spins = np.reshape(list(itertools.product([-1, 1], repeat=9)), (-1, 3, 3))
    energy = -(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum(axis=(1, 2))
    for name, values in {"energy": energy / 9, "abs_magnetization": abs(spins.mean(axis=(1, 2)))}.items():
        exact = np.average(values, weights=np.exp(-energy / 3))
        assert summary[name]["mean"] == pytest.approx(exact, abs=4 * summary[name]["mcse"])
    assert set(xarray.load_dataset("out/posterior.nc", group="posterior").data_vars) == set(summary)


@pytest.mark.slow
def test_tsp(shell):
    angles = np.random.default_rng(0).permutation(12) * np.pi / 6
    cities = "".join(f"{i} {1000 * np.cos(a)} {1000 * np.sin(a)}\n" for i, a in enumerate(angles, 1))
    shell.write("ring.tsp", f"TYPE: TSP\nDIMENSION: 12\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n{cities}EOF\n")
    result = result_of(shell, "tsp", "run.num_steps=5000", data="ring.tsp")
    assert result["best_value"] == 12 * 518 and sorted(result["best_state"]) == list(range(12))
    assert np.cos(np.diff(angles[result["best_state"]])) == pytest.approx(np.cos(np.pi / 6))
    assert shell("report", "out").status == 0 and "best_value: 6216" in shell("summary", "out").printed
    refused = shell.run(CONFIGS / "tsp.toml", data="ring.tsp")
    assert refused.status == 2 and "the run changed" in refused.errors


def test_knapsack(shell):
    config = tomllib.loads((CONFIGS / "knapsack.toml").read_text())
    weight, value = (np.array(config["data"]["values"][name]) for name in ("weight", "value"))
    packings = np.array(list(itertools.product([0, 1], repeat=len(weight))))
    result = result_of(shell, "knapsack")
    assert result["best_value"] == value @ result["best_state"] == max(packings[packings @ weight <= 200] @ value)
    assert weight @ result["best_state"] <= 200


@pytest.mark.slow
def test_queens(shell):
    result = result_of(shell, "queens")
    rows = np.array(result["best_state"])
    assert result["best_value"] == 0 and [len(set(rows + slope * np.arange(8))) for slope in (-1, 0, 1)] == [8] * 3


def test_many_peaks(shell):
    result = result_of(shell, "many_peaks")
    assert (result["best_value"], result["best_state"]) == pytest.approx((1.728242, 1.09170), abs=1e-3)


FUNCTIONS = """
    def seen_in_table(x, data):
        return -0.5 * ((data["y"] - x) ** 2).sum()
    import jax
    from jax.scipy.stats import norm

    def logdensity(x): return norm.logpdf(x, 1.0).sum()
    def reference(x): return norm.logpdf(x, 0.0, 3.0).sum()
    def draw(key): return 3 * jax.random.normal(key)
    def same(x): return x
    def f(*arguments): return 0.0
    def transition(key, x): return x
    def weighed(key, x): return x, logdensity(x)
    def seen(y, x): return norm.logpdf(y, x)
"""
F = "f.py:f"
JUMP = {"name": "jump", "source": 0, "target": 1, "forward": F, "backward": F}
REQUIRED = {
    "kernel": "mala",
    "kernels": [{"name": "mala", "step_size": 1}, "random_walk"],
    "values": [0, 1],
    "num_neighbours": 2,
    "models": [{"x": 1}, {"x": 2}],
    "jumps": [JUMP],
    "matrix": [[0.5, 0.5], [0.5, 0.5]],
    "r_step": "random_walk",
}
SPECIAL = {
    "blocks": {"kernels": {"a+b": "hmc", "name": {"name": "nuts"}}},
    "discrete_hit_and_run": {"low": 0, "high": 3},
}


def as_toml(tables):
    return "\n".join(f"{key} = {json.dumps(value, separators=(',', '='))}" for key, value in tables.items())


def test_every_exported_function_has_a_place_in_configs():
    """A new export fails here until it is a kernel, a method, a built-in model, or listed as none of them."""
    neither = """
        accept black_box from_bambi from_numpyro from_pymc interval jump load logit_probabilities per_chain read_table
        from_stan read_tsplib uniform_on warmup
    """
    assert calls.exported().keys() - {*calls.kernels(), *calls.methods(), *builtin.MODELS} == set(neither.split())


@pytest.mark.parametrize("name", calls.kernels())
def test_every_kernel_can_be_named(shell, name):
    shell.write("f.py", FUNCTIONS)
    parameters = inspect.signature(getattr(jaxmc, name, None) or getattr(jaxmc.models, name)).parameters
    needed = [key for key, each in parameters.items() if each.default is each.empty and key != "model"]
    table = {"name": name} | {key: REQUIRED.get(key, F) for key in needed} | SPECIAL.get(name, {})
    config = shell.write("c.toml", as_toml({"model": {"name": "ising", "shape": 4, "temperature": 1}, "kernel": table}))
    assert isinstance(arguments_of(config)["kernel"], jaxmc.Kernel)


DRAW, REFERENCE, DENSITY, SAME = (f"f.py:{name}" for name in ("draw", "reference", "logdensity", "same"))
TEMPERED = {"name": "parallel_tempering", "kernel": "random_walk", "reference": REFERENCE, "num_rungs": 6}
EXACT_DRAWS = np.random.default_rng(0).normal(1, size=2000).tolist()
COOLING = {"name": "optax.exponential_decay", "init_value": 1, "transition_steps": 200, "decay_rate": 0.5}
GROUPED = {"g": [1, 2], "y": [0.5, 1.5]}
# For each method: its config, and a field of the result with its exact value, or None to plan without running.
METHODS = {
    "sample": ({"model": {"name": DENSITY, "init": {"name": "per_chain", "positions": [0.0, 1.0]}}}, None),
    "sample_many": (
        {"model": {"name": "f.py:seen_in_table", "init": 0.0}, "data": {"group_by": "g", "values": GROUPED}},
        None,
    ),
    "calibrate": ({"model": {"name": "f.py:seen_in_table", "draw": DRAW, "simulate": SAME}}, None),
    "anneal": ({"model": {"name": DENSITY, "init": 0.0}, "run": {"schedule": COOLING}}, None),
    "by_model": ({"model": {"name": DENSITY, "init": 0.0}}, None),
    "check_kernel": (
        {"model": {"name": DENSITY, "draws": EXACT_DRAWS}, "kernel": {"name": "mala", "step_size": 1}},
        (["passed"], 1, 0),
    ),
    "coupling_from_the_past": (
        {"model": {"name": "ising", "shape": 5, "temperature": 2, "periodic": False}},
        (["summary", "energy", "mean"], -0.8 * np.tanh(0.5), 0.05),
    ),
    "find_mode": ({"model": {"name": DENSITY, "init": 0.5, "support": [0, 9]}}, (["position"], 1, 1e-6)),
    "log_evidence": (
        {"model": {"name": DENSITY, "init": 0.0}, "kernel": TEMPERED},
        (["log_evidence", "mean"], 0, 0.05),
    ),
    "monte_carlo": ({"model": {"name": SAME, "draw": DRAW}}, (["mean"], 0, 0.04)),
    "importance_sampling": (
        {"model": {"name": SAME, "draw": DRAW, "logdensity": DENSITY, "log_proposal": REFERENCE}},
        None,
    ),
    "rejection_sampling": (
        {"model": {"name": DENSITY, "draw": DRAW, "log_proposal": REFERENCE, "log_bound": 1.2}},
        (["summary", "x", "mean"], 1, 0.05),
    ),
    "sequential_importance_sampling": (
        {"model": {"name": DRAW, "propose": "f.py:weighed"}, "run": {"num_steps": 1}},
        (["log_evidence"], stats.norm.logpdf(1, 0, 10**0.5), 0.05),
    ),
    "smc": (
        {"model": {"name": DENSITY, "draw": DRAW, "reference": REFERENCE}, "kernel": "random_walk"},
        (["summary", "x", "mean"], 1, 0.05),
    ),
    "nested_sampling": (
        {"model": {"name": DENSITY, "draw": DRAW, "reference": REFERENCE}},
        (["summary", "x", "mean"], 1, 0.05),
    ),
    "splitting": ({"model": {"name": SAME, "draw": DRAW, "logdensity": REFERENCE, "threshold": 9}}, None),
    "particle_filter": (
        {
            "model": {
                "name": DRAW,
                "transition": "f.py:transition",
                "log_likelihood": "f.py:seen",
                "observations": [1, 2],
            }
        },
        None,
    ),
}


@pytest.mark.parametrize("name", calls.methods())
def test_every_method_can_be_named(shell, name):
    shell.write("f.py", FUNCTIONS)
    tables, answer = METHODS[name]
    config = shell.write("c.toml", as_toml(tables | {"method": name}))
    if answer is None:
        plan = make_plan(read_config(Path(config))[0].config, UserCode(Path()))
        assert (plan.afterwards or plan.function) is getattr(jaxmc, name)
        inspect.signature(plan.function).bind(**plan.arguments)
        return
    outcome = shell.run(config)
    assert outcome.status == 0, outcome
    (path, exact, tolerance), found = answer, shell.result()
    for key in path:
        found = found[key]
    assert float(found) == pytest.approx(exact, abs=tolerance)


@pytest.mark.slow
def test_a_black_box_gets_the_table_as_numpy_columns(shell):
    shell.write(
        "f.py",
        """
        import jaxmc, scipy.stats

        @jaxmc.black_box
        def logdensity(mu, data, sd=1.0):
            return -0.5 * scipy.linalg.norm((data["y"] - mu) / sd) ** 2
        """,
    )
    shell.write("y.csv", "name,y\nAda,1\nBo,2\nCy,3\nDi,6\n")
    config = {"model": {"name": "f.py:logdensity", "init": 0.0, "sd": 4.0}, "run": {"num_draws": 300}}
    assert shell.run(shell.write("c.toml", as_toml(config)), data="y.csv").status == 0
    row = shell.result()["summary"]["x"]
    assert row["mean"] == pytest.approx(3, abs=4 * row["mcse"]) and row["sd"] == pytest.approx(2, rel=0.1)
    assert xarray.load_dataset("out/posterior.nc", group="sample_stats")["evaluations"].sum() > 16 * 300


def test_a_stan_program_with_its_json_data(shell):
    pytest.importorskip("stanli")
    shell.write("m.stan", "data { int y; } parameters { real<lower=0, upper=1> p; } model { y ~ binomial(10, p); }")
    shell.write("d.json", '{"y": 2}')
    config = shell.write("c.toml", '[model]\nname = "m.stan"\n[data]\nfile = "d.json"')
    assert shell.run(config).status == 0
    row = shell.result()["summary"]["p"]
    assert abs(row["mean"] - 0.25) < 4.5 * row["mcse"] and row["sd"] == pytest.approx(stats.beta(3, 9).std(), rel=0.05)
    assert "model.vars" in shell.run(config, "model.vars=1", out="other").errors
