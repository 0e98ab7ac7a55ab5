"""Chains spread over several devices and hosts.

Each device runs whole tiles, with the program that a single device would run, so no device waits for another within
a chunk. Between chunks every host gets every chain's results, and tuning is pooled over all of them.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.core.errors import JaxmcError
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.rows import Rows

_PYMC_DEVICES = 100


class Placement(NamedTuple):
    local: list[Any]
    """This process's devices."""
    hosts: Hosts

    @classmethod
    def of(cls, devices: Any) -> "Placement":
        """From the argument of `sample`."""
        chosen = _chosen(devices)
        local = [device for device in chosen if device in jax.local_devices(backend=device.platform)]
        if len(local) == len(chosen):
            return cls(local, Hosts())
        if len(local) * jax.process_count() != len(chosen):
            raise JaxmcError(
                f"devices must be this process's own, or equally many on each of the {jax.process_count()} "
                f"processes, but {len(local)} of the {len(chosen)} are here."
            )
        return cls(local, Hosts(jax.process_count(), jax.process_index()))

    @property
    def size(self) -> int:
        return len(self.local) * self.hosts.size

    def as_default(self) -> contextlib.AbstractContextManager[Any]:
        """Make the first device JAX's default for a while. If it is already, JAX's caches are left as they are."""
        usual = jax.default_device.value or jax.local_devices()[0]
        return contextlib.nullcontext() if usual == self.local[0] else jax.default_device(self.local[0])


def _chosen(devices: Any) -> list[Any]:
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


def _without_pymc_copies(devices: list[Any]) -> list[Any]:
    """One CPU device for each process that has the virtual ones which importing `pymc.sampling.jax` asks for."""
    if devices[0].platform != "cpu":
        return devices
    by_process: dict[int, list[Any]] = {}
    for device in devices:
        by_process.setdefault(device.process_index, []).append(device)
    return [device for own in by_process.values() for device in (own[:1] if len(own) == _PYMC_DEVICES else own)]


def _listed() -> str:
    return f"{jax.device_count()} {jax.default_backend()} device(s)"


def sharded(chunk: Callable[..., Any], mesh: Any, axis: int, state: Any) -> tuple[Callable[..., Any], Any]:
    """`chunk` for one tile on each device of `mesh`, and the partitions of its arguments."""

    def on_chains(dimensions: int) -> PartitionSpec:
        return PartitionSpec(*[None] * (axis % dimensions), "chains")

    states, whole = jax.tree.map(lambda leaf: on_chains(leaf.ndim), state), PartitionSpec()
    inputs, buffers = (whole, whole, whole, on_chains(1), states), PartitionSpec(None, *on_chains(2))
    # The step was differentiated before it came here, so no gradient is summed across devices.
    return jax.shard_map(chunk, mesh=mesh, in_specs=inputs, out_specs=(states, buffers), check_vma=False), inputs


class SpreadChains(Chains):
    """Each host runs a share of the tiles, as many at a time as it has devices."""

    def spread(self, placement: Placement) -> None:
        """Call before `compile`."""
        self.hosts, count = placement.hosts, len(placement.local)
        if count == 1:
            return
        mesh, axis = Mesh(np.array(placement.local), ("chains",)), self.tiling.axis
        self.calls = self.tiling._replace(width=self.tiling.width * count)
        self.function, partitions = sharded(self.function, mesh, axis, self.arguments[-1])
        self.arrays = jax.device_put(self.arrays, NamedSharding(mesh, PartitionSpec()))

        def placed(partition: PartitionSpec, tree: Any) -> Any:
            def whole(leaf: Any) -> Any:
                shape = list(leaf.shape)
                if len(partition):
                    shape[axis] *= count
                return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=NamedSharding(mesh, partition))

            return jax.tree.map(whole, tree)

        self.arguments = jax.tree.map(placed, partitions, self.arguments)

    def place(self, states: Any) -> None:
        self.count, width = len(jax.tree.leaves(states)[0]), self.tiling.width
        self._share = -(-self.count // (width * self.hosts.size)) * width
        # Past the last chain, copies of the first ones fill up.
        own = (self.hosts.rank * self._share + np.arange(self._share)) % self.count
        self._numbers = self.calls.split(own.astype(np.uint32))
        self._states = self.calls.split(jax.tree.map(lambda leaf: leaf[own], states))

    def states(self) -> Any:
        leaves, structure = jax.tree.flatten(self.calls.join(self._states, self._share))
        # Through `tiling`, the arrays get the order in memory, and so the rounding, that they have on one device.
        return self.tiling.join(
            self.tiling.split(jax.tree.unflatten(structure, self._of_all_hosts(leaves))), self.count
        )

    def advance(self, kernel: Any, first_step: int, into: Rows, thin: int = 1) -> None:
        own = self.layout.allocate(self._share, into[self.layout.stat_dtype].shape[1], 0)
        super().advance(kernel, first_step, own, thin)
        for dtype, block in zip(own, self._of_all_hosts(list(own.values())), strict=True):
            into[dtype][...] = block

    def _of_all_hosts(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Arrays with this host's chains first, as arrays of all chains, in one exchange."""
        if self.hosts.size == 1:
            return [array[: self.count] for array in arrays]
        rows = [np.ascontiguousarray(array).reshape(self._share, -1).view(np.uint8) for array in arrays]
        everyone = np.concatenate(self.hosts.gather(np.hstack(rows)))[: self.count]
        parts = np.hsplit(everyone, np.cumsum([row.shape[1] for row in rows])[:-1])
        pairs = zip(parts, arrays, strict=True)
        return [part.copy().view(array.dtype).reshape(self.count, *array.shape[1:]) for part, array in pairs]
