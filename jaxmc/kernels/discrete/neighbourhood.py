"""Propose one of x's N(x) neighbours uniformly, and accept it by r = f(y) N(x) / f(x) N(y)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import random, validation
from jaxmc.core.density import Density, LogDensity, UserDensity, UserFunction, as_density, as_scalar
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import Fields, static
from jaxmc.core.trees import Numbers, Position, PyTree, conform, is_float, leaf_names, select
from jaxmc.core.xla.compilation import run_once
from jaxmc.core.xla.loops import item, read_first, when, with_item
from jaxmc.core.xla.reversal import reverse
from jaxmc.kernels.compose.substeps import num_scalars
from jaxmc.kernels.discrete.local_moves import LocalKernel, LocalState, Proposal

_MUTUAL_MOVES = 32
_MUTUAL_ELEMENTS = 2**18  # neighbours × scalars, beyond which the way back is not searched for


class SuppliedChange(LocalKernel):
    """A move is a tuple of indices, which the user's `change` is given."""

    change: UserDensity | None = static()

    def difference(self, density: Density, state: LocalState, move: PyTree) -> Numbers:
        assert self.change is not None
        change = density.supply(self.change, state.position)
        return read_first(lambda: as_scalar("change", change(state.position, *move)))


class Neighbourhood(SuppliedChange):
    neighbour: UserFunction = static()
    count: UserDensity | int = static()

    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        here = self._count(density, state.position)
        choice = random.below(choices[0], jnp.maximum(here, 1))
        log_correction: Numbers = 0.0
        if callable(self.count):
            there = self._count(density, self._neighbour(density, state.position, choice))
            log_correction = jnp.where((here > 0) & (there > 0), jnp.log(here / there), -jnp.inf)
        return Proposal((choice,), log_correction)

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        return state._replace(position=when(wanted, lambda x: self._neighbour(density, x, *move), state.position))

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        self._check_mutual(as_density(logdensity), position)
        super().check_start(logdensity, position)

    def _neighbour(self, density: Density, x: Position, choice: Array) -> Position:
        return conform("neighbour", density.supply(self.neighbour, x)(x, choice), x)

    def _count(self, density: Density, x: Position) -> Array:
        count = density.supply(self.count, x)(x) if callable(self.count) else self.count
        if jnp.shape(count) != ():
            raise JaxmcError(f"num_neighbours must return one whole number, got shape {jnp.shape(count)}.")
        return jnp.asarray(count).astype(np.int32)

    def _check_mutual(self, density: Density, position: Position) -> None:
        """The ratio is right only if x is listed among y's neighbours as often as y is among x's."""
        most = _MUTUAL_ELEMENTS // num_scalars(position)

        def ways(origin: Position, end: Position) -> Array:
            def add(choice: Array, total: Array) -> Array:
                return total + _same(self._neighbour(density, origin, choice), end)

            return lax.fori_loop(np.int32(0), jnp.minimum(self._count(density, origin), most), add, np.int32(0))

        def try_one(x: Position, key: Array) -> tuple[Position, PyTree]:
            here = self._count(density, x)
            choice = random.integers(key, jnp.maximum(here, 1))
            y = self._neighbour(density, x, choice)
            allowed = jnp.isfinite(density(y)) & (here > 0)
            judged = allowed & (jnp.maximum(here, self._count(density, y)) <= most)
            return select(allowed, y, x), (here, choice, judged * ways(x, y), judged * ways(y, x))

        def walk(start: Position) -> PyTree:
            return lax.scan(try_one, start, random.split(jax.random.key(0), _MUTUAL_MOVES))[1]

        counts, choices, forth, back = run_once(walk, position)
        if counts[0] < 1:
            raise JaxmcError(f"The start must have at least one neighbour, but num_neighbours gave {counts[0]}.")
        if (forth != back).any():
            first = int((forth != back).argmax())
            raise JaxmcError(
                f"Neighbours must be mutual, but on a walk from the start y = neighbour(x, {choices[first]}) is listed "
                f"{forth[first]} times among the neighbours of x, and x {back[first]} times among those of y. Add the "
                "reverse of each move, or use jaxmc.metropolis_hastings with a log_proposal."
            )


class BitFlip(SuppliedChange):
    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        size = _only_array("bit_flip", state.position, least=0).size
        choice = random.below(choices[0], size + 1)
        return Proposal((jnp.minimum(choice, size - 1),), jnp.where(choice == size, -jnp.inf, 0.0))

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        def flip(bits: Array) -> Array:
            flat = bits.ravel()
            return with_item(flat, move[0], (read_first(lambda: item(flat, *move)) != 0) ^ wanted).reshape(bits.shape)

        return state._replace(position=jax.tree.map(flip, state.position))

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        bits = np.asarray(_only_array("bit_flip", position, least=0))
        if (others := bits[(bits != 0) & (bits != 1)]).size:
            raise JaxmcError(f"bit_flip needs a start of 0s and 1s, got {others[0]}. Write a spin as 2 * bit - 1.")
        super().check_start(logdensity, position)


class Transposition(SuppliedChange):
    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        return _pair(choices, len(_only_array("transposition", state.position, least=2)))

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        i, j = move[0], jnp.where(wanted, move[1], move[0])

        def swap(x: Array) -> Array:
            at_i, at_j = read_first(lambda: (item(x, i), item(x, j)))
            return with_item(with_item(x, i, at_j), j, at_i)

        return state._replace(position=jax.tree.map(swap, state.position))


class TwoOpt(SuppliedChange):
    def propose(self, choices: PyTree, density: Density, state: LocalState) -> Proposal:
        return _pair(choices, len(_only_array("two_opt", state.position, least=2)))

    def apply(self, density: Density, state: LocalState, move: PyTree, wanted: Array) -> LocalState:
        i, j = move
        length = jnp.where(wanted, j - i + 1, 0)
        return state._replace(position=jax.tree.map(lambda x: reverse(i, length, x)[0], state.position))


def _pair(choices: PyTree, size: int) -> Proposal:
    """Two indices in order. If they are equal the chain stays, which keeps it aperiodic."""
    one, other = random.below(choices[0], size), random.below(choices[1], size)
    return Proposal((jnp.minimum(one, other), jnp.maximum(one, other)), jnp.where(one == other, -jnp.inf, 0.0))


def _only_array(kernel: str, position: Position, least: int) -> Array:
    leaves = jax.tree.leaves(position)
    if len(leaves) != 1:
        raise JaxmcError(
            f"{kernel} moves one array, got the leaves {', '.join(leaf_names(position)[:4])}. Make a list into an "
            "array with np.array, or give the kernel one leaf with jaxmc.blocks."
        )
    if least and np.shape(leaves[0])[:1] < (least,):
        raise JaxmcError(f"{kernel} needs an array of at least {least} items, got shape {np.shape(leaves[0])}.")
    return leaves[0]


def _same(one: Position, other: Position) -> Array:
    def equal(a: Array, b: Array) -> Array:
        return (abs(a - b) <= 16 * jnp.finfo(a.dtype).eps * (1 + abs(a)) if is_float(a) else a == b).all()

    return jnp.array(jax.tree.leaves(jax.tree.map(equal, one, other))).all()


def _with_change(change: UserDensity | None, call: str) -> Fields:
    validation.optional_function("change", change, call)
    return {"change": change, "incremental": change is not None}


@validation.strict_keywords
def neighbourhood(
    neighbour: UserFunction, num_neighbours: int | UserFunction, *, change: UserDensity | None = None
) -> Kernel:
    """Metropolis–Hastings that picks uniformly among a state's neighbours, corrected by N(x) / N(y).

    Each function may also have parameters named `data` and `whole`, which are filled in.

    Args:
        neighbour: `neighbour(x, k)` is the k-th neighbour of x, for k from 0 to N(x) − 1. Neighbours must be mutual.
        num_neighbours: N, or `num_neighbours(x)` if it varies.
        change: `change(x, k)` is the log-density of that neighbour minus that of x, which saves a full evaluation.
            It is checked against full evaluations, at the start and about every fourth sweep.

    Returns:
        A `Kernel` for `sample` or `anneal`. Its statistics are "accepted", "acceptance_rate" and "nonfinite",
        and with `change` also "invalid".

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> ring = jaxmc.neighbourhood(lambda x, k: (x + 2 * k - 1) % 4, 2)
        >>> run = jaxmc.sample(lambda x: jnp.log(x + 1), 0, kernel=ring, num_draws=2000)
        >>> print(f"{(run.draws == 3).mean():.1f}")
        0.4

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    validation.function("neighbour", neighbour, "neighbour(x, k)")
    if not callable(num_neighbours):
        num_neighbours = validation.whole_number("num_neighbours", 0 if num_neighbours is None else num_neighbours)
    return Neighbourhood(neighbour=neighbour, count=num_neighbours, **_with_change(change, "change(x, k)"))


@validation.strict_keywords
def bit_flip(*, change: UserDensity | None = None) -> Kernel:
    """Metropolis on a binary array: flip one of its n bits, or with probability 1 / (n + 1) none, to stay aperiodic.

    Args:
        change: `change(x, i)` is what flipping bit i of `x.ravel()` adds to the log-density. It saves a full
            evaluation, and is checked against full ones at the start and about every fourth sweep. It may also have
            parameters named `data` and `whole`, which are filled in.

    Returns:
        A `Kernel` for one array of 0s and 1s. Its statistics are "accepted", "acceptance_rate" and "nonfinite",
        and with `change` also "invalid".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: np.log(4) * x.sum(), np.zeros(3, int), kernel=jaxmc.bit_flip(), num_draws=2000)
        >>> print(f"{run.draws.mean():.1f}")
        0.8

    References:
        Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), Equation of state calculations by fast computing
        machines.
    """
    return BitFlip(**_with_change(change, "change(x, i)"))


@validation.strict_keywords
def transposition(*, change: UserDensity | None = None) -> Kernel:
    """Metropolis on permutations: swap two of an array's n items, or with probability 1 / n none, to stay aperiodic.

    Args:
        change: `change(x, i, j)`, with i < j, is what the swap adds to the log-density. It saves a full
            evaluation, and is checked against full ones at the start and about every fourth sweep. It may also have
            parameters named `data` and `whole`, which are filled in.

    Returns:
        A `Kernel` for one array. Its statistics are "accepted", "acceptance_rate" and "nonfinite",
        and with `change` also "invalid".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: 0.0, np.arange(5), kernel=jaxmc.transposition(), num_draws=2000)
        >>> print(f"{(run.draws[..., 0] == 0).mean():.1f}")  # all permutations are equally likely
        0.2

    References:
        Diaconis and Shahshahani (1981), Generating a random permutation with random transpositions.
    """
    return Transposition(**_with_change(change, "change(x, i, j)"))


@validation.strict_keywords
def two_opt(*, change: UserDensity | None = None) -> Kernel:
    """The 2-opt move on a tour: reverse the stretch between two of an array's n items, or with probability 1 / n stay.

    Args:
        change: `change(x, i, j)`, with i < j, is what reversing `x[i : j + 1]` adds to the log-density. It saves a
            full evaluation, and is checked against full ones at the start and about every fourth sweep. It may also
            have parameters named `data` and `whole`, which are filled in.

    Returns:
        A Metropolis `Kernel` for one array. Its statistics are "accepted", "acceptance_rate" and "nonfinite",
        and with `change` also "invalid".

    Example:
        >>> import jaxmc, numpy as np
        >>> run = jaxmc.sample(lambda x: 0.0, np.arange(5), kernel=jaxmc.two_opt(), num_draws=2000)
        >>> print(f"{(run.draws[..., 0] == 0).mean():.1f}")  # all permutations are equally likely
        0.2

    References:
        Croes (1958), A method for solving traveling-salesman problems.
    """
    return TwoOpt(**_with_change(change, "change(x, i, j)"))


@validation.strict_keywords
def uniform_on(feasible: UserFunction) -> Callable[..., Array]:
    """The log-density of the uniform distribution on a set: 0 inside it and −inf outside.

    Args:
        feasible: `feasible(x)`, or `feasible(x, data)`, says whether x is in the set, as one boolean.

    Returns:
        A log-density, which takes the same arguments as `feasible`.

    Example:
        >>> import jaxmc, numpy as np
        >>> at_most_one = jaxmc.uniform_on(lambda bits: bits.sum() <= 1)
        >>> print(at_most_one(np.array([0, 1, 0])), at_most_one(np.array([1, 1, 0])))
        0.0 -inf
    """
    validation.function("feasible", feasible, "feasible(x)")

    def logdensity(*arguments: PyTree) -> Array:
        inside = jnp.asarray(feasible(*arguments))
        if inside.shape or inside.dtype != bool:
            raise JaxmcError(
                f"feasible must return one boolean, got {inside.dtype} of shape {inside.shape}. Join several "
                "conditions with jnp.all."
            )
        return jnp.where(inside, 0.0, -jnp.inf)

    return logdensity
