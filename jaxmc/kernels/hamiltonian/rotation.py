"""The default kernel, with quarter turns among its trajectories, for a target that is nearly normal.

Hamiltonian dynamics on a whitened normal rotate (x, p), and a quarter turn gives an independent draw. A leapfrog step
with half kicks of tan(θ / 2) and a drift of sin θ is that rotation through θ, exactly, wherever the normal is centred.
On any other target it is still reversible and keeps volume, so the usual accept test makes it exact. This is a form of
split HMC (Shahbaba, Lan, Johnson and Neal, 2014; Casas, Sanz-Serna and Shaw, 2022) that needs no centre.

It follows the true gradient, so in a heavy tail it takes random-walk steps, where an independence sampler would stick.
In a steep tail it overshoots, and the ordinary trajectories lead the chain back.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Numbers
from jaxmc.kernels.hamiltonian.dynamics import Plan
from jaxmc.kernels.hamiltonian.microcanonical import Microcanonical, microcanonical

_JITTER = 0.1


class Rotating(Microcanonical):
    rotation_share: Numbers = 0.0
    """The share of trajectories that are quarter turns."""
    rotation_steps: Numbers = 1.0
    """The steps in one."""

    def plan(self, key: Array) -> Plan:
        first, second = lax.optimization_barrier(jnp.stack(random.bits(key)))
        ordinary = self.plan_from(first)
        u, v = (half.astype(ordinary.drift.dtype) * 2.0**-16 for half in (second >> 16, second & 0xFFFF))
        rotates = u < self.rotation_share
        # A rational form of the sine keeps the pair exact, so that tan(θ / 2) itself may be approximate.
        half_angle = math.pi / 4 * (1 + _JITTER * (2 * v - 1)) / self.rotation_steps
        tangent = half_angle * (15 - half_angle**2) / (15 - 6 * half_angle**2)
        return Plan(
            lax.select(rotates, 2 * tangent / (1 + tangent**2), ordinary.drift),
            lax.select(rotates, tangent, ordinary.half_kick),
            lax.select(rotates, lax.convert_element_type(self.rotation_steps, np.int32), ordinary.steps),
            ordinary.fine & ~rotates,
            functools.partial(self.kick, at_any_speed=rotates),
            rotates,
        )


def with_rotations(kernel: Kernel) -> Rotating | None:
    """A default kernel as one that could rotate, but takes the same steps for now. None for any other kernel."""
    default = vars(microcanonical())
    if type(kernel) is not Microcanonical:
        return None
    unchanged = all(
        type(value) is type(default[name]) and value == default[name] for name, value in vars(kernel).items()
    )
    return Rotating(**default) if unchanged else None
