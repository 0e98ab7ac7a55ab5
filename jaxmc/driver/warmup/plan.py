"""The plan of a run's warm-up."""

import copy
import functools

import jax
import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.reading import Reading
from jaxmc.adaptation.remedies.aids import aid_of
from jaxmc.adaptation.stages import round_lengths
from jaxmc.adaptation.tuners.many_sets import EachSet
from jaxmc.adaptation.tuners.protocol import InnerTuners, tuner_for
from jaxmc.adaptation.tuners.resumed import Resumed, can_resume
from jaxmc.core.combinator import inner_kernels
from jaxmc.core.kernel import Kernel
from jaxmc.core.per_set import PerSet
from jaxmc.core.trees import PyTree
from jaxmc.core.xla import platform
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.tiles import WIDEST_TILE
from jaxmc.driver.warmup.reading import Reader
from jaxmc.driver.warmup.schedule import Freedoms, schedule
from jaxmc.driver.warmup.slopes import climbed
from jaxmc.kernels.gradient_blocks import GradientBlock, gradient_blocks
from jaxmc.kernels.hamiltonian.rotation import with_rotations


class Plan:
    """For a warm-up of `steps` steps. None is the kernel's own number, or more if the chains need it.

    It is for `chains` chains of each data set, of which a `lone` run has one. Tuning goes on from the
    `earlier` kernel of a warm start if that suits, and then needs half the steps.
    """

    def __init__(
        self,
        setup: Setup,
        steps: int | None,
        chains: int,
        *,
        reparameterise: bool = False,
        lone: bool = True,
        earlier: Kernel | None = None,
    ) -> None:
        self.setup = setup
        self.kernel = kernel = setup.kernel
        tuner = tuner_for(kernel, None)
        self.resumes = bool(tuner and earlier and can_resume(tuner, kernel, earlier))
        self.tuner = EachSet(Resumed(tuner, earlier) if tuner and earlier and self.resumes else tuner, lone=lone)
        self.has_tuner = tuner is not None
        self.is_lone = lone
        self.lengths = round_lengths(kernel.default_warmup // (1 + self.resumes) if steps is None else steps)
        self.tuning_stages = len(self.lengths)
        self.chains = self.superchains = chains
        self.size = kernel.traits().size or setup.size
        self.blocks = gradient_blocks(kernel)
        adaptable = [block for block in self.blocks if block.kernel.kernels[0].traits().tune_coordinates]
        self.block: GradientBlock = next(iter(adaptable or self.blocks), None)  # type: ignore[assignment]

        # Only where tuning is shared and the chains forget their past quickly may one chain stand in for another.
        copies = bool(tuner and self.blocks) and not setup.own_starts
        is_long = sum(self.lengths) >= limits.FEWEST_SEARCHED_STEPS
        self.may_rotate = is_long and any(
            with_rotations(each.kernel.kernels[0]) for each in self.blocks if not each.path
        )
        self.free = Freedoms(
            length=steps is None and isinstance(tuner, InnerTuners),
            copies=copies,
            modes=(copies or bool(tuner and self.blocks and earlier)) and _moves_everything(self.block, setup),
            coordinates=reparameterise and is_long and len(adaptable) == 1,
            split_hmc=self.may_rotate and chains >= limits.FEWEST_SPLIT_CHAINS,
            aids=is_long and len(adaptable) == 1 and not self.block.path,
            retries=bool(tuner and self.blocks),
        )
        self.reviews = schedule(self.free, lone=lone)
        self.climb = functools.partial(climbed, self.blocks) if copies and self.lengths else None
        self.unaided = self
        self._aided: dict[type, Plan] = {}

    def for_kernel(self, kernel: Kernel) -> "Plan":
        """Itself, unless a remedy has given the kernel an aid. That needs another tuner, and ends the searches."""
        if not self.free.aids or (aid := aid_of(kernel)) is None:
            return self
        if type(aid) not in self._aided:
            plan = self._aided[type(aid)] = copy.copy(self)
            plan.tuner = EachSet(tuner_for(kernel, None), lone=self.is_lone)
            plan.resumes = plan.may_rotate = False
            plan.reviews = schedule(self.free, lone=self.is_lone, aided=True)
        return self._aided[type(aid)]

    @functools.cached_property
    def reader(self) -> Reader:
        return Reader(self.block, self.setup.model, self.setup.position(0))

    @functools.cached_property
    def reading(self) -> Reading | None:
        """Of a lone data set, at its start."""
        return self.reader.reading(self.setup.model, self.setup.position(0))

    @property
    def expects_a_map(self) -> bool:
        """Whether warm-up is likely to begin in other coordinates than the user's."""
        return bool(self.free.coordinates and self.reading and self.reading.roles.hierarchies)

    @property
    def may_hasten(self) -> bool:
        """Whether rounds may shrink once tuning has settled.

        Other data sets, blocks or an aid might still need them, and an accelerator's rounds cost more than their steps.
        """
        return self.free.length and self.is_lone and self.free.aids and self.unaided is self and platform.on_cpu()

    def use_superchains(self, tile_width: int) -> None:
        """Tune on a few chains if there are many, and end with stages in which their copies drift apart."""
        # On a CPU they fill a tile for each of two cores. On an accelerator, more of them cost little more.
        few = max(limits.FEWEST_SUPERCHAINS, 2 * tile_width if platform.on_cpu() else self.chains // 8)
        steps = sum(self.lengths)
        if self.free.copies and self.kernel.traits().trajectory and self.chains >= 4 * few and steps >= 100:
            self.superchains = few
            drift = [10] * (steps // 50)
            tuning = self.lengths if self.free.length else round_lengths(steps - sum(drift))
            self.tuning_stages = len(tuning)
            self.lengths = tuning + drift

    @property
    def groups(self) -> np.ndarray | None:
        """For each chain, its superchain."""
        return None if self.superchains == self.chains else np.arange(self.chains) % self.superchains

    @property
    def side_by_side(self) -> int:
        """About how many chains wait for one another. Like the draws, it must not depend on other data sets."""
        if not self.is_lone:
            return WIDEST_TILE
        return min(self.chains, WIDEST_TILE) if platform.on_cpu() else self.chains

    @property
    def after_tuning(self) -> int:
        """The stage that follows an early end. Under split HMC, copies part within one."""
        return max(self.tuning_stages, len(self.lengths) - 1)

    def init(self, kernel: Kernel, sets: int) -> tuple[PerSet, PerSet]:
        """The sets' first kernels and memories, for the run's kernel or for that in other coordinates."""
        return self.tuner.init(self._rotating(kernel), sets)

    def first_settings(self, kernel: Kernel | None = None) -> tuple[Kernel, PyTree]:
        """One set's share of `init`."""
        return self.tuner.first(self._rotating(kernel or self.kernel))

    def _rotating(self, kernel: Kernel) -> Kernel:
        return kernel.replace(kernels=tuple(map(with_rotations, inner_kernels(kernel)))) if self.may_rotate else kernel


def _moves_everything(block: GradientBlock, setup: Setup) -> bool:
    transform = block.kernel.transform
    return transform.structure.num_leaves == len(jax.tree.leaves(setup.positions))
