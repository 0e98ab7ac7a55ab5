"""The parts of a model that no trace can fix, such as a black box: are they still those that a run sampled?"""

import jax
import numpy as np

from jaxmc.core.black_box import recipe_of
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import KernelState
from jaxmc.core.recipe import Parts
from jaxmc.core.xla import callbacks
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.driver.engine.chains import Chains


def require_unchanged(chains: Chains, sampled: Parts) -> None:
    """`sampled` is the model's recipe as it was in the run."""
    program = chains.setup.inspection.program
    if program is None or not (program.effects or callbacks.calls_back(program)):
        return
    recipe = recipe_of(program)
    changes = _changed_values(chains) or recipe.changes_from(sampled)
    if changes:
        raise JaxmcError(
            f"The model is no longer the one that this run sampled: {'; '.join(changes[:6])}. Undo the change, or "
            "sample again. To compare models, give each its own values, as `data` or by functools.partial."
        )


def _changed_values(chains: Chains) -> list[str]:
    """A file or a library's own memory may have changed, which no recipe shows."""
    model = chains.setup.model
    first = jax.tree.map(lambda leaf: leaf[0, 0], chains.states())

    def values(arrays: list[jax.Array], state: KernelState) -> jax.Array:
        return jax.numpy.stack([state.logdensity, model.density(arrays)(state.position)])

    program = compile_in_background(values, model.arrays, first, options=RUN_ONCE).result()
    was, now = np.asarray(program(model.arrays, first))
    tolerance = np.finfo(now.dtype).eps ** 0.5
    if np.isclose(was, now, rtol=tolerance, atol=tolerance):
        return []
    is_noisy = program(model.arrays, first)[1] != now  # as a simulated likelihood is
    return [] if is_noisy else [f"its log-density at a chain's last position was {was:.10g}, and is now {now:.10g}"]
