"""Kernels applied in order or at random, each on the whole position or on a block of it given the rest."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmc.core import random, validation
from jaxmc.core.combinator import Restricted, unprefixed
from jaxmc.core.density import LogDensity, as_density
from jaxmc.core.errors import JaxmcError, Problem
from jaxmc.core.kernel import Info, Kernel, KernelState, require_kernel
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, leaf_names, same_structure
from jaxmc.kernels.compose import substeps
from jaxmc.kernels.compose.parts import Part
from jaxmc.kernels.compose.substeps import SubstepState, step_part
from jaxmc.kernels.tempering.ladder import require_no_replicas

_LONGEST_WARMUP = 5  # times a kernel's default, if it is seldom chosen


class Composite(substeps.Substepping):
    weights: Numbers
    """The chance of choosing each kernel, or None to apply them all in order."""
    shared_key: Array | None = None
    parts: tuple[Part, ...] = static()
    outermost: bool = static(default=True)
    """Only the outermost composition must update every leaf: an inner one may leave some to its siblings."""

    def step(self, key: Array, logdensity: LogDensity, state: SubstepState) -> tuple[SubstepState, Info]:
        keys, infos = random.split(key, len(self.kernels) + 1), []
        if self.weights is not None:
            chosen = random.categorical(keys[-1] if self.shared_key is None else self.shared_key, jnp.log(self.weights))
        may_repeat = self.weights is not None or len(self.kernels) == 1
        reached = []
        for index, (kernel, part) in enumerate(zip(self.kernels, self.parts, strict=True)):
            step = functools.partial(step_part, kernel, part, index, keys[index], logdensity, may_repeat=may_repeat)
            state, info = step(state) if self.weights is None else substeps.step_if(chosen == index, step, state)
            infos.append(info)
            reached.append(state.logdensity)
        if self.weights is None:
            infos = list(map(_with_energy_change, infos, (then - state.logdensity for then in reached)))
        return state, substeps.report(self.names, infos)

    def init(self, logdensity: LogDensity, position: Position) -> SubstepState:
        position, inner = substeps.strongly_typed(self.cast(logdensity, position)), []
        value = as_density(logdensity)(position)
        for kernel, part in zip(self.kernels, self.parts, strict=True):
            inner.append(part.call(kernel.init, logdensity, position))
            # A kernel may rule out a start that the density allows, such as one outside its list of values.
            value = jnp.where(inner[-1].logdensity == -jnp.inf, -jnp.inf, value)
        return SubstepState(position, value, tuple(inner), substeps.NOBODY)

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        position, movers = self._movers(logdensity, position)
        for name, kinds in zip(leaf_names(position), movers, strict=True):
            if {"discrete", "continuous"} <= kinds:
                raise JaxmcError(
                    f"Leaf {name!r} is given to both a discrete and a continuous kernel. If it is continuous, start it "
                    "at a float (0.0, not 0); if not, keep it from the continuous kernel with jaxmc.blocks."
                )
            if self.outermost and not kinds:
                raise JaxmcError(
                    f"No block updates leaf {name!r}. Give it a block with a weight above 0, or move it from the "
                    "position to `data`."
                )
        return position

    def _movers(self, logdensity: LogDensity, position: Position) -> tuple[Position, list[set[str]]]:
        """`position` in the kernels' dtypes, and for each of its leaves the kinds of kernel that move it."""
        names, (given, structure) = leaf_names(position), jax.tree.flatten(position)
        leaves, movers = list(given), [set[str]() for _ in given]
        for (kernel, part, block), weight in zip(self._each(position), self._known_weights(), strict=True):
            with part.named_in_errors(position):
                if len(jax.tree.leaves(block)) < len(given):
                    require_no_replicas(kernel, "update one block of a position")
                cast, kinds = _movers_of(kernel, part.conditional(logdensity, position), block)
            for number, leaf, kind in zip(part.leaf_numbers(position), jax.tree.leaves(cast), kinds, strict=True):
                if jnp.result_type(leaf) != jnp.result_type(given[number]):
                    if part.key is not None and is_float(leaf) and not is_float(given[number]):
                        raise JaxmcError(
                            f"Leaf {names[number]!r} is an integer, but the kernel of block {part.key!r} moves real "
                            "numbers. If it is continuous, start it at a float (0.0, not 0); if not, give it a "
                            "discrete kernel, such as jaxmc.discrete_gibbs(values)."
                        )
                    leaves[number] = leaf
                movers[number] |= kind if weight else set()
        return jax.tree.unflatten(structure, leaves), movers

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        prepared = []
        for kernel, part, block in self._each(position):
            with part.named_in_errors(position):
                prepared.append(kernel.prepare(block, part.of(support)))
        return self.replace(kernels=tuple(prepared))

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        for kernel_key, kernel, part in zip(self._keys(key), self.kernels, self.parts, strict=True):
            disperse, share = functools.partial(kernel.disperse, kernel_key), spread / self.parts.count(part)
            position = part.put(position, part.call(disperse, logdensity, position, share))
        return position

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        for kernel, part in zip(self.kernels, self.parts, strict=True):
            part.call(kernel.check_start, logdensity, position)

    def conditionals(self, logdensity: LogDensity, position: Position) -> Iterator[tuple[Kernel, LogDensity, Position]]:
        for (kernel, part, block), weight in zip(self._each(position), self._known_weights(), strict=True):
            if weight:
                yield kernel, part.conditional(logdensity, position), block

    def lockstep(self, key: Array) -> Self:
        if self.weights is None:
            return super().lockstep(key)
        choice_key, inner_key = random.split(key)
        return super().lockstep(inner_key).replace(shared_key=choice_key)

    def record(self, position: Position) -> PyTree:
        recorded = position
        for kernel, part, block in sorted(self._each(position), key=lambda each: each[0].padded):
            kept, so_far = kernel.record(block), part.of(recorded)
            if same_structure(kept, block, so_far):
                kept = jax.tree.map(lambda new, old, other: other if new is old else new, kept, block, so_far)
            recorded = part.put(recorded, kept)
        return recorded

    def problems(self, stats: Mapping[str, np.ndarray]) -> list[Problem]:
        problems = super().problems(stats)
        # If all chains start a block at one value and it never moves, the diagnostics take it for a constant.
        if stuck := [name for name, part in zip(self.names, self.parts, strict=True) if _stuck(part, name, stats)]:
            message = (
                f"Block {stuck[0]!r} accepted no move in any chain, so its draws say nothing of its spread. Unless its "
                "value is certain, give its kernel smaller steps or a better proposal."
            )
            problems.append(Problem("frozen_block", message))
        return problems

    def moved_leaves(self, logdensity: LogDensity, position: Position) -> list[bool]:
        """For each leaf of `position`, whether some kernel is meant to move it."""
        return [bool(kinds) for kinds in self._movers(logdensity, position)[1]]

    @property
    def default_warmup(self) -> int:
        pairs = zip(self.kernels, self._known_weights(), strict=True)
        return max(
            math.ceil(kernel.default_warmup * min(1 / weight, _LONGEST_WARMUP)) for kernel, weight in pairs if weight
        )

    def _each(self, position: Position) -> Iterator[tuple[Kernel, Part, Position]]:
        return ((kernel, part, part.of(position)) for kernel, part in zip(self.kernels, self.parts, strict=True))

    def _known_weights(self) -> list[float]:
        unknown = self.weights is None or validation.is_traced(self.weights)
        return [1.0] * len(self.kernels) if unknown else np.asarray(self.weights).tolist()


def _with_energy_change(info: Info, change: Array) -> Info:
    """Later kernels move the position and leave the momentum, and an energy is reported at the point of the draw."""
    energies = [name for name in info if name.rpartition(".")[2] == "energy" and not jnp.ndim(info[name])]
    return info | {name: (info[name] + change).astype(info[name].dtype) for name in energies}


def _stuck(part: Part, name: str, stats: Mapping[str, np.ndarray]) -> bool:
    """Whether a block's kernels all accept or reject, and only ever rejected."""
    block_stats = {} if part.key is None else unprefixed(name, stats)
    decisions = [np.asarray(values) for entry, values in block_stats.items() if entry.rpartition(".")[2] == "accepted"]
    if not decisions or any((each > 0).any() for each in decisions):
        return False
    rates = np.asarray(block_stats.get("acceptance_rate", np.nan))
    return bool(not np.isnan(rates).all() and np.nanmean(rates) < 0.01)


def _movers_of(kernel: Kernel, logdensity: LogDensity, position: Position) -> tuple[Position, list[set[str]]]:
    if isinstance(kernel, Composite):
        return kernel._movers(logdensity, position)
    if isinstance(kernel, Restricted):
        return _movers_of(kernel.kernels[0], logdensity, position)
    cast, space = kernel.cast(logdensity, position), kernel.traits().space

    def kind(old: KernelState, new: KernelState) -> str:
        if space == "discrete" or not is_float(new):
            return "discrete"
        return "continuous" if space == "real" or not is_float(old) else "either"

    return cast, [{kind(*pair)} for pair in zip(jax.tree.leaves(position), jax.tree.leaves(cast), strict=True)]


def _composite(what: str, kernels: Sequence[Kernel], parts: Sequence[Part] | None, weights: Numbers | None) -> Kernel:
    if not kernels:
        raise JaxmcError(f"{what} needs at least one kernel, got none.")
    names = tuple(map(str, range(len(kernels)))) if parts is None else tuple(part.label for part in parts)
    if len(set(names)) < len(names):
        raise JaxmcError(f"blocks names one block twice, in {names}. Give it one kernel, such as a jaxmc.cycle.")
    checked = [require_kernel(f"Entry {name!r} of {what}", kernel) for name, kernel in zip(names, kernels, strict=True)]
    return Composite(
        kernels=tuple(each.replace(outermost=False) if isinstance(each, Composite) else each for each in checked),
        names=names,
        parts=(Part(),) * len(kernels) if parts is None else tuple(parts),
        weights=weights,
    )


@validation.strict_keywords
def cycle(*kernels: Kernel) -> Kernel:
    """Apply each kernel in turn to the whole position: a composition, or systematic scan. Each is tuned on its own.

    Args:
        *kernels: one or more kernels, in the order in which they run.

    Returns:
        A `Kernel`. Its statistics are its kernels', named by place ("0.acceptance_rate", "1.step_size"), and their mean
        "acceptance_rate".

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.cycle(jaxmc.random_walk(1.0), jaxmc.random_walk(3.0))
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Tierney (1994), Markov chains for exploring posterior distributions.
    """
    if len(kernels) == 1 and isinstance(kernels[0], list | tuple):
        raise JaxmcError("cycle takes its kernels one by one, got a list. Write cycle(a, b) or cycle(*kernels).")
    return _composite("cycle", kernels, None, None)


@validation.strict_keywords
def mixture(kernels: Sequence[Kernel], weights: ArrayLike | None = None) -> Kernel:
    """Apply one kernel chosen at random, which accepts on its own terms (compare `mixture_proposal`).

    Args:
        kernels: a list of kernels. Each is tuned on its own.
        weights: in proportion to the probability of each; equal by default.

    Returns:
        A `Kernel`. Its statistics are its kernels', named by place ("0.acceptance_rate", "1.step_size"), and the
        "acceptance_rate" of the one that ran. A kernel that did not run reports NaN, or 0 for a count.

    Example:
        >>> import jaxmc, numpy as np
        >>> kernel = jaxmc.mixture([jaxmc.random_walk(1.0), jaxmc.random_walk(3.0)], [0.8, 0.2])
        >>> run = jaxmc.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(2), kernel=kernel, num_draws=5000)
        >>> print(f"{run.draws.std():.1f}")
        1.0

    References:
        Tierney (1994), Markov chains for exploring posterior distributions.
    """
    if not isinstance(kernels, list | tuple) or not kernels:
        raise JaxmcError(f"mixture needs a list of kernels, as in mixture([a, b], weights), got {kernels!r:.60}.")
    return _composite("mixture", kernels, None, validation.probabilities("weights", weights, len(kernels)))


@validation.strict_keywords
def blocks(kernels: Mapping[Any, Kernel], weights: Numbers = None) -> Kernel:
    """Update named parts of the position, each by its own kernel and given the rest: Metropolis within Gibbs.

    This is how discrete and continuous unknowns are sampled together. An ensemble or `parallel_tempering` cannot be one
    of several blocks; `simulated_tempering` can.

    Args:
        kernels: `{name: kernel}`. A name is a key, field or index of the position, or a path such as "group.mu", and
            its kernel sees that subtree. A tuple of names is one block, which its kernel sees as a dict.
        weights: None updates every block, in the order given. A list, or a dict with the keys of `kernels`, makes a
            random scan, where each step updates one block, chosen in proportion to its weight.

    Returns:
        A `Kernel`. A block's statistics carry its name: "x.step_size", or "a+b.step_size" for the key ("a", "b"). The
        plain "acceptance_rate" is the mean over the blocks that ran.

    Example:
        >>> import jaxmc
        >>> kernel = jaxmc.blocks({"z": jaxmc.discrete_gibbs([0, 1]), "x": jaxmc.random_walk()})
        >>> start = {"z": 0, "x": 0.0}
        >>> run = jaxmc.sample(lambda p: -0.5 * (p["x"] - p["z"]) ** 2, start, kernel=kernel, num_draws=2000)
        >>> print(f"{run.draws['z'].mean():.1f}")
        0.5

    References:
        Tierney (1994), Markov chains for exploring posterior distributions.
    """
    if not isinstance(kernels, Mapping):
        raise JaxmcError(f"blocks needs a dict such as {{'x': jaxmc.hmc()}}, got {type(kernels).__name__}.")
    parts = [Part(key) for key in kernels]
    for part in parts:
        if not part.names or not all(isinstance(name, str | int) for name in part.names):
            raise JaxmcError(f"A key of blocks must be a name or a tuple of names, got {part.key!r}.")
    if isinstance(weights, Mapping):
        if set(weights) != set(kernels):
            raise JaxmcError(f"weights must have the keys of the blocks, {list(kernels)}, got {list(weights)}.")
        weights = [weights[key] for key in kernels]
    weights = None if weights is None else validation.probabilities("weights", weights, len(parts))
    return _composite("blocks", list(kernels.values()), parts, weights)
