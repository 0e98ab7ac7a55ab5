"""What the spin kernels share: temperatures, starts, and the checks that their density is their model's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import random, validation
from jaxmc.core.density import Density, LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import LEAST_SPREAD, Info, Kernel
from jaxmc.core.struct import Struct
from jaxmc.core.trees import Numbers, Position
from jaxmc.core.xla.compilation import run_once
from jaxmc.kernels.spins.system import SpinSystem
from jaxmc.kernels.spins.values import total, uniform_spins

_LEAST_ORDER = 0.25  # a fully random start forms striped domains, which outlast warm-up on a large cold torus


class SpinState(Struct):
    spins: Array
    logdensity: Array
    offset: Array
    """The density less the model's, which must not depend on the spins."""

    @property
    def position(self) -> Array:
        return self.spins


class SpinKernel(Kernel):
    """A subclass writes `move`, for one lattice at one temperature."""

    system: SpinSystem

    chains_last = False

    def move(self, key: Array, spins: Array, beta: Array) -> Array:
        """New spins, under the density exp(−beta × energy)."""
        raise NotImplementedError

    def energy(self, spins: Array) -> Array:
        return self.system._total_energy(spins)

    def changed(self, old: Array, new: Array) -> Array:
        return total(old != new)

    def state_at(self, position: Array, logdensity: Array) -> SpinState:
        return SpinState(spins=position, logdensity=logdensity, offset=logdensity)

    def init(self, logdensity: LogDensity, position: Position) -> SpinState:
        density, position = as_density(logdensity), self.system._checked(position)
        state = self.state_at(position, density(position).astype(float))
        return state.replace(offset=state.logdensity - self._model_logdensity(density, state.spins))

    def step(self, key: Array, logdensity: LogDensity, state: SpinState) -> tuple[SpinState, Info]:
        density, system = as_density(logdensity), self.system
        beta = self._inverse_temperature(density)
        keys = random.split(key, len(beta)) if beta.ndim else key
        moved = state.replace(spins=system._each(self.move)(keys, state.spins, beta))
        expected = self._model_logdensity(density, moved.spins)
        if isinstance(density.function, SpinSystem) and density.beta is None:
            moved = moved.replace(logdensity=expected + state.offset)
            mismatch = state.offset
        else:
            # Another block or a tempering reference may have changed the couplings since `check_start`.
            value = density(moved.position).astype(float)
            moved = moved.replace(logdensity=value, offset=value - expected)
            mismatch = moved.offset - state.offset
        scale = jnp.abs(expected) + jnp.abs(moved.logdensity) + jnp.abs(state.logdensity)
        return moved, {
            "flip_rate": self.changed(state.spins, moved.spins) / np.prod(system._shape, dtype=float),
            "invalid": ~(jnp.abs(mismatch) < _rounding(scale)),
        }

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        values = self.system._values
        self.system._checked(position)
        if not validation.is_traced(position) and not (valid := np.asarray(values.valid(position))).all():
            site = tuple(np.argwhere(~valid)[0].tolist())
            raise JaxmcError(
                f"A spin is {values.description}, but the start has {position[site]} at site {site}. Start from "
                "`model.start`."
            )
        return position

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        """Random spins, biased towards one random value by a random amount, so that chains start in every phase."""
        values, shape = self.system._values, self.system._shape
        phase_key, order_key, choice_key, noise_key = random.split(key, 4)
        order = _LEAST_ORDER + (1 - _LEAST_ORDER) * random.uniform(order_key, (), np.float32)
        spins = jnp.where(
            random.uniform(choice_key, shape, np.float32) < order,
            uniform_spins(phase_key, values, (), position.dtype),
            uniform_spins(noise_key, values, shape, position.dtype),
        )
        return jnp.where(spread > LEAST_SPREAD, spins, position)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        density, values = as_density(logdensity), self.system._values
        position = np.asarray(self.cast(density, position))
        if density.function is self.system and density.beta is None:
            return
        # A random configuration exposes one wrong coupling half of the time. `step` reports any that these miss.
        count = min(max(2**22 // position.size, 8), 40)
        indices = np.random.default_rng(0).integers(values.count, size=(count, *position.shape), dtype=np.int32)
        indices[0], indices[1] = 0, values.count - 1
        probes = np.concatenate([position[None], values.of_index(indices).astype(position.dtype)])
        power = 1.0 if density.beta is None else density.beta
        given, expected = run_once(jax.vmap(lambda x: jnp.stack([density(x), power * self.system(x)])), probes).T
        errors = np.nan_to_num(np.abs(given - given[0] - (expected - expected[0])), nan=np.inf, posinf=np.inf)
        if not errors.max() < _rounding(2 * np.abs(expected).max() + np.abs(given[0])):
            worst = errors.argmax()
            raise JaxmcError(
                "This kernel samples the model it was built from, and the log-density does not match that model's "
                f"couplings, field and temperature: between two configurations it changes by "
                f"{given[worst] - given[0]:.6g}, and the model by {expected[worst] - expected[0]:.6g}. Give the same "
                "model to both, or use a kernel that evaluates the density, such as jaxmc.metropolis_hastings."
            )

    def _inverse_temperature(self, density: Density) -> Array:
        return (1.0 if density.beta is None else density.beta) / jnp.asarray(self.system.temperature, float)

    def _model_logdensity(self, density: Density, spins: Array) -> Array:
        return -jnp.sum(self._inverse_temperature(density) * self.system._each(self.energy)(spins))


def _rounding(scale: Numbers) -> Numbers:
    return 1e-3 + 32 * np.finfo(scale.dtype).eps * scale
