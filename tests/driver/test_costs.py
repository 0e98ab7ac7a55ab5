"""Speed, pinned by counts: gradients, compilations, compiled kernels and draws. Times belong to `benchmarks/`."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy import stats

import jaxmc
from benchmarks import targets
from benchmarks.gradients import counting
from jaxmc.adaptation import limits
from jaxmc.adaptation.remedies import trials
from jaxmc.adaptation.stages import Stage
from jaxmc.core.xla import compilation
from jaxmc.diagnostics import Verdict, judge
from jaxmc.diagnostics.measurements import measure
from jaxmc.driver.engine import chains, progress, supervisor
from jaxmc.driver.engine.cores import on_cores
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.scalars import as_scalars
from jaxmc.driver.stopping import but_for_chance
from jaxmc.driver.warmup import loop
from tests import harness
from tests.diagnostics.simulated import ar1, names_for


def sampled(target, **options):
    support = dict.fromkeys(target.positive, jaxmc.positive)
    return jaxmc.sample(target.logdensity, target.init, data=target.data, support=support, **options)


def gradients_a_draw(run):
    return run.stats["n_steps"].sum() / judge(*as_scalars(run.draws)).min_ess


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.fixture
def gradients():
    with counting() as counts:
        yield counts


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most_in_warmup"), [("gaussian100", 3500), ("diamonds", 3700), ("swissmetro", 2300)])
def test_a_nearly_normal_posterior_costs_about_one_gradient_a_draw(name, most_in_warmup, gradients, request):
    if name != "gaussian100":
        request.getfixturevalue("shared_data")
    target, warmups, costs = targets.load(name), [], []
    for seed in range(1 if name == "swissmetro" else 3):
        gradients.clear()
        run = sampled(target, num_draws=500, seed=seed)
        warmups.append(sum(gradients) - run.stats["n_steps"].sum())
        costs.append(gradients_a_draw(run))
    assert np.median(costs) < 1.5 and np.median(warmups) < most_in_warmup
    standard = (target.reference.quantities(run.draws) - target.reference.mean) / target.reference.sd
    assert np.abs(standard.mean(axis=(0, 1))).max() < 0.1 and np.abs(standard.std(axis=(0, 1)) - 1).max() < 0.05


def test_one_wide_direction_among_a_thousand_coordinates_is_found():
    run = jaxmc.sample(lambda x: normal(x) + 0.49 * x.sum() ** 2 / x.size, np.zeros(1000), num_draws=300)
    total = run.draws.sum(axis=2) / np.sqrt(1000)
    harness.assert_mean(total**2, 50)
    assert run.stats["n_steps"].sum() / jaxmc.diagnostics.ess(total**2) < 15


def test_a_default_run_compiles_two_programs_and_a_second_traces_no_step(monkeypatch):
    texts, compile_with = [], compilation._compile

    def compiling(lowered, options):
        texts.append((program := compile_with(lowered, options)).as_text())
        return program

    monkeypatch.setattr(compilation, "_compile", compiling)
    compilation._cache.clear()
    target = targets.logistic_regression(50, 3)
    sampled(target)
    assert len(texts) == 2
    if jax.__version_info__ < (0, 11):  # each version of XLA fuses in its own way
        assert max(len(re.findall(r" (?:fusion|dot|copy|custom-call)\(", text)) for text in texts) <= 63

    monkeypatch.setattr(chains, "Chunk", lambda *arguments, **options: pytest.fail("traced again"))
    sampled(targets.logistic_regression(50, 3, seed=1))
    assert len(texts) == 2


def test_a_second_run_sees_a_change_in_the_gradient_alone():
    slope = [1.0]

    @jax.custom_vjp
    def logdensity(x):
        return normal(x)

    logdensity.defvjp(lambda x: (normal(x), x), lambda x, weight: (-slope[0] * weight * x,))
    first = jaxmc.sample(logdensity, np.zeros(3))
    slope[0] = 0.7
    assert (
        first.stats["acceptance_rate"].mean()
        > 0.98
        > jaxmc.sample(logdensity, np.zeros(3)).stats["acceptance_rate"].mean()
    )


def test_chains_share_the_reading_of_a_large_matrix():
    assert Tiling.for_run(16, 200_000, 10_000_000, True) == Tiling(8, -1)
    assert Tiling.for_run(16, 90_000, 90_000, True).in_turn


@pytest.mark.parametrize("wanted", [1000, 6000])
def test_until_ess_stops_soon_after_it_can(wanted):
    for seed in range(3):
        run = jaxmc.sample(normal, np.zeros(300), until_ess=wanted, seed=seed)
        assert wanted <= measure(run.draws, None, 300).least_ess.min() < 1.35 * wanted


def test_the_worst_of_many_r_hats_is_excused_only_if_chance_explains_it():
    draws = ar1((16, 120, 2000), time=1.5)
    verdict = judge(draws, names_for(draws))
    assert verdict.max_rhat > 1.01 >= but_for_chance(verdict, 16, 120, 2000).max_rhat
    assert but_for_chance(verdict, 16, 120, 50) == verdict
    for unhealthy in (Verdict(1500, 1.045, True, []), Verdict(300, 1.03, True, []), verdict._replace(mixed=False)):
        assert but_for_chance(unhealthy, 16, 120, 2000).max_rhat > 1.01


def test_progress_foresees_the_length_and_shows_the_ess(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.0)
    monkeypatch.setattr(supervisor, "_SEGMENT_SECONDS", 0.0)
    monkeypatch.setattr("jaxmc.driver.gauge._SHARE_OF_TIME", 1.0)
    run = jaxmc.sample(normal, 0.0, kernel=jaxmc.random_walk(), num_warmup=100, until_ess=2000, progress=True)
    lines = re.findall(r"step ([\d,]+) of ([\d,]+) .*ESS about ([\d,]+), \d:\d\d:\d\d left", capsys.readouterr().err)
    done, total, ess = np.array([[int(each.replace(",", "")) for each in line] for line in lines]).T
    early = (done > 200) & (done < 230)  # before the first verdict
    assert np.median(total[early]) - 100 == pytest.approx(run.draws.shape[1], rel=0.4)
    assert ess[-1] == pytest.approx(2000, rel=0.25)


def test_the_time_left_goes_by_the_present_phase_alone(monkeypatch):
    shown, clock = progress.Progress(False), iter([100.0, 101.0, 103.0, 105.0])
    with monkeypatch.context() as patch:
        patch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
        for phase, done in [("warm-up", 200), ("sampling", 210), ("sampling", 230), ("sampling", 250)]:
            shown.update(phase, done, 1250)
    assert shown.seconds_left() == pytest.approx(100)


def test_tiles_run_over_one_blas_thread_and_the_limit_is_lifted_after():
    def pools(_=None):
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = pools()
        assert on_cores(pools, 4) == [before and {1}] * 4
        assert on_cores(pools, 1) == [before] == [pools()]


@pytest.mark.parametrize(
    ("size", "second_cost", "divergences", "again"),
    [(3000, 150, 0, False), (3000, 150, 0.1, True), (3000, 500, 0, True), (100, 150, 0, True)],
)
def test_a_dear_warm_up_is_not_repeated_after_a_fit_that_gained_much(size, second_cost, divergences, again):
    assert trials.worth_another_fit([700, second_cost], size, trials.Counts(3, 270, divergences)) == again


@pytest.mark.parametrize(
    ("kernel", "given", "is_hastened"), [("hmc", {}, True), ("hmc", {"num_warmup": 200}, False), ("slow", {}, False)]
)
def test_rounds_shrink_to_one_step_once_tuning_has_settled(kernel, given, is_hastened, monkeypatch):
    steps, run_round = [], loop.run_round
    monkeypatch.setattr(loop, "run_round", lambda *each, **more: steps.append(each[3]) or run_round(*each, **more))
    if kernel == "slow":  # so that no trajectory gets far
        monkeypatch.setattr(limits, "most_leapfrog_steps", lambda share: 0.1)
        monkeypatch.setattr(Stage, "at", classmethod(Stage.at.__wrapped__))
    with warnings.catch_warnings(action="ignore" if kernel == "slow" else "error", category=jaxmc.SamplingWarning):
        run = jaxmc.sample(normal, np.zeros(3), kernel=jaxmc.hmc(), **given)
    assert (sum(steps) < 130) if is_hastened else (sum(steps) >= 200)
    if is_hastened:
        harness.assert_follows(run.draws, stats.norm())
