"""A NumPyro model as keywords for `sample`."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Position
from jaxmc.driver.engine.target import Model
from jaxmc.models.numpyro_arguments import array_labels, split_arrays
from jaxmc.models.numpyro_sites import Sites, invalid_entries, latent_sites, masked_entries, stand_ins
from jaxmc.models.valid_start import Point, nearby, running, usable_points, warn_of_no_start

_PRIOR_DRAWS, _VALIDATED_POINTS, _PROBED_POINTS = 20, 10, 3


def from_numpyro(model: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """The posterior of `model(*arguments, **keywords)`, for `jaxmc.sample(**jaxmc.from_numpyro(model, x, y=y))`.

    The chains move on NumPyro's unconstrained scale, from 0 or else from a valid point that a search finds. The draws
    are on the natural scale, under the names of the model's latent and deterministic sites. The density is zero
    wherever a distribution's parameter is out of its bounds. Array arguments become `data`, so new ones of the same
    shape compile nothing, unless the model needs their values. A discrete latent site is an error.

    Args:
        model: a function with `numpyro.sample` statements.
        *arguments: what to call it with.
        **keywords: what to call it with by name, such as the observations.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init", "data" and "track".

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
        import numpyro
    except ImportError as error:
        raise JaxmcError(f"from_numpyro needs NumPyro ({error}). Run: pip install 'jaxmc[numpyro]'") from error

    validation.function("model", model, "model(*arguments, **keywords)")
    with running("The NumPyro model"):
        arrays, filled = split_arrays((arguments, keywords))
        posterior = _Posterior(model, filled)
        with numpyro.validation_enabled(False):  # 0 need not be a valid point
            sites = posterior.initialised(numpyro.infer.init_to_feasible, 0)
        origin = _unconstrained(sites)
        fixed = {name: site["value"] for name, site in sites.items() if site["type"] in ("param", "mutable")}
        posterior = dataclasses.replace(posterior, fixed=fixed)
        if not posterior.can_trace(arrays, origin):  # it reads the values, as in len(np.unique(group))
            arrays = {}
        start = posterior.start(arrays, origin)
        posterior = dataclasses.replace(posterior, padded=posterior.padded_sites(sites, arrays, start))

    def logdensity(position: Position, data: Mapping[str, Any]) -> jax.Array:
        return posterior.logdensity(position, data)

    vars(logdensity)["data_labels"] = array_labels(model, (arguments, keywords))
    return {"logdensity": logdensity, "init": start, "data": arrays, "track": posterior.track}


@dataclasses.dataclass(frozen=True, eq=False)
class _Posterior:
    """A NumPyro model as functions of an unconstrained position.

    Attributes:
        filled: gives the model's arguments and keywords, with the arrays of `data` in them.
        fixed: the values of the `param` and `mutable` sites.
        padded: latent sites whose masked entries have no effect on anything.
    """

    model: Callable[..., Any]
    filled: Callable[[Mapping[str, Any]], Any]
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    padded: tuple[str, ...] = ()

    def logdensity(self, position: Position, data: Mapping[str, Any]) -> jax.Array:
        from numpyro.infer.util import potential_energy

        model = self._traced()
        logdensity = -potential_energy(model, *self.filled(data), position)
        # A flat density would let these entries wander without end. Any proper one leaves the rest as it is.
        for name in self.padded:
            unused = masked_entries(model.trace[name], jnp.ndim(position[name]))
            logdensity -= jnp.sum(jnp.where(unused, position[name], 0) ** 2) / 2
        for site in model.trace.values():
            for flags in invalid_entries(site) if site["type"] == "sample" else ():
                logdensity = jnp.where(flags.any(), -jnp.inf, logdensity)
        return logdensity

    def track(self, position: Position, data: Mapping[str, Any]) -> dict[str, Any]:
        values, sites = self._constrained(position, data)
        for name in self.padded:
            values[name] = jnp.where(masked_entries(sites[name], jnp.ndim(values[name])), 0, values[name])
        return values | {name: values[other] for name, other in stand_ins(sites).items() if name in values}

    def can_trace(self, arrays: Mapping[str, Any], position: Point) -> bool:
        try:
            data = Model.of(self.logdensity, arrays, position).data
            jax.eval_shape(lambda *given: (self.logdensity(*given), self.track(*given)), position, data)
        except Exception:
            return False
        return True

    def initialised(self, strategy: Callable[..., Any], seed: int) -> Sites:
        from numpyro import handlers

        arguments, keywords = self.filled({})
        model = handlers.substitute(handlers.seed(self.model, seed), substitute_fn=strategy)
        return handlers.trace(model).get_trace(*arguments, **keywords)

    def start(self, arrays: Mapping[str, Any], origin: Point) -> Point:
        """NumPyro validates a model only outside compiled code, so the start is also tried there."""
        from numpyro.infer.util import compute_log_probs

        others = itertools.chain(nearby(origin), self._prior_draws())
        usable = usable_points(Model.of(self.logdensity, arrays, origin), origin, others)
        for point in itertools.islice(usable, _VALIDATED_POINTS):
            try:
                self._constrained(point, {})
            except ValueError:
                continue
            return point
        values, _ = self._constrained(origin, {})
        with warnings.catch_warnings(action="ignore"):
            terms, _ = compute_log_probs(self._traced(), *self.filled({}), {name: values[name] for name in origin})
        warn_of_no_start(terms)
        return origin

    def padded_sites(self, sites: Sites, arrays: Mapping[str, Any], start: Point) -> tuple[str, ...]:
        """A mask can also stand for a flat prior on entries that are in use, so each is put to the test."""
        masks = {name: masked_entries(sites[name], leaf.ndim) for name, leaf in start.items()}
        masks = {name: mask for name, mask in masks.items() if mask is not None}
        if not masks:
            return ()
        model = Model.of(self.logdensity, arrays, start)
        points = list(itertools.islice(usable_points(model, start, nearby(start)), _PROBED_POINTS))

        @jax.jit
        def effects(point: Point, data: Any) -> list[Any]:
            derived = [value for name, value in self.track(point, data).items() if name not in point]
            return jax.tree.leaves([self.logdensity(point, data), derived])

        def is_unused(name: str) -> bool:
            for point, shift in itertools.product(points, (-1.0, 1.0, -1e30, 1e30)):
                moved = point | {name: np.where(masks[name], point[name] + shift, point[name])}
                pairs = zip(effects(point, model.data), effects(moved, model.data), strict=True)
                if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
                    return False
            return bool(points) and (masks[name].any() or name in stand_ins(sites))

        return tuple(filter(is_unused, masks))

    def _traced(self) -> Any:
        """The model as NumPyro's samplers run it. After a call, its `trace` holds the sites."""
        from numpyro import handlers

        class WithKey(handlers.Messenger):
            def process_message(self, message: dict[str, Any]) -> None:
                if message["type"] == "prng_key" and message["value"] is None:
                    message["value"] = jax.random.key(0)

        return handlers.trace(WithKey(handlers.substitute(self.model, self.fixed) if self.fixed else self.model))

    def _constrained(self, position: Position, data: Mapping[str, Any]) -> tuple[dict[str, Any], Sites]:
        from numpyro.infer.util import constrain_fn

        model = self._traced()
        position = jax.tree.map(jnp.asarray, position)
        return constrain_fn(model, *self.filled(data), position, return_deterministic=True), model.trace

    def _prior_draws(self) -> Iterator[Point]:
        import numpyro

        for seed in range(_PRIOR_DRAWS):
            with numpyro.validation_enabled(False):
                sites = self.initialised(numpyro.infer.init_to_sample, seed)
            yield _unconstrained(sites)


def _unconstrained(sites: Sites) -> Point:
    from numpyro.distributions import biject_to

    latent = latent_sites(sites)
    return {name: np.asarray(biject_to(site["fn"].support).inv(site["value"])) for name, site in latent.items()}
