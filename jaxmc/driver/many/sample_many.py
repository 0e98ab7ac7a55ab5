"""`sample_many`: a log-density and many data sets in, checked draws for each out."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, PyTree
from jaxmc.driver import attempts
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.many.job import ManyJob
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.request import Request
from jaxmc.driver.stopping import Length

_CHAINS, _DRAWS = 8, 500


@attempts.method
def sample_many(
    logdensity: Callable[..., ArrayLike],
    init: Position | PerChain,
    *,
    data: PyTree = None,
    labels: Sequence[Any] | None = None,
    kernel: Kernel | None = None,
    support: PyTree = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    until_ess: float | None = None,
    max_draws: int | None = None,
    thin: int = 1,
    track: Callable[..., PyTree] | None = None,
    seed: int | Array = 0,
    directory: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    keep_draws: bool = True,
    devices: Any = None,
    reparameterise: bool = True,
    dtype: DTypeLike | None = None,
) -> Runs:
    """Fit one model to each of many data sets, with the warm-up of `sample` and shared programs.

    Each set has its own step size, metric, trajectory length, number of draws and problems. One that cannot start
    gets the problem "bad_start" and draws of NaN. Ctrl-C returns the sets that are finished.

    Args:
        logdensity: `logdensity(position, data)`, for one data set.
        init: one position, or `per_chain(positions)`, for every set.
        data: a pytree whose arrays all have the data sets on their first axis. Single numbers belong to every set.
            Pad sets of unequal size, and give the density a mask.
        labels: a distinct name for each set, for summaries, messages and ArviZ. By default, their numbers.
        num_chains: for each set; by default 8.
        num_draws: kept draws a chain. By default 500, and up to 4,000 in a set whose R-hat needs them.
        directory: a new or empty folder. Finished sets go there and leave the memory, and the same call again goes on
            where the run stopped. More draws extend it.
        reparameterise: whether a set's warm-up may learn coordinates without its funnel, as that of `sample` does.
        kernel, support, num_warmup, until_ess, max_draws, thin, track, seed, progress, keep_draws, devices: as for
            `sample`. The devices share out the sets.
        dtype: "float32" or "float64". By default as for `sample`: float64 on a CPU.

    Returns:
        `Runs`: `runs[i]` is a set's `Run`, `runs.summary()` has every set's estimates, and `runs.problems` any reasons
        not to trust some of them.

    Example:
        >>> import jaxmc, numpy as np
        >>> y = np.array([[0.0] * 25, [10.0] * 25, [20.0] * 25])
        >>> runs = jaxmc.sample_many(lambda mu, y: -0.5 * ((y - mu) ** 2).sum(), 0.0, data=y)
        >>> print(len(runs), f"{runs[2].draws.mean():.0f}", runs.problems)
        3 20 []
    """
    arguments = locals().copy()
    sets, placement = DataSets(data), Placement.of(devices)
    arguments["data"] = sets[0]
    if num_chains is None and not isinstance(init, PerChain):
        arguments["num_chains"] = _CHAINS
    with placement.as_default():
        request = Request.of(placement=placement, one_data_set=False, **arguments)
        if num_draws is None and until_ess is None:
            length = Length(min(request.length.first, _DRAWS), request.length.cap, None)
            request = dataclasses.replace(request, length=length)
        return ManyJob(request, sets, _checked_labels(labels, sets.count)).run()


def _checked_labels(labels: Any, count: int) -> list[Any]:
    if labels is None:
        return list(range(count))
    listed = [] if isinstance(labels, str) or not hasattr(labels, "__len__") else list(labels)
    listed = [each.item() if hasattr(each, "item") else each for each in listed]
    listed = [each if isinstance(each, int | float | str) else str(each) for each in listed]
    if not len(listed) == len(set(listed)) == count:
        raise JaxmcError(
            f"labels must be a list of {count:,} distinct names, one for each data set, got {len(listed):,} with "
            f"{len(set(listed)):,} distinct."
        )
    return listed
