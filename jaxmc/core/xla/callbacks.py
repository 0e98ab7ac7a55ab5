"""A program's calls back into Python: make them on the caller's thread, one at a time, and let exceptions through.

XLA calls back on threads of its own, and runs independent operations at the same time. A function that holds a database
connection, fills a work array or needs a large stack, as much Fortran and C does, survives none of that.
"""

import math
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core import numerics
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import jaxprs
from jaxmc.core.xla.jaxprs import Equation, Program
from jaxmc.core.xla.platform import with_current_settings

_turn = threading.RLock()
_runners = ThreadPoolExecutor(1024, "jaxmc-program")  # it starts a thread only when the others are all busy


class TakesNumPy:
    """Marks a callback that has no use for the JAX arrays which others are given."""


def calls_back(program: Program) -> bool:
    return any("callback" in equation.params for equation in jaxprs.equations(program))


def functions_called(program: Program) -> list[Callable[..., object]]:
    """What was given to each `pure_callback`."""
    held = (equation.params.get("callback") for equation in jaxprs.equations(program))
    return [each.callback_func for each in held if hasattr(each, "callback_func")]  # type: ignore[union-attr]


class Guard:
    """Compile `guarded(program)`, and run the result as `Guarded(executable, guard)`."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self.running = threading.RLock()
        self.requests: queue.SimpleQueue[tuple[Callable[[], list[np.ndarray]], Future[list[np.ndarray]]] | None] = (
            queue.SimpleQueue()
        )

    def guarded(self, program: Program) -> Program:
        return jaxprs.rewritten(program, replacement=self._replacement)

    def _replacement(self, equation: Equation) -> Callable[..., list[Array]] | None:
        """The same call, with its 64-bit arrays sent as pairs of words.

        XLA's threads know nothing of this call's precision, so JAX would round the arrays there.
        """
        if "callback" not in equation.params:
            return None
        operands = [each.aval for each in equation.invars]
        results = [each.aval for each in equation.outvars]
        if numerics.current().may_narrow and any(each.dtype == np.float32 for each in results):
            raise numerics.TracingError("A callback returns float32, and so may expect it too.")
        callback = equation.params["callback"]

        def answer(arrays: Sequence[Array]) -> list[np.ndarray]:
            given = [_from_words(array, like) for array, like in zip(arrays, operands, strict=True)]
            if not isinstance(getattr(callback, "callback_func", None), TakesNumPy):
                given = jax.device_put(given, jax.local_devices(backend="cpu")[0])
            return _checked(jax.tree.leaves(callback(*given)), results)

        changes: dict[str, object] = {"callback": lambda *arrays: self._ask(lambda: answer(arrays))}
        if results:
            changes["result_avals"] = tuple(map(_form_as_words, results))

        def call(*arrays: Array) -> list[Array]:
            returned = jaxprs.bind(equation, list(map(_as_words, arrays)), **changes)
            return [_from_words(array, like) for array, like in zip(returned, results, strict=True)]

        return call

    def _ask(self, answer: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """On XLA's thread: wait while the caller's works out the answer."""
        reply: Future[list[np.ndarray]] = Future()
        self.requests.put((answer, reply))
        return reply.result()

    def serve(self) -> None:
        """On the caller's thread: answer requests until the program has ended."""
        request = None
        while True:
            try:
                if request and not request[1].done():
                    # Of an exception, JAX would log the text and pass on no more. Too few results stop it quietly.
                    with _turn:
                        request[1].set_result([] if self.failure else request[0]())
                if (request := self.requests.get()) is None:
                    return
            except BaseException as error:  # Ctrl-C too, which may come between requests
                self.failure = self.failure or error


class Guarded:
    """An executable whose callbacks run on the thread that calls it, and whose call raises what they raised."""

    def __init__(self, executable: jax.stages.Compiled, guard: Guard) -> None:
        self.executable = executable
        self.guard = guard

    def __getattr__(self, name: str) -> Any:
        return getattr(self.executable, name)

    def __call__(self, *arguments: PyTree) -> PyTree:
        guard = self.guard
        run = with_current_settings(lambda: jax.block_until_ready(self.executable(*arguments)))
        with guard.running:  # so that requests and failures reach the call that they belong to
            guard.failure = None
            results = _runners.submit(run)
            results.add_done_callback(lambda _: guard.requests.put(None))
            guard.serve()
            if guard.failure is not None:
                raise guard.failure
        return results.result()


def _form_as_words(like: Any) -> Any:
    if not numerics.is_wide(like):
        return like
    return jax.core.ShapedArray((math.prod(like.shape) * like.dtype.itemsize // 4,), np.uint32)


def _as_words(array: Numbers) -> Numbers:
    array = array if isinstance(array, np.ndarray) else jnp.asarray(array)
    return array.ravel().view(np.uint32) if numerics.is_wide(array) else array


def _from_words(array: Numbers, like: jax.ShapeDtypeStruct) -> Numbers:
    if not numerics.is_wide(like):
        return array
    words = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
    return words.view(like.dtype).reshape(like.shape)


def _checked(returned: list[ArrayLike], results: list[jax.ShapeDtypeStruct]) -> list[np.ndarray]:
    """As words, and as copies: a result may be a work array, which the next call overwrites before XLA has read it."""
    arrays = [np.array(each, jax.dtypes.canonicalize_dtype(np.asarray(each).dtype)) for each in returned]
    got, declared = ([f"{each.dtype}{list(each.shape)}" for each in side] for side in (arrays, results))
    if results and got != declared:
        raise TypeError(f"A callback must return what it declares, {', '.join(declared)}, got {', '.join(got)}.")
    return list(map(_as_words, arrays))
