"""What parallel and simulated tempering share: a ladder of temperatures, with one kernel tuned for each rung."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core import validation
from jaxmc.core.combinator import Combinator, nested_kernels
from jaxmc.core.density import Density, LogDensity, UserDensity, as_density, as_scalar, with_data
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, KernelState, Traits, require_kernel, tuned
from jaxmc.core.struct import Fields, Struct, static
from jaxmc.core.support import Support, real
from jaxmc.core.tempering import temper
from jaxmc.core.trees import Numbers, Position, PyTree, conform, is_float, select
from jaxmc.kernels.compose.substeps import num_scalars

HOTTEST = 1e-3
"""The least β when there is no reference: a normal is then 32 times as wide."""
FENCE_WIDTHS = 100.0
"""The standard deviation of a `Fence`, as a multiple of the target's."""
_FEWEST_RUNGS, _MOST_RUNGS = 8, 64


class Fence(Struct):
    """The default reference: a very wide normal, without which a small power of a heavy tail would be improper."""

    centre: Position
    width: Position

    def __call__(self, position: Position) -> Array:
        triples = zip(*map(jax.tree.leaves, (position, self.centre, self.width)), strict=True)
        return -0.5 * sum(jnp.sum(((x - centre) / width) ** 2) for x, centre, width in triples)  # type: ignore[return-value]


class LadderState(Struct):
    """One chain's replicas. Every array but the counters has the rungs first, from the target's to the hottest."""

    inner: tuple[KernelState]
    positions: Position
    targets: Array
    """The log-density, not tempered, at each position."""
    log_likelihoods: Array
    """The log-density less the reference on each rung, as it was at the last swap."""
    headings: Array
    """For each replica, the end of the ladder that it must touch next on a round trip."""
    steps: Array
    round_trips: Array

    @property
    def position(self) -> Position:
        return jax.tree.map(self._coldest, self.positions)

    @property
    def logdensity(self) -> Array:
        return self._coldest(self.targets)

    def _coldest(self, rungs: Array) -> Array:
        """Any axes before the rungs' are those of a batch of states."""
        return rungs[(slice(None),) * (self.targets.ndim - 1) + (0,)]


class Ladder(Combinator):
    """`kernels[0]` is the kernel at β = 1. `settings` holds its pytree leaves as tuned for each rung, rungs first."""

    betas: Numbers
    settings: list[list[Numbers] | None] | None = None
    fence: Fence | None = None
    shared_key: Array | None = None
    reference: UserDensity | None = static()
    num_rungs: int | None = static()
    hottest: float = static()
    supports: tuple[Support, ...] = static(default=())

    keeps_replicas = True  # whether the hot rungs' positions still matter after warm-up
    default_max_draws = 16_000  # a new mode arrives only once a round trip, which takes dozens of steps

    def traits(self) -> Traits:
        # For a gradient kernel warm-up copies chains onto others, which would hide that they found different modes.
        return super().traits()._replace(gradient=False, trajectory=False, fixed_density=True)

    def init(self, logdensity: LogDensity, position: Position) -> LadderState:
        density = as_density(logdensity)
        betas = tuned(self, "betas")
        inner = self.kernels[0].init(temper(density, betas[0], self._reference(density)), position)
        replicas = jax.tree.map(
            lambda leaf: lax.broadcast(jnp.asarray(leaf), (len(betas),)),
            (inner, inner.position, density(inner.position)),
        )
        return LadderState(
            inner=replicas[:1],
            positions=replicas[1],
            targets=replicas[2],
            log_likelihoods=jnp.zeros_like(replicas[2]),
            headings=jnp.zeros(len(betas), np.int32),
            steps=jnp.zeros((), np.int32),
            round_trips=jnp.zeros((), np.int32),
        )

    def refresh(self, logdensity: LogDensity, state: LadderState, position: Position = None) -> LadderState:
        positions = state.positions
        if position is not None:
            positions = jax.tree.map(lambda rungs, leaf: rungs.at[0].set(leaf), positions, position)
        return state.replace(positions=positions, targets=jax.vmap(as_density(logdensity))(positions))

    def move(
        self, key: Array, density: Density, rung: Array, inner: KernelState, position: Position
    ) -> tuple[KernelState, Position, Array, Info]:
        """One step of a rung's kernel from `position`: its state, position, untempered log-density and statistics."""
        kernel, beta = self.kernels[0], at_rung(jnp.asarray(self.betas), rung)
        tempered = temper(density, beta, self._reference(density))
        if self.settings is not None:
            leaves = [at_rung(jnp.asarray(leaf), rung) for leaf in self.settings]
            kernel = jax.tree.unflatten(jax.tree.structure(kernel), leaves)
        if self.shared_key is not None:
            kernel = kernel.lockstep(self.shared_key)
        moved, info = kernel.step(key, tempered, kernel.refresh(tempered, inner, position))
        reached = moved.position
        if self.supports:
            # A point rounded onto the edge of its support has no unconstrained form to be refreshed from.
            pairs = zip(self.supports, jax.tree.leaves(reached), strict=True)
            reached = select(jnp.array([each.contains(leaf) for each, leaf in pairs]).all(), reached, position)
        return conform("The kernel's step", moved, inner), reached, density(reached), info

    def log_likelihood(self, density: Density, position: Position, target: Array) -> Array:
        """What β multiplies: the target less the reference. The hottest rung may stray to where it is NaN."""
        ratio = target
        if (reference := self._reference(density)) is not None:
            ratio = target - as_scalar("The reference", reference(position)).astype(target.dtype)
        return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)

    def _reference(self, density: Density) -> LogDensity | None:
        return self.fence if self.reference is None else with_data(self.reference, density.data)

    def prepare(self, position: Position, support: PyTree) -> Kernel:
        inner = self.kernels[0].prepare(position, support)
        supports, fence = tuple(jax.tree.leaves(support)), self.fence
        # Only kernels that evaluate the density get a default reference: a Gibbs conditional would not include it.
        continuous = inner.traits().space == "real" and all(map(is_float, jax.tree.leaves(position)))
        if continuous and self.betas is None and self.reference is None:
            centre = jax.tree.map(np.asarray, position)
            fence = Fence(centre=centre, width=jax.tree.map(lambda leaf: FENCE_WIDTHS * (1 + abs(leaf)), centre))
        return self.replace(
            kernels=(inner,),
            fence=fence,
            num_rungs=self.num_rungs or _default_rungs(num_scalars(position)),
            supports=() if all(each == real for each in supports) else supports,
        )

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        super().check_start(logdensity, position)
        if self.reference is not None:
            value = float(with_data(self.reference, as_density(logdensity).data)(position))
            if not np.isfinite(value):
                raise JaxmcError(
                    f"The reference must be finite wherever the target is, but at the start it is {value}. Give a "
                    "reference that covers the target, such as the prior."
                )

    def lockstep(self, key: Array) -> Self:
        return self.replace(shared_key=key)

    @property
    def default_warmup(self) -> int:
        return max(1000, self.kernels[0].default_warmup)


def at_rung(tree: PyTree, rung: Array | int) -> PyTree:
    """One rung's part of a pytree that has the rungs first."""
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, rung, keepdims=False), tree)


def ladder_fields(
    kernel: Kernel, betas: Numbers, num_rungs: int | None, hottest: float | None, reference: UserDensity | None
) -> Fields:
    """A `Ladder`'s fields, from the arguments of these names."""
    validation.optional_function("reference", reference, "reference(position) or reference(position, data)")
    if betas is not None:
        if num_rungs is not None or hottest is not None:
            raise JaxmcError("betas fixes the whole ladder, but num_rungs or hottest was given too. Leave them out.")
        betas = _checked_betas(betas)
        num_rungs, hottest = len(betas), betas[-1]
    if hottest is None:
        hottest = HOTTEST if reference is None else 0.0
    return {
        "kernels": (require_kernel("kernel", kernel),),
        "names": ("",),
        "betas": betas,
        "reference": reference,
        "num_rungs": validation.whole_number("num_rungs", num_rungs, least=2),
        "hottest": validation.positive_number("hottest", hottest, below=1, zero=True),
    }


def _checked_betas(betas: object) -> np.ndarray:
    array = np.asarray(betas)
    if array.ndim == 1 and array.size > 1 and array.dtype.kind in "iuf":
        ladder = np.sort(array.astype(float))[::-1]
        if ladder[0] == 1 and ladder[-1] >= 0 and (np.diff(ladder) < 0).all():
            return ladder
    raise JaxmcError(
        "betas must be two or more different inverse temperatures from 0 to 1, one of them 1 and none negative or NaN, "
        f"got {betas!r}. For temperatures T, give 1 / T; or leave betas out to have them tuned."
    )


def _default_rungs(size: int) -> int:
    """What lets a normal in this many dimensions accept about half its swaps, which is best for round trips."""
    return int(np.clip(round(5.5 * size**0.5), _FEWEST_RUNGS, _MOST_RUNGS))


def require_no_replicas(kernel: Kernel, where: str) -> None:
    """Refuse a kernel that carries other points from step to step, in a place where its density keeps changing."""
    for each in nested_kernels(kernel):
        if is_ensemble(each) or (isinstance(each, Ladder) and each.keeps_replicas):
            raise JaxmcError(
                f"An ensemble or parallel_tempering cannot {where}: its other points would lag behind the changing "
                "density and bias the draws. Put it on the outside, as in parallel_tempering(blocks({...})), or use "
                "jaxmc.slice_sampler() in place of an ensemble and jaxmc.simulated_tempering in place of the ladder."
            )


def is_ensemble(kernel: Kernel) -> bool:
    """Whether the kernel itself, rather than one inside it, carries other points that follow its density."""
    return kernel.traits().fixed_density and not isinstance(kernel, Combinator)
