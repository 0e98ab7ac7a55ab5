"""From a config's [model] and [data] to a method's arguments."""

import difflib
import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmc.batch import builtin, calls
from jaxmc.batch.calls import Calls, Function
from jaxmc.batch.config import Config, TomlTable
from jaxmc.batch.data import load_table
from jaxmc.batch.user_code import blamed, is_reference
from jaxmc.converters.stan.model import from_stan
from jaxmc.core.density import with_data
from jaxmc.core.errors import JaxmcError, restated
from jaxmc.core.trees import Keywords
from jaxmc.core.validation import suggest
from jaxmc.kernels.spins.sweep import spin_sweep
from jaxmc.methods.calibrate import calibrate
from jaxmc.methods.nested_sampling import nested_sampling
from jaxmc.methods.smc import smc
from jaxmc.models.lattices import SpinModel
from jaxmc.models.optimisation import Optimisation

SET_ELSEWHERE = {"data": "[data] or --data", "directory": "--out", "dtype": "compute.precision", "kernel": "[kernel]"}


def read_model(config: Config, reader: Calls, method: Function) -> Any:
    """The method's arguments from [model], or an optimisation problem.

    A function in a file builds the model, unless the config gives another of the method's required arguments, such as
    `init`. Then the function is itself the method's first argument.
    """
    table = dict(config.model)
    if "name" not in table:
        near = difflib.get_close_matches("name", table, n=1)
        raise JaxmcError(
            f"The config has no 'model.name'{f' (it has {near[0]!r})' if near else ''}. Give \"file.py:function\", "
            f'"file.stan" or one of: {", ".join(builtin.MODELS)}.'
        )
    name = table.pop("name")
    if isinstance(name, str) and name.lower().endswith(".stan"):
        return _stan_model(reader.code.path(name), table, config, reader)
    if not is_reference(name):
        known = builtin.MODELS | {"file.py:function": dict}
        chosen = functools.wraps(function := calls.choose(name, known, "model.name"))(functools.partial(function))
        chosen.__name__ = name  # for messages
        return _built(chosen, name, table, config, reader)
    function = reader.code.function(name, "model.name")
    first, *needed = required_of(method)
    if not set(needed) & {*table, *config.run}:
        return _built(function, name, table, config, reader)

    parameters = inspect.signature(function).parameters
    for_method = [key for key in table if key in (*needed, "support", "track")]
    for key in table.keys() - {*for_method, *list(parameters)[1:]} | table.keys() & {"data"}:
        if key == "data" or not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            known_keys = [*needed, "support", "track", *(each for each in list(parameters)[1:] if each != "data")]
            raise JaxmcError(f"Unknown key 'model.{key}'. {suggest(key, known_keys)}")
    arguments = reader.arguments(method, {key: table.pop(key) for key in for_method}, "model")
    settings = reader.arguments(function, table, "model")
    density = functools.partial(function, **settings) if settings else function
    data = load_table(config.data, reader.code)
    simulates = method is calibrate  # which makes its own data
    _match_data(
        name,
        takes=not simulates and with_data(density, ()) is not density,
        has=data is not None,
        optional=_optional(function),
    )
    return {first: density, **arguments} | ({} if data is None else {"data": data})


def required_of(method: Function) -> list[str]:
    """What the method needs from a model that was written by hand."""
    parameters = inspect.signature(method).parameters
    needed = [key for key, each in parameters.items() if each.default is each.empty and key != "kernel"]
    return needed + ["draw", "reference"] * (method in (smc, nested_sampling))


def _stan_model(program: Path, table: TomlTable, config: Config, reader: Calls) -> Keywords:
    for key in table.keys() - {"var_names", "init"}:
        raise JaxmcError(f"Unknown key 'model.{key}' for a Stan program. {suggest(key, ['var_names', 'init'])}")
    for key in sorted(config.data.model_dump(exclude_defaults=True).keys() - {"file", "values"}):
        raise JaxmcError(f"data.{key} is for a table, and a Stan program takes a JSON file. Leave it out.")
    data = config.data.values if config.data.file is None else reader.code.path(config.data.file)
    return from_stan(program, data, **table)


def _built(function: Function, name: str, table: TomlTable, config: Config, reader: Calls) -> Any:
    """What a function of the model's settings and data returns."""
    hint = " If it is a log-density, give its start as model.init." if is_reference(name) else ""
    parameters = inspect.signature(function).parameters
    for key in table.keys() & {"data", "data_file"}:
        raise JaxmcError(f"model.{key} cannot be set there. Use {SET_ELSEWHERE['data']}.")
    with restated(suffix=hint):
        arguments = reader.arguments(function, table, "model")
    calls.require_arguments(function, {*arguments, "data", "data_file"}, "model", hint)
    file, values = config.data.file, config.data.values
    has = file is not None or (values is not None and "data" in parameters)
    _match_data(name, takes=bool({"data", "data_file"} & parameters.keys()), has=has, optional=_optional(function))
    if "data" not in parameters:
        for key in sorted(config.data.model_dump(exclude_defaults=True).keys() - {"file", "values"}):
            raise JaxmcError(f"data.{key} is for a table, and the model {name} takes none. Leave it out.")
    if "data" in parameters and has:
        arguments["data"] = load_table(config.data, reader.code)
    if "data_file" in parameters and file is not None:
        arguments["data_file"] = reader.code.path(file)
    with blamed(name):
        built = calls.invoke(function, arguments)
    if isinstance(built, Optimisation):
        return built
    if isinstance(built, SpinModel) and config.method == "coupling_from_the_past":
        return {"model": built, "track": built.observables}
    if isinstance(built, SpinModel):
        return {"logdensity": built, "init": built.start, "kernel": spin_sweep(built), "track": built.observables}
    if not isinstance(built, Mapping):
        raise JaxmcError(
            f'{name} must return a dict such as {{"logdensity": ..., "init": ...}}, got {type(built).__name__}.{hint}'
        )
    return dict(built)


def _optional(function: Function) -> bool:
    parameters = inspect.signature(function).parameters
    return any(each.default is not each.empty for name, each in parameters.items() if name in ("data", "data_file"))


def _match_data(name: str, *, takes: bool, has: bool, optional: bool) -> None:
    if takes and not has and not optional:
        raise JaxmcError(f"The model {name} needs data. Pass --data FILE, or set data.file in the config.")
    if has and not takes:
        raise JaxmcError(f"Data were given, but the model {name} has no `data` parameter and would ignore them.")
