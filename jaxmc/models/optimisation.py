"""What the built-in optimisation problems share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core import validation
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import Struct
from jaxmc.core.trees import Keywords, Position, is_float
from jaxmc.driver.engine.starts import PerChain
from jaxmc.methods.anneal import AnnealResult, anneal


class Optimisation(Struct):
    """An `objective`, a `start`, the `kernel` that suits them, and settings for `anneal` that suit all three."""

    maximize = False

    def objective(self, state: Position) -> jax.Array:
        """The value of one state."""
        raise NotImplementedError

    @property
    def start(self) -> Position:
        """A feasible state."""
        raise NotImplementedError

    @property
    def kernel(self) -> Kernel:
        """The moves between states, for `anneal` or `sample`."""
        raise NotImplementedError

    def anneal(self, **options: Any) -> AnnealResult:
        """`jaxmc.anneal` on this problem.

        Args:
            **options: any keywords of `jaxmc.anneal`, `init` among them. Each replaces the problem's own. The
                other value of `maximize` seeks the opposite extreme among the same feasible states.

        Returns:
            An `AnnealResult`, with the `best_state` and its `best_value`.
        """
        opposite = validation.flag("maximize", options.get("maximize", self.maximize)) != self.maximize
        own = self._opposite_settings() if opposite else self._settings()
        settings = {"init": self.start, "maximize": self.maximize, **own}
        ends = {"start_temperature", "end_temperature"}
        if "kernel" in options or options.get("schedule", "geometric") != "geometric" or ends & options.keys():
            settings = {name: value for name, value in settings.items() if name not in ends}
        if isinstance(options.get("init"), PerChain):
            settings.pop("num_chains", None)
        settings |= options
        settings["kernel"] = settings.get("kernel") or (self._opposite_kernel() if opposite else self.kernel)

        def objective(state: Position, problem: Optimisation) -> jax.Array:
            value = problem.objective(state)
            # A forbidden state is infinitely bad, whichever way is better.
            return jnp.where(jnp.isinf(value), -value, value) if opposite and is_float(value) else value

        return anneal(objective, data=self, **settings)

    def _settings(self) -> Keywords:
        return {}

    def _opposite_settings(self) -> Keywords:
        return self._settings()

    def _opposite_kernel(self) -> Kernel:
        """Moves that know the objective's changes, or favour good states, must be turned round with it."""
        return self.kernel


def summable(array: np.ndarray, terms: int) -> np.ndarray:
    """`array` in a type that JAX can add `terms` of without overflow, and exactly if they are whole numbers."""
    if array.dtype.kind != "f":
        largest = terms * max(abs(int(array.min())), abs(int(array.max())))
        for dtype in (np.int32, jax.dtypes.canonicalize_dtype(int)):
            if largest <= np.iinfo(dtype).max:
                return array.astype(dtype)
    return array.astype(float)
