"""The kind of device that programs are being planned for, which need not be JAX's default backend."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

R = TypeVar("R")

_planned: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


def current() -> str:
    """That of the run in progress, or else of JAX's default device: "cpu", "gpu" or "tpu"."""
    device = _planned.get() or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def default_device() -> Any:
    """The one that programs are compiled for."""
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def on_cpu() -> bool:
    return current() == "cpu"


@contextlib.contextmanager
def planning_for(platform: str) -> Iterator[None]:
    token = _planned.set(platform)
    try:
        with full_precision():
            yield
    finally:
        _planned.reset(token)


def full_precision() -> contextlib.AbstractContextManager[object]:
    """For tracing a user's code. Products keep every bit of float32, unless the user has set JAX's default.

    A recent GPU's default, TF32, has ten bits, and would move an intercept of 170 in steps of 0.125.
    """
    chosen = jax.default_matmul_precision.value is not None
    return contextlib.nullcontext() if chosen or on_cpu() else jax.default_matmul_precision("highest")


def with_current_settings(function: Callable[..., R]) -> Callable[..., R]:
    """`function` for another thread, which would not otherwise see this thread's precision and default device."""
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def wrapped(*arguments: object) -> R:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return wrapped
