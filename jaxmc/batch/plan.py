"""From a config to one call: a method and its arguments."""

import difflib
import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.batch import builtin, calls
from jaxmc.batch.calls import Calls, Function
from jaxmc.batch.config import Config, Export, TomlTable
from jaxmc.batch.data import columns_for_a_box, load_table, used_columns
from jaxmc.batch.groups import Groups
from jaxmc.batch.posterior import skeleton
from jaxmc.batch.user_code import UserCode, blamed, is_reference
from jaxmc.converters.stan.model import from_stan
from jaxmc.core.black_box import BlackBox
from jaxmc.core.density import UserDensity, with_data
from jaxmc.core.errors import JaxmcError, restated
from jaxmc.core.kernel import Kernel
from jaxmc.core.origin import origin_of
from jaxmc.core.trees import Keywords, Position, PyTree, taken
from jaxmc.core.validation import suggest
from jaxmc.driver.engine.data_sets import DataSets
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.engine.target import Model, host_position, tracing
from jaxmc.driver.run import Run
from jaxmc.driver.sample import sample
from jaxmc.kernels.spins.sweep import spin_sweep
from jaxmc.methods.anneal import anneal
from jaxmc.methods.calibrate import calibrate
from jaxmc.methods.nested_sampling import nested_sampling
from jaxmc.methods.smc import smc
from jaxmc.models.lattices import SpinModel
from jaxmc.models.optimisation import Optimisation
from jaxmc.readers.tables import Table

_SET_ELSEWHERE = {"data": "[data] or --data", "directory": "--out", "dtype": "compute.precision", "kernel": "[kernel]"}


class Plan(NamedTuple):
    """One call to make. `afterwards` is a method such as `log_evidence`, which works on the result of `sample`."""

    method: str
    function: Function
    arguments: Keywords
    afterwards: Function | None = None
    log_likelihood: Function | None = None


def make_plan(config: Config, code: UserCode) -> Plan:
    """Load the model and its data, and check every key. No sampler is compiled."""
    name, afterwards, grouped = config.method or "sample", None, config.data.group_by is not None
    if grouped and name not in ("sample", "sample_many"):
        raise JaxmcError(f'data.group_by is for the method "sample_many", got {name!r}. Leave one of them out.')
    if name == "sample_many" and not grouped:
        raise JaxmcError("The method sample_many needs data.group_by, the column that tells the data sets apart.")
    name = "sample_many" if grouped else name
    method = calls.choose(name, calls.methods(), "method")
    if next(iter(inspect.signature(method).parameters.values())).annotation is Run:
        name, method, afterwards = "sample", sample, method
    for key in config.run.keys() & _SET_ELSEWHERE.keys():
        raise JaxmcError(f"run.{key} cannot be set there. Use {_SET_ELSEWHERE[key]}.")
    model = _model(config, Calls(code), method)
    if grouped and not (isinstance(model, dict) and isinstance(model.get("data"), Table)):
        raise JaxmcError(
            "data.group_by needs a model whose log-density takes the table as its `data`. Give such a function as "
            "model.name, with model.init."
        )
    if isinstance(model, Optimisation):
        if config.method not in (None, "anneal"):
            raise JaxmcError(f'{config.model["name"]} is an optimisation, so its method is "anneal", got {name!r}.')
        if "objective" in config.run:
            raise JaxmcError("run.objective cannot be set: the model has its own.")
        return Plan("anneal", model.anneal, _settings(config, Calls(code), anneal))

    parameters = inspect.signature(method).parameters
    first = _required(method)[0]
    arguments = model | _settings(config, Calls(code, model.get(first)), method)
    for key in arguments:
        if key not in parameters:
            raise JaxmcError(
                f"The model gives {key!r}, which the method {name} does not take. Is `method` right? "
                + suggest(key, parameters)
            )
    calls.require_arguments(method, arguments, "run")
    if name not in ("sample", "sample_many") and config.export != Export():
        raise JaxmcError(f"[export] is for posterior.nc, which the method {name} does not write. Remove it.")
    pointwise = _pointwise(config.export.log_likelihood, arguments.get(first), code)
    groups = None if config.data.group_by is None else Groups(arguments["data"], config.data.group_by)
    if groups:
        arguments["data"] = groups.table
    if isinstance(arguments.get("data"), Table):
        arguments["data"] = _columns(arguments, first, pointwise, config.data.columns)
    if groups:
        arguments = {"labels": groups.labels} | arguments | {"data": groups.stacked(arguments["data"])}
        groups.require_masking(arguments)
    if config.export != Export():
        one_set = {"data": DataSets(arguments["data"])[0]} if groups else {}
        _rehearse_export(arguments | one_set, config.export, pointwise)
    return Plan(name, method, arguments, afterwards, pointwise)


def _pointwise(setting: str | bool | None, logdensity: UserDensity, code: UserCode) -> Function | None:
    """The function that export.log_likelihood stands for."""
    if isinstance(setting, str):
        return code.function(setting, "export.log_likelihood")
    own = origin_of(logdensity).log_likelihood
    if setting and own is None:
        raise JaxmcError(
            "export.log_likelihood = true is for a model that from_numpyro or from_pymc made. For any other, give a "
            'function with a value for each observation, written "file.py:function".'
        )
    return own if setting else None


def _required(method: Function) -> list[str]:
    """What the method needs from a model that was written by hand."""
    parameters = inspect.signature(method).parameters
    needed = [key for key, each in parameters.items() if each.default is each.empty and key != "kernel"]
    return needed + ["draw", "reference"] * (method in (smc, nested_sampling))


def _settings(config: Config, reader: Calls, method: Function) -> Keywords:
    settings = reader.arguments(method, config.run, "run")
    if config.kernel is not None:
        if "kernel" not in inspect.signature(method).parameters:
            raise JaxmcError(f"The method {method.__name__} takes no kernel. Remove [kernel] from the config.")
        settings["kernel"] = reader.kernel(config.kernel, "kernel")
    return settings


def _model(config: Config, reader: Calls, method: Function) -> Any:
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
    first, *needed = _required(method)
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
        raise JaxmcError(f"model.{key} cannot be set there. Use {_SET_ELSEWHERE['data']}.")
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


def _columns(arguments: Keywords, first: str, pointwise: Function | None, also: list[str]) -> dict[str, Any]:
    """A whole table cannot enter compiled code, so follow the density and `track` to see what they use."""
    if isinstance(getattr(box := arguments[first], "func", box), BlackBox):
        start = [jax.tree.map(np.float64, _start(arguments))] if "init" in arguments else []
        return columns_for_a_box(arguments["data"], box, start, also)
    if "init" not in arguments:
        return used_columns(arguments["data"], [], None, also or list(arguments["data"]))
    recorded = functools.partial(_recorded, arguments, pointwise)
    with tracing("Evaluating the model at its start"):
        return used_columns(arguments["data"], [arguments[first], recorded], _start(arguments), also)


def _rehearse_export(arguments: Keywords, naming: Export, pointwise: Function | None) -> None:
    """Find a mistake in [export] now rather than after the run."""
    with tracing("Evaluating the model at its start"):
        model = Model.of(arguments["logdensity"], arguments.get("data"), start := _start(arguments))
        shapes = jax.eval_shape(lambda position: _recorded(arguments, pointwise, position, model.data), start)
    groups = jax.tree.map(lambda leaf: np.broadcast_to(0, (1, 1, *leaf.shape)), shapes)
    with restated("export: "):
        skeleton(groups, naming, [], None, model.origin)


def _start(arguments: Keywords) -> Position:
    init = arguments["init"]
    return taken(init.positions, 0) if isinstance(init, PerChain) else host_position(init)


def _recorded(arguments: Keywords, pointwise: Function | None, position: Position, data: PyTree) -> PyTree:
    track, kernel = arguments.get("track"), arguments.get("kernel") or Kernel()
    draw = kernel.record(position) if track is None else with_data(track, data)(position)
    return {"posterior": draw} | ({} if pointwise is None else {"log_likelihood": with_data(pointwise, data)(draw)})
