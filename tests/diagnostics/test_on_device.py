"""The programs that reduce draws on a GPU, run on the CPU, give NumPy's figures and findings."""

import jax
import numpy as np
import pytest

from jaxmc.diagnostics import on_device, screening
from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.measurements import Measurements, measure
from tests.diagnostics.simulated import ar1, names_for
from tests.diagnostics.test_screening import FAULTS


@pytest.fixture
def use_the_device(monkeypatch, float32):
    """Once it is called, with blocks of so many values. It gives the list of the shapes that are then compiled."""

    def use(block_values):
        shapes, compiled = [], on_device.compiled
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(on_device, "_FEWEST_VALUES", block_values)
        monkeypatch.setattr(on_device, "BLOCK_VALUES", block_values)
        monkeypatch.setattr(on_device, "compiled", lambda *given: shapes.append(given[1]) or compiled(*given))
        return shapes

    return use


def every_fault():
    draws = ar1((16, 600, len(FAULTS) + 25))
    for scalar, fault in enumerate(FAULTS.values()):
        draws[..., scalar] = fault(draws[..., scalar])
    draws[..., -1] = 1e9 + draws[..., -1]
    draws[..., -2] = np.minimum(draws[..., -2], 0)
    return draws


@pytest.mark.parametrize(
    ("draws", "groups"),
    [
        (every_fault(), None),
        (ar1((256, 21, 7), time=3, move_rate=0.7).astype(np.float32), np.arange(256) % 32),
        (ar1((3, 5, 7)), None),
    ],
    ids=["every fault", "short chains with ties", "five draws"],
)
def test_every_measurement_is_numpys(use_the_device, draws, groups):
    grouping = None if groups is None else Grouping(groups, len(draws))
    expected = measure(draws, grouping, 100)
    shapes = use_the_device(4 * draws[..., 0].size)
    found = measure(draws, grouping, 100)
    assert shapes == [(4, *draws.shape[1::-1])]
    for name, ours, numpys in zip(Measurements._fields, found, expected, strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-3, atol=1e-4, err_msg=name)


def test_a_screened_verdict_is_numpys(use_the_device):
    draws = every_fault()
    expected = screening.judge_screened(draws, names_for(draws), None, 2000, may_give_up=False).verdict
    shapes = use_the_device(16 * draws[..., 0].size)
    found = screening.judge_screened(draws, names_for(draws), None, 2000, may_give_up=False).verdict
    assert len(shapes) >= 2 and found.problems == expected.problems
    assert found[:2] == pytest.approx(expected[:2], rel=1e-4)


def test_a_device_with_no_room_leaves_it_to_numpy(use_the_device, monkeypatch):
    def exhausted(block):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    draws = ar1((4, 100, 9))
    expected = measure(draws, None, 9)
    monkeypatch.setattr(on_device, "compiled", lambda *_: exhausted)
    shapes = use_the_device(800)
    np.testing.assert_array_equal(measure(draws, None, 9), expected)
    assert shapes
