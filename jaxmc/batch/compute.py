"""The device and the precision that a run uses."""

import contextlib
from collections.abc import Iterator

import jax

from jaxmc.batch.cache import cache_folder, replacing_damaged
from jaxmc.batch.config import Compute
from jaxmc.core import numerics
from jaxmc.core.errors import JaxmcError
from jaxmc.core.xla import distributed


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
