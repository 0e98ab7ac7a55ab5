"""The device, precision and processes that a run uses."""

import contextlib
import os
import socket
from collections.abc import Iterator
from typing import Any

import jax

from jaxmc.batch.cache import cache_folder, replacing_damaged
from jaxmc.batch.config import Compute
from jaxmc.core import numerics
from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla import distributed
from jaxmc.driver.engine.signals import heed_sigterm


def join_processes(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Become one of several processes. Each uses all the devices that it can see."""
    if coordinator is None or num_processes is None or process_id is None:
        raise JaxmcError("--coordinator, --num-processes and --process-id go together. Give all three, or none.")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise JaxmcError(f"--coordinator must be HOST:PORT of process 0, such as node1:29500, got {coordinator!r}.")
    if not 0 <= process_id < num_processes:
        raise JaxmcError(f"--process-id must be from 0 to --num-processes - 1, got {process_id} of {num_processes}.")
    # JAX's own variable serves where process 0 is reached through a forwarded address.
    listening = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator)
    if process_id == 0:
        address = _bound_address(listening)
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        coordinator_bind_address=listening,
        cluster_detection_method="deactivate",
    )
    if "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ:
        distributed.listen_on(address if process_id == 0 else _address_facing(coordinator))
    heed_sigterm()


def _bound_address(listening: str) -> str:
    """The address at which process 0 can listen. Where there is none, JAX's coordinator would crash."""
    try:
        family, address = _resolved(listening)
        socket.create_server(address, family=family).close()
    except (OSError, ValueError) as error:
        raise JaxmcError(
            f"Process 0 cannot listen on {listening}: {error}. Give --coordinator an address of process 0's machine "
            "that the others can reach, and a free port."
        ) from None
    return address[0]


def _address_facing(coordinator: str) -> str:
    """This machine's address on the network that leads to process 0. Connecting a datagram socket sends nothing."""
    family, address = _resolved(coordinator)
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        return probe.getsockname()[0]


def _resolved(host_and_port: str) -> tuple[socket.AddressFamily, Any]:
    """IPv4 if there is a choice, so that all processes choose alike."""
    host, _, port = host_and_port.rpartition(":")
    found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    return family, address


@contextlib.contextmanager
def computing(compute: Compute, *, cache: bool = True) -> Iterator[None]:
    """JAX set up as the config asks. By default that is JAX's own choice of device, in float64 if it is a CPU."""
    platforms = "cpu" if compute.device == "cpu" else jax.config.values["jax_platforms"]
    # Process 0 alone exports, which may take hours.
    with distributed.waiting_for_process_0(), _setting("jax_platforms", platforms):
        try:
            found = jax.default_backend()
        except (RuntimeError, AssertionError) as error:
            raise JaxmcError(f"JAX cannot start its device: {error}. Check JAX_PLATFORMS and the drivers.") from None
        if compute.device not in (None, found):
            extra = " For an NVIDIA GPU, install jaxmc[cuda] and check the driver." * (compute.device == "gpu")
            raise JaxmcError(
                f"compute.device is {compute.device!r}, but JAX finds no such device, only a {found}.{extra} To run "
                f"here, add --set compute.device={found}."
            )
        float64 = compute.precision == "float64" if compute.precision else found == "cpu"
        with (
            _setting("jax_enable_x64", float64),
            numerics.by_default(compute.precision),
            _compilation_cache() if cache else contextlib.nullcontext(),
        ):
            yield


@contextlib.contextmanager
def _compilation_cache() -> Iterator[None]:
    """JAX's persistent cache, unless the user has set it up or turned it off."""
    values = jax.config.values
    wanted = values["jax_enable_compilation_cache"] and values["jax_compilation_cache_dir"] is None
    if not wanted or not (folder := cache_folder()):
        yield
        return
    # By default JAX keeps no program that compiles in under a second, as most of ours do.
    with (
        _setting("jax_compilation_cache_dir", str(folder)),
        _setting("jax_persistent_cache_min_compile_time_secs", 0),
        replacing_damaged(folder),
    ):
        yield


@contextlib.contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)
