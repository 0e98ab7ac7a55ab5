"""PyTensor graphs as JAX functions that keep PyMC's checks.

PyMC's own translation, in `pymc.sampling.jax`, drops every check of a parameter, and importing it asks XLA for 100
virtual devices.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.betainc import betainc
from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import precision
from jaxmc.core.trees import Numbers

if TYPE_CHECKING:
    from pytensor.compile import SharedVariable
    from pytensor.graph import Variable

_lock = threading.Lock()


def as_jax_function(
    inputs: Sequence["Variable"], outputs: Sequence["Variable"], *, check_bounds: bool, plain: bool = False
) -> Callable[..., Sequence[jax.Array]]:
    """`outputs` as a function of `inputs`, on the values that shared variables have now. It traces in either precision.

    With `plain`, the graph gets only the rewrites that JAX needs.
    """
    from pytensor.compile.mode import JAX
    from pytensor.graph.fg import FunctionGraph

    from jaxmc.converters.pymc import switches

    dispatch = _jax_dispatch()
    dispatch.register(switches.Gate, switches.gate_in_jax)
    graph = FunctionGraph(list(inputs), _with_constant_data(outputs), clone=True)
    checks = "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    mode = JAX.including(checks).excluding("fusion")
    if plain:
        mode.excluding("canonicalize", "stabilize", "specialize").optimizer.rewrite(graph)
    else:
        mode.optimizer.rewrite(graph)
        switches.ignore_underflow(graph)
    switches.gate_switches(graph)
    with precision(float64=True), _replaced_translations(dispatch, check_bounds):  # its constants are made now
        function = dispatch(graph)

    def quietly(*arguments: Numbers) -> Sequence[Numbers]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype")  # the graph names float64, even in float32
            return function(*arguments)

    return quietly


def as_numpy_function(
    inputs: Sequence["Variable"], outputs: Sequence["Variable"], *, rewritten: bool
) -> Callable[..., Sequence[Numbers]]:
    """The same by PyTensor's own Python code, which needs no compiler. It is built at the first call."""
    import pytensor

    @functools.cache
    def built() -> Any:
        with in_python(rewritten=rewritten) as mode:
            return pytensor.function(
                list(inputs), list(outputs), mode=mode, on_unused_input="ignore", allow_input_downcast=True
            )

    def function(*arguments: Numbers) -> Sequence[Numbers]:
        with in_python(rewritten=rewritten):
            return built()(*arguments)

    return function


@contextlib.contextmanager
def in_python(*, rewritten: bool) -> Iterator[Any]:
    """A mode of PyTensor's that needs no compiler. An inner graph, such as a scan's, takes the default: that is set."""
    import pytensor
    from pytensor.compile.mode import Mode

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), warnings.catch_warnings(action="ignore"):
        yield Mode("py", "fast_run").excluding("fusion") if rewritten else Mode("py", "None")


def _jax_dispatch() -> Any:
    """PyTensor sets JAX's global precision to its own when this is first imported. It is put back."""
    double = jax.enable_x64.get_global()
    from pytensor.link.jax.dispatch import jax_funcify

    if double != jax.enable_x64.get_global():
        jax.config.update("jax_enable_x64", double)
    return jax_funcify


def snapshot(outputs: Sequence["Variable"]) -> list[Any]:
    """Copies of these graphs that `pm.set_data` and edits of arrays do not reach. A constant may share its memory."""
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor import TensorConstant
    from pytensor.tensor.random.type import RandomType

    arrays = [each for each in graph_inputs(outputs) if isinstance(each, TensorConstant)]
    copies: dict[Variable, Variable] = {each: type(each)(each.type, each.data.copy(), each.name) for each in arrays}
    copies |= {each: _constant(each) for each in _shared(outputs) if not isinstance(each.type, RandomType)}
    return clone_replace(list(outputs), replace=copies)


def _shared(outputs: Sequence["Variable"]) -> list["SharedVariable"]:
    from pytensor.compile import SharedVariable
    from pytensor.graph.traversal import graph_inputs

    return [variable for variable in graph_inputs(outputs) if isinstance(variable, SharedVariable)]


def _with_constant_data(outputs: Sequence["Variable"]) -> list["Variable"]:
    from pytensor.graph.replace import clone_replace
    from pytensor.tensor.random.type import RandomType

    shared = _shared(outputs)
    if any(isinstance(variable.type, RandomType) for variable in shared):
        raise JaxmcError(
            "The PyMC model draws random numbers as it is evaluated, as pm.Minibatch, pm.Simulator or a .dist() in a "
            "formula does, so its density is not exact. Use all the data, and give each random quantity a name."
        )
    constants: dict[Variable, Variable] = {each: _constant(each) for each in shared}
    return clone_replace(list(outputs), replace=constants)


def _constant(shared: "SharedVariable") -> "Variable":
    import pytensor.tensor

    value = shared.get_value()
    if isinstance(value, np.ndarray | np.generic) and type(shared.type) is pytensor.tensor.TensorType:
        return pytensor.tensor.constant(value)
    return shared.type.make_constant(value)


@contextlib.contextmanager
def _replaced_translations(dispatch: Any, check_bounds: bool) -> Iterator[None]:
    """Translate the checks that the rewrite leaves, such as those in the body of a scan, and fill in gaps.

    PyTensor translates inner graphs through one registry, so the entries are changed there and then put back.
    """
    from pymc.distributions import multivariate
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.raise_op import Assert, CheckAndRaise
    from pytensor.scalar.math import BetaInc, Erfcx, Softplus

    def parameter_check(op: Any, **_: object) -> Callable[..., Array]:
        if not check_bounds:
            return lambda value, *conditions: value
        return functools.partial(_checked, op, -np.inf if op.can_be_replaced_by_ninf else np.nan)

    def assertion(op: Any, **_: object) -> Callable[..., Array]:
        return functools.partial(_checked, op, np.nan)

    replacements: dict[type, Callable[..., object]] = {
        CheckParameterValue: parameter_check,
        Assert: assertion,
        CheckAndRaise: assertion,
    }
    replacements[BetaInc] = lambda op, **_: betainc
    replacements[Softplus] = lambda op, **_: _softplus
    if hasattr(jax.scipy.special, "erfcx"):  # for a truncated or censored normal; PyTensor 2 wants TensorFlow's
        replacements[Erfcx] = lambda op, **_: jax.scipy.special.erfcx
    if hasattr(multivariate, "PosDefMatrix"):  # before PyMC 6
        replacements[multivariate.PosDefMatrix] = lambda op, **_: (
            lambda matrix: ~jnp.isnan(jnp.linalg.cholesky(matrix)).any()
        )
    with _lock:
        before = {kind: dispatch.dispatch(kind) for kind in replacements}
        try:
            for kind, translation in replacements.items():
                dispatch.register(kind, translation)
            yield
        finally:
            for kind, translation in before.items():
                dispatch.register(kind, translation)


def _softplus(x: Array) -> Array:
    """PyTensor 2's has a gradient of NaN beyond 709, where a branch that it does not take overflows."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def _checked(op: Any, otherwise: float, value: Array, *conditions: Array) -> Array:
    """`value`, or `otherwise` where PyTensor would raise, since compiled code cannot."""
    traced = [condition for condition in conditions if isinstance(condition, jax.core.Tracer)]
    holds = all(np.all(condition) for condition in conditions if not isinstance(condition, jax.core.Tracer))
    is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    if not holds and not (is_float and otherwise == -np.inf):
        raise op.exc_type(op.msg)
    if not is_float or (holds and not traced):
        return value
    return jnp.where(jnp.array([holds, *map(jnp.all, traced)]).all(), value, otherwise)
