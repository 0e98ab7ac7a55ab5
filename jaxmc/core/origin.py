"""What a model that was converted from another library knows beyond its density. It rides on that function."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.density import UserDensity
from jaxmc.core.errors import JaxmcError
from jaxmc.core.support import Support
from jaxmc.core.trees import Numbers, Position, PyTree, same_structure, scalar_names

_ATTRIBUTE = "jaxmc_origin"


def _empty() -> Any:
    return dataclasses.field(default_factory=dict)


class Prior(NamedTuple):
    """On the scale of the position.

    Attributes:
        draws: `draws(generator, count, data)` gives that many positions, on a first axis.
        logdensity: `logdensity(position, data)`, which lacks a constant where a transform cuts down a support.
    """

    draws: Callable[[np.random.Generator, int, PyTree], Position]
    logdensity: UserDensity


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """A hand-written density has the defaults, which add nothing.

    Attributes:
        natural: `natural(position, data)` is the dict of the model's own variables, which is its `track`.
        log_likelihood: `log_likelihood(draw, data)` is a dict of each observation's, for such a dict of variables.
        data_groups: `data_groups(data)` is a dict of ArviZ's groups "observed_data" and "constant_data".
        dims: for a variable, the name of each axis, or None.
        coords: for an axis, its labels.
        names: the model's own name for each leaf of the position that has another.
        data_labels: its own name for each leaf of the data.
        constants: by name, the arrays that the density closes over.
        excess: `excess(position, data)` is what the density's log integral has beyond the model's log evidence.
        angles: the variables that are angles.
        start: the position that the converter gave as `init`.
        coordinates: for a leaf of the position that stands for an angle, a support that lets it pass the cut.
        smoother: for a leaf that stands for a covariance matrix or a simplex, a support with better coordinates.
        fixed: if these functions run the user's code again, `fixed(origin, data)` is one whose functions do not.
        variables: the keys of what `natural` gives.
        track: if the converter's `track` gives only some of them, that function.
        log_prior: as `log_likelihood`, for each latent variable's prior on its natural scale.
        prior: where the particle methods start.
        log_jacobian: `log_jacobian(position, data)` is what the density has beyond that on the natural scale.
        attributes: for each of ArviZ's groups.
    """

    natural: Callable[..., dict[str, PyTree]] | None = None
    log_likelihood: Callable[..., dict[str, PyTree]] | None = None
    data_groups: Callable[[PyTree], dict[str, dict[str, Numbers]]] | None = None
    dims: Mapping[str, Sequence[str | None]] = _empty()
    coords: Mapping[str, Any] = _empty()
    names: Mapping[str, str] = _empty()
    data_labels: Mapping[str, str] = _empty()
    constants: Mapping[str, Numbers] = _empty()
    excess: Callable[[Position, PyTree], Numbers] | None = None
    angles: tuple[str, ...] = ()
    start: Mapping[str, Numbers] = _empty()
    coordinates: Mapping[str, Support] = _empty()
    smoother: Mapping[str, Support] = _empty()
    fixed: Callable[["Origin", PyTree], "Origin"] | None = None
    variables: tuple[str, ...] = ()
    track: Callable[..., dict[str, PyTree]] | None = None
    log_prior: Callable[..., dict[str, PyTree]] | None = None
    prior: Prior | None = None
    log_jacobian: UserDensity | None = None
    attributes: Mapping[str, str] = _empty()

    def __reduce__(self) -> tuple[object, ...]:
        return Origin, (None, None, None, self.dims, self.coords)  # the functions are closures

    def attached(self, logdensity: UserDensity) -> UserDensity:
        setattr(logdensity, _ATTRIBUTE, self)
        return logdensity

    def is_own(self, track: Callable[..., PyTree] | None) -> bool:
        """Whether this is the converter's `track`, or stands in for it as its `own`."""
        return getattr(track, "own", track) == (self.track or self.natural)

    def angles_in(self, track: Callable[..., PyTree] | None) -> tuple[str, ...]:
        """Those among what `track` gives. Only of the converter's own is that known."""
        return self.angles if self.is_own(track) else ()

    def starts_at(self, position: Position) -> bool:
        """Whether this is the converter's `start`, in any precision."""
        return same_structure(position, self.start) and all(
            np.array_equal(leaf, self.start[name].astype(leaf.dtype)) for name, leaf in position.items()
        )

    def labelled(self, name: str, shape: tuple[int, ...]) -> dict[str, str]:
        """For each scalar of a variable whose axes have labels, its name with them: "theta[0]" → "theta[north]"."""
        axes = self.dims.get(name, ())
        labels = [_as_text(self.coords.get(axis, ()) if axis else ()) for axis in axes]
        if len(axes) != len(shape) or not any(labels):
            return {}
        # Labels that repeat could not tell the rows apart.
        texts = [
            own if len(own) == len(set(own)) == length else range(length)
            for own, length in zip(labels, shape, strict=True)
        ]
        with_labels = (f"{name}[{', '.join(map(str, index))}]" for index in itertools.product(*texts))
        return dict(zip(scalar_names(name, shape), with_labels, strict=True))

    def in_own_names(self, message: str) -> str:
        if not self.names:
            return message
        pattern = "|".join(map(re.escape, sorted(self.names, key=len, reverse=True)))
        return re.sub(rf"(?<!\w)({pattern})(?!\w)", lambda found: self.names[found[0]], message)


def _as_text(labels: Any) -> list[str]:
    """Dates are written without a time of day if none has one."""
    import pandas

    index = pandas.Index(list(labels), tupleize_cols=False)
    return list(map(str, index.astype(str) if index.dtype.kind in "mM" else index))


def origin_of(logdensity: UserDensity) -> Origin:
    return found if isinstance(found := getattr(logdensity, _ATTRIBUTE, None), Origin) else Origin()


def data_groups_of(observed: Mapping[str, Numbers], constant: Mapping[str, Numbers]) -> dict[str, dict[str, Numbers]]:
    """Less an empty group, and any name that ArviZ keeps for itself."""
    groups = {"observed_data": observed, "constant_data": constant}
    legal = {
        group: {name: array for name, array in arrays.items() if name not in ("chain", "draw")}
        for group, arrays in groups.items()
    }
    return {group: arrays for group, arrays in legal.items() if arrays}


def require_variables(group: str, draw: PyTree, latent: Collection[str], scored: Collection[str]) -> None:
    """Those that a model's own "log_likelihood" or "log_prior" needs, which has a term for each of the `scored`."""
    if not scored:
        raise JaxmcError("log_likelihood=True needs a model with observations, and this one has none.")
    if missing := [name for name in latent if not isinstance(draw, Mapping) or name not in draw]:
        raise JaxmcError(
            f"{group}=True needs every latent variable, but the draws lack {missing[0]!r}. Keep the `track` that "
            "came with the model, with that name in any var_names; or give a function of what you track."
        )
