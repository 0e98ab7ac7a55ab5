"""From a config to one call: a method and its arguments."""

import functools
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.batch import calls
from jaxmc.batch.calls import Calls, Function
from jaxmc.batch.config import Config, Export
from jaxmc.batch.data import columns_for_a_box, used_columns
from jaxmc.batch.groups import Groups
from jaxmc.batch.model import SET_ELSEWHERE, read_model, required_of
from jaxmc.batch.posterior import skeleton
from jaxmc.batch.user_code import UserCode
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
from jaxmc.methods.anneal import anneal
from jaxmc.models.optimisation import Optimisation
from jaxmc.readers.tables import Table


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
    for key in config.run.keys() & SET_ELSEWHERE.keys():
        raise JaxmcError(f"run.{key} cannot be set there. Use {SET_ELSEWHERE[key]}.")
    model = read_model(config, Calls(code), method)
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
    first = required_of(method)[0]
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


def _settings(config: Config, reader: Calls, method: Function) -> Keywords:
    settings = reader.arguments(method, config.run, "run")
    if config.kernel is not None:
        if "kernel" not in inspect.signature(method).parameters:
            raise JaxmcError(f"The method {method.__name__} takes no kernel. Remove [kernel] from the config.")
        settings["kernel"] = reader.kernel(config.kernel, "kernel")
    return settings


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
