"""An earlier `Run` as the start of another."""

import jax
import numpy as np

from jaxmc.core import validation
from jaxmc.core.density import UserDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.origin import origin_of
from jaxmc.core.trees import Position, is_float, same_structure
from jaxmc.driver.engine.starts import PerChain
from jaxmc.driver.run import Run


def starts_from(run: Run, logdensity: UserDensity, num_chains: int | None) -> PerChain:
    """Where its chains ended. Further chains share those ends, and part in warm-up."""
    ends = _ends(run, logdensity)
    start = origin_of(logdensity).start
    if start and not (same_structure(ends, start) and all(ends[name].shape[1:] == start[name].shape for name in start)):
        raise JaxmcError("init is a run of a model with other variables or shapes. Keep the converter's own init.")
    count = len(jax.tree.leaves(ends)[0])
    chains = np.arange(validation.whole_number("num_chains", num_chains) or count) % count
    return PerChain(jax.tree.map(lambda leaf: leaf[chains].astype(float) if is_float(leaf) else leaf[chains], ends))


def _ends(run: Run, logdensity: UserDensity) -> Position:
    if run._job is not None and not run._job.request.has_complex_start:
        return run._job.last_positions()
    if origin_of(logdensity).natural is not None:
        raise JaxmcError(
            "init is a loaded or copied run, whose draws are not a converted model's position. Give one draw to the "
            "converter, as in from_pymc(model, init={name: values[0, -1] for name, values in run.draws.items()})."
        )
    ends = jax.tree.map(lambda leaf: np.asarray(leaf[:, -1]), run._kept_draws())
    if run._job is not None or any(map(np.iscomplexobj, jax.tree.leaves(ends))):
        raise JaxmcError("init is a run with complex parameters, whose chains cannot start apart. Give one draw of it.")
    return ends
