"""Compile for an H100, with none at hand, and pin what XLA makes: `make gpu-check`. Nothing here runs on a GPU."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks import h100, hard_targets
from benchmarks.gpu import answers, models
from jaxmc.adaptation import limits
from jaxmc.adaptation.tuners import on_device as device_tuners
from jaxmc.core.combinator import nested_kernels
from jaxmc.diagnostics import on_device
from jaxmc.diagnostics.screening import judge_screened
from jaxmc.driver.engine import memory, one_set, program, tiles
from tests.driver.every_kernel import PROBLEMS
from tests.driver.worker import quietly

CHAINS, ROWS, COLUMNS = 1024, 1000, 25
X = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))

pytestmark = pytest.mark.usefixtures("float32")


def logistic(beta, x):
    return jnp.sum(jax.nn.log_sigmoid(x @ beta)) - 0.5 * jnp.sum(beta**2)


def sample_logistic(data=X, **options):
    return jaxmc.sample(logistic, np.zeros(data.shape[1]), data=data, **options)


def chunk_of(call):
    """`sample` compiles the program that starts its chains, and then the chunk."""
    return h100.programs_of(call, 2)[1].compile()


@functools.cache
def default_chunk():
    return chunk_of(sample_logistic)


def products_of(compiled):
    return re.findall(r"^.*(?: dot\(|__cublas(?!.triangular)).*$", compiled.text, re.M)


def assert_fit_for_a_gpu(compiled, *, float64=False):
    assert not re.search(
        r"callback|is_host_transfer| (in|out)feed\(", re.sub(r"metadata=.*|^\d+ .*", "", compiled.text, flags=re.M)
    )
    assert ("f64[" in compiled.text) == float64
    assert all("highest" in line.lower() for line in products_of(compiled))


@pytest.mark.parametrize("name", sorted(PROBLEMS))
def test_every_kernels_chunk_compiles(name):
    logdensity, start, kernel = PROBLEMS[name]()
    compiled = chunk_of(lambda: jaxmc.sample(logdensity, start, kernel=kernel))
    assert compiled.loops(compiled.entry) and compiled.memory.temp_size_in_bytes < 2**27
    assert_fit_for_a_gpu(compiled)


def prior(beta, x=None):
    return -0.5 * jnp.sum(beta**2)


METHODS = {  # each call, and how many programs it has
    "sample": (sample_logistic, 2),
    "sample, with its climb": (lambda: sample_logistic(np.ones((10, 1100))), 3),
    "anneal": (lambda: jaxmc.anneal(logistic, np.zeros(COLUMNS), data=X, maximize=True), 2),
    "smc": (lambda: jaxmc.smc(logistic, lambda key: jax.random.normal(key, (COLUMNS,)), prior, data=X), 2),
    "sample_many": (lambda: jaxmc.sample_many(logistic, np.zeros(5), data=np.ones((1000, 50, 5))), 2),
}


@pytest.mark.parametrize("name", METHODS)
def test_each_methods_programs_compile_and_keep_all_of_float32(name):
    programs = [each.compile() for each in h100.programs_of(*METHODS[name])]
    assert any(map(products_of, programs))
    for compiled in programs:
        assert_fit_for_a_gpu(compiled)


def test_ten_bit_products_would_be_caught():
    with jax.default_matmul_precision("default"):
        compiled = chunk_of(sample_logistic)
    with pytest.raises(AssertionError):
        assert_fit_for_a_gpu(compiled)


@pytest.mark.parametrize(("steps", "kernels", "waits"), [(1, 28, 3), (4, 74, 3), (5, 84, 4), (16, 242, 6)])
def test_kernels_and_waits_for_a_draw(steps, kernels, waits):
    """Of so many leapfrog steps. Eight kernels of each are the model's."""
    launched, waited = default_chunk().draw_cost(*divmod(steps - 1, 4))
    assert launched <= kernels and waited == waits


def test_a_leapfrog_step_waits_for_nothing_and_moves_little():
    compiled = default_chunk()
    (draws,) = compiled.loops(compiled.entry)
    (blocks,) = compiled.loops(draws.body)
    (steps,) = compiled.loops(blocks.body)
    assert steps.known == 4 and compiled.cost(steps.body).tolist() == [13, 0]
    assert compiled.bytes_touched(steps.body) < 10 * 4 * ROWS * CHAINS


def test_many_sets_share_each_launch():
    """Their lengths differ, so they take their steps singly."""
    compiled = h100.programs_of(METHODS["sample_many"][0], 1)[0].compile()
    (one, one_waits), (two, two_waits) = map(compiled.draw_cost, (0, 1))
    assert one <= 31 and two - one <= 16 and (one_waits, two_waits) == (2, 3)


def test_kernels_and_waits_for_a_draw_with_retries():
    """Where none is needed: one leg of five steps."""
    compiled = chunk_of(lambda: sample_logistic(kernel=jaxmc.microcanonical().replace(retry_share=0.01)))
    assert_fit_for_a_gpu(compiled)
    launched, waited = compiled.draw_cost(1)
    assert launched <= 112 and waited == 6


def briefly(logdensity, start, **options):
    return quietly(jaxmc.sample, logdensity, start, num_chains=32, num_draws=10, **options)


def of_target(target, **options):
    return briefly(target.logdensity, target.init, support=target.supports(), **options)


def of_model(model):
    return briefly(model.logdensity, np.zeros(model.size), data=model.data)


REMEDIES = {  # a call that needs each, the kernel that it gets, and the kernels and waits of its shortest draw
    "a conditional map": (lambda: briefly(answers.schools, **answers.SCHOOLS), "Reparameterised", 34, 2),
    "a crossed map": (lambda: of_model(models.load("crossed", quick=True)), "Reparameterised", 330, 2),
    "modes": (lambda: briefly(lambda x: -8 * (x**2 - 4) ** 2, 0.0), "Jumps", 30, 2),
    "steps": (lambda: briefly(lambda x: jnp.sum(-0.7 * jnp.floor(abs(x))), np.zeros(3)), "Slices", 83, 5),
    "a wall": (lambda: of_target(hard_targets.maxima(-0.7), dtype="float64"), "Wall", 1049, 5),
    "tails": (lambda: briefly(lambda x: -jnp.log1p(x[0] ** 2) - x[1] ** 2 / 2, np.zeros(2)), "Tails", 25, 2),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_each_remedys_programs_compile(name):
    call, kind, kernels, waits = REMEDIES[name]
    costs = []
    for each in h100.programs_of(call):
        assert_fit_for_a_gpu(compiled := each.compile(), float64=kind == "Wall")
        if getattr(each.function, "__name__", None) == "chunk":
            kinds = {type(kernel).__name__ for kernel in nested_kernels(each.arguments[0][0])}
            costs += [compiled.draw_cost()] if kind in kinds else []
    assert costs[0][0] <= kernels and costs[0][1] <= waits, costs


def test_the_pure_warm_up_is_one_program():
    def warm_up(seed, x, starts):
        return jaxmc.warmup(jax.random.key(seed), lambda beta: logistic(beta, x), starts)

    arguments = np.int32(0), X.astype(np.float32), np.zeros((128, COLUMNS), np.float32)
    assert_fit_for_a_gpu(h100.Traced(warm_up, arguments).compile())


@pytest.mark.parametrize(
    "call",
    [
        lambda: briefly(prior, np.zeros(200), kernel=jaxmc.hmc()),
        lambda: jaxmc.sample_many(logistic, np.zeros(5), data=X[:, :5].reshape(20, 50, 5), kernel=jaxmc.hmc()),
    ],
    ids=["low rank", "sets"],
)
def test_the_tuner_waits_only_for_the_stages_choices(monkeypatch, call):
    monkeypatch.setattr(limits, "TUNED_ON_A_GPU_FROM", 0)
    (traced,) = h100.programs_of(call, 1, of=device_tuners)
    assert_fit_for_a_gpu(compiled := traced.compile(), float64=True)
    launched, waited = compiled.cost(compiled.entry).tolist()
    assert launched <= 28 and waited == 3


def test_the_diagnostics_wait_for_nothing_and_take_little_memory(monkeypatch):
    """The stand-ins, the ranks and the tails, each on a whole block of 1,024 chains."""
    compiled, programs = on_device.compiled, []

    def at_full_size(reduce, shape, dtype):
        whole = on_device.BLOCK_VALUES // (400 * CHAINS), 400, CHAINS
        programs.extend(h100.programs_of(lambda: compiled(reduce, whole, np.float32), 1, of=on_device))
        raise jax.errors.JaxRuntimeError("there is no such device")

    monkeypatch.setattr(on_device, "is_worthwhile", lambda values: values > 3 * 16 * 1000)
    monkeypatch.setattr(on_device, "compiled", at_full_size)
    judge_screened(np.random.default_rng(0).normal(size=(16, 1000, 40)), ["x"] * 40, None, 100, may_give_up=False)
    assert len(programs) == 3
    for each in (each.compile() for each in programs):
        assert_fit_for_a_gpu(each, float64=True)
        assert each.cost(each.entry)[1] == 0 and each.memory.temp_size_in_bytes < 2**30


def test_bytes_that_a_round_of_warm_up_moves(monkeypatch):
    """The states, which are too small to be worth a slice, and a corner of a buffer of 35 MB."""
    moved, fetch = [], program.Program.tiles
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(program.Program, "tiles", lambda self, batch: moved.append(batch) or fetch(self, batch))
    sample_logistic(X[:50], kernel=jaxmc.hmc(metric="diagonal"), num_warmup=125, num_draws=10, reparameterise=False)
    buffers = [memory.size_in_bytes(batch) for batch in moved if isinstance(batch, dict)]
    states = [memory.size_in_bytes(batch) for batch in moved if hasattr(batch, "inner")]
    assert np.median(buffers) == 4 * 16 * 16 * 256 and np.median(states) == CHAINS * 4 * (4 * COLUMNS + 3)


def test_memory():
    sizes = default_chunk().memory
    assert sizes.temp_size_in_bytes < 4 * 4 * ROWS * CHAINS and sizes.output_size_in_bytes < 2**26


def test_a_model_too_large_for_one_tile_gets_tiles_that_fit(monkeypatch):
    """Forty million rows for each of 128 chains are 20 GB an array."""

    class Planned(BaseException):
        pass

    def for_the_h100(function, *arguments, options):
        future = mock.Mock()
        future.result.return_value = h100.Traced(function, arguments).compile().executable
        return future

    def planned(self, **options):
        raise Planned(self.tiling.width, self._program_for(self.chunk, self.tiling).bytes_needed())

    limit = int(0.75 * h100.MEMORY)  # JAX's default share
    for module in (memory, one_set, program, tiles):
        monkeypatch.setattr(module, "device_memory", lambda: limit)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(program, "compile_in_background", for_the_h100)
    monkeypatch.setattr(one_set.OneSet, "compile", planned)
    with pytest.raises(Planned) as stopped:
        sample_logistic(np.ones((4 * 10**7, 2), np.float32))
    width, needed = stopped.value.args
    assert 32 <= width < 128 and limit / 4 < needed < limit
