"""`from_stan`: a Stan program as a black box with a gradient, under the program's own names."""

import functools
import itertools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc.converters.stan.library import Library
from jaxmc.converters.stan.program import Compiled, compiled
from jaxmc.converters.valid_start import Point, nearby
from jaxmc.core import validation
from jaxmc.core.black_box import black_box
from jaxmc.core.errors import JaxmcError
from jaxmc.core.origin import Origin, data_groups_of, require_variables
from jaxmc.core.trees import Keywords, Numbers, PyTree
from jaxmc.core.xla import callbacks

_INDEX = re.compile(r"\.(\d+)")


@validation.strict_keywords
def from_stan(
    program: Any,
    data: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    init: Mapping[str, Numbers] | None = None,
) -> Keywords:
    """The posterior of a Stan program, for `jaxmc.sample(**jaxmc.from_stan(program, data))`. It needs no compiler.

    The draws hold the parameters, the transformed parameters and the generated quantities, under the program's names
    and in its shapes, with indices from 0. A domain error or a `reject` is a rejection, as in Stan.

    Args:
        program: the path of a program, its text, or a `bridgestan.StanModel`.
        data: a dict of the program's data, or the path of a JSON file as for CmdStan.
        var_names: the quantities to record. By default, all.
        init: a start for some or all of the parameters, on the natural scale: `{"sigma": 30.0}`.

    Returns:
        A dict of keywords for `jaxmc.sample`, with "logdensity", "init" and "track".

    Example:
        >>> import jaxmc
        >>> program = '''
        ...     data { int N; int y; }
        ...     parameters { real<lower=0, upper=1> theta; }
        ...     model { y ~ binomial(N, theta); }'''
        >>> run = jaxmc.sample(**jaxmc.from_stan(program, {"N": 10, "y": 2}))
        >>> print(f"{run.draws['theta'].mean():.2f}")
        0.25
    """
    stan = compiled(program, data)
    if not stan.model.param_unc_num():
        raise JaxmcError("The Stan program has no parameters, so there is nothing to sample.")
    library = Library(stan.model, stan.identity)
    box = black_box(library.slopes, gradient=True, vectorized=True)
    coordinates = _Coordinates(stan.model.param_unc_names())

    def logdensity(position: Point) -> Array:
        return box(coordinates.vector(position))

    columns = _columns(stan.generator.param_names(include_tp=True, include_gq=True))
    recorded = {name: columns[name] for name in validation.names_among("var_names", var_names, columns)}
    track = _track(library, Library(stan.generator, stan.identity), coordinates, recorded)
    start = coordinates.position(_start(stan.model, init, list(coordinates.sizes)))
    groups = data_groups_of({}, stan.data)
    origin = Origin(
        natural=track,
        variables=tuple(recorded),
        log_likelihood=_log_likelihood if "log_lik" in recorded else None,
        data_groups=lambda data: groups,
        excess=functools.partial(_excess, stan),
        start=start if init is None else {},
    )
    return {"logdensity": origin.attached(logdensity), "init": start, "track": track}


class _Coordinates:
    """Stan's unconstrained vector as a position, with a number or a vector for each parameter."""

    def __init__(self, names: list[str]) -> None:
        parameters = (re.split(r"[.:]", name)[0] for name in names)
        self.sizes = {name: len(list(run)) for name, run in itertools.groupby(parameters)}
        self._scalars = set(names)

    def vector(self, position: Point) -> Array:
        return jnp.concatenate([jnp.ravel(position[name]) for name in self.sizes])

    def position(self, vector: np.ndarray) -> Point:
        parts = zip(self.sizes, np.split(vector, np.cumsum(list(self.sizes.values()))), strict=False)
        return {name: part.reshape(()) if name in self._scalars else part for name, part in parts}


def _columns(names: list[str]) -> dict[str, np.ndarray]:
    """For each variable, the column of each of its entries, from names such as "Sigma.2.1"."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        index = tuple(int(number) - 1 for number in _INDEX.findall(name))
        entries.setdefault(_INDEX.sub("", name), {})[index] = column
    return {
        name: np.reshape([own[index] for index in sorted(own)], [last + 1 for last in max(own)])
        for name, own in entries.items()
    }


class _Quantities(callbacks.TakesNumPy):
    """At unconstrained vectors. As in Stan, generated quantities that fail are NaN, and the parameters stay."""

    def __init__(self, library: Library, generator: Library | None, dtype: DTypeLike) -> None:
        self.library, self.generator, self.dtype = library, generator, dtype

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        rows = np.reshape(vectors, (-1, vectors.shape[-1]))
        table, failed = (self.generator or self.library).quantities(rows, generated=bool(self.generator))
        if failed:
            table[failed, : self.library.widths[False]] = self.library.quantities(rows[failed], generated=False)[0]
        return table.reshape(*vectors.shape[:-1], -1).astype(self.dtype, copy=False)


def _track(
    library: Library, generator: Library, coordinates: _Coordinates, recorded: dict[str, np.ndarray]
) -> Callable[[Point], dict[str, Array]]:
    generates = bool(max(columns.max() for columns in recorded.values()) >= generator.widths[False])

    def track(position: Point) -> dict[str, Array]:
        form = jax.ShapeDtypeStruct((generator.widths[generates],), jnp.result_type(float))
        quantities = _Quantities(library, generator if generates else None, form.dtype)
        row = jax.pure_callback(quantities, form, coordinates.vector(position), vmap_method="expand_dims")
        return {name: row[columns] for name, columns in recorded.items()}

    return track


def _start(model: Any, init: Mapping[str, Numbers] | None, parameters: list[str]) -> np.ndarray:
    """The origin or `init`; or if Stan rejects that, a point near it."""
    centre = np.zeros(model.param_unc_num())
    if init is not None and not isinstance(init, Mapping):
        raise JaxmcError(f"init must be a dict of the program's parameters, as in {{'sigma': 1.0}}, got {init!r}.")
    if init:
        validation.names_among("init", init, parameters)
        values = json.dumps({name: np.asarray(value, float).tolist() for name, value in init.items()})
        try:
            return np.array(model.param_initialize(model.new_rng(0), values))
        except RuntimeError as error:
            raise JaxmcError(f"Stan cannot start at init. {str(error).strip()}") from None
    reasons = []
    for point in itertools.chain([{"": centre}], nearby({"": centre})):
        try:
            value, gradient = model.log_density_gradient(point[""])
        except RuntimeError as error:
            reasons.append(str(error).strip())
            continue
        if np.isfinite(value + gradient).all():
            return point[""]
        reasons.append(f"The log-density is {value}." if not np.isfinite(value) else "The gradient is not finite.")
    raise JaxmcError(
        f"Stan rejects all {len(reasons)} starts that were tried. Check the data and the parameters' bounds, or give "
        f"`init`. At the first: {reasons[0]}"
    )


def _log_likelihood(draw: PyTree) -> dict[str, PyTree]:
    require_variables("log_likelihood", draw, ["log_lik"], ["log_lik"])
    return {"log_lik": draw["log_lik"]}


def _excess(stan: Compiled, position: Point, data: PyTree) -> float:
    """Minus the constants that the density drops, which are the same everywhere."""
    if not stan.drops_constants:
        return 0.0
    start = _start(stan.model, None, [])
    try:
        return stan.model.log_density(start) - stan.model.log_density(start, propto=False)
    except RuntimeError:
        raise JaxmcError(
            "The evidence needs every constant of the density, and Stan drops those of `~` and `_lupdf`. Write each "
            "term as in `target += normal_lpdf(y | mu, sigma)`, in one file, and give from_stan that program."
        ) from None
