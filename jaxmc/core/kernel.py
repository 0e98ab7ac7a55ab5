"""The kernel protocol."""

import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.density import LogDensity, as_density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.struct import Struct, static
from jaxmc.core.support import real
from jaxmc.core.trees import Numbers, Position, PyTree

Info = dict[str, Numbers]
KernelState: TypeAlias = Any
"""A pytree with `.position` and `.logdensity`, and whatever else its kernel carries from step to step."""

EVENTS = ("diverging", "nonfinite", "capped", "invalid")
"""Entries of `info` that `sample` adds up over thinned-away steps, and reports in `run.problems`."""
RATES = ("rate", "accepted")
"""An entry of `info` whose name ends like this is averaged over thinned-away steps. NaN means "did not run"."""
LEAST_SPREAD = 0.01
"""Below it, a `disperse` that cannot shrink its move stays at the given start."""


class State(NamedTuple):
    """The least that a kernel carries from step to step.

    Attributes:
        position: where the chain is; any pytree.
        logdensity: the log-density there.

    Example:
        >>> import jaxmc
        >>> state = jaxmc.Kernel().init(lambda x: -0.5 * x**2, 2.0)
        >>> float(state.position), float(state.logdensity)
        (2.0, -2.0)
    """

    position: Position
    logdensity: Array


class Traits(NamedTuple):
    """What warm-up and the methods need to know of a kernel. They ask for this, and never look at its class.

    Attributes:
        space: "real" if it moves real vectors, "discrete" if it moves among given values, and otherwise "any".
        gradient: whether it follows the log-density's gradient. Distant starts then climb, and stragglers are
            restarted.
        trajectory: whether one step goes so far that copies of a chain soon part, so that a few chains can tune for
            many.
        timed_trajectory: whether that trajectory has a `trajectory_length` that all chains share, and its state a
            `last` to tune by.
        small_steps: whether a step changes so little that annealing needs more of them for a larger position.
        fixed_density: whether its state holds other points that follow the density, which must then not change between
            steps.
        scale_free: whether none of its settings is in the position's units, so that the position may be rescaled.
        draws_ahead: whether `step` is `step_with(draw(key), ...)`, so that many steps' random numbers can be drawn at
            once.
        size: for a wrapper that hands its inner kernel one vector, the length of that vector.
        takes_offsets: whether it has `init_at_offset`, so that the host can choose its starts.
        tune_step_to: if its `step_size` is to be tuned, the acceptance rate to aim at for a vector of a given length.
        least_step: a lower bound on that tuning.
        tune_metric: if its `metric` is to be learned, the kind.
        tune_length: whether its `trajectory_length` is to be learned.
        tune_coordinates: whether warm-up may reparameterise its vector. Its state must then hold nothing else that
            depends on the density than `logdensity` and `gradient`, and it must report "n_steps", its gradients.

    Example:
        >>> import jaxmc
        >>> jaxmc.cycle(jaxmc.mala(), jaxmc.random_walk()).traits().gradient
        True
    """

    space: str = "any"
    gradient: bool = False
    trajectory: bool = False
    timed_trajectory: bool = False
    small_steps: bool = False
    fixed_density: bool = False
    scale_free: bool = False
    draws_ahead: bool = False
    size: int | None = None
    takes_offsets: bool = False
    tune_step_to: Callable[[int], float] | None = None
    least_step: Numbers = 0.0
    tune_metric: str | None = None
    tune_length: bool = False
    tune_coordinates: bool = False


class Kernel(Struct):
    """A Markov transition that leaves any density it is given invariant.

    A subclass lists its settings as fields and writes `step`; the other methods have defaults. It is an immutable
    pytree, so retuning does not recompile. If it has a field `step_size` left at None and a `target_acceptance`,
    warm-up tunes the one until the mean of `info["acceptance_rate"]` is the other. For real positions,
    `VectorKernel` and `GradientKernel` do more of the work.

    Example:
        >>> import jax, jaxmc
        >>> class Flip(jaxmc.Kernel):
        ...     def step(self, key, logdensity, state):
        ...         proposed = self.init(logdensity, ~state.position)
        ...         return jaxmc.accept(key, proposed.logdensity - state.logdensity, proposed, state)
        >>> run = jaxmc.sample(lambda heads: 1.386 * heads, True, kernel=Flip())  # odds of 4 to 1
        >>> print(f"{run.draws.mean():.1f}")
        0.8
    """

    target_acceptance = typing.cast(Any, None)  # not annotated, which would make it a field of every kernel
    _learned: tuple[str, ...] = static(default=(), repr=False)
    """The settings that were None until they were tuned, and that `warmup` may therefore tune further."""

    def traits(self) -> Traits:
        """What kind of kernel this is, and what is left to tune. Override it as `super().traits()._replace(...)`."""
        tunes = self.target_acceptance is not None and vars(self).get("step_size", 0) is None
        return Traits(tune_step_to=(lambda size: self.target_acceptance) if tunes else None)

    def init(self, logdensity: LogDensity, position: Position) -> KernelState:
        """The state at `position`. It has `.position` and `.logdensity`, and caches whatever `step` can reuse."""
        return State(jax.tree.map(jnp.asarray, position), as_density(logdensity)(position))

    def step(self, key: Array, logdensity: LogDensity, state: KernelState) -> tuple[KernelState, Info]:
        """One transition of one chain: the next state, and a dict of statistics."""
        raise JaxmcError(f"{type(self).__name__} must define step(self, key, logdensity, state).")

    def refresh(self, logdensity: LogDensity, state: KernelState, position: Position = None) -> KernelState:
        """`state` with its caches made anew, after the density has changed or the chain was moved to `position`."""
        return self.init(logdensity, state.position if position is None else position)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        """The start in the dtypes this kernel works in. A continuous kernel turns integers into floats."""
        return position

    def prepare(self, position: Position, support: PyTree) -> "Kernel":
        """This kernel made ready for positions like `position`, whose leaves have the `Support`s in `support`."""
        from jaxmc.core.combinator import Restricted  # which is itself a kernel

        supports = tuple(jax.tree.leaves(support))
        if all(each == real for each in supports):
            return self
        return Restricted(kernels=(self,), names=("",), supports=supports)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        """A random start around `position`. `spread` falls from 1 towards 0 while the density there is not finite."""
        return position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        """Raise a `JaxmcError` for a mistake that only concrete values show. Called once, before warm-up."""

    def lockstep(self, key: Array) -> Self:
        """This kernel with a key for one step that all chains share.

        Choices that do not depend on the state, such as a number of leapfrog steps, can then be the same for every
        chain, so that none waits for another under `vmap`. Call it outside `vmap`, with a new key for every step.
        """
        return self

    def record(self, position: Position) -> PyTree:
        """What `sample` keeps of a position when it is given no `track`."""
        return position

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        """Findings of this kernel's own, from its statistics, which are (chain, draw, ...) arrays."""
        return []

    @property
    def default_warmup(self) -> int:
        """Warm-up steps when the user names no number."""
        return 1000

    @property
    def default_max_draws(self) -> int | None:
        """How far a run of no stated length may grow for R-hat's sake, if the usual cap is too low."""
        return None

    @property
    def chains_last(self) -> bool:
        """Whether to vectorise across chains. False suits a large state that each chain indexes in its own way."""
        return True

    @property
    def ragged(self) -> bool:
        """Whether a step's work differs widely between chains, so that fewer should run side by side."""
        return False

    @property
    def padded(self) -> bool:
        """Whether `record` writes NaN where a value does not exist. Summaries and diagnostics skip such scalars."""
        return False


def require_kernel(name: str, value: object) -> Kernel:
    """`value`, which must be a kernel."""
    if not isinstance(value, Kernel):
        uncalled = f" Call it: {value.__name__}()." if hasattr(value, "__name__") else ""
        raise JaxmcError(
            f"{name} must be a kernel, such as jaxmc.hmc() or a subclass of jaxmc.Kernel, got {value!r}.{uncalled}"
        )
    return value


def tuned(kernel: Kernel, field: str) -> Numbers:
    """The value of a tunable field, which `step` cannot do without."""
    value = vars(kernel)[field]
    if value is None:
        raise JaxmcError(
            f"{type(kernel).__name__}.{field} is None, which means 'tune it in warm-up', which step does not do. "
            f"Pass {field}=..., or use the kernel that jaxmc.warmup returns, or a finished run's `run.kernel`."
        )
    return value
