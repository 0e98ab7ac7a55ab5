"""A chain on parameters and data together (Geweke, 2004): simulate the data, then take a step given them.

If the prior, the simulator, the density and the kernel all describe one model, it keeps their joint distribution.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core import random
from jaxmc.core.combinator import Combinator
from jaxmc.core.density import Density, LogDensity, UserDensity, UserFunction, as_density, model_density, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, KernelState
from jaxmc.core.struct import static
from jaxmc.core.trees import Position, PyTree
from jaxmc.kernels.compose.substeps import NOBODY, SubstepState, strongly_typed

PARAMETERS, SIMULATED = "position", "simulated"


class Joint(Combinator):
    """Its position is a dict of the PARAMETERS and the data that were last SIMULATED."""

    log_joint: UserDensity = static()
    simulate: UserFunction = static()

    def step(self, key: Array, logdensity: LogDensity, state: SubstepState) -> tuple[SubstepState, Info]:
        (data_key, step_key), data = random.split(key), as_density(logdensity).data
        simulated = self.simulated(data_key, state.position[PARAMETERS], data)
        density = self.given(simulated, data)
        inner, info = self.kernels[0].step(step_key, density, self.kernels[0].refresh(density, state.inner[0]))
        return _joint_state(inner, simulated), info

    def init(self, logdensity: LogDensity, position: Position) -> SubstepState:
        return _joint_state(self.kernels[0].init(*self._posterior(logdensity, position)), position[SIMULATED])

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        return {**position, PARAMETERS: self.kernels[0].cast(*self._posterior(logdensity, position))}

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        return super().prepare(position[PARAMETERS], support[PARAMETERS])

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        super().check_start(*self._posterior(logdensity, position))

    def logdensity(self, position: Position, data: PyTree = None) -> Array:
        return self.given(position[SIMULATED], data)(position[PARAMETERS])

    def simulated(self, key: Array, parameters: Position, data: PyTree) -> PyTree:
        result = with_data(self.simulate, data, 2)(key, parameters)
        if not jax.tree.leaves(result):
            raise JaxmcError(f"simulate must return the simulated data, got {result!r}. Check its return statement.")
        if data is not None and not (isinstance(data, Mapping) and isinstance(result, Mapping)):
            raise JaxmcError(
                "With both data and simulate, each must be a dict: the simulated entries replace those of data. "
                f"Got {type(data).__name__} and {type(result).__name__}."
            )
        return strongly_typed(jax.tree.map(jnp.asarray, result))

    def given(self, simulated: PyTree, data: PyTree) -> Density:
        return model_density(self.log_joint, simulated if data is None else {**data, **simulated})

    def _posterior(self, logdensity: LogDensity, position: Position) -> tuple[Density, Position]:
        return self.given(position[SIMULATED], as_density(logdensity).data), position[PARAMETERS]


def _joint_state(inner: KernelState, simulated: PyTree) -> SubstepState:
    return SubstepState({PARAMETERS: inner.position, SIMULATED: simulated}, inner.logdensity, (inner,), NOBODY)
