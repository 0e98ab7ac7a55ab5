"""The 0/1 knapsack problem, and moves that can trade many small items for one large one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxmc.core import random, validation
from jaxmc.core.density import Density, LogDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Keywords, Numbers, Position
from jaxmc.core.xla.loops import item, with_item
from jaxmc.kernels.discrete.local_moves import LocalKernel, LocalState, Proposal
from jaxmc.models.arguments import real_numbers
from jaxmc.models.optimisation import Optimisation, summable

_PRICED_REPACKS = 24  # in 4 n moves


class Knapsack(Optimisation):
    weights: Numbers
    values: Numbers
    capacity: Numbers
    maximize = True

    def objective(self, state: Position) -> Array:
        """The value of the items taken, or −inf if they are too heavy."""
        taken = jnp.asarray(state) != 0
        weight, value = (jnp.where(taken, each, 0).sum() for each in (self.weights, self.values))
        return jnp.where(weight <= self.capacity, value.astype(float), -jnp.inf)

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.weights), np.int32)

    @property
    def kernel(self) -> Kernel:
        with np.errstate(all="ignore"):
            rates = np.nan_to_num(self.values / self.weights)
        order = np.argsort(-rates).astype(np.int32)
        left_out = order[np.cumsum(self.weights[order]) > self.capacity]
        price = max(float(rates[left_out[0]]), 0.0) if left_out.size else 0.0
        return KnapsackMoves(problem=self, order=order, price=price)

    def _opposite_kernel(self) -> Kernel:
        return self.replace(values=-self.values).kernel

    def _settings(self) -> Keywords:
        size = len(self.weights)
        steps = min(max(20_000, 2_000 * size), 2_000_000)
        return {"num_chains": 16 if size <= 200 else 4, "num_steps": steps, "tolerance": 0.01}


class KnapsackMoves(LocalKernel):
    """Flip one item or two; or, now and then, pack afresh in one of two ways.

    One flips an item and fills up greedily around it, which trades many small items for a large one. The other charges
    each item for its weight at the `price`, which proposes packings close to the best fractional one.

    Attributes:
        order: the items by falling value for their weight.
        price: the value for its weight of the first item in that order which does not fit.
    """

    problem: Knapsack
    order: Numbers
    price: Numbers

    def propose(self, choices: Array, density: Density, state: LocalState) -> Proposal:
        bits, size = state.position, len(self.order)
        if jnp.shape(bits) != (size,):
            raise JaxmcError(f"A packing must be an array of {size} bits, got shape {jnp.shape(bits)}.")
        first_word, second_word, kind_word = choices
        one, kind = random.below(first_word, size), random.below(kind_word, 4 * size)
        other = jnp.where(kind >= 3 * size, one, random.below(second_word, size))

        def flip() -> tuple[Array, Array]:
            flipped = with_item(with_item(bits, one, item(bits, one) == 0), other, item(bits, other) == 0)
            return flipped, jnp.zeros((), float)

        def repack() -> tuple[Array, Array]:
            key = random.key_from_words(second_word, kind_word)
            return self._repack(key, density, bits, jnp.where(kind < 2, one, -1), jnp.where(kind < 2, 0, self.price))

        # A fresh packing takes O(n) scalar steps, so its share falls as 1 / n.
        return Proposal(*lax.cond(kind < 2 + min(size, _PRICED_REPACKS), repack, flip))

    def apply(self, density: Density, state: LocalState, move: Array, wanted: Array) -> LocalState:
        return state._replace(position=jnp.where(wanted, move, state.position))

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        if (others := np.setdiff1d(position, (0, 1))).size:
            raise JaxmcError(f"A packing must hold only 0s and 1s, got {others[0]} in the start.")

    def _repack(self, key: Array, density: Density, old: Array, flipped: Array, price: Array) -> tuple[Array, Array]:
        """Go through the items in `order`, and take each that fits with odds exp(β (value − price × weight)).

        The item `flipped` goes first; −1 means none.
        """
        weights, capacity = jnp.asarray(self.problem.weights), self.problem.capacity
        log_odds = (1.0 if density.beta is None else density.beta) * (self.problem.values - price * weights)
        log_take, log_leave = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
        is_flipped = lax.iota(np.int32, len(old)) == flipped

        def pack(wishes: Array) -> tuple[Array, Array]:
            """Take each wished-for item that still fits: the packing, and the log-probability of proposing it."""

            def consider(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                taken, load, log_q = carry
                index = item(self.order, number)
                fits = (index != flipped) & (load + item(weights, index) <= capacity)
                take = fits & item(wishes, index)
                log_q += jnp.where(fits, jnp.where(take, item(log_take, index), item(log_leave, index)), 0)
                kept = take | ((index == flipped) & item(wishes, index))
                return with_item(taken, index, kept), load + take * item(weights, index), log_q

            load = jnp.where(wishes & is_flipped, weights, 0).sum(dtype=weights.dtype)
            start = (jnp.zeros_like(old), load, jnp.zeros((), float))
            return lax.fori_loop(0, len(old), consider, start)[::2]

        wishes = random.log_uniform(key, old.shape) <= log_take
        new, forth = pack(jnp.where(is_flipped, old == 0, wishes))
        repacked, back = pack(old != 0)
        return new, jnp.where((repacked == old).all(), back - forth, -jnp.inf)


@validation.strict_keywords
def knapsack(weights: ArrayLike, values: ArrayLike, capacity: float) -> Knapsack:
    """The most valuable set of items whose weights add up to at most `capacity`. A state has a 0 or 1 for each item.

    The objective is also the log-density of packings in proportion to exp(value), for `sample` with this kernel.

    Args:
        weights: a number of at least 0 for each item.
        values: a number for each item.
        capacity: the most that the items taken may weigh.

    Returns:
        A problem with an `objective`, a `start` and a `kernel`. Its method `anneal` takes the keywords of
        `jaxmc.anneal`, with defaults that suit it, and gives an `AnnealResult`.

    Example:
        >>> import jaxmc
        >>> result = jaxmc.models.knapsack(weights=[5, 4, 3], values=[7, 5, 4], capacity=7).anneal()
        >>> print(result.best_state, result.best_value)
        [0 1 1] 9.0
    """
    weights, values = real_numbers("weights", weights), real_numbers("values", values)
    if weights.ndim != 1 or not weights.size or values.shape != weights.shape:
        raise JaxmcError(
            f"weights and values must be vectors with one number for each item, got shapes {weights.shape} and "
            f"{values.shape}."
        )
    if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0) & np.isfinite(values)))).size:
        raise JaxmcError(
            f"Weights must be finite and at least 0, and values finite, but item {bad[0]} has weight "
            f"{weights[bad[0]]} and value {values[bad[0]]}."
        )
    capacity = validation.positive_number("capacity", "None" if capacity is None else capacity, zero=True)
    weights, values = summable(weights, len(weights) + 1), summable(values, len(values))
    limit = capacity if weights.dtype.kind == "f" else min(int(capacity), int(weights.sum()))
    return Knapsack(weights=weights, values=values, capacity=np.asarray(limit, weights.dtype))
