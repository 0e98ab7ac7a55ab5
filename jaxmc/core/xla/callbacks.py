"""A program's calls back into Python: make them on the caller's thread, one at a time, and let exceptions through.

XLA calls back on threads of its own, and runs independent operations at the same time. A function that holds a database
connection, fills a work array or needs a large stack, as much Fortran and C does, survives none of that.
"""

import math
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.core import numerics
from jaxmc.core.trees import Numbers, PyTree
from jaxmc.core.xla import jaxprs, lean_callback
from jaxmc.core.xla.jaxprs import Equation, Program
from jaxmc.core.xla.platform import with_current_settings

_turn = threading.RLock()
_runners = ThreadPoolExecutor(1024, "jaxmc-program")  # it starts a thread only when the others are all busy


class TakesNumPy:
    """Marks a callback that has no use for the JAX arrays which others are given."""


class NeedsNoTurn(TakesNumPy):
    """Marks one that may also run on any thread, beside others, and so is spared the journey to the caller's."""


def in_double(leaf: ArrayLike) -> np.ndarray:
    """A copy that the function may write to, in the precision that C and Fortran expect."""
    array = np.asarray(leaf)
    return array.astype(float if array.dtype.kind == "f" else array.dtype)


def calls_back(program: Program) -> bool:
    return any("callback" in equation.params for equation in jaxprs.equations(program))


def functions_called(program: Program) -> list[Callable[..., object]]:
    """What was given to each `pure_callback`."""
    held = (equation.params.get("callback") for equation in jaxprs.equations(program))
    return [each.callback_func for each in held if hasattr(each, "callback_func")]  # type: ignore[union-attr]


class _Request:
    """A callback's question to the caller's thread. A `Future` would take longer than many a density."""

    def __init__(self, answer: Callable[[], list[np.ndarray]]) -> None:
        self.answer = answer
        self.results: list[np.ndarray] = []
        self.waiting = threading.Lock()
        self.waiting.acquire()


class Guard:
    """Compile `guarded(program)`, and run the result as `Guarded(executable, guard)`."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self.running = threading.RLock()
        self.requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()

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
        function = getattr(callback, "callback_func", None)
        operand_forms, result_forms = _forms(operands), _forms(results)

        def answer(arrays: Sequence[Array]) -> list[np.ndarray]:
            given = [form.of_words(array) for array, form in zip(arrays, operand_forms, strict=True)]
            if not isinstance(function, TakesNumPy):
                given = jax.device_put(given, jax.local_devices(backend="cpu")[0])
            return _checked(jax.tree.leaves(callback(*given)), result_forms)

        is_lean = isinstance(function, TakesNumPy) and bool(lean_callback.WORKS)
        ask = self._try if isinstance(function, NeedsNoTurn) else self._ask
        changes: dict[str, Any] = {"callback": lambda *arrays: ask(lambda: answer(arrays))}
        if results:
            changes["result_avals"] = tuple(form.as_words() for form in result_forms)

        def call(*arrays: Array) -> list[Array]:
            words = [form.words_of(jnp.asarray(array)) for array, form in zip(arrays, operand_forms, strict=True)]
            returned = lean_callback.call(words, **changes) if is_lean else jaxprs.bind(equation, words, **changes)
            return [form.of_words(array) for array, form in zip(returned, result_forms, strict=True)]

        return call

    def _ask(self, answer: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """On XLA's thread: wait while the caller's works out the answer."""
        request = _Request(answer)
        self.requests.put(request)
        request.waiting.acquire()
        return request.results

    def _try(self, answer: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """Of an exception, JAX would log the text and pass on no more. Too few results stop it quietly."""
        try:
            return [] if self.failure else answer()
        except BaseException as error:
            self.failure = self.failure or error
            return []

    def serve(self) -> None:
        """On the caller's thread: answer requests until the program has ended."""
        request = None
        while True:
            try:
                if request:
                    with _turn:
                        request.results = self._try(request.answer)
                    if request.waiting.locked():  # after Ctrl-C a request may come round twice
                        request.waiting.release()
                if (request := self.requests.get()) is None:
                    return
            except BaseException as error:  # Ctrl-C, which may come between requests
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


class _Form(NamedTuple):
    """Of an operand or a result. One that is `wide` travels as a vector of 32-bit words."""

    shape: tuple[int, ...]
    dtype: np.dtype
    wide: bool

    def as_words(self) -> Any:
        if not self.wide:
            return jax.core.ShapedArray(self.shape, self.dtype)
        return jax.core.ShapedArray((math.prod(self.shape) * self.dtype.itemsize // 4,), np.uint32)

    def words_of(self, array: Numbers) -> Numbers:
        return array.ravel().view(np.uint32) if self.wide else array

    def of_words(self, array: Numbers) -> Numbers:
        if not self.wide:
            return array
        words = array if isinstance(array, np.ndarray | jax.core.Tracer) else np.asarray(array)
        return words.view(self.dtype).reshape(self.shape)


def _forms(avals: list[Any]) -> list[_Form]:
    return [_Form(tuple(aval.shape), aval.dtype, numerics.is_wide(aval)) for aval in avals]


def _checked(returned: list[ArrayLike], forms: list[_Form]) -> list[np.ndarray]:
    """As words, and as copies: a result may be a work array, which the next call overwrites before XLA has read it."""
    arrays = list(map(np.array, returned))
    declared = [form[:2] for form in forms]
    if forms and [(each.shape, each.dtype) for each in arrays] != declared:
        arrays = [each.astype(jax.dtypes.canonicalize_dtype(each.dtype)) for each in arrays]
        if [(each.shape, each.dtype) for each in arrays] != declared:
            got, wanted = (", ".join(f"{each.dtype}{list(each.shape)}" for each in side) for side in (arrays, forms))
            raise TypeError(f"A callback must return what it declares, {wanted}, got {got}.")
    return [form.words_of(array) for array, form in zip(arrays, forms, strict=False)]
