"""The n-queens problem, and Gibbs sampling for it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.density import Density, LogDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import static
from jaxmc.core.trees import Keywords, Numbers, Position, PyTree
from jaxmc.core.xla.loops import item, with_item
from jaxmc.kernels.discrete.local_moves import LocalKernel, LocalState, Proposal
from jaxmc.models.optimisation import Optimisation

_MOST_QUEENS = 10_000


class QueenGibbs(LocalKernel):
    """Redraw one queen's row in proportion to exp(−β × attacks), from counts of the queens on every line.

    As a Metropolis–Hastings proposal this is always accepted, and it stays valid for any other density.
    """

    size: int = static()
    cost: int = static(default=1)
    """Of one attack; −1 seeks attacks."""

    _change_advice = "These moves seek the fewest attacks. For the most, call the problem's anneal(maximize=True)."

    def lookup(self, position: Position) -> Array:
        if jnp.shape(position) != (self.size,) or not jnp.issubdtype(position.dtype, jnp.signedinteger):
            raise JaxmcError(
                f"A board must be an array of {self.size} integers, got {jnp.result_type(position)} of shape "
                f"{jnp.shape(position)}."
            )
        return _line_counts(position)

    def propose(self, choices: Array, density: Density, state: LocalState) -> Proposal:
        column, row_key = random.below(choices[0], self.size), random.key_from_words(*choices[1:])
        old = item(state.position, column).astype(np.int32)
        attacks = sum(lax.dynamic_slice_in_dim(state.lookup, line, self.size) for line in _lines(self.size, column, 0))
        attacks = self.cost * (attacks - 3 * (lax.iota(np.int32, self.size) == old))
        beta = jnp.asarray(1.0 if density.beta is None else density.beta, state.logdensity.dtype)
        new = random.categorical(row_key, -beta * attacks)
        added = item(attacks, new) - item(attacks, old)
        return Proposal((column, old, new, added), beta * added)

    def difference(self, density: Density, state: LocalState, move: Array) -> Array:
        return -move[3]

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        column, old, new, _ = move
        new = jnp.where(wanted, new, old)
        counts = _placed(_placed(state.lookup, self.size, column, old, -1), self.size, column, new, 1)
        return state._replace(position=with_item(state.position, column, new), lookup=counts)

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        if (outside := np.setdiff1d(position, np.arange(self.size))).size:
            raise JaxmcError(f"A queen's row must be from 0 to {self.size - 1}, got {outside[0]} in the start.")
        super().check_start(logdensity, position)


class Queens(Optimisation):
    size: int = static()

    def objective(self, state: Position) -> Array:
        """The number of pairs of queens that share a row or a diagonal."""
        counts = _line_counts(jnp.asarray(state))
        return (counts * (counts - 1)).sum() // 2

    @property
    def start(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32)

    @property
    def kernel(self) -> Kernel:
        return QueenGibbs(size=self.size, incremental=True)

    def _settings(self) -> Keywords:
        # An attack costs 1 on every board: at 0.3 a few remain, and at 0.06 a new one is rarer than 1 in 10⁷.
        ends = {"start_temperature": 0.3, "end_temperature": 0.06}
        return {"target": 0, "num_chains": 4, "num_steps": max(40_000, 1_000 * self.size), **ends}

    def _opposite_settings(self) -> Keywords:
        # With all the queens on one line, every pair attacks.
        return {"target": self.size * (self.size - 1) // 2, "num_steps": self._settings()["num_steps"]}

    def _opposite_kernel(self) -> Kernel:
        return QueenGibbs(size=self.size, cost=-1, incremental=True)


def _lines(size: int, column: Numbers, row: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Where a square's row and its two diagonals are counted."""
    return row, size + row + column, 4 * size + row - column


def _placed(counts: Array, size: int, column: Array, row: Array, queens: int) -> Array:
    for line in _lines(size, column, row):
        counts = with_item(counts, line, item(counts, line) + queens)
    return counts


def _line_counts(rows: Array) -> Array:
    size = len(rows)
    empty = jnp.zeros(5 * size, np.int32)
    return lax.fori_loop(0, size, lambda column, counts: _placed(counts, size, column, item(rows, column), 1), empty)


@validation.strict_keywords
def queens(size: int) -> Queens:
    """Place `size` queens so that none attacks another. A state gives, for each column, its queen's row from 0.

    The kernel is a random-scan Gibbs sampler, and `anneal` stops at a solution unless it is given `target=None`.

    Args:
        size: the board's side and the number of queens, which is 1 or from 4 to 10,000.

    Returns:
        A problem with an `objective`, a `start` and a `kernel`. Its method `anneal` takes the keywords of
        `jaxmc.anneal`, with defaults that suit it, and gives an `AnnealResult`.

    Example:
        >>> import jaxmc
        >>> jaxmc.models.queens(8).anneal().best_value  # the pairs that attack each other
        0.0
    """
    size = validation.whole_number("size", 0 if size is None else size)
    if size in (2, 3) or size > _MOST_QUEENS:
        raise JaxmcError(f"size must be 1, or from 4 to {_MOST_QUEENS:,}: 2 and 3 queens have no solution. Got {size}.")
    return Queens(size=size)
