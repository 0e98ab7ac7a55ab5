"""Joining the other processes of a run on several hosts."""

import os
import socket
from typing import Any

import jax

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
