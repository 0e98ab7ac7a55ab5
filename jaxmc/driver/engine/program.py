"""A function compiled for one tile of chains, and run on any number of them: on every core, device and host.

Each device runs whole tiles, with the program that a single device would run, so none waits for another within a call.
Between calls every host can get every chain's results.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import PyTree, stacked, taken
from jaxmc.core.xla import platform
from jaxmc.core.xla.batching import ChainFunction
from jaxmc.core.xla.callbacks import Guarded
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import Options
from jaxmc.driver.engine.cores import on_cores
from jaxmc.driver.engine.devices import Placement
from jaxmc.driver.engine.hosts import Hosts
from jaxmc.driver.engine.memory import device_memory, surely_fits
from jaxmc.driver.engine.tiles import Tiling
from jaxmc.driver.engine.transfers import Transfer

_USABLE = 0.8  # of a device's memory; the rest is for buffers in transit, other programs and fragments

Batch: TypeAlias = PyTree
"""The chains of one call: a tile, or with several devices a stack of one tile for each."""


class Program:
    """`function(shared, own)` of a tile, traced now and compiled in the background. `own` is an example of one chain's.

    With no `placement` it runs on this process's default device.
    """

    def __init__(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        shared: PyTree,
        own: PyTree,
        tiling: Tiling,
        options: Options,
        placement: Placement | None = None,
    ) -> None:
        self.tiling, own = tiling, tiling.tile(own)
        self.devices, self.hosts = (len(placement.local), placement.hosts) if placement else (1, Hosts())
        self.remote = not platform.on_cpu()
        self._everywhere = self._spread = None
        if placement and self.devices > 1:
            mesh = Mesh(np.array(placement.local), ("tiles",))
            function, self._everywhere = on_each_device(function, mesh), NamedSharding(mesh, PartitionSpec())
            shared = _placed(shared, (), self._everywhere)
            self._spread = NamedSharding(mesh, PartitionSpec("tiles"))
            own = _placed(own, (self.devices,), self._spread)
        self.compiled = compile_in_background(function, shared, own, options=options)

    @classmethod
    def of(
        cls, function: ChainFunction, tiling: Tiling, options: Options, placement: Placement | None = None
    ) -> "Program":
        """From one chain's function."""
        tiled = functools.partial(function, axis=tiling.axis, in_turn=tiling.in_turn)
        return cls(tiled, *function.arguments, tiling, options, placement)

    def __call__(self, shared: PyTree, own: Batch) -> Batch:
        return self.compiled.result()(shared, own)

    def run(
        self,
        shared: PyTree,
        own: PyTree,
        *,
        keep: Callable[[PyTree], PyTree] = lambda result: result,
        seconds: float = 1.0,
    ) -> PyTree:
        """What `keep` takes of the results, in NumPy. It and `own` have all the chains first."""
        batches = self.split(own)

        def one(number: int) -> Batch:
            return jax.tree.map(np.asarray, keep(self(shared, batches[number])))

        return self.join(self.on_cores(one, len(batches), seconds=seconds), len(jax.tree.leaves(own)[0]))

    def on_cores(self, function: Callable[[int], Any], count: int, *, seconds: float = 1.0) -> list[Any]:
        """For a `function` that calls this program."""
        return calling_on_cores(self.compiled.result(), function, count, seconds=seconds)

    def held(self, shared: PyTree) -> PyTree:
        """`shared` on every device, so that it need not be sent again with each call."""
        return jax.device_put(shared, self._everywhere)

    def held_batches(self, tree: PyTree) -> list[Batch]:
        """`split`, with each tile on its device."""
        return [jax.device_put(batch, self._spread) for batch in self.split(tree)]

    def bytes_needed(self) -> float:
        """On one device, for one call. It waits for the compiler, which may itself run out of memory as it tunes."""
        try:
            sizes = self.compiled.result().memory_analysis()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return math.inf
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes if sizes else 0

    def share(self, chains: int) -> int:
        """How many of these chains each host runs, with the copies of the first ones that fill up its last call."""
        batch = self.tiling.width * self.devices
        return -(-chains // (batch * self.hosts.size)) * batch

    def split(self, tree: PyTree) -> list[Batch]:
        """This host's batches of a pytree that has all the chains first."""
        if self.devices * self.hosts.size == 1:
            return self.tiling.split(tree)
        share = self.share(chains := len(jax.tree.leaves(tree)[0]))
        tiles = self.tiling.split(taken(tree, (self.hosts.rank * share + np.arange(share)) % chains))
        groups = [tiles[first : first + self.devices] for first in range(0, len(tiles), self.devices)]
        return list(map(stacked, groups)) if self.devices > 1 else tiles

    def tiles(self, batch: Batch) -> list[PyTree]:
        """In NumPy."""
        batch = jax.tree.map(np.asarray, batch)
        return [taken(batch, device) for device in range(self.devices)] if self.devices > 1 else [batch]

    def join(self, batches: list[Batch], chains: int) -> PyTree:
        """The inverse of `split`, in NumPy and on every host."""
        if self.remote and self.hosts.size == 1:
            axis, transfer = self.tiling.axis, Transfer(remote=True)
            after_devices = axis == 0 and self.devices > 1
            batches = jax.tree.map(
                lambda leaf: (
                    transfer.corner(leaf, {axis or after_devices - leaf.ndim: chains})
                    if isinstance(leaf, jax.Array)
                    else leaf
                ),
                batches,
            )
        tiles = [tile for batch in batches for tile in self.tiles(batch)]
        if self.hosts.size > 1:
            # Through tiles again, the arrays get the order in memory, and so the rounding, that they have on one host.
            tiles = self.tiling.split(self.hosts.concatenate(self.tiling.join(tiles, self.share(chains))))
        return self.tiling.join(tiles, chains)


def calling_on_cores(executable: Any, function: Callable[[int], Any], count: int, *, seconds: float = 1.0) -> list[Any]:
    """`on_cores`, unless the `executable` that `function` calls has callbacks, which belong on this thread."""
    return on_cores(function, count, seconds=0 if isinstance(executable, Guarded) else seconds)


def fitted(
    program_for: Callable[[Tiling], Program], tiling: Tiling, resident: int = 0, at_most: float = math.inf
) -> Program:
    """The program of `tiling`, or of narrower tiles if an accelerator could not hold it beside `resident` bytes.

    Only the compiler knows what it needs. If its arrays take `at_most` a small part of the room, nobody waits for it.
    """
    if (limit := device_memory()) is None:
        return program_for(tiling)
    if (room := _USABLE * limit - resident) <= 0:
        raise JaxmcError(
            f"The chains' states take {resident / 1e9:,.2f} GB, and the device has {limit / 1e9:,.2f} GB. Run fewer "
            'chains, use more devices, or pass devices="cpu".'
        )
    if surely_fits(resident + at_most):
        return program_for(tiling)
    while (needed := (program := program_for(tiling)).bytes_needed()) > room:
        if tiling.width == 1:
            amount = f"{needed / 1e9:,.2f} GB" if needed < math.inf else "more memory than there is"
            raise JaxmcError(
                f"One step of the model needs {amount}, its data included, and the device has {room / 1e9:,.2f} GB to "
                'spare. Use float32 or less data, recompute large arrays with jax.checkpoint, or pass devices="cpu".'
            )
        tiling = tiling.narrowed(min(int(tiling.width * room / needed) or tiling.width // 8, tiling.width // 2))
    return program


def on_each_device(function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh) -> Callable[[PyTree, Batch], Batch]:
    def of_a_stack(shared: PyTree, own: Batch) -> Batch:
        return taken(function(shared, taken(own, 0)), None)

    # Gradients were taken before the function came here, so none is summed across devices.
    whole, stacked = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    return jax.shard_map(of_a_stack, mesh=mesh, in_specs=(whole, stacked), out_specs=stacked, check_vma=False)


def _placed(tree: PyTree, leading: tuple[int, ...], sharding: NamedSharding) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*leading, *leaf.shape), leaf.dtype, sharding=sharding), tree)
