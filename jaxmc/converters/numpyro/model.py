"""A NumPyro model as keywords for `sample`."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.converters.comparison import Probe, Quantities, differences, in_double_precision, points_around, widened
from jaxmc.converters.discrete_latents import Latents
from jaxmc.converters.numpyro.arguments import Arguments, argument_paths, is_models_own
from jaxmc.converters.numpyro.origin import numpyro_origin
from jaxmc.converters.numpyro.padding import held_value, masked_sites, padded_sites, unused_entries
from jaxmc.converters.numpyro.posterior import Data, Posterior
from jaxmc.converters.numpyro.sites import Site, Sites, bounds, coordinates, log_terms, unwrapped_angles
from jaxmc.converters.numpyro.transforms import may_lose_tail
from jaxmc.converters.options import recording, starting
from jaxmc.converters.valid_start import Point, nearby, running, usable_points, warn_of_no_start, without_noise
from jaxmc.core import validation
from jaxmc.core.betainc import uses_betainc
from jaxmc.core.errors import JaxmcError
from jaxmc.core.numerics import is_float64, precision
from jaxmc.core.trees import Keywords, Numbers, Position, PyTree, is_float
from jaxmc.driver.engine.target import Model

_PRIOR_DRAWS, _VALIDATED_POINTS = 20, 10


def from_numpyro(model: Callable[..., object], /, *arguments: Any, **keywords: Any) -> Keywords:
    """The posterior of `model(*arguments, **keywords)`, for `jaxmc.sample(**jaxmc.from_numpyro(model, x, y=y))`.

    The chains move on NumPyro's unconstrained scale, from 0 or else from a valid point that a search finds. The draws
    are on the natural scale, under the names of the model's latent and deterministic sites. The density is zero
    wherever a distribution's parameter is out of its bounds. Array arguments become `data`, so new ones of the same
    shape compile nothing. The result is compared with NumPyro's own density, on the arguments as they came. Where
    they differ, as when the model needs the arrays' values or a Series' index, the arguments stay as they came. A
    discrete latent site is summed out where that is exact and cheap, and otherwise gets a kernel of its own; either
    way it is among the draws.

    Args:
        model: a function with `numpyro.sample` statements.
        *arguments: what to call it with.
        **keywords: what to call it with by name, such as the observations. Two are the converter's, unless the model
            has an argument of that name. `var_names` lists the sites to record. `init` is a start for some or all of
            the latent sites on the natural scale, such as `{"sigma": 30.0}`.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init", "data" and "track"; and "kernel" if a
        discrete site needs one.

    Example:
        >>> import jaxmc, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     mu = numpyro.sample("mu", dist.Normal(0, 1))
        ...     numpyro.sample("y", dist.Normal(mu, 1), obs=y)
        >>> run = jaxmc.sample(**jaxmc.from_numpyro(model, y=2.0))
        >>> print(f"{run.draws['mu'].mean():.1f}")
        1.0

    References:
        Phan, Pradhan and Jankowiak (2019), Composable effects for flexible and accelerated probabilistic programming in
            NumPyro.
    """
    try:
        import numpyro  # noqa: F401
    except ImportError as error:
        raise JaxmcError(f"from_numpyro needs NumPyro ({error}). Run: pip install 'jaxmc[numpyro]'") from error

    validation.function("model", model, "model(*arguments, **keywords)")
    options = {
        name: keywords.pop(name)
        for name in ("var_names", "init")
        if name in keywords and not is_models_own(model, name, keywords[name])
    }
    convert = functools.partial(_converted, model, (arguments, keywords), float64=is_float64(), **options)
    return in_double_precision(convert)


class _Start(NamedTuple):
    position: Point
    has_gradient: bool
    is_valid: bool = True


def _converted(
    model: Callable[..., object], given: PyTree, *, float64: bool, var_names: Any = None, init: Any = None
) -> Keywords:
    """`float64` is the caller's own setting."""
    readings = Arguments.of(given).readings()
    with running("The NumPyro model"):
        own, sites, reference = _as_numpyro_runs_it(model, readings, float64=float64)
        origin = _unconstrained(sites)
        posterior, arrays, start = _first_that_agrees(_routes(own, readings[-1]), sites, origin, reference)
        if init is None and not start.is_valid:
            with warnings.catch_warnings(action="ignore"):
                terms = log_terms(posterior.sites(origin, {}))
            warn_of_no_start({name: term for name, term in terms.items() if name in sites})
        posterior, position = _with_padding(posterior, arrays, sites, origin | start.position)

    def logdensity(position: Position, data: Data) -> jax.Array:
        return posterior.logdensity(position, data)

    position = widened(position)
    numpyro_origin(posterior, sites, position, readings[-1].arrays, argument_paths(model, given)).attached(logdensity)
    kernel = posterior.latents.keywords(position, has_gradient=start.has_gradient) if posterior.latents else {}
    keywords = {"logdensity": logdensity, "init": position, "data": arrays, "track": posterior.track, **kernel}
    return recording(starting(keywords, init, functools.partial(_moved, posterior, origin)), var_names)


def _moved(posterior: Posterior, origin: Point, position: Point, values: Point) -> Point:
    """`position` with the latent sites among `values` at those. `origin` also has the sites that are summed out."""
    import numpyro

    given = {name: value for name, value in values.items() if name in position}
    others = {name: leaf for name, leaf in (origin | position).items() if name not in given}
    with numpyro.validation_enabled(False):
        sites = dataclasses.replace(posterior, fixed={**posterior.fixed, **given}).sites(others, {}, jacobian=False)
        return position | {name: leaf for name, leaf in _unconstrained(sites).items() if name in given}


def _as_numpyro_runs_it(
    model: Callable[..., object], readings: list[Arguments], *, float64: bool
) -> tuple[Posterior, Sites, Quantities]:
    """The model on the first reading of its arguments that NumPyro can run, its sites at 0, and its quantities."""
    import numpyro

    def attempt(arguments: Arguments) -> tuple[Posterior, Sites, Quantities]:
        own = Posterior(model, arguments)
        sites = _initialised(own, _at_zero, 0)
        own = dataclasses.replace(own, fixed=_fixed(own, sites, float64=float64))
        own = dataclasses.replace(own, unwrapped=unwrapped_angles(sites, lambda values: own.sites_at(values, {})))
        return own, sites, Probe(own.numpyros_quantities, _unconstrained(sites), {})

    with numpyro.validation_enabled(False):  # the points need not be valid
        for arguments in readings[:-1]:
            with contextlib.suppress(Exception):
                return attempt(arguments)
        return attempt(readings[-1])


def _routes(own: Posterior, as_arrays: Arguments) -> Iterator[tuple[Posterior, Data]]:
    """Ways to run the model, each with its data, from the fastest to the plainest.

    Arrays in `data` are traced, and so follow JAX's rules: an index counts from 0, and `std` divides by n.
    """
    for arguments in dict.fromkeys([as_arrays, own.arguments]):
        if arguments.arrays:
            yield dataclasses.replace(own, arguments=arguments), arguments.arrays
    yield own, {}
    yield dataclasses.replace(own, plain=True), {}


def _first_that_agrees(
    routes: Iterable[tuple[Posterior, Data]], sites: Sites, origin: Point, reference: Quantities
) -> tuple[Posterior, Data, _Start]:
    """With its start."""
    import numpyro

    for posterior, arrays in routes:
        try:
            with numpyro.validation_enabled(False):
                ours = Probe(posterior.quantities, origin, Model.of(posterior.logdensity, arrays, origin).data)
            posterior = dataclasses.replace(posterior, needs_betainc=uses_betainc(ours.program))
            posterior = _with_latents(posterior, arrays, origin)
            start = _start(posterior, arrays, origin)
        except Exception:
            if posterior.plain:
                raise
            continue
        # Far out, NumPyro's own transforms round what ours do not.
        centre = origin | {name: leaf for name, leaf in start.position.items() if not may_lose_tail(sites[name])}
        if not (found := differences(ours, reference, _points_around(centre, sites))):
            needs_int64 = bool(arrays) and ours.outgrows_int32(origin)
            return dataclasses.replace(posterior, needs_int64=needs_int64), arrays, start
    raise JaxmcError(
        f"The NumPyro model gives other numbers each time that it is run: at a trial point, {found[0]}. It must not "
        "edit its arguments, keep a state, or draw random numbers but by numpyro.sample."
    )


def _with_latents(posterior: Posterior, arrays: Data, point: Point) -> Posterior:
    if all(map(is_float, point.values())):
        return posterior
    return dataclasses.replace(posterior, latents=Latents.of(posterior.joint, point, arrays))


def _with_padding(posterior: Posterior, arrays: Data, sites: Sites, point: Point) -> tuple[Posterior, Point]:
    """And its start, from a valid `point`."""
    if masked := masked_sites(sites, point):
        data = Model.of(posterior.logdensity, arrays, point).data
        run = dataclasses.replace(posterior, padded=masked).sites
        if padded := tuple(padded_sites(masked, run, _points_around(point, sites), data)):
            posterior = _with_latents(dataclasses.replace(posterior, padded=padded, anchor=point), arrays, point)
            point = point | {name: _held(posterior, name, point) for name in padded if not is_float(point[name])}
    return posterior, posterior.latents.position(point) if posterior.latents else point


def _held(posterior: Posterior, name: str, point: Point) -> np.ndarray:
    """A discrete leaf, with its unused entries at a value that they may have."""
    import numpyro

    with numpyro.validation_enabled(False):
        sites = posterior.sites(point, {}, jacobian=False)
    if (value := held_value(sites, name)) is None:
        return point[name]
    return np.where(unused_entries(sites, name, point), value, point[name]).astype(point[name].dtype)


def _points_around(centre: Point, sites: Sites) -> list[Point]:
    return points_around(centre, {name: bounds(sites[name]) for name, leaf in centre.items() if not is_float(leaf)})


def _start(posterior: Posterior, arrays: Data, origin: Point) -> _Start:
    """NumPyro validates a model only outside compiled code, so a start is tried there too."""
    position: Callable[[Point], Point] = posterior.latents.position if posterior.latents else dict
    default = position(origin)
    model = Model.of(posterior.logdensity, arrays, default)
    validate = functools.partial(dataclasses.replace(posterior, plain=True).track, data={})
    for gradient in (True, False) if posterior.latents else (True,):
        others = itertools.chain(nearby(default), map(position, _prior_draws(posterior)))
        for point in itertools.islice(usable_points(model, default, others, gradient=gradient), _VALIDATED_POINTS):
            try:
                validate(point)
            except ValueError:
                continue
            return _Start(point, gradient)
    validate(default)
    return _Start(default, has_gradient=True, is_valid=False)


def _initialised(posterior: Posterior, strategy: Callable[..., Numbers], seed: int) -> Sites:
    from numpyro import handlers

    arguments, keywords = posterior.arguments.filled({})
    model = handlers.substitute(handlers.seed(posterior.model, seed), substitute_fn=strategy)
    return handlers.trace(model).get_trace(*arguments, **keywords)


def _at_zero(site: Site) -> Numbers:
    """As `init_to_feasible`, which compiles a random draw for each shape and then multiplies it by 0."""
    from numpyro.distributions import biject_to
    from numpyro.infer.util import helpful_support_errors

    if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
        return None
    with helpful_support_errors(site):
        transform = biject_to(site["fn"].support)
    return transform(
        jnp.asarray(np.zeros(site["kwargs"]["sample_shape"] + transform.inverse_shape(site["fn"].shape())))
    )


def _prior_draws(posterior: Posterior) -> Iterator[Point]:
    import numpyro

    for seed in range(_PRIOR_DRAWS):
        with numpyro.validation_enabled(False):
            sites = _initialised(posterior, numpyro.infer.init_to_sample, seed)
        yield _unconstrained(sites)


def _unconstrained(sites: Sites) -> Point:
    return {
        name: np.asarray(leaf) if leaf is sites[name]["value"] else without_noise(np.asarray(leaf))
        for name, leaf in coordinates(sites).items()
    }


def _fixed(posterior: Posterior, sites: Sites, *, float64: bool) -> dict[str, PyTree]:
    """The `param` and `mutable` sites, in NumPy. A module's random weights are those of the caller's precision."""
    names = [name for name, site in sites.items() if site["type"] in ("param", "mutable")]
    if names and not float64:
        with precision(float64=False):
            sites = _initialised(posterior, _at_zero, 0)

    def on_host(leaf: PyTree) -> PyTree:
        is_weight = isinstance(leaf, jax.Array) and is_float(leaf)
        return np.asarray(leaf, None if float64 else float) if is_weight else leaf

    return {name: jax.tree.map(on_host, sites[name]["value"]) for name in names}
