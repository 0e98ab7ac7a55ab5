"""What the built-in optimisation problems share."""

from typing import Any

import jax
import numpy as np

from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import Struct
from jaxmc.core.trees import Position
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
            **options: any keywords of `jaxmc.anneal`, `init` among them. Each replaces the problem's own.

        Returns:
            An `AnnealResult`, with the `best_state` and its `best_value`.
        """
        settings = {"init": self.start, "maximize": self.maximize, **self._settings()}
        ends = {"start_temperature", "end_temperature"}
        if "kernel" in options or options.get("schedule", "geometric") != "geometric" or ends & options.keys():
            settings = {name: value for name, value in settings.items() if name not in ends}
        if isinstance(options.get("init"), PerChain):
            settings.pop("num_chains", None)
        settings |= options
        settings["kernel"] = settings.get("kernel") or self.kernel
        return anneal(lambda state, problem: problem.objective(state), data=self, **settings)

    def _settings(self) -> dict[str, Any]:
        return {}


def summable(array: np.ndarray, terms: int) -> np.ndarray:
    """`array` in a type that JAX can add `terms` of without overflow, and exactly if they are whole numbers."""
    if array.dtype.kind != "f":
        largest = terms * max(abs(int(array.min())), abs(int(array.max())))
        for dtype in (np.int32, jax.dtypes.canonicalize_dtype(int)):
            if largest <= np.iinfo(dtype).max:
                return array.astype(dtype)
    return array.astype(jax.dtypes.canonicalize_dtype(float))
