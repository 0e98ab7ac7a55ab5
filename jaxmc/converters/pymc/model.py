"""A PyMC model as keywords for `sample`."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.converters.comparison import Probe, Quantities, differences, in_double_precision, points_around, widened
from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.options import recording, starting
from jaxmc.converters.pymc.graphs import as_jax_function, as_numpy_function
from jaxmc.converters.pymc.origin import pymc_origin
from jaxmc.converters.pymc.terms import pymc_joint
from jaxmc.converters.valid_start import Point, nearby, running, usable_points, warn_of_no_start, without_noise
from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Keywords, Numbers, Position
from jaxmc.driver.engine.target import Model

if TYPE_CHECKING:
    import pymc
    from pytensor.graph import Variable

_DENSITY = "the log-density"


@validation.strict_keywords
def from_pymc(
    model: "pymc.Model", *, var_names: str | Sequence[str] | None = None, init: Mapping[str, Numbers] | None = None
) -> Keywords:
    """The posterior of a `pymc.Model`, for `jaxmc.sample(**jaxmc.from_pymc(model))`.

    The chains move on PyMC's unconstrained scale. The draws are on the natural scale, under the names of the model's
    free variables and deterministics. The density is zero wherever a distribution's parameters are invalid, as in
    PyMC's own `logp`. The start is the model's initial point, or a valid one near it. `pm.Data` is read now: call this
    again after `pm.set_data`. A discrete free variable is summed out where that is exact and cheap, and otherwise gets
    a kernel of its own; either way it is among the draws. The result is compared with PyMC's own density at a few
    points.

    Args:
        model: a `pymc.Model`.
        var_names: the free variables and deterministics to record. By default, all.
        init: a start for some or all of the free variables, on the natural scale: `{"sigma": 30.0}`.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init" and "track"; and "kernel" if a discrete
        variable needs one.

    Example:
        >>> import jaxmc, pymc
        >>> with pymc.Model() as model:
        ...     y = pymc.Normal("y", pymc.Normal("mu", 0, 1), 1, observed=2.0)
        >>> run = jaxmc.sample(**jaxmc.from_pymc(model))
        >>> print(f"{run.draws['mu'].mean():.1f}")
        1.0

    References:
        Abril-Pla and others (2023), PyMC: a modern, and comprehensive probabilistic programming framework in Python.
    """
    try:
        import pymc
    except ImportError as error:
        raise JaxmcError(f"from_pymc needs PyMC ({error}). Run: pip install 'jaxmc[pymc]'") from error

    if any(kind.__module__.partition(".")[0] == "bambi" for kind in type(model).__mro__):
        raise JaxmcError("from_pymc needs a pymc.Model, got one of Bambi's. Give the bambi.Model to jaxmc.from_bambi.")
    if not isinstance(model, pymc.Model):
        raise JaxmcError(f"from_pymc needs a pymc.Model, got {type(model).__name__}.")
    if "__obs__" in model.coords:  # Bambi's name for the rows
        warnings.warn(
            "This PyMC model seems to be Bambi's. Its intercept is then for centred predictors, and Bambi's predict "
            "would be wrong with these draws. Give the bambi.Model to jaxmc.from_bambi.",
            stacklevel=3,
        )

    def convert() -> Keywords:
        keywords = converted(model, warn=init is None)
        return recording(starting(keywords, init, functools.partial(moved, model)), var_names)

    return in_double_precision(convert)


def moved(model: "pymc.Model", position: Point, values: Point) -> Point:
    """`position` with the free variables among `values` at those. Parents go first, since they may set the bounds."""
    position = dict(position)
    inputs = [each for each in model.value_vars if each.name in position]
    for rv in model.free_RVs:
        leaf = model.rvs_to_values[rv].name
        if rv.name in values and leaf in position:
            value = rv.type.make_constant(np.asarray(values[rv.name], rv.dtype))
            transform = model.rvs_to_transforms.get(rv)
            graphs = model.replace_rvs_by_values([transform.forward(value, *rv.owner.inputs) if transform else value])
            function = as_numpy_function(inputs, graphs, rewritten=False)
            [coordinates] = function(*(position[each.name] for each in inputs))
            position[leaf] = without_noise(coordinates) if transform else coordinates
    return position


def converted(model: "pymc.Model", *, warn: bool) -> Keywords:
    """By PyTensor's usual rewrites, or else by as few as it can do with. It may `warn` that it found no start."""
    if not model.free_RVs:
        raise JaxmcError("The PyMC model has no free variable. Expected a distribution without observed=.")
    with running("Translating the PyMC model to JAX"):
        graphs = _Graphs(model)
    for plain in (False, True):
        keywords, difference = _translated(graphs, plain=plain, warn=warn)
        if difference is None:
            return keywords
    raise JaxmcError(
        f"The PyMC model gives other numbers in JAX than in PyTensor: at a trial point, {difference}. Look for an "
        "operation whose JAX version differs, such as an Op of your own or an index that is out of range. Or sample "
        "model.compile_logp() as a jaxmc.black_box."
    )


class _Graphs:
    """What is taken from a model once, whichever way it is then translated."""

    def __init__(self, model: "pymc.Model") -> None:
        from pymc.util import get_default_varnames

        self.model = model
        self.names = [value.name for value in model.value_vars]
        self.recorded = list(get_default_varnames(model.unobserved_value_vars, include_transformed=False))
        self.labels = [f"the value of {variable.name!r}" for variable in self.recorded]
        self.logp = model.logp()
        initial = model.initial_point(random_seed=0)
        self.point = {name: np.asarray(initial[name]) for name in self.names}
        transformed = [model.rvs_to_values[rv].name for rv in model.free_RVs if model.rvs_to_transforms.get(rv)]
        self.point |= {name: without_noise(self.point[name]) for name in transformed}

    def in_jax(self, outputs: list["Variable"], *, plain: bool) -> Callable[[Point], Sequence[Array]]:
        function = as_jax_function(self.model.value_vars, outputs, check_bounds=self.model.check_bounds, plain=plain)
        names = self.names
        return lambda point: function(*(jnp.asarray(point[name]) for name in names))

    def in_pytensor(self, *, rewritten: bool) -> Quantities:
        """PyMC's own numbers. There are none at a point where PyTensor fails, or for an Op that only JAX can run."""
        from pymc.logprob.utils import ParameterValueError

        function = as_numpy_function(self.model.value_vars, [self.logp, *self.recorded], rewritten=rewritten)

        def quantities(point: Point) -> dict[str, Numbers]:
            try:
                return dict(zip([_DENSITY, *self.labels], function(*(point[name] for name in self.names)), strict=True))
            except ParameterValueError:
                return {_DENSITY: -np.inf} if self.model.check_bounds else {}
            except Exception:
                return {}

        return quantities


def _translated(graphs: _Graphs, *, plain: bool, warn: bool) -> tuple[Keywords, str | None]:
    """The keywords, and how they differ from the model if they do."""
    model = graphs.model
    point = graphs.point
    in_jax = functools.partial(graphs.in_jax, plain=plain)
    recorded = [variable.name for variable in graphs.recorded]
    with running("Translating the PyMC model to JAX"):
        natural = in_jax(graphs.recorded)
        joint = pymc_joint(model, in_jax) if model.discrete_value_vars else None
        latents = Latents.of(joint, point, None) if joint else None
        terms = (lambda point: joint(point, None)[0]) if joint else in_jax([graphs.logp])

    def logdensity(position: Position) -> Array:
        return latents.logdensity(position) if latents else terms(position)[0]

    def track(position: Position) -> Point:
        return dict(zip(recorded, natural(latents.completed(position) if latents else position), strict=True))

    def quantities(point: Point, data: None) -> dict[str, Numbers]:
        return {_DENSITY: sum(map(jnp.sum, terms(point)))} | dict(zip(graphs.labels, natural(point), strict=True))

    with running("The PyMC model"):
        ours = Probe(quantities, point)
        default = latents.position(point) if latents else point
        own = Model.of(logdensity, None, default)
        for gradient in (True, False) if latents else (True,):
            if start := next(usable_points(own, default, nearby(default), gradient=gradient), None):
                break
        if difference := _difference(graphs, ours, point | (start or {}), latents):
            return {}, difference
        if warn and not start:
            variables = model.basic_RVs + model.potentials
            values = in_jax(model.logp(variables, sum=False))(point)
            warn_of_no_start({variable.name: term for variable, term in zip(variables, values, strict=True)})
        init = widened(start or default)
        pymc_origin(model, track, init, latents, plain=plain).attached(logdensity)
    kernel = latents.keywords(init, has_gradient=gradient or not start) if latents else {}
    return {"logdensity": logdensity, "init": init, "track": track, **kernel}, None


def _difference(graphs: _Graphs, ours: Quantities, centre: Point, latents: Latents | None) -> str | None:
    """One point is not enough, since two libraries' special functions need not underflow at the same place."""
    variables = (*latents.summed, *latents.sampled) if latents else ()
    points = points_around(centre, {each.name: (each.values[0], each.values[-1]) for each in variables if each.values})
    # The graph as it is written is quick to evaluate. Only the rewritten one is safe from overflow.
    for rewritten in (False, True):
        if len(found := differences(ours, graphs.in_pytensor(rewritten=rewritten), points)) < 2:
            return None
    return found[0]
