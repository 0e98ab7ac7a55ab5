"""Compile for an H100, with none at hand, and pin what XLA makes: `make gpu-check`. Nothing here runs on a GPU."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks import h100
from jaxmc.driver.engine import memory, one_set, program, tiles
from tests.driver.every_kernel import PROBLEMS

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


def assert_fit_for_a_gpu(compiled):
    assert not re.search(
        r"callback|is_host_transfer| (in|out)feed\(", re.sub(r"metadata=.*|^\d+ .*", "", compiled.text, flags=re.M)
    )
    assert "f64[" not in compiled.text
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


def test_kernels_and_waits_in_a_step():
    """A transition takes its first leapfrog step outside the inner loop. Eight kernels of a step are the model's."""
    compiled = default_chunk()
    transition, leapfrog = compiled.transition_and_leapfrog()
    assert len(compiled.kernels(*leapfrog)) <= 14 and not compiled.loops(leapfrog[1])
    assert len(compiled.kernels(*transition)) <= 26
    assert sum(operation == "copy" for _, _, operation, _ in compiled.kernels(*transition)) <= 3
    assert compiled.bytes_touched(*leapfrog) < 10 * 4 * ROWS * CHAINS


def test_many_sets_share_each_launch():
    compiled = h100.programs_of(METHODS["sample_many"][0], 1)[0].compile()
    transition, leapfrog = compiled.transition_and_leapfrog()
    assert len(compiled.kernels(*leapfrog)) <= 16 and len(compiled.kernels(*transition)) <= 30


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
