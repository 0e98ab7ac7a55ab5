"""An aid makes a move of its own, and then has a gradient kernel step in coordinates that suit it.

It keeps only the position from step to step. So the coordinates may depend on where the chain is, and the inner kernel,
whose state is in them, is tuned as if the target were an easy one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.combinator import Combinator
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.kernel import Info, Kernel, KernelState, State, Traits
from jaxmc.core.struct import Fields, static
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Numbers, Position, PyTree, as_floats, is_float, select
from jaxmc.kernels.base.vector import Unconstrained


class AidedState(NamedTuple):
    position: Array
    logdensity: Array
    inner: tuple[KernelState]
    """As its last step left it, for its tuner."""


class Chart(NamedTuple):
    """Coordinates z, in which the log-density is that at `point(z)` plus `offset(z)`."""

    start: Array
    point: Callable[[Array], Array]
    offset: Callable[[Array], Numbers]
    log_chance: Callable[[Array], Array] | None = None
    """That a chain at a given point takes this chart, if that varies. The inner kernel must then be reversible."""
    evaluations: int = 1
    """Of the model, in one of this density."""


class Aid(Combinator):
    """On one unconstrained vector. It reports its inner kernel's statistics, with its own evaluations in "n_steps"."""

    names: tuple[str, ...] = static(default=("",))

    def leap(self, key: Array, density: Density, state: State) -> tuple[State, Numbers]:
        """A move that keeps the density, and the evaluations that it took. By default it stays."""
        return state, 0

    def chart(self, key: Array, density: Density, x: Array) -> Chart:
        raise NotImplementedError

    def settings(self) -> Fields:
        """Its own arrays, by name."""
        return {name: value for name, value in vars(self).items() if name not in ("kernels", "names", "_learned")}

    def traits(self) -> Traits:
        return super().traits()._replace(gradient=False)  # its state holds none, for warm-up to climb by

    def init(self, logdensity: LogDensity, position: Position) -> AidedState:
        inner = self.kernels[0].init(logdensity, position)
        return AidedState(inner.position, inner.logdensity, (inner,))

    def step(self, key: Array, logdensity: LogDensity, state: AidedState) -> tuple[AidedState, Info]:
        leap_key, chart_key, step_key, accept_key = random.split(key, 4)
        density = as_density(logdensity)
        own = self._matching(state.position)
        here, evaluations = own.leap(leap_key, density, State(state.position, state.logdensity))
        chart = own.chart(chart_key, density, here.position)
        charted = density.through(chart.point)
        local = charted.with_function(lambda z: (charted(z) + chart.offset(z)).astype(here.logdensity.dtype))
        (kernel,) = self.kernels
        inner, info = kernel.step(step_key, local, kernel.init(local, chart.start))

        level = inner.logdensity - chart.offset(inner.position)
        there = State(chart.point(inner.position), level.astype(here.logdensity.dtype))
        moves = (inner.position != chart.start).any()
        if chart.log_chance:
            log_ratio = chart.log_chance(there.position) - chart.log_chance(here.position)
            moves &= random.log_uniform(accept_key) < log_ratio
        here = select(moves, there, here)
        if "n_steps" in info:
            info["n_steps"] = (info["n_steps"] + 1) * chart.evaluations + evaluations
        if "energy" in info:
            info["energy"] += inner.logdensity - here.logdensity
        return AidedState(here.position, here.logdensity, (inner,)), info

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        return Unconstrained(kernels=(self,), names=("",), transform=Transform.of(as_floats(position), support))

    def _matching(self, x: Array) -> "Aid":
        """Its own settings, in the precision of `x`."""
        own = self.replace(kernels=())
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype if is_float(leaf) else None), own)
