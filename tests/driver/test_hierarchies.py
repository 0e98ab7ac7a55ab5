"""Centred hierarchies are sampled as they are written, against answers from closed forms and quadrature."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from benchmarks import answers, hard_targets, hierarchies
from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import maps, trials
from jaxmc.driver.engine import chains
from jaxmc.driver.engine.supervisor import Supervisor
from jaxmc.driver.warmup.reading import Reader
from tests.harness import assert_follows, assert_mean

FUNNEL_START = {"v": 0.0, "x": np.zeros(9)}
QUIET = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def funnel(p):
    return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


def assert_is_the_funnel(draws):
    assert_follows(draws["v"], stats.norm(0, 3))
    assert_follows(draws["x"][..., 0] * np.exp(-draws["v"] / 2), stats.norm())


def sample(target, **options):
    support = dict.fromkeys(target.positive, jaxmc.positive)
    return jaxmc.sample(target.logdensity, target.init, data=target.data, support=support, **options)


def cost(run):
    return run.stats["n_steps"].sum() / run.summary()["ess_bulk"].min()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, jaxmc.hmc(), jaxmc.nuts(), jaxmc.cycle(jaxmc.hmc())])
def test_neals_funnel(kernel):
    run = jaxmc.sample(funnel, FUNNEL_START, kernel=kernel)
    assert_is_the_funnel(run.draws)
    assert "The scale of x follows v." in run.notes[-1]
    np.testing.assert_allclose(run.stats["lp"], jax.vmap(jax.vmap(funnel))(run.draws), atol=1e-8)


@pytest.mark.slow
def test_a_flat_vector_in_float32(float32):
    run = jaxmc.sample(lambda x: funnel({"v": x[40], "x": jnp.delete(x, 40)}), np.zeros(100))
    assert_is_the_funnel({"v": run.draws[..., 40], "x": run.draws})
    assert cost(run) < 10 and "99 entries of x follows x[40]" in run.notes[-1]


@pytest.mark.slow
def test_the_tuned_kernel_steps_the_users_own_density():
    kernel = jaxmc.sample(funnel, FUNNEL_START).kernel
    state, _ = jax.jit(lambda key: kernel.step(key, funnel, kernel.init(funnel, FUNNEL_START)))(jax.random.key(0))
    np.testing.assert_allclose(state.logdensity, funnel(state.position))
    assert_is_the_funnel(jaxmc.sample(funnel, FUNNEL_START, kernel=kernel, seed=1).draws)
    with pytest.raises(jaxmc.JaxmcError, match="tuned for a position of 10"):
        jaxmc.sample(funnel, {"v": 0.0, "x": np.zeros(3)}, kernel=kernel)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The tails of scale"
)  # a horseshoe's scales have no variance; their logs are compared
@pytest.mark.parametrize("name", ["centred_schools", "nested_variances", "poisson_groups", "shrunk_means"])
def test_hierarchies_match_their_known_answers(name):
    target = hard_targets.load(name)
    run = jaxmc.sample(target.logdensity, target.init, support=dict.fromkeys(target.support, jaxmc.positive))
    worst = answers.compare(target.quantities(run.draws), target.answer())
    assert worst.excess <= 1, worst.description
    assert cost(run) < 30 and "found a funnel" in run.notes[-1]


@pytest.mark.slow
def test_a_horseshoe_has_two_scales_for_each_coefficient():
    run = sample(hierarchies.horseshoe(100, 20))
    assert cost(run) < 30 and "The scale of beta follows lam" in run.notes[-1]


@pytest.mark.slow
def test_a_block_beside_a_discrete_one():
    kernel = jaxmc.blocks({("v", "x"): jaxmc.hmc(), "k": jaxmc.discrete_gibbs([0, 1])})
    run = jaxmc.sample(lambda p: funnel(p) + p["k"] * jnp.log(3.0), FUNNEL_START | {"k": 0}, kernel=kernel)
    assert_is_the_funnel(run.draws)
    assert_mean(run.draws["k"], 0.75)


@pytest.mark.slow
def test_pilots_learn_it_for_many_chains():
    run = jaxmc.sample(funnel, FUNNEL_START, num_chains=1024, num_draws=100)
    assert run.groups is not None
    assert_is_the_funnel(run.draws)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_an_imported_model_is_described_in_its_own_names(library):
    module, data, target = (
        pytest.importorskip(library),
        hierarchies.schools().data,
        hard_targets.load("centred_schools"),
    )
    if library == "pymc":
        with module.Model() as model:
            theta = module.Normal("theta", module.Normal("mu", 0, 5), module.HalfCauchy("tau", 5), shape=8)
            module.Normal("y", theta, data["sigma"], observed=data["y"])
        run = jaxmc.sample(**jaxmc.from_pymc(model))
    else:

        def model():
            normal, half_cauchy = module.distributions.Normal, module.distributions.HalfCauchy
            prior = normal(module.sample("mu", normal(0, 5)), module.sample("tau", half_cauchy(5)))
            module.sample("y", normal(module.sample("theta", prior.expand([8])), data["sigma"]), obs=data["y"])

        run = jaxmc.sample(**jaxmc.from_numpyro(model))
    assert "The scale of theta follows tau, and its location follows mu." in run.notes[-1]
    assert answers.compare(target.quantities(run.draws), target.answer()).excess <= 1


@QUIET
@pytest.mark.parametrize("options", [{"reparameterise": False}, {"kernel": jaxmc.hmc(0.1)}, {"num_warmup": 50}])
def test_it_is_off_when_told_or_when_a_setting_is_in_the_users_units(options, monkeypatch):
    monkeypatch.delattr(chains, "fitted")  # by which a kernel of another structure is compiled
    assert not any("funnel" in note for note in jaxmc.sample(funnel, FUNNEL_START, num_draws=10, **options).notes)


@QUIET
@pytest.mark.parametrize("name", ["banana", "skewed_product"])
def test_with_no_funnel_nothing_more_is_compiled_and_the_draws_are_the_same(name, monkeypatch):
    monkeypatch.delattr(chains, "fitted")  # by which a kernel of another structure is compiled
    monkeypatch.delattr("jaxmc.driver.flat_density.FlatDensity._run")
    target = hard_targets.load(name)
    runs = [jaxmc.sample(target.logdensity, target.init, num_draws=10, reparameterise=on) for on in (True, False)]
    np.testing.assert_equal(runs[0].draws, runs[1].draws)


def mild(p):
    return norm.logpdf(p["v"]) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


def with_reversed_powers(find, tried):
    def found(*arguments):
        candidate = find(*arguments)
        tried.append(old := candidate.fit.coordinates)
        new = old.replace(monomials=old.monomials.replace(powers=-3 * old.monomials.powers))
        return candidate._replace(fit=candidate.fit._replace(coordinates=new))

    return found


@QUIET
def test_a_map_from_the_program_that_fits_poorly_is_dropped(monkeypatch):
    monkeypatch.setattr(maps, "from_program", with_reversed_powers(maps.from_program, tried := []))
    run = jaxmc.sample(mild, FUNNEL_START)
    assert tried and not any("funnel" in note for note in run.notes)
    assert_follows(run.draws["v"], stats.norm())


@QUIET
@pytest.mark.parametrize("long_trajectory", [0, 1000], ids=["cut short", "run to its end"])
def test_a_map_from_gradients_that_does_worse_than_the_first_warm_up_is_dropped(long_trajectory, monkeypatch):
    monkeypatch.setattr(Reader, "reading", lambda *arguments: None)
    monkeypatch.setattr(maps, "from_gradients", with_reversed_powers(maps.from_gradients, tried := []))
    monkeypatch.setattr(trials, "worth_another_fit", lambda costs, *_: len(costs) == 1)
    monkeypatch.setattr(limits, "LONG_TRAJECTORY", long_trajectory)
    monkeypatch.setattr(limits, "TIGHT_FUNNEL", 0)
    run = jaxmc.sample(mild, FUNNEL_START)
    assert tried and not any("funnel" in note for note in run.notes)
    assert_follows(run.draws["v"], stats.norm())


@pytest.mark.slow
def test_a_black_box_gets_its_map_from_gradients():
    def with_gradient(p):
        precision = np.exp(-p["v"])
        half_square = precision * p["x"] @ p["x"] / 2
        gradient = {"v": half_square - 4.5 - p["v"] / 9, "x": -precision * p["x"]}
        return -half_square - 4.5 * p["v"] - p["v"] ** 2 / 18, gradient

    run = jaxmc.sample(jaxmc.black_box(with_gradient, gradient=True), FUNNEL_START)
    assert_is_the_funnel(run.draws)
    assert "The scale of x follows v." in run.notes[-1]


@pytest.mark.slow
def test_a_model_with_only_forward_mode_has_a_map_too():
    def looped(p):
        return jax.lax.while_loop(lambda carry: carry[0] < 1, lambda carry: (1, funnel(p)), (0, 0.0))[1]

    run = jaxmc.sample(looped, FUNNEL_START)
    assert_is_the_funnel(run.draws)
    assert "The scale of x follows v." in run.notes[-1]


def test_a_raw_covariate_on_a_log_link_starts_and_settles():
    height = np.linspace(-120, 120, 200)
    counts = np.random.default_rng(0).poisson(np.exp(1 - 0.02 * height))

    def logdensity(slope):
        return jnp.sum(counts * (1 + slope * height) - jnp.exp(1 + slope * height))

    grid = np.linspace(-0.025, -0.015, 2001)
    weights = special.softmax(np.asarray(jax.vmap(logdensity)(grid)))
    run = jaxmc.sample(logdensity, 0.0)
    assert not run.notes
    assert_mean(run.draws, weights @ grid)
    assert_mean((run.draws - weights @ grid) ** 2, weights @ (grid - weights @ grid) ** 2)


@pytest.mark.slow
def test_a_stored_run_resumes_exactly_from_every_stage(tmp_path, monkeypatch):
    def run(**options):
        return sample(hierarchies.schools(), num_draws=300, **options)

    def pause(self, *arguments):
        calls.append(None)
        if len(calls) in (1, 8, 16):
            signal.raise_signal(signal.SIGINT)
        return original(self, *arguments)

    unbroken, calls, original = run(), [], Supervisor.pause
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Supervisor, "pause", pause)
    try:
        while len(calls) < 16:
            with pytest.raises(KeyboardInterrupt):
                run(directory=tmp_path)
        calls += [None] * 200
        resumed = run(directory=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    np.testing.assert_equal(resumed.draws, unbroken.draws)
    assert resumed.notes == unbroken.notes == jaxmc.load(tmp_path).notes
    longer = [sample(hierarchies.schools(), num_draws=400, directory=folder) for folder in (tmp_path, None)]
    np.testing.assert_equal(longer[0].draws, longer[1].draws)
    with pytest.raises(jaxmc.JaxmcError, match="reparameterise was True"):
        sample(hierarchies.schools(), num_draws=400, directory=tmp_path, reparameterise=False)
