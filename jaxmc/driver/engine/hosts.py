"""The processes of a job under `jax.distributed`. Every one makes the same calls in the same order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.core import archive
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import PyTree


class Hosts(NamedTuple):
    size: int = 1
    rank: int = 0

    def gather(self, array: np.ndarray) -> np.ndarray:
        """Every host's array, of one shape and dtype, stacked. They travel as bytes, so that no precision is lost."""
        if self.size == 1:
            return array[None]
        from jax.experimental import multihost_utils

        # Each new length compiles a program, so there are few lengths.
        message = np.zeros(max(1 << (array.nbytes - 1).bit_length(), 4096), np.uint8)
        message[: array.nbytes] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        try:
            messages = np.asarray(multihost_utils.process_allgather(message))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise ConnectionError(
                "Another process of this job has stopped. Start all of them again: a run with a directory goes on "
                "from its last checkpoint."
            ) from error
        return messages[:, : array.nbytes].copy().view(array.dtype).reshape(self.size, *array.shape)

    def concatenate(self, tree: PyTree) -> PyTree:
        """Every host's arrays end to end, in one exchange. They all have one length."""
        arrays, structure = jax.tree.flatten(tree)
        rows = [np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8) for array in arrays]
        everyone = np.concatenate(self.gather(np.hstack(rows)))
        pairs = zip(np.hsplit(everyone, np.cumsum([row.shape[1] for row in rows])[:-1]), arrays, strict=True)
        joined = [part.copy().view(array.dtype).reshape(len(part), *array.shape[1:]) for part, array in pairs]
        return jax.tree.unflatten(structure, joined)

    def lead(self, function: Callable[[], Any]) -> Any:
        """Call `function` on the first host, and give its result or its error to all."""
        return self.each(function if self.rank == 0 else lambda: None)

    def each(self, function: Callable[[], Any]) -> Any:
        """Call `function` everywhere. All get the first host's result, or raise if any host does."""
        if self.size == 1:
            return function()
        failure = None
        try:
            outcome = {"result": function()}
        except Exception as error:
            failure, outcome = error, {"error": str(error), "bad_input": isinstance(error, JaxmcError)}
        packed = np.frombuffer(archive.pack(outcome), np.uint8)
        sizes = self.gather(np.array(packed.size))
        messages = self.gather(np.pad(packed, (0, sizes.max() - packed.size)))
        if failure is not None:
            raise failure
        outcomes = [archive.unpack(message[:size].tobytes()) for message, size in zip(messages, sizes, strict=True)]
        for rank, outcome in enumerate(outcomes):
            if "error" in outcome:
                raise (JaxmcError if outcome["bad_input"] else RuntimeError)(f"Process {rank}: {outcome['error']}")
        return outcomes[0]["result"]
