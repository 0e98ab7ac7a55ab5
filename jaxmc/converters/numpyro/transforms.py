"""From NumPyro's unconstrained coordinates to a site's value, without losing the mass near the edge of its support.

NumPyro rounds a value that is within 1e-16 of 1, or below 1e-308, and then takes its density. A Beta(10, 0.05) has a
fifth of its mass there. The coordinates here are NumPyro's own. But the distance to the edge is worked out as a
logarithm, and the site's density goes on from the nearest float as a power of that distance.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.converters.coordinates import broken_stick
from jaxmc.converters.numpyro.sites import Site, innermost, masked_entries, plain_support
from jaxmc.core.cholesky_supports import correlation_cholesky
from jaxmc.core.trees import Numbers
from jaxmc.core.vector_supports import log_floor, with_gradient_of

if TYPE_CHECKING:
    from numpyro.distributions.transforms import Transform

_WITHOUT_POLES = (
    "Exponential", "Folded", "HalfCauchy", "HalfNormal", "InverseGamma", "LogNormal", "Pareto", "Truncated", "Uniform",
    "VonMises",
)  # fmt: skip
_JACOBIAN = "jaxmc_jacobian"
_RESOLVED = 1e6  # times the least distance from a bound; beyond it, rounding changes a log-density by 1e-6 at most


class _Image(NamedTuple):
    value: Array
    log_jacobian: Array
    shortfall: Array | None = None
    """The change in `value`, to first order in the logarithm of its distance from the edge, that rounding hid."""


def natural_value(
    position: Mapping[str, Numbers], site: Site, *, jacobian: bool, tails: bool, padded: Collection[str]
) -> Numbers:
    """For `handlers.substitute`. With `jacobian`, that becomes a factor, as in NumPyro's `potential_energy`.

    Without `tails`, every transform is NumPyro's own. The masked entries of the `padded` sites get no Jacobian.
    """
    import numpyro
    from numpyro.distributions import biject_to, transforms

    name = site["name"]
    if site["type"] != "sample" or name not in position:
        return None
    transform = biject_to(plain_support(site["fn"].support))
    free = jnp.asarray(position[name])
    step = site["infer"].get("_scan_current_index")
    if step is not None and free.ndim > len(transform.inverse_shape(site["fn"].shape())):
        free = free[step]
    if isinstance(transform, transforms.IdentityTransform):
        return free
    image = _own_image(site, transform, free) if tails and may_lose_tail(site) else None
    if not jacobian:
        return image.value if image else transform(free)
    if image is None:
        value = transform(free)
        image = _Image(value, transform.log_abs_det_jacobian(free, value))
    term = image.log_jacobian
    if name in padded:
        masked = masked_entries({**site, "value": image.value}, jnp.ndim(term))
        term = term if masked is None else jnp.where(masked, 0, term)
    batch_axes = jnp.ndim(image.value) - site["fn"].event_dim
    term = jnp.sum(term, axis=tuple(range(batch_axes, jnp.ndim(term))))
    if image.shortfall is not None:
        term += jax.jvp(site["fn"].log_prob, (lax.stop_gradient(image.value),), (image.shortfall,))[1]
    # A mark, since the user's handlers may rename the factor.
    with numpyro.handlers.infer_config(config_fn=lambda factor: {_JACOBIAN: True}):
        numpyro.factor(f"_{name}_log_det", term)
    return image.value


def is_jacobian(site: Site) -> bool:
    return site["type"] == "sample" and _JACOBIAN in site["infer"]


def may_lose_tail(site: Site) -> bool:
    """Whether its density may grow without bound at the edge of its support."""
    distribution = innermost(site["fn"])
    kind = type(distribution)
    support = plain_support(distribution.support)
    has_edge = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    is_regular = kind.__module__.startswith("numpyro.") and any(word in kind.__name__ for word in _WITHOUT_POLES)
    # Even a flat density on a simplex may get poles, from a factor.
    if type(support).__name__ not in ("_Simplex", "_CorrCholesky") and (
        support.is_discrete or is_regular or not has_edge
    ):
        return False
    shapes = [value for name, value in vars(distribution).items() if name.startswith("concentration")]
    known = bool(shapes) and all(isinstance(value, int | float | np.ndarray | np.generic) for value in shapes)
    if type(support).__name__ == "_CorrCholesky":  # NumPyro's transform reaches far enough for all but these
        return known and np.min(shapes[0]) < 0.5
    return not known or min(map(np.min, shapes)) < 1


def _own_image(site: Site, transform: "Transform", free: Array) -> _Image | None:
    from numpyro.distributions import transforms

    if isinstance(transform, transforms.StickBreakingTransform):
        return _broken_stick(free)
    if isinstance(transform, transforms.CorrCholeskyTransform):
        return _Image(*jnp.vectorize(correlation_cholesky.constrain, signature="(k)->(n,n),()")(free))
    first = transform.parts[0] if isinstance(transform, transforms.ComposeTransform) else transform
    if not isinstance(first, transforms.ExpTransform | transforms.SigmoidTransform):
        return None
    support = plain_support(site["fn"].support)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if low is not None and high is not None:
        inwards = jnp.where(free < 0, 1, -1).astype(free.dtype)
        bound = jnp.where(free < 0, low, high)
        return _near_bound(transform, free, bound, inwards, jnp.log(high - low) + jax.nn.log_sigmoid(inwards * free))
    return _near_bound(transform, free, low, 1, free) if high is None else _near_bound(transform, free, high, -1, free)


def _broken_stick(free: Array) -> _Image:
    logs = broken_stick(free)
    held = jnp.maximum(logs, log_floor(free.dtype))
    value = jnp.exp(with_gradient_of(logs, held))
    return _Image(value, logs.sum(-1), lax.stop_gradient(value * (logs - held)))


def _near_bound(transform: "Transform", free: Array, bound: Numbers, inwards: Numbers, log_distance: Array) -> _Image:
    """For a value whose nearest `bound` lies at a known distance. `inwards` is 1 for a lower bound, and −1 if not."""
    rounded = transform(free)
    least = jnp.maximum(2 * jnp.finfo(rounded.dtype).eps * abs(bound), float(np.exp(log_floor(rounded.dtype))))
    value = jnp.where(inwards * (rounded - bound) < least, bound + inwards * least, rounded).astype(rounded.dtype)
    distance = inwards * (value - bound)
    shortfall = inwards * lax.stop_gradient(distance) * (log_distance - jnp.log(distance))
    shortfall = jnp.where(distance < _RESOLVED * least, shortfall, 0).astype(value.dtype)
    return _Image(value, transform.log_abs_det_jacobian(free, rounded), shortfall)
