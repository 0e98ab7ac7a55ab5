"""`sample`: a log-density in, checked draws out."""

import os
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import Position, PyTree
from jaxmc.driver import attempts
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.job import Job
from jaxmc.driver.request import Request
from jaxmc.driver.run import Run
from jaxmc.driver.warm_start import starts_from


@attempts.method
def sample(
    logdensity: Callable[..., ArrayLike],
    init: Position | PerChain | Run,
    *,
    kernel: Kernel | None = None,
    data: PyTree = None,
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
) -> Run:
    """Draw from a density with many chains, and check the draws.

    Each entry of the result's `problems` is also raised once as a `SamplingWarning`. Ctrl-C after warm-up returns the
    draws so far, with the problem "interrupted".

    Args:
        logdensity: `logdensity(position)`, or `logdensity(position, data)` if `data` is given, up to a constant.
        init: one position, any pytree, around which the chains are dispersed; or `per_chain(positions)`. In one
            position a leaf may be complex; the kernel then sees it with a last axis of its real and imaginary parts.
            An earlier `Run` is a warm start: chains go on from its chains' ends, and tuning from its settings.
        kernel: the transition. By default `microcanonical()`, which tunes itself.
        data: a pytree of arrays. New data of the same shape compile nothing.
        support: constraints, mirroring the position in whole or in part: `{"tau": jaxmc.positive}`.
        num_chains: by default 16 on a CPU and 1,024 on an accelerator. A costly model gets 8 on a CPU, if the kernel
            and `num_draws` are left out and `until_ess` is 1,600 or less.
        num_warmup: steps of burn-in, which tune the kernel and are not kept. By default, the kernel's own number; fewer
            if tuning settles early, and more while the chains are on their way. A remedy may begin them again.
        num_draws: kept draws a chain. By default 1,000 (fewer beyond 64 chains), and up to four times as many if
            R-hat needs them, or up to 100,000 if the steps are cheap. With `until_ess`, the least number.
        until_ess: go on until R-hat is at most 1.01, and every scalar has this many effective draws: in its bulk, its
            square and its tails.
        max_draws: the cap on draws a chain when the run decides its own length; 100,000 under `until_ess`.
        thin: steps for each kept draw.
        track: `track(position)` or `track(position, data)` gives what is recorded in place of the position.
        seed: an int or a JAX key. The same seed gives the same draws.
        directory: a new or empty folder for draws and checkpoints. The same call again goes on where the run
            stopped, with the draws of an unbroken run, or returns it if it is finished. More draws extend it.
        progress: None shows a bar on a terminal or in a notebook. True also writes occasional lines to a log.
        keep_draws: False keeps only each chain's running means and variances, in `run.moments`.
        devices: a platform such as "gpu", a number of devices, or a list of `jax.Device`. One that is absent is an
            error. By default, all of JAX's default platform, on all hosts of a `jax.distributed` job.
        reparameterise: whether warm-up may learn coordinates in which a model's effects are standard normal given its
            hyperparameters, for the default kernel, `hmc` and `nuts`. `run.notes` says what it found.
        dtype: "float32" or "float64", within this call. By default float64 on a CPU, whatever JAX's own setting. On a
            GPU that setting, or float64 if float32 proves too coarse. A stored run goes on in its own.

    Returns:
        A `Run`. Its `draws` mirror the position, with (chain, draw) before each leaf's own axes; `summary()` gives
        estimates with their errors, and `problems` any reasons not to trust them.

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> run = jaxmc.sample(lambda s: 2 * jnp.log(s) - s, 1.0, support=jaxmc.positive)  # Gamma(3)
        >>> round(float(run.draws.mean())), run.problems
        (3, [])
    """
    arguments = locals().copy()
    if isinstance(init, Run):
        arguments |= {"init": starts_from(init, logdensity, num_chains), "earlier": init.kernel}
    placement = Placement.of(devices)
    with placement.as_default():
        return Job(Request.of(placement=placement, **arguments)).run()
