"""A single kernel's tuner, traced, for states that are on a GPU. Its window of points stays there too.

The kernel and the rest of the memory come back in NumPy after each round, so nothing else need know where it ran.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.adaptation.stages import Stage
from jaxmc.adaptation.tuners import window
from jaxmc.adaptation.tuners.protocol import InnerTuners, Round, Tuner, in_floats
from jaxmc.adaptation.tuners.single import Memory, SingleTuner
from jaxmc.core import numerics
from jaxmc.core.kernel import Kernel, KernelState
from jaxmc.core.trees import Numbers, PyTree, form_of, taken
from jaxmc.core.xla.compilation import Executable, compile_in_background


def on_device(tuner: Tuner | None) -> Tuner | None:
    """None unless it tunes just one kernel, and can be traced."""
    if isinstance(tuner, InnerTuners) and len(tuner.tuners) == 1:
        return (inner := on_device(tuner.tuners[0])) and InnerTuners([inner])
    return _OnDevice(tuner) if isinstance(tuner, SingleTuner) else None


class Held:
    """A leaf of a window on the device. It reads as the `part` that NumPy would hold, and is fetched only then."""

    def __init__(self, whole: jax.Array, part: tuple[slice, ...]) -> None:
        self.whole = whole
        self.part = part
        self.shape = np.broadcast_to(0, whole.shape)[part].shape

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        return np.asarray(self.whole)[self.part]

    def __getitem__(self, index: Numbers) -> np.ndarray:
        return np.asarray(self)[index]


class _OnDevice:
    """The states may have more sets than the kernel has, so that cohorts of many sizes share a program."""

    def __init__(self, tuner: SingleTuner) -> None:
        self.tuner = tuner
        self.init = tuner.init
        self._programs: dict[Hashable, Executable] = {}
        self._has_failed = False

    def update(self, kernel: Any, memory: Memory, seen: Round) -> tuple[Kernel, Memory]:
        sets = tuple(map(slice, memory.scale.shape[:-1]))
        if not self._has_failed:
            try:
                with numerics.precision(float64=True), jax.default_matmul_precision("highest"):
                    return self._updated(kernel, memory, seen, sets)
            except jax.errors.JaxRuntimeError:  # as when the device has no memory to spare
                self._has_failed = True
        return self.tuner.update(kernel, memory, seen._replace(state=taken(jax.device_get(seen.state), sets)))

    def _updated(self, kernel: Any, memory: Memory, seen: Round, sets: tuple[slice, ...]) -> tuple[Kernel, Memory]:
        stage = seen.stage
        *padded, chains, _ = seen.state.position.shape
        rounds = memory.window.x.shape[-3]

        def filled(leaf: Numbers) -> np.ndarray:
            leaf = np.asarray(leaf)
            return leaf[np.arange(*padded) % len(leaf)] if sets else leaf

        points = memory.window
        if isinstance(points.x, Held) and list(points.x.whole.shape[:-3]) == padded:
            points = jax.tree.map(lambda leaf: leaf.whole, points)
        else:
            points = jax.tree.map(filled, window.with_room(points, stage.total, chains))
        rest = jax.tree.map(lambda leaf: filled(leaf).astype(float), _without_window(memory))
        own = jax.tree.map(filled, kernel), rest._replace(window=points), seen.state, jax.tree.map(filled, seen.stats)
        arguments = jax.tree.map(np.asarray, stage), *own
        form = form_of(arguments), tuple(leaf.dtype for leaf in jax.tree.leaves(arguments)), seen.reparameterised
        if form not in self._programs:
            update = functools.partial(self._traced, reparameterised=seen.reparameterised)
            update = jax.vmap(update, (None, 0, 0, 0, 0)) if sets else update
            self._programs[form] = compile_in_background(update, *arguments).result()
        tuned, after = self._programs[form](*arguments)

        tuned, rest = taken(jax.device_get((tuned, _without_window(after))), (*sets, ...))
        rounds = min(rounds + 1, window.rounds_held(stage.number)) if stage.keeps_points and self.tuner.kind else rounds
        part = *sets, slice(window.rounds_held(stage.total) - rounds, None)
        points = jax.tree.map(lambda leaf: Held(leaf, part), after.window)
        return jax.tree.map(_like, tuned, kernel), rest._replace(window=points)

    def _traced(
        self, stage: Stage, kernel: Kernel, memory: Memory, state: KernelState, stats: PyTree, *, reparameterised: bool
    ) -> tuple[Kernel, Memory]:
        kernel, memory = self.tuner.update(kernel, memory, Round(stage, state, stats, reparameterised, xp=jnp))
        return kernel, in_floats(memory)


def _without_window(memory: PyTree) -> PyTree:
    return memory._replace(window=None)


def _like(new: np.ndarray, old: Numbers) -> Numbers:
    return new.astype(old.dtype) if isinstance(old, np.ndarray | np.generic) else type(old)(new)
