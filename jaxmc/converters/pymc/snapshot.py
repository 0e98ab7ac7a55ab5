"""A PyMC model's random variables as they are when it is converted, and the densities built from them later."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.converters.pymc.graphs import as_jax_function, snapshot
from jaxmc.converters.valid_start import Point
from jaxmc.core.origin import require_variables

if TYPE_CHECKING:
    import pymc


class Snapshot:
    """Most runs need none of these densities, so each is translated when it is first wanted."""

    def __init__(self, model: "pymc.Model", *, plain: bool) -> None:
        self.free_names = [rv.name for rv in model.free_RVs]
        self.observed_names = [rv.name for rv in model.observed_RVs]
        self.values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.transforms = [model.rvs_to_transforms.get(rv) for rv in model.free_RVs]
        given = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        copies = iter(snapshot([*model.free_RVs, *model.observed_RVs, *given]))
        self.free = [next(copies) for _ in model.free_RVs]
        self.observed = [next(copies) for _ in given]
        self.observations = list(copies)
        self._options = {"check_bounds": model.check_bounds, "plain": plain}
        self._functions: dict[tuple[bool, ...], Callable[..., Sequence[Array]]] = {}

    def log_likelihood(self, draw: Point) -> dict[str, Array]:
        """See `Origin.log_likelihood`."""
        require_variables("log_likelihood", draw, self.free_names, self.observed_names)
        terms = self._terms([draw[name] for name in self.free_names], observed=True)
        return dict(zip(self.observed_names, terms, strict=True))

    def log_prior(self, draw: Point) -> dict[str, Array]:
        """See `Origin.log_prior`."""
        require_variables("log_prior", draw, self.free_names, self.free_names)
        terms = self._terms([draw[name] for name in self.free_names])
        return dict(zip(self.free_names, terms, strict=True))

    def prior_at(self, point: Point, *, jacobian: bool) -> Array:
        """The log-prior at a point of the unconstrained scale."""
        terms = self._terms([point[value.name] for value in self.values], transformed=True, jacobian=jacobian)
        return sum(map(jnp.sum, terms), jnp.zeros(()))

    def _terms(
        self, arrays: list[Any], *, observed: bool = False, transformed: bool = False, jacobian: bool = False
    ) -> Sequence[Array]:
        """Those of the `observed` variables or of the free ones, given an array for each free one."""
        from pymc.logprob.basic import transformed_conditional_logp

        kind = (observed, transformed, jacobian)
        if kind not in self._functions:
            inputs = [each.type() for each in (self.values if transformed else self.free)]
            values = inputs + [value.copy() for value in self.observations]
            terms = transformed_conditional_logp(
                self.observed if observed else self.free,
                rvs_to_values=dict(zip(self.free + self.observed, values, strict=True)),
                rvs_to_transforms=dict(zip(self.free, self.transforms, strict=True)) if transformed else {},
                jacobian=jacobian,
            )
            with jax.ensure_compile_time_eval():  # it is first wanted inside a trace, and makes its constants now
                self._functions[kind] = as_jax_function(inputs, terms, **self._options)
        return self._functions[kind](*map(jnp.asarray, arrays))
