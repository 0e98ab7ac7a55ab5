"""The arguments of `sample` and `sample_many`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.core import numerics, validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.numerics import Numerics
from jaxmc.core.trees import PyTree
from jaxmc.driver.checks.exactness import require_exact
from jaxmc.driver.complex_starts import in_real_numbers
from jaxmc.driver.default_chains import default_chains
from jaxmc.driver.default_kernel import with_default_kernel
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.room import require_room
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.starts import chain_count
from jaxmc.driver.numpy_track import traceable
from jaxmc.driver.stopping import Length
from jaxmc.driver.warmup.plan import Plan


@dataclasses.dataclass(frozen=True)
class Request:
    """`sample`'s arguments, checked and with defaults filled in."""

    setup: Setup
    track: Callable[..., PyTree] | None
    num_chains: int
    num_warmup: int | None
    length: Length
    thin: int
    seed: np.ndarray
    progress: bool | None
    placement: Placement
    directory: Any
    keep_draws: bool
    reparameterise: bool
    kernel: Kernel
    """As it was given."""
    numerics: Numerics
    earlier: Kernel | None = None
    """The tuned kernel of a warm start."""
    has_complex_start: bool = False

    @classmethod
    def of(
        cls, logdensity: Callable[..., Any], init: Any, placement: Placement, *, one_data_set: bool = True, **given: Any
    ) -> "Request":
        """From `sample`'s arguments, by name. The placement must be JAX's default."""
        kernel = None if given["kernel"] is None else require_kernel("kernel", given["kernel"])
        num_chains = chain_count(given["num_chains"], init, placement.platform)
        num_draws, until_ess, max_draws = given["num_draws"], given["until_ess"], given["max_draws"]
        if kernel and num_draws is None and until_ess is None and max_draws is None:
            max_draws = kernel.default_max_draws
        wanted = (
            validation.whole_number("num_draws", num_draws),
            validation.positive_number("until_ess", until_ess),
            validation.whole_number("max_draws", max_draws),
        )
        num_warmup = validation.whole_number("num_warmup", given["num_warmup"], least=0)
        if (track := given["track"]) is not None:
            validation.function("track", track, "track(position)")
        keep_draws = validation.flag("keep_draws", given["keep_draws"])
        if until_ess is not None and not keep_draws:
            raise JaxmcError("until_ess needs draws to count, but keep_draws is False. Give num_draws instead.")

        as_given = init
        logdensity, init, track = in_real_numbers(logdensity, init, track)
        set_up = functools.partial(
            Setup.of, logdensity, init, data=given["data"], support=given["support"], one_data_set=one_data_set
        )
        kernel, setup = (kernel, set_up(kernel)) if kernel else with_default_kernel(set_up, init)
        if given["num_chains"] is None and given["kernel"] is None:
            ess = until_ess if num_draws is None else None
            num_chains = default_chains(num_chains, setup, ess, placement, given["directory"])
        if placement.platform == "cpu" or num_chains > 2**24:  # otherwise a device holds the states
            require_room("num_chains", num_chains, setup.position(0))
        return cls(
            setup=setup,
            track=traceable(track, setup),
            num_chains=num_chains,
            num_warmup=num_warmup,
            length=Length.plan(num_chains, *wanted),
            thin=validation.whole_number("thin", 1 if given["thin"] is None else given["thin"]),
            seed=validation.seed_words(given["seed"]),
            progress=given["progress"],
            placement=placement,
            directory=given["directory"],
            keep_draws=keep_draws,
            reparameterise=validation.flag("reparameterise", given["reparameterise"]),
            kernel=kernel,
            numerics=numerics.current(),
            earlier=given.get("earlier"),
            has_complex_start=init is not as_given,
        )

    def plan(self, setup: Setup, *, lone: bool) -> Plan:
        """Of the warm-up, for its own `setup` or that in other units."""
        return Plan(
            setup, self.num_warmup, self.num_chains, reparameterise=self.reparameterise, lone=lone, earlier=self.earlier
        )

    def require_exact(self, setup: Setup) -> None:
        require_exact(setup.kernel, setup.model.density(), setup.position(0), self.num_warmup)

    def require_same_length(self) -> None:
        """On every host."""
        if self.placement.hosts.lead(lambda: repr(self.length)) != repr(self.length):
            raise JaxmcError("Every process must make the same call, but against process 0, the length differs.")

    def require_room_for(self, stored: int) -> None:
        """For the most draws that a chain has in the directory."""
        if stored > self.length.cap:
            raise JaxmcError(
                f"{self.directory} holds {stored:,} draws a chain, and this call asks for at most "
                f"{self.length.cap:,}. Ask for num_draws={stored} or more, or open it with jaxmc.load."
            )

    def settings(self) -> dict[str, Any]:
        """Those that a stored run must match, beside the model, the start, the kernel and the seed."""
        names = ("num_chains", "num_warmup", "thin", "keep_draws", "reparameterise")
        # The probes tell one function from another.
        return {name: vars(self)[name] for name in names} | {"track": self.track and (lambda: None)}
