"""A smooth bend in each coordinate, which shortens one of its tails."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxmc.core.struct import Struct
from jaxmc.core.trees import Numbers


class Skew(Struct):
    """x = centre + slope (d − tilt √(1 + d²)), where d = z − bend. With |tilt| < 1 that hyperbola always rises."""

    centre: Numbers
    slope: Numbers
    tilt: Numbers
    bend: Numbers

    @classmethod
    def identity(cls, size: int) -> "Skew":
        return cls(centre=np.zeros(size), slope=np.ones(size), tilt=np.zeros(size), bend=np.zeros(size))

    def original(self, z: Numbers, xp: ModuleType = jnp) -> tuple[Numbers, Numbers]:
        """x, and its derivative in z."""
        d = z - self.bend
        root = xp.sqrt(1 + d**2)
        return self.centre + self.slope * (d - self.tilt * root), self.slope * (1 - self.tilt * d / root)

    def standardised(self, x: Numbers) -> Numbers:
        """The inverse of `original`."""
        y, rest = (x - self.centre) / self.slope, 1 - self.tilt**2
        return self.bend + (y + self.tilt * jnp.sqrt(y**2 + rest)) / rest
