"""Every kernel's chunk lowers for CUDA and never calls the host. `make gpu-check` compiles them too."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.driver.engine import one_set
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.warmup.plan import Plan
from tests.driver.every_kernel import PROBLEMS, X, normal


@pytest.fixture
def for_cuda(monkeypatch, float32):
    """The text of the chunk that `sample` would compile on a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def lowered(logdensity, start, kernel):
        setup = Setup.of(logdensity, start, kernel, None, None)
        kernel, _ = Plan(setup, 100, 1024).first_settings()
        made = one_set.OneSet(setup, kernel, None, 1024, np.zeros(2, np.uint32), thinned=True)
        assert made.tiling.width == 1024
        shared, own = made.chunk.arguments
        function = made.chunk.function(made.capacity, made.tiling)
        return jax.export.export(jax.jit(function), platforms=["cuda"])(shared, made.tiling.tile(own)).mlir_module()

    return lowered


@pytest.mark.parametrize("name", sorted(PROBLEMS))
def test_the_chunk_lowers_for_cuda_without_a_host_callback(for_cuda, name):
    text = for_cuda(*PROBLEMS[name]())
    assert "stablehlo.while" in text
    assert not re.search(r"callback|is_host_transfer = true|stablehlo\.(infeed|outfeed)", re.sub(r"loc\(.*", "", text))


def test_a_host_callback_would_be_caught(for_cuda):
    def calling_back(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential") + normal(x)

    with pytest.raises((NotImplementedError, ValueError), match="callback|lowering platform cuda"):
        for_cuda(calling_back, X, jaxmc.random_walk())


def test_every_exported_kernel_is_in_the_table():
    def makes_a_kernel(function):
        returned = inspect.signature(function, eval_str=False).return_annotation
        return returned == "Kernel" or (isinstance(returned, type) and issubclass(returned, jaxmc.Kernel))

    exported = {name for name, value in inspect.getmembers(jaxmc, inspect.isfunction) if makes_a_kernel(value)}
    assert exported == set(PROBLEMS)
