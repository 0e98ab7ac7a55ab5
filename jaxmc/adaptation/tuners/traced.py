"""Tuners under `lax.scan`, where the memory keeps one shape, and tuning may go on from an earlier kernel's settings."""

from jaxmc.adaptation.tuners import window
from jaxmc.adaptation.tuners.protocol import InnerTuners, Tuner, tuner_for
from jaxmc.adaptation.tuners.single import SingleTuner
from jaxmc.core.combinator import inner_kernels, nested_kernels
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import PyTree
from jaxmc.kernels.hamiltonian.rotation import Rotating


def was_tuned(kernel: Kernel) -> bool:
    return any(each._learned for each in nested_kernels(kernel))


def started(kernel: Kernel, rounds: int, chains: int) -> tuple[Tuner | None, Kernel, PyTree]:
    """For a prepared kernel: its tuner, the kernel with a value for every setting, and the memory."""
    untuned = _untuned(kernel)
    tuner = tuner_for(untuned, None)
    return tuner, *_started(tuner, kernel, untuned, rounds, chains)


def _untuned(kernel: Kernel) -> Kernel:
    if inner := inner_kernels(kernel):
        kernel = kernel.replace(kernels=tuple(map(_untuned, inner)))
    return kernel.replace(**dict.fromkeys(kernel._learned))


def _started(tuner: Tuner | None, kernel: Kernel, untuned: Kernel, rounds: int, chains: int) -> tuple[Kernel, PyTree]:
    if tuner is None:
        return kernel, None
    if isinstance(tuner, InnerTuners):
        each = zip(tuner.tuners, inner_kernels(kernel), inner_kernels(untuned), strict=True)
        kernels, memory = zip(*(_started(*own, rounds, chains) for own in each), strict=True)
        return kernel.replace(kernels=kernels), memory
    if not isinstance(tuner, SingleTuner):
        raise JaxmcError(
            f"warmup tunes step sizes, metrics and trajectory lengths, but a {type(kernel).__name__} needs more. "
            "Tune it with jaxmc.sample, and step that run's `kernel`."
        )
    fresh, own = tuner.init(untuned)
    own = own._replace(window=window.with_room(own.window, rounds, chains))
    if set(kernel._learned) != set(tuner.learned):
        return fresh, own
    # Split HMC suits only the normal that it was tried on, and its acceptance says nothing of the step size.
    return kernel.replace(rotation_share=0.0) if isinstance(kernel, Rotating) else kernel, tuner.resumed(kernel, own)
