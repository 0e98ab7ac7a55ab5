"""The devices and hosts that a run uses."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla import platform
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.signals import heed_sigterm

_PYMC_DEVICES = 100


class Placement(NamedTuple):
    local: list[jax.Device]
    """This process's devices."""
    hosts: Hosts
    platform: str

    @classmethod
    def of(cls, devices: Any, *, all_hosts: bool = True) -> "Placement":
        """From the argument `devices`. Without `all_hosts`, None means this process's own."""
        heed_sigterm()
        chosen = _chosen(devices)
        local = [device for device in chosen if device in jax.local_devices(backend=device.platform)]
        kind = platform.current() if devices is None else chosen[0].platform
        if len(local) == len(chosen) or (devices is None and not all_hosts):
            return cls(local, Hosts(), kind)
        if len(local) * jax.process_count() != len(chosen):
            raise JaxmcError(
                f"devices must be this process's own, or equally many on each of the {jax.process_count()} "
                f"processes, but {len(local)} of the {len(chosen)} are here."
            )
        return cls(local, Hosts(jax.process_count(), jax.process_index()), kind)

    @property
    def size(self) -> int:
        return len(self.local) * self.hosts.size

    @contextlib.contextmanager
    def as_default(self) -> Iterator[None]:
        """Plan for the first device, and make it JAX's default. If it is already, JAX's caches are left as they are."""
        usual = jax.default_device.value or jax.local_devices()[0]
        default = contextlib.nullcontext() if usual == self.local[0] else jax.default_device(self.local[0])
        with default, platform.planning_for(self.platform):
            yield


def _chosen(devices: Any) -> list[jax.Device]:
    if devices is None and (devices := jax.default_device.value) is None:
        return _without_pymc_copies(jax.devices())
    if isinstance(devices, str):
        try:
            return _without_pymc_copies(jax.devices(devices.lower() or "unnamed"))
        except (RuntimeError, AssertionError) as error:
            raise JaxmcError(
                f"devices is {devices!r}, but JAX finds no such device here, only {_listed()}. For an NVIDIA GPU, "
                "install jaxmc[cuda] and check nvidia-smi and JAX_PLATFORMS. Otherwise leave devices out."
            ) from error
    if isinstance(devices, int | np.integer) and not isinstance(devices, bool) and devices > 0:
        if devices > jax.device_count():
            raise JaxmcError(f"devices is {devices}, but JAX finds only {_listed()}. Ask for fewer.")
        return jax.devices()[:devices]
    chosen = list(devices) if isinstance(devices, Sequence) else [devices]
    if not (
        all(isinstance(device, jax.Device) for device in chosen)
        and len(set(chosen)) == len(chosen)
        and len({device.platform for device in chosen}) == 1
    ):
        raise JaxmcError(
            'devices must be a platform such as "cpu" or "gpu", a number of devices, or a list of distinct '
            f"jax.Device of one platform, got {devices!r}."
        )
    return chosen


def _without_pymc_copies(devices: list[jax.Device]) -> list[jax.Device]:
    """One CPU device for each process that has the virtual ones which importing `pymc.sampling.jax` asks for."""
    if devices[0].platform != "cpu":
        return devices
    by_process: dict[int, list[jax.Device]] = {}
    for device in devices:
        by_process.setdefault(device.process_index, []).append(device)
    return [device for own in by_process.values() for device in (own[:1] if len(own) == _PYMC_DEVICES else own)]


def _listed() -> str:
    return f"{jax.device_count()} {jax.default_backend()} device(s)"
