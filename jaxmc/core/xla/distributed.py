"""What a job of several processes needs of `jax.distributed`, and JAX has no public call for."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax

_POLL_SECONDS = 0.1
_waits = itertools.count()


def listen_on(address: str) -> None:
    """Take other CPUs' arrays there, not at the machine's own name. Call it before JAX first uses a device."""
    from jax._src import xla_bridge
    from jax._src.lib import _jax

    def cpu_client() -> Any:
        return xla_bridge.make_cpu_client(_jax.make_gloo_tcp_collectives(_state().client, hostname=address))

    if jax.config.values["jax_cpu_collectives_implementation"] == "gloo":
        xla_bridge.register_backend_factory("cpu", cpu_client, fail_quietly=False)


@contextlib.contextmanager
def waiting_for_process_0() -> Iterator[None]:
    """No other process leaves this block before process 0 has, unless by an error.

    JAX's own waits have limits: at the exit it aborts a process after 300 s, whatever `shutdown_timeout_seconds` says.
    If process 0 dies, JAX still ends the others.
    """
    if not jax.distributed.is_initialized():
        yield
        return
    folder = f"jaxmc/left/{next(_waits)}"
    try:
        yield
    finally:
        if _state().process_id == 0:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # a process has died, which the block's error says
                _state().client.key_value_set(f"{folder}/0", "yes")
    while not _state().client.key_value_dir_get(folder):
        time.sleep(_POLL_SECONDS)


def _state() -> Any:
    from jax._src import distributed

    return distributed.global_state
