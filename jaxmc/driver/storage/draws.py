"""Draws in a Zarr store.

The checkpoint says how many draws count. Chunks are written past that point first, and the store's own metadata is
brought up to it afterwards, so no reader ever sees a draw that was not made.
"""

import json
import math
import re
from typing import Any

import jax
import numpy as np
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore, StorePath

from jaxmc.core.archive import Plain
from jaxmc.core.errors import JaxmcError
from jaxmc.core.files import sync_names
from jaxmc.driver.records import Column, Kept, Schema, add_events, public_stats
from jaxmc.driver.scalars import as_real
from jaxmc.driver.storage.directory import Directory
from jaxmc.driver.storage.lazy import StoredArray, piece_shape

_CHUNK_BYTES = 2**19
_LOADED_BYTES = 2**24  # a group this small is handed over as plain NumPy arrays
_CHECKSUM_BYTES = 4


class _DurableStore(LocalStore):
    """Zarr writes by either method, depending on its codec pipeline, and itself flushes nothing to the disk."""

    def __init__(self, directory: Directory) -> None:
        super().__init__(directory.draws)
        self._put = directory.put

    async def set(self, key: str, value: Buffer) -> None:
        self.set_sync(key, value)

    def set_sync(self, key: str, value: Any) -> None:
        self._put(self.root / key, memoryview(value.as_numpy_array()))


class StoredDraws:
    """`state` is what a checkpoint holds of it."""

    def __init__(self, directory: Directory, schema: Schema, state: Plain | None = None) -> None:
        self.directory = directory
        self.path = directory.draws
        self.schema = schema
        self.state = state or self.empty_state()

    def empty_state(self) -> Plain:
        schema = self.schema
        groups = {"posterior": schema.leaves, "sample_stats": schema.stats}
        return {
            "drawn": 0,
            "events": {},
            "peaks": np.zeros(sum(leaf.scalars for leaf in schema.leaves)),
            "arrays": {group: _describe(columns, schema) for group, columns in groups.items()},
        }

    def write(self, leaves: list[np.ndarray], stats: dict[str, np.ndarray]) -> None:
        start = self.state["drawn"]
        stop, shown = start + stats["lp"].shape[1], public_stats(stats)
        for group, blocks in (("posterior", leaves), ("sample_stats", [shown[s.name] for s in self.schema.stats])):
            for name, block in zip(self.state["arrays"][group], blocks, strict=True):
                if block.size:
                    self._open(group, name, stop)[:, start:stop] = block
        peaks = np.concatenate([_nonfinite(leaf).ravel() for leaf in jax.tree.leaves(as_real(leaves))])
        events = add_events(self.state["events"], stats)
        self.state |= {"drawn": stop, "events": events, "peaks": np.maximum(self.state["peaks"], peaks)}

    def sync(self) -> None:
        for group, arrays in self.state["arrays"].items() if self.state["drawn"] else ():
            for name in arrays:
                sync_names(self.path / group / name)

    def publish(self) -> None:
        """Show other readers the draws so far. The consolidated metadata comes last, and changes for all at once."""
        nodes = {}
        for group, arrays in self.state["arrays"].items():
            nodes[group] = _group()
            nodes |= {f"{group}/{name}": self._metadata(group, name, self.state["drawn"]) for name in arrays}
        listing = {"kind": "inline", "must_understand": False, "metadata": nodes}
        for key, node in (nodes | {"": _group() | {"consolidated_metadata": listing}}).items():
            file, text = self.path / key / "zarr.json", json.dumps(node).encode()
            file.parent.mkdir(parents=True, exist_ok=True)
            if not file.exists() or file.read_bytes() != text:
                self.directory.put(file, text)

    def verify(self) -> None:
        """Zarr reads a missing chunk as zeros, so look for every one."""
        for group, arrays in self.state["arrays"].items():
            for name in arrays:
                array = self._open(group, name, self.state["drawn"])
                size = math.prod(array.chunks) * array.dtype.itemsize + _CHECKSUM_BYTES
                for index in np.ndindex(*(-(-n // step) for n, step in zip(array.shape, array.chunks, strict=True))):
                    file = self.path / group / name / ".".join(map(str, ("c", *index)))
                    if not file.is_file() or file.stat().st_size != size:
                        raise JaxmcError(f"The stored draws are damaged: {file} is missing or cut short. Restore it.")

    def kept(self) -> Kept:
        leaves, stats = (self._read(group) for group in ("posterior", "sample_stats"))
        named = {column.name: array for column, array in zip(self.schema.stats, stats, strict=True)}
        steps = self.state["drawn"] * self.schema.thin
        return Kept(self.schema.tree(leaves), named, self.state["events"], steps, peaks=self.state["peaks"])

    def _read(self, group: str) -> list[Any]:
        arrays = [
            StoredArray(self._open(group, name, self.state["drawn"]), self.path / group / name)
            for name in self.state["arrays"][group]
        ]
        return [array[...] for array in arrays] if sum(array.nbytes for array in arrays) <= _LOADED_BYTES else arrays

    def _metadata(self, group: str, name: str, length: int) -> Plain:
        metadata = self.state["arrays"][group][name]
        return metadata | {"shape": [self.schema.chains, length, *metadata["shape"][2:]]}

    def _open(self, group: str, name: str, length: int) -> Any:
        place = StorePath(_DurableStore(self.directory), f"{group}/{name}")
        metadata = self._metadata(group, name, length)
        return zarr.Array(zarr.AsyncArray(metadata, place, config={"write_empty_chunks": True}))  # type: ignore


def _nonfinite(leaf: np.ndarray) -> np.ndarray:
    if np.isfinite(leaf).all():
        return np.zeros(leaf.shape[2:])
    return np.abs(leaf).max(axis=(0, 1))


def _group() -> Plain:
    return {"zarr_format": 3, "node_type": "group", "attributes": {"inference_library": "jaxmc"}}


def _describe(columns: list[Column], schema: Schema) -> Plain:
    """Zarr's metadata for each column, under a name that xarray and every file system accept."""
    arrays: Plain = {}
    taken = {"chain", "draw", "zarr.json"}
    for column in columns:
        dtype = np.dtype(column.dtype)
        if dtype.kind not in "biufc":
            raise JaxmcError(f"A directory cannot hold {column.name!r}, of dtype {dtype}. Convert it with `track`.")
        name = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^\.|^__|[. ]$', "_", column.name)[:80]
        while name.lower() in taken or re.search(r"_dim_\d+$", name):
            name += "_"
        taken.add(name.lower())
        scalars = max(_CHUNK_BYTES // (schema.chains * schema.block * dtype.itemsize), 1)
        chunk = [schema.chains, schema.block, *piece_shape(tuple(column.shape), scalars)]
        arrays[name] = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [schema.chains, 0, *column.shape],
            "data_type": dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "c": ["NaN", "NaN"]}.get(dtype.kind, dtype.type(0).item()),
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
            "dimension_names": ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(len(column.shape)))],
            "attributes": {},
        }
    return arrays
