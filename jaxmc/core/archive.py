"""Nested dicts and lists of numbers, text and arrays as the bytes of a zip file, with a CRC-32 on each member."""

import io
import json
import zipfile
from typing import Any, TypeAlias

import jax
import numpy as np

_INDEX = "index.json"


class Damaged(Exception):
    """The bytes are not those that `pack` made."""


Plain: TypeAlias = dict[str, Any]
"""A record that `pack` can store: numbers, text, None and NumPy arrays, in dicts and lists to any depth."""


def pack(content: Any) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def encode(node: Any) -> Any:
            if isinstance(node, dict):
                return {key: encode(value) for key, value in node.items()}
            if isinstance(node, list | tuple):
                return [encode(item) for item in node]
            if not isinstance(node, np.ndarray | np.generic | jax.Array):
                return node
            # The order of the axes in memory is kept, because the rounding of NumPy's sums depends on it.
            array, name = np.asarray(node), f"{len(archive.filelist)}.npy"
            order = np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, np.asarray(array.transpose(order), order="C"), allow_pickle=False)
            kind = "jax" if isinstance(node, jax.Array) else "scalar" if isinstance(node, np.generic) else "array"
            return {"$file": name, "order": order, "kind": kind}

        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(encode(content)))
    return buffer.getvalue()


def unpack(packed: bytes) -> Any:
    """What was packed, with lists in place of tuples."""

    def decode(node: Plain) -> Any:
        if "$file" not in node:
            return node
        array = np.load(io.BytesIO(archive.read(node["$file"])), allow_pickle=False)
        array = array.transpose(np.argsort(node["order"]))
        return jax.device_put(array) if node["kind"] == "jax" else array[()] if node["kind"] == "scalar" else array

    try:
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            return json.loads(archive.read(_INDEX), object_hook=decode)
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, OSError, RuntimeError) as error:
        raise Damaged(str(error)) from error
