"""What a GPU would run, run on the CPU: one wide tile, float32, many short chains, pilots and sliced transfers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.core.xla import compilation, platform
from jaxmc.driver.engine import memory, one_set, program, starter, target, tiles, transfers
from jaxmc.driver.warmup import slopes
from tests import harness
from tests.driver import many
from tests.driver.worker import assert_same, quietly, sample


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch, float32):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def tilings(monkeypatch):
    seen, compile_ = [], one_set.OneSet.compile
    monkeypatch.setattr(
        one_set.OneSet, "compile", lambda self, **how: seen.append(self.tiling) or compile_(self, **how)
    )
    return seen


def with_device_memory(monkeypatch, limit):
    for module in (memory, one_set, program, target, tiles, transfers):
        monkeypatch.setattr(module, "device_memory", lambda: limit)


def test_a_default_run_is_right_and_has_nested_rhat(tilings):
    run = jaxmc.sample(harness.logdensity, {"scale": 1.0, "x": np.zeros(2)}, support=harness.SUPPORT)
    assert tilings == [tiles.Tiling(1024, -1)] and run.draws["scale"].dtype == np.float32
    assert run.stats["lp"].shape == (1024, 250) and len(set(run.groups)) == 128
    harness.assert_follows(run.draws["scale"], stats.gamma(3))
    harness.assert_follows(run.draws["x"][..., 0] - 0.7 * run.draws["scale"], stats.norm())


def test_superchains_jump_between_two_modes():
    run = jaxmc.sample(lambda x: -8 * (x**2 - 4) ** 2 + 0.3 * jnp.sign(x), 0.0)
    harness.assert_mean(run.draws > 0, 1 / (1 + np.exp(-0.6)))


def test_short_chains_in_two_modes_are_reported():
    starts = jaxmc.per_chain(np.tile([-2.0, 2.0], 512))
    run = quietly(jaxmc.sample, lambda x: -8 * (x**2 - 4) ** 2, starts, num_draws=20)
    assert {"multimodal", "r_hat"} & {problem.kind for problem in run.problems}


@pytest.mark.slow
def test_a_funnel():
    run = jaxmc.sample(
        lambda p: -0.5 * (p["v"] / 3) ** 2 - 0.5 * jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) - 2.5 * p["v"],
        {"v": 0.0, "x": np.zeros(5)},
        num_draws=50,
    )
    harness.assert_follows(run.draws["v"], stats.norm(0, 3))


def test_many_data_sets_side_by_side():
    data = many.regressions(np.logspace(-3, 3, 12))
    data["y"][11, 0] = np.nan
    runs = many.sample_many(data)
    assert runs.troubled == [11]
    many.assert_right(runs, data, range(11))


@pytest.mark.slow
def test_a_stored_run_goes_on(tmp_path):
    sample(directory=tmp_path, num_chains=200, num_draws=37)
    assert_same(sample(directory=tmp_path, num_chains=200, num_draws=100), sample(num_chains=200, num_draws=100))


def test_the_cpu_of_a_gpu_host_takes_its_own_plan(monkeypatch):
    named = sample(devices="cpu", num_chains=None)
    assert len(named.stats["lp"]) == 16
    monkeypatch.undo()
    assert_same(named, sample(devices="cpu", num_chains=None))


def test_little_but_what_is_used_leaves_the_device_and_few_slices_are_compiled(monkeypatch):
    moved, tiles_ = [], program.Program.tiles
    monkeypatch.setattr(program.Program, "tiles", lambda self, batch: moved.append(batch) or tiles_(self, batch))
    jaxmc.sample(
        lambda x: -0.5 * jnp.sum(x**2), np.zeros(20), kernel=jaxmc.hmc(metric="diagonal"), num_warmup=100, num_draws=45
    )
    shapes = [batch["float32"].shape for batch in moved if isinstance(batch, dict)]
    in_tuning, in_drift, in_sampling = (16, 16, 256), (16, 16, 1024), {(16, 28, 1024), (64, 28, 1024)}
    assert shapes[:82] == 80 * [in_tuning] + 2 * [in_drift] and set(shapes[82:]) <= in_sampling


def test_superchains_of_a_large_model_tune_in_a_narrow_tile():
    def width(largest_array):
        return tiles.Tiling.for_run(1024, largest_array, 0, chains_last=True).width

    assert [width(size) for size in (10, 10**4, 10**5, 10**6)] == [1024, 1024, 256, 128]


def test_narrow_tiles_give_right_draws(tilings, monkeypatch):
    monkeypatch.setattr(tiles, "_FILLS_AN_ACCELERATOR", 1)
    run = jaxmc.sample(harness.logdensity, harness.START, support=harness.SUPPORT, num_draws=60)
    assert tilings == [tiles.Tiling(128, -1)] and len(np.unique(run.draws["scale"][:, -1])) > 1000
    harness.assert_follows(run.draws["scale"], stats.gamma(3))


@pytest.mark.parametrize("least", [0, 2**40], ids=["on the device", "on the host"])
def test_distant_starts_climb_to_the_typical_set(monkeypatch, least):
    monkeypatch.setattr(starter, "_SLOW_ON_THE_HOST", least)
    monkeypatch.delattr(slopes, "traced_approach" if least else "approach")
    scales = np.geomspace(0.1, 1, 10)
    run = quietly(
        jaxmc.sample, lambda x: -0.5 * jnp.sum(((x - 300) / scales) ** 2), np.ones(10), num_warmup=2, num_draws=10
    )
    assert run.stats["lp"].min() > -200


def test_nothing_waits_for_the_compiler_to_learn_that_a_small_model_fits(monkeypatch):
    with_device_memory(monkeypatch, 2**32)
    monkeypatch.delattr(program.Program, "bytes_needed")
    run = jaxmc.sample(harness.logdensity, harness.START, support=harness.SUPPORT, num_draws=60)
    harness.assert_follows(run.draws["scale"], stats.gamma(3))


def wide(x, data):
    return -0.5 * jnp.sum(x**2) + 0 * jnp.sum(jnp.sin(jnp.sort(data * x[0])))


@pytest.mark.slow
def test_tiles_narrow_until_the_compiled_program_fits(tilings, monkeypatch):
    with_device_memory(monkeypatch, limit := 2**19)
    needs, run_ = [], one_set.OneSet.advance
    monkeypatch.setattr(one_set.OneSet, "advance", lambda *given: needs.append(given[0].program) or run_(*given))
    run = jaxmc.sample(wide, np.zeros(2), data=np.arange(200.0), num_chains=300, num_warmup=60, num_draws=40)
    assert 1 < tilings[0].width < 300 and needs[0].bytes_needed() < limit
    harness.assert_follows(run.draws[..., 0], stats.norm())


@pytest.mark.parametrize(
    ("rows", "num_chains", "message"),
    [(10**6, 4, "The data take"), (10**5, 4, "One step of the model needs"), (1, 10**5, "Run fewer chains")],
)
def test_what_cannot_fit_is_refused(monkeypatch, rows, num_chains, message):
    with_device_memory(monkeypatch, 2**19)
    with pytest.raises(jaxmc.JaxmcError, match=message):
        jaxmc.sample(wide, np.zeros(2), data=np.ones(rows), num_chains=num_chains, num_draws=10)


MATRIX = np.eye(3) + 0.1


def quadratic(x):
    return -0.5 * jnp.sum((MATRIX @ x) ** 2)


def normal(key):
    return jax.random.normal(key, (3,))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxmc.sample(quadratic, np.zeros(3), num_chains=4, num_warmup=0, num_draws=10),
        lambda: jaxmc.sample_many(
            lambda x, y: y * quadratic(x), np.zeros(3), data=np.ones(2), num_warmup=0, num_draws=10
        ),
        lambda: jaxmc.anneal(quadratic, np.zeros(3), num_chains=4, num_steps=100, maximize=True),
        lambda: jaxmc.smc(quadratic, normal, lambda x: -0.5 * jnp.sum(x**2), num_particles=50),
        lambda: jaxmc.find_mode(quadratic, np.ones(3)),
        lambda: jaxmc.monte_carlo(quadratic, normal, num_draws=100),
    ],
    ids=["sample", "sample_many", "anneal", "smc", "find_mode", "monte_carlo"],
)
def test_a_users_products_keep_all_of_float32(monkeypatch, call):
    products, compile_ = [], compilation._compile
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())

    def watched(lowered, options):
        products.extend(re.findall(r"stablehlo\.dot_general.*", lowered.as_text()))
        return compile_(lowered, options)

    monkeypatch.setattr(compilation, "_compile", watched)
    quietly(call)
    assert products and all("HIGHEST" in each for each in products)


def test_a_users_own_precision_stands(monkeypatch):
    seen = []

    def logdensity(x):
        seen.append(jax.default_matmul_precision.value)
        return quadratic(x)

    with jax.default_matmul_precision("bfloat16"):
        quietly(jaxmc.sample, logdensity, np.zeros(3), num_chains=4, num_warmup=0, num_draws=10)
    assert set(seen) == {"bfloat16"}


@pytest.mark.parametrize("retry_share", [None, 0.5])
def test_trajectories_in_parts_of_known_length_end_where_a_cpus_do(retry_share):
    kernel = jaxmc.microcanonical().replace(step_size=0.25, trajectory_length=2.0, retry_share=retry_share)
    kernel = kernel.replace(metric=jaxmc.hmc(0.1).metric)

    def steps_on(name):
        def step(key):
            state, info = kernel.step(key, quadratic, kernel.init(quadratic, normal(key)))
            return state.position, info["n_steps"]

        with platform.planning_for(name):
            return jax.lax.map(step, jax.random.split(jax.random.key(0), 200))

    (ends, counts), (expected, expected_counts) = steps_on("gpu"), steps_on("cpu")
    assert set(np.asarray(counts) % 4) == {0, 1, 2, 3} and np.array_equal(counts, expected_counts)
    np.testing.assert_allclose(ends, expected, atol=1e-4)
