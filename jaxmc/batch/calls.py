"""A config's tables as calls of Python functions. The functions' own signatures say which keys and types are right."""

import contextlib
import inspect
import re
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import optax
import pydantic

import jaxmc
from jaxmc.batch.config import join, wrong_type
from jaxmc.batch.user_code import UserCode, blamed, is_reference
from jaxmc.core.errors import JaxmcError, restated
from jaxmc.core.kernel import Kernel, require_kernel
from jaxmc.core.support import Support, real
from jaxmc.core.trees import Keywords, PyTree
from jaxmc.core.validation import suggest

Function = Callable[..., Any]

_ARRAY_TREES = ("init", "draws", "positions", "observations")  # where a list would be taken for a pytree


def exported() -> dict[str, Function]:
    """The library's public functions."""
    members = dict(inspect.getmembers(jaxmc.models) + inspect.getmembers(jaxmc))
    return {name: each for name, each in sorted(members.items()) if inspect.isfunction(each) and name[0] != "_"}


def kernels() -> dict[str, Function]:
    """The public functions that return a kernel."""
    return {name: each for name, each in exported().items() if _is_kernel(inspect.signature(each).return_annotation)}


def methods() -> dict[str, Function]:
    """The public functions that run a whole procedure."""
    found = {
        name: each
        for name, each in exported().items()
        if each.__module__.startswith("jaxmc.methods.") and not _is_kernel(inspect.signature(each).return_annotation)
    }
    return {"sample": jaxmc.sample, "sample_many": jaxmc.sample_many, **found}


def choose(name: object, known: Mapping[str, Any], where: str) -> Any:
    if not isinstance(name, str) or name not in known:
        raise JaxmcError(f"{where} is {name!r}, which is not known. {suggest(name, known)}")
    return known[name]


def require_arguments(function: Function, given: Collection[str], where: str, hint: str = "") -> None:
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD and name not in given:
            raise JaxmcError(f"The config has no {join(where, name)!r}, which {name_of(function)} needs.{hint}")


def name_of(function: Function) -> str:
    return getattr(function, "__name__", "the function")


def invoke(function: Function, arguments: Mapping[str, object]) -> Any:
    """Call `function` with arguments by name, whatever their kind: a list stands for `*kernels`."""
    signature = inspect.signature(function)
    named = {name: value for name, value in arguments.items() if name in signature.parameters}
    bound = inspect.BoundArguments(signature, named)  # type: ignore[arg-type]
    return function(*bound.args, **bound.kwargs, **{name: arguments[name] for name in arguments.keys() - named.keys()})


class Calls:
    """`model` goes to any kernel that has a parameter of that name."""

    def __init__(self, code: UserCode, model: object = None) -> None:
        self.code, self.model = code, model

    def arguments(self, function: Function, table: Mapping[str, object], where: str) -> Keywords:
        """The entries of `table`, whose key in the config is `where`, as arguments of `function`."""
        parameters = dict(inspect.signature(function).parameters)
        rest = [parameters.pop(name) for name, each in list(parameters.items()) if each.kind == each.VAR_KEYWORD]
        converted = {}
        for key, value in table.items():
            if key not in parameters and not rest:
                advice = suggest(key, parameters) if parameters else "It takes none."
                raise JaxmcError(f"Unknown key {join(where, key)!r} for {name_of(function)}. {advice}")
            parameter = parameters.get(key) or rest[0]
            hint = parameter.annotation
            hint = Any if hint is parameter.empty or isinstance(hint, str) else hint
            if hint is Any and isinstance(parameter.default, int | float) and _is_quoted_value(value):
                hint = bool if isinstance(parameter.default, bool) else float
            hint = list[hint] if parameter.kind == parameter.VAR_POSITIONAL else hint  # type: ignore[valid-type]
            converted[key] = self.argument(key, value, hint, join(where, key))
        return converted

    def argument(self, name: str, value: object, hint: object, where: str) -> Any:
        if name == "support":
            return self._support(value, where)
        if _is_kernel(hint) or hint == Kernel | None:
            return self.kernel(value, where)
        if _holds_kernels(hint) and not (is_reference(value) and "Callable" in str(hint)):
            return _checked(self._kernels(value, where), hint, where)
        value = self._plain(value, where)
        return as_arrays(value, where) if name in _ARRAY_TREES else _checked(value, hint, where)

    def kernel(self, value: object, where: str) -> Kernel:
        """From a table with a `name`, or from the name alone."""
        table = {"name": value} if isinstance(value, str) else value
        if not isinstance(table, dict) or "name" not in table:
            raise JaxmcError(f'{where} must be a table with a name, such as name = "hmc", got {value!r}.')
        return require_kernel(where, self._call(table, kernels(), where))

    def _kernels(self, value: object, where: str) -> Any:
        def inner(key: str | int, each: object) -> Any:
            return self._kernels(each, join(where, key))

        if isinstance(value, list):
            return [inner(index, each) for index, each in enumerate(value)]
        if isinstance(value, dict) and not isinstance(value.get("name"), str):
            return {tuple(key.split("+")) if "+" in key else key: inner(key, each) for key, each in value.items()}
        return self.kernel(value, where)

    def _call(self, table: Mapping[str, Any], known: Mapping[str, Function], where: str) -> Any:
        name, key = table["name"], join(where, "name")
        function = self.code.function(name, key) if is_reference(name) else choose(name, known, key)
        arguments = self.arguments(function, {key: table[key] for key in table if key != "name"}, where)
        if "model" in inspect.signature(function).parameters and self.model is not None:
            arguments.setdefault("model", self.model)
        require_arguments(function, arguments, where)
        with restated(f"{where}: "), blamed(name):
            return invoke(function, arguments)

    def _plain(self, value: Any, where: str) -> Any:
        """Functions for their names, and results for tables that name one, at any depth."""
        if is_reference(value):
            return self.code.function(value, where)
        if isinstance(value, list):
            return [self._plain(each, join(where, index)) for index, each in enumerate(value)]
        if isinstance(value, dict) and isinstance(value.get("name"), str):
            schedules = {
                f"optax.{name}": getattr(optax, name) for name in dir(optax) if name.endswith(("_schedule", "_decay"))
            }
            helpers = {name: each for name, each in exported().items() if name not in methods()}
            return self._call(value, helpers | schedules, where)
        if isinstance(value, dict):
            return {key: self._plain(each, join(where, key)) for key, each in value.items()}
        return value

    def _support(self, value: Any, where: str) -> PyTree:
        if isinstance(value, dict):
            return {key: self._support(each, join(where, key)) for key, each in value.items()}
        if isinstance(value, list) and len(value) == 2:
            with restated(f"{where}: "):
                return jaxmc.interval(*value)
        named = {name: each for name, each in inspect.getmembers(jaxmc) if isinstance(each, Support)}
        return choose(value, named | {"real": real, "[low, high]": None}, where)


def as_arrays(value: object, where: str) -> PyTree:
    """`value` with its lists as arrays of numbers."""
    if isinstance(value, dict):
        return {key: as_arrays(each, join(where, key)) for key, each in value.items()}
    if isinstance(value, list):
        with contextlib.suppress(ValueError):
            if (array := np.asarray(value)).dtype.kind in "biuf":
                return array
        raise JaxmcError(f"{where} must be a list of numbers, or of such lists of equal length.")
    return value


def _is_quoted_value(value: object) -> bool:
    """Whether this is text such as "5.0" or "False". Other text, such as "auto", may be what a function wants."""
    return isinstance(value, str) and bool(
        re.fullmatch(r"(?i)\s*([-+]?[.,]?\d[\d.,_]*(e[-+]?\d+)?|true|false)\s*", value)
    )


def _is_kernel(hint: object) -> bool:
    return isinstance(hint, type) and issubclass(hint, Kernel)


def _holds_kernels(hint: object) -> bool:
    inner = () if typing.get_origin(hint) is Callable else typing.get_args(hint)
    return _is_kernel(hint) or any(map(_holds_kernels, inner))


def _checked(value: Any, hint: Any, where: str) -> Any:
    """`value`, or what TOML has no other way to write: a tuple, an array, or a whole number such as 1e4."""
    try:
        adapter = pydantic.TypeAdapter(tuple[hint], config=pydantic.ConfigDict(arbitrary_types_allowed=True))
    except Exception:  # An annotation that pydantic cannot check leaves the checking to the function.
        return value
    candidates = [value]
    if isinstance(value, float) and value.is_integer():
        candidates.append(int(value))
    if isinstance(value, list):
        candidates.append(tuple(value))
        with contextlib.suppress(JaxmcError):
            candidates.append(as_arrays(value, where))
    faults: list[Any] = []
    for candidate in candidates:
        try:
            adapter.validate_python((candidate,), strict=True)
            return candidate
        except pydantic.ValidationError as error:
            faults = faults or error.errors()
    raise wrong_type(where, faults)
