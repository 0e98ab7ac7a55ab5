"""What kernels on real vectors share: flattening the position, the metric, and moving on the unconstrained scale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.combinator import Combinator
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.gradient import value_and_gradient
from jaxmc.core.kernel import Info, Kernel, KernelState, State, Traits
from jaxmc.core.metric import Metric
from jaxmc.core.struct import Struct, static
from jaxmc.core.transform import Transform
from jaxmc.core.trees import Numbers, Position, PyTree, as_floats, ravel


class GradientState(NamedTuple):
    """A state with the gradient cached, as a flat vector."""

    position: Position
    logdensity: Array
    gradient: Array


class VectorKernel(Kernel):
    """A kernel that sees the position as one real vector: a subclass writes `move`, and `evaluate` if it caches more.

    Under `sample` that vector is unconstrained, so supports need no care. The starts are dispersed, and warm-up learns
    the step size and the metric.

    Attributes:
        step_size: None tunes it, if the subclass sets `target_acceptance`.
        metric: a `Metric`. None learns it.
        metric_kind: the kind to learn: "auto", "diagonal", "dense" or "low_rank".

    Example:
        >>> import jax, jaxmc
        >>> class UniformWalk(jaxmc.VectorKernel):
        ...     target_acceptance = 0.4
        ...     def move(self, key, density, state):
        ...         keys = jax.random.split(key)
        ...         step = self.step_size * jax.random.uniform(keys[0], state.position.shape, minval=-1)
        ...         proposed = self.evaluate(density, state.position + self.metric.unwhiten(step))
        ...         return jaxmc.accept(keys[1], proposed.logdensity - state.logdensity, proposed, state)
        >>> run = jaxmc.sample(lambda s: -s, 1.0, kernel=UniformWalk(), support=jaxmc.positive)
        >>> round(float(run.draws.mean()))
        1
    """

    step_size: Numbers = None
    metric: Metric | None = None
    metric_kind: str = static(default="auto")

    def evaluate(self, density: Density, x: Array) -> KernelState:
        """The state at the vector `x`: a NamedTuple with `position` and `logdensity`."""
        return State(x, density(x))

    def move(self, key: Array, density: Density, state: KernelState) -> tuple[KernelState, Info]:
        """One transition of one chain whose position is a vector: the next state, and a dict of statistics."""
        raise JaxmcError(f"{type(self).__name__} must define move(self, key, density, state).")

    def traits(self) -> Traits:
        return (
            super()
            .traits()
            ._replace(
                space="real",
                scale_free=self.metric is None,
                tune_metric=self.metric_kind if self.metric is None else None,
            )
        )

    def init(self, logdensity: LogDensity, position: Position) -> KernelState:
        x, unravel = ravel(as_floats(position))
        self._check_metric(x.size)
        return self.evaluate(as_density(logdensity).through(unravel), x)._replace(position=unravel(x))

    def step(self, key: Array, logdensity: LogDensity, state: KernelState) -> tuple[KernelState, Info]:
        x, unravel = ravel(state.position)
        state, info = self._matching(x).move(key, as_density(logdensity).through(unravel), state._replace(position=x))
        return state._replace(position=unravel(state.position)), info

    def _matching(self, x: Array) -> Any:
        """This kernel with a metric in place, and with its real settings in the precision of `x`."""
        kernel = self if self.metric is not None else self.replace(metric=Metric())
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, x.dtype) if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating) else leaf,
            kernel,
        )

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        return as_floats(position)

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        transform = Transform.of(as_floats(position), support)
        return Unconstrained(
            kernels=(self,), names=("",), transform=transform.in_units() if self.traits().scale_free else transform
        )

    def _check_metric(self, size: int) -> None:
        leaves = jax.tree.leaves(self.metric)
        if leaves and jnp.shape(leaves[0])[-1] != size:
            raise JaxmcError(
                f"The metric must have one row for each of the {size} unconstrained scalars of the position, in the "
                f"order of jax.tree.leaves, got {jnp.shape(leaves[0])[-1]}."
            )


class GradientKernel(VectorKernel):
    """A kernel on one real vector, whose state has `position`, `logdensity` and `gradient`. A subclass writes `move`.

    `self.evaluate(density, x)` gives the state at `x`. Under `sample` the vector is unconstrained, distant starts climb
    towards the typical set, stragglers are restarted, and the metric is learned from gradients as well as draws.

    Attributes:
        step_size: None tunes it, if the subclass sets `target_acceptance`.
        metric: a `Metric`. None learns it.
        metric_kind: the kind to learn: "auto", "diagonal", "dense" or "low_rank".

    Example:
        >>> import jax, jaxmc
        >>> class OneLeapfrog(jaxmc.GradientKernel):
        ...     target_acceptance = 0.6
        ...     def move(self, key, density, state):
        ...         keys, h = jax.random.split(key), self.step_size
        ...         start = jax.random.normal(keys[0], state.position.shape)
        ...         middle = start + h / 2 * self.metric.whiten_gradient(state.gradient)
        ...         proposed = self.evaluate(density, state.position + h * self.metric.unwhiten(middle))
        ...         end = middle + h / 2 * self.metric.whiten_gradient(proposed.gradient)
        ...         log_ratio = proposed.logdensity - state.logdensity + (start @ start - end @ end) / 2
        ...         return jaxmc.accept(keys[1], log_ratio, proposed, state)
        >>> run = jaxmc.sample(lambda x: -0.5 * (x - 1000) ** 2, 0.0, kernel=OneLeapfrog())
        >>> round(float(run.draws.mean()))
        1000
    """

    def evaluate(self, density: Density, x: Array) -> KernelState:
        return GradientState(x, *value_and_gradient(density, x))

    def traits(self) -> Traits:
        return super().traits()._replace(gradient=True)


def aiming_at(kernel: VectorKernel, acceptance: Callable[[int], float]) -> Traits:
    """The traits of a kernel whose best acceptance rate, if the user names none, depends on the vector's length."""
    traits = VectorKernel.traits(kernel)
    return traits._replace(tune_step_to=traits.tune_step_to or (acceptance if kernel.step_size is None else None))


def random_walk_acceptance(size: int) -> float:
    """0.44 in one dimension, falling to 0.234 (Gelman, Roberts and Gilks, 1996)."""
    return 0.234 + 0.206 / size


class UnconstrainedState(Struct):
    """One chain's state on the unconstrained scale, or many along leading axes, as `vmap` and `scan` return them."""

    inner: tuple[KernelState]
    transform: Transform = static()

    @property
    def vector(self) -> Array:
        return self.inner[0].position

    @property
    def position(self) -> Position:
        return self._constrained()[0]

    @property
    def log_jacobian(self) -> Array | float:
        return self._constrained()[1]

    @property
    def logdensity(self) -> Array:
        return (self.inner[0].logdensity - self.log_jacobian).astype(self.inner[0].logdensity.dtype)

    def _constrained(self) -> tuple[Position, Array | float]:
        constrain: Callable[[Array], tuple[Position, Array | float]] = self.transform.constrain
        for _ in range(self.vector.ndim - 1):
            constrain = jax.vmap(constrain)
        return constrain(self.vector)


class Unconstrained(Combinator):
    """A kernel that moves one unconstrained vector, presented as a kernel on the natural scale."""

    transform: Transform = static()

    def traits(self) -> Traits:
        timed = self.kernels[0].traits().timed_trajectory
        return super().traits()._replace(size=self.transform.size, takes_offsets=True, timed_trajectory=timed)

    def init(self, logdensity: LogDensity, position: Position) -> KernelState:
        return self.holding(self.kernels[0].init(self.free(logdensity), self.unconstrain(position)))

    def init_at_offset(self, logdensity: LogDensity, position: Position, offset: Array) -> KernelState:
        """`init`, with `offset` added to the unconstrained vector."""
        centre = self.unconstrain(position)
        return self.holding(self.kernels[0].init(self.free(logdensity), centre + offset.astype(centre.dtype)))

    def step(self, key: Array, logdensity: LogDensity, state: KernelState) -> tuple[KernelState, Info]:
        (kernel,), (inner,), density = self.kernels, state.inner, self.free(logdensity)
        # A state that was made from a position has radii of 1, which would bias the step if it kept them.
        if self.transform.has_radii and not kernel.traits().fixed_density:
            key, radius_key = random.split(key)
            vector = self.with_new_radii(radius_key, inner.position)
            if type(inner) is State:
                change = self.constrain(vector)[1] - self.constrain(inner.position)[1]
                inner = State(vector, (inner.logdensity + change).astype(inner.logdensity.dtype))
            else:
                inner = kernel.refresh(density, inner, vector)
        inner, info = kernel.step(key, density, inner)
        return self.holding(inner), info

    def refresh(self, logdensity: LogDensity, state: KernelState, position: Position = None) -> KernelState:
        vector = None
        if position is not None:
            if self.transform.has_radii and self.kernels[0].traits().fixed_density:
                raise JaxmcError(
                    "An ensemble can move angles and unit vectors only if it is the whole kernel. Use "
                    "jaxmc.slice_sampler() or jaxmc.random_walk() in its place."
                )
            # A value that has rounded to its bound has no way back, so a chain that was not moved keeps its vector.
            unmoved = (ravel(position)[0] == ravel(state.position)[0]).all()
            vector = jnp.where(unmoved, state.inner[0].position, self.unconstrain(position))
        return self.holding(self.kernels[0].refresh(self.free(logdensity), state.inner[0], vector))

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = self.kernels[0].prepare(position, support)
        if isinstance(prepared, Unconstrained) and len(self.transform.units or ()) == prepared.transform.size:
            # What was tuned is in these units.
            return prepared.replace(transform=dataclasses.replace(prepared.transform, units=self.transform.units))
        return prepared

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        centre = self.unconstrain(position)
        offset = spread * (4 * random.uniform(key, centre.shape, jnp.float32) - 2)
        return self.constrain(centre + offset.astype(centre.dtype))[0]

    def constrain(self, vector: Array) -> tuple[Position, Array | float]:
        """The position that the inner kernel's `vector` stands for, and the log of the Jacobian determinant."""
        return self.transform.constrain(vector)

    def unconstrain(self, position: Position) -> Array:
        return self.transform.unconstrain(position)

    def with_new_radii(self, key: Array, vector: Array) -> Array:
        return self.transform.with_new_radii(key, vector)

    def holding(self, inner: KernelState) -> UnconstrainedState:
        return UnconstrainedState(inner=(inner,), transform=self.transform)

    def free(self, logdensity: LogDensity) -> Density:
        """The density of the unconstrained vector, Jacobian included."""
        natural = as_density(logdensity)

        def with_jacobian(vector: Array) -> Array:
            position, log_jacobian = self.constrain(vector)
            return self.transform.extended(natural, position) + log_jacobian

        return natural.through(lambda vector: self.constrain(vector)[0]).with_function(with_jacobian)
