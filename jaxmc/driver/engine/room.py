"""Counts of chains or particles that no memory could hold, refused before anything is allocated."""

import jax

from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position
from jaxmc.driver.engine.memory import free_memory

# Lower bounds, so that nothing is refused that could have run.
_BYTES_BESIDE_A_POSITION, _COPIES_OF_A_POSITION = 64, 3


def require_room(name: str, count: int, position: Position = None) -> None:
    """`name` is the argument that gave the `count`."""
    needed = count * (
        _BYTES_BESIDE_A_POSITION + _COPIES_OF_A_POSITION * sum(leaf.nbytes for leaf in jax.tree.leaves(position))
    )
    if needed > 2**27 and needed > (free := free_memory()):
        raise JaxmcError(
            f"{name} is {count:,}, which needs at least {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is "
            "free. Lower it."
        )
