"""A Bambi model as keywords for `sample`: its PyMC model, whose variables are then given as Bambi gives them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc.converters.comparison import in_double_precision
from jaxmc.converters.options import recording, starting
from jaxmc.converters.pymc.model import converted, moved
from jaxmc.converters.valid_start import Point
from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.origin import origin_of, require_variables
from jaxmc.core.trees import Keywords, Numbers, Position
from jaxmc.core.xla.compilation import run_once

if TYPE_CHECKING:
    import bambi
    import pymc


@validation.strict_keywords
def from_bambi(
    model: "bambi.Model", *, var_names: str | Sequence[str] | None = None, init: Mapping[str, Numbers] | None = None
) -> Keywords:
    """The posterior of a `bambi.Model`, for `jaxmc.sample(**jaxmc.from_bambi(model))`.

    The draws have the names, axes and meaning of those of `model.fit()`, so each intercept is for predictors that are
    not centred. `run.to_arviz()` can go to `model.predict`, `model.compute_log_likelihood` and `bambi.interpret`. The
    model is built if it has not been.

    Args:
        model: a `bambi.Model`.
        var_names: the quantities to record. By default those of `model.fit()`, which leaves out the response's
            parameters in each row, such as "mu", and the group effects' offsets. Those can be named too.
        init: a start for some or all of the variables, as they are in the draws: `{"sigma": 30.0}`.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init" and "track".

    Example:
        >>> import bambi, jaxmc, pandas
        >>> table = pandas.DataFrame({"x": range(20), "y": [5 + 2 * x + (-1) ** x for x in range(20)]})
        >>> run = jaxmc.sample(**jaxmc.from_bambi(bambi.Model("y ~ x", table)))
        >>> print(f"{run.draws['Intercept'].mean():.0f} {run.draws['x'].mean():.0f}")
        5 2

    References:
        Capretto and others (2022), Bambi: a simple interface for fitting Bayesian linear models in Python.
    """
    try:
        import bambi
    except ImportError as error:
        raise JaxmcError(f"from_bambi needs Bambi ({error}). Run: pip install 'jaxmc[bambi]'") from error

    if not isinstance(model, bambi.Model):
        raise JaxmcError(f"from_bambi needs a bambi.Model, got {type(model).__name__}. PyMC's go to from_pymc.")
    if not model.built:
        model.build()
    return in_double_precision(functools.partial(_converted, model, var_names, init))


def _converted(
    model: "bambi.Model", var_names: str | Sequence[str] | None, init: Mapping[str, Numbers] | None
) -> Keywords:
    import bambi

    backend = model.backend.model
    keywords = converted(backend, warn=init is None)
    inner = origin_of(keywords["logdensity"])
    view = _View(model)
    per_row = {each.name for each in backend.deterministics} & set(model.family.likelihood.params)
    usual = [name for name in inner.variables if name not in per_row and name not in view.offsets]
    latent = [rv.name for rv in backend.free_RVs]
    needed = [name for name in latent if name not in view.offsets] + view.needs()

    def natural(position: Position) -> Point:
        return view.shown(keywords["track"](position))

    def pointwise(group: str, function: Callable[..., Point] | None, draw: Point) -> Point:
        assert function is not None
        require_variables(group, draw, needed, needed)
        terms = function(view.sampled(draw))
        # Power-scaling the offsets' standard normal would change what their scale means.
        return view.transposed({name: term for name, term in terms.items() if name not in view.offsets})

    def moved_to(position: Point, values: Point) -> Point:
        sampled = run_once(lambda position: view.sampled(natural(position) | values, values), position)
        implied = [offset for offset, each in view.offsets.items() if each.effect in values]
        return moved(backend, position, {name: sampled[name] for name in (*values, *implied)})

    origin = dataclasses.replace(
        inner,
        natural=natural,
        log_likelihood=functools.partial(pointwise, "log_likelihood", inner.log_likelihood),
        log_prior=functools.partial(pointwise, "log_prior", inner.log_prior),
        dims={**inner.dims, **view.dims},
        attributes={"modeling_interface": "bambi", "modeling_interface_version": bambi.__version__},
    )
    origin.attached(keywords["logdensity"])
    return recording(starting(keywords, init, moved_to), usual if var_names is None else var_names)


class _Centring(NamedTuple):
    """Of one linear predictor: its common terms, and the mean of each of their columns."""

    terms: list[str]
    means: np.ndarray

    def shift(self, values: Point, shape: tuple[int, ...]) -> Numbers:
        """What the centred intercept has beyond the true one. `shape` is its own: one entry a category, or one."""
        coefficients = jnp.concatenate([jnp.reshape(values[name], (-1, *shape)) for name in self.terms])
        return jnp.tensordot(jnp.asarray(self.means, coefficients.dtype), coefficients, 1)


class _Product(NamedTuple):
    """A non-centred group effect is its offset times its scale."""

    effect: str
    scale: str


class _View:
    """Between the variables as PyMC samples them, and as `model.fit()` shows them."""

    def __init__(self, model: "bambi.Model") -> None:
        from bambi.utils import get_aliased_name

        backend = model.backend.model
        self.offsets = _offsets(backend)
        self.centrings = {
            get_aliased_name(each.component.intercept_term): _Centring(
                [get_aliased_name(term) for term in each.component.common_terms.values()],
                each.design_matrix_without_intercept.mean(axis=0),
            )
            for each in model.backend.distributional_components.values()
            if each.design_matrix_without_intercept is not None
        }
        # The axes come in the order of the model's coords, but for those of the groups, which come last.
        order = sorted(backend.coords, key=lambda axis: axis.endswith("__factor_dim"))
        by_row = {name for name, axes in backend.named_vars_to_dims.items() if "__obs__" in axes}
        self.dims: dict[str, list[str]] = {}
        self._permutations: dict[str, list[int]] = {}
        for name, axes in backend.named_vars_to_dims.items():
            if len(axes) > 1 and name not in by_row:
                self.dims[name] = sorted(axes, key=order.index)
                self._permutations[name] = [axes.index(axis) for axis in self.dims[name]]

    def needs(self) -> list[str]:
        """The variables that `sampled` reads."""
        terms = [name for centring in self.centrings.values() for name in centring.terms]
        return terms + [name for product in self.offsets.values() for name in product]

    def shown(self, sampled: Point) -> Point:
        return self.transposed(self._shifted(sampled, -1))

    def sampled(self, shown: Point, given: Point | None = None) -> Point:
        """The inverse of `shown`. Each offset is worked out from its effect, unless it is among those `given`."""
        values = self._shifted(self.transposed(shown, back=True), 1)
        offsets = {name: values[each.effect] / values[each.scale] for name, each in self.offsets.items()}
        return values | {name: offset for name, offset in offsets.items() if name not in (given or ())}

    def transposed(self, values: Point, *, back: bool = False) -> Point:
        return values | {
            name: jnp.transpose(values[name], np.argsort(axes).tolist() if back else axes)
            for name, axes in self._permutations.items()
            if jnp.ndim(values.get(name, 0)) == len(axes)
        }

    def _shifted(self, values: Point, sign: int) -> Point:
        return values | {
            name: values[name] + sign * centring.shift(values, jnp.shape(values[name]))
            for name, centring in self.centrings.items()
        }


def _offsets(backend: "pymc.Model") -> dict[str, _Product]:
    """The scale is read from the graph, since an alias can give it any name."""
    from pytensor.graph.traversal import ancestors

    found = {}
    for effect in backend.deterministics:
        offset = backend.named_vars.get(f"{effect.name}_offset")
        others = [each for each in backend.unobserved_RVs if each is not effect]
        factors = [each for each in ancestors([effect], blockers=others) if each in others]
        if offset in factors and len(factors) == 2:
            factors.remove(offset)
            found[offset.name] = _Product(effect.name, str(factors[0].name))
    return found
