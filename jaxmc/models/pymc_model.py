"""A PyMC model as keywords for `sample`."""

from typing import Any

import numpy as np

from jaxmc.core import checks
from jaxmc.core.errors import JaxmcError
from jaxmc.driver.model import tracing


@checks.strict_keywords
def from_pymc(model: Any) -> dict[str, Any]:
    """The posterior of a `pymc.Model`, for `jaxmc.sample(**jaxmc.from_pymc(model))`.

    The chains move on PyMC's unconstrained scale. The draws are on the natural scale, under the names of the model's
    free variables and deterministics. `pm.Data` is read now: call this again after `pm.set_data`. A discrete free
    variable is an error. As in PyMC's own JAX samplers, PyTensor turns JAX's float64 on when it is first loaded.
    """
    try:
        import pymc
        from pymc.sampling.jax import get_jaxified_graph
        from pymc.util import get_default_varnames
    except ImportError as error:
        raise JaxmcError(f"from_pymc needs PyMC ({error}). Run: pip install 'jaxmc[pymc]'") from error

    if not isinstance(model, pymc.Model):
        raise JaxmcError(f"from_pymc needs a pymc.Model, got {type(model).__name__}.")
    if not model.free_RVs:
        raise JaxmcError("The PyMC model has no free variable. Expected a distribution without observed=.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise JaxmcError(
            f"The free variable {discrete[0]!r} is discrete. Sum it out, as pm.Mixture does, or write the density by "
            "hand and use jaxmc.blocks with discrete_gibbs."
        )
    names = [value.name for value in model.value_vars]
    recorded = list(get_default_varnames(model.unobserved_value_vars, include_transformed=False))
    with tracing("Translating the PyMC model to JAX"):
        start = model.initial_point(random_seed=0)
        log_joint = get_jaxified_graph(inputs=model.value_vars, outputs=[model.logp()])
        natural = get_jaxified_graph(inputs=model.value_vars, outputs=recorded)

    def logdensity(position: Any) -> Any:
        return log_joint(*(position[name] for name in names))[0]

    def track(position: Any) -> Any:
        values = natural(*(position[name] for name in names))
        return {variable.name: value for variable, value in zip(recorded, values, strict=True)}

    return {"logdensity": logdensity, "init": {name: np.asarray(start[name]) for name in names}, "track": track}
