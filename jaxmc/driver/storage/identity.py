"""What tells one run from another, in a form that outlasts the versions of Python, JAX and jaxmc.

*Facts* are the arguments, as text and digests. *Probes* are what the user's functions return at stored inputs.
*Programs* are digests of what those functions trace to; they catch a change that no probe reaches, and are compared
only under the versions that made them. A *recipe* is the code and the closure of a function that JAX cannot trace.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.archive import Plain
from jaxmc.core.black_box import recipe_of
from jaxmc.core.density import with_data
from jaxmc.core.kernel import Kernel
from jaxmc.core.per_set import apart
from jaxmc.core.recipe import Recipe
from jaxmc.core.trees import Numbers, Position, PyTree, is_float, leaf_names, taken
from jaxmc.core.xla import callbacks
from jaxmc.core.xla.compilation import compile_in_background
from jaxmc.core.xla.fingerprint import array_digest, dataflow_digest
from jaxmc.core.xla.jaxprs import Program
from jaxmc.core.xla.options import RUN_ONCE
from jaxmc.driver.engine.chains import Chains
from jaxmc.driver.engine.setup import Setup
from jaxmc.driver.engine.steps import FIRST_STEP, step_key
from jaxmc.driver.engine.target import Model, host_arrays
from jaxmc.driver.storage.leaves import forms, named_leaves, refilled

Facts = dict[str, dict[str, str]]
Behaviour = dict[str, Any]

_SPREADS = np.array([0, 1, 1, 1, 0.25, 0.05, 0.002], np.float32)
_PROBED_STEPS, _PROBED_CHAINS, _PROBED_COLUMNS = 3, 8, 256
_CALLBACK_STRICTNESS = 3e-3  # no digest sees inside a callback, so its values must agree to the last few digits
_FUNCTION = "a function"


def facts(kernel: Kernel, seed: np.ndarray, data: PyTree, supports: PyTree, settings: Mapping[str, object]) -> Facts:
    """`supports` has one for each leaf of the position, and `settings` the method's other arguments by name."""
    named = zip(_lasting_names(supports), jax.tree.leaves(supports), strict=True)
    return {
        "precision": {"the precision": jax.dtypes.canonicalize_dtype(float).name},
        "size": dict(pair for name, value in settings.items() for pair in _fields(name, value)),
        "seed": {"the seed": array_digest(seed)},
        "data": _leaves("data", data),
        "support": {f"the support of {name}": repr(support) for name, support in named},
        "kernel": dict(_fields("kernel", kernel)),
    }


def facts_of_setup(setup: Setup, kernel: Kernel, seed: np.ndarray, settings: Mapping[str, object]) -> Facts:
    start = _leaves("the start", setup.positions if setup.own_starts else setup.position(0))
    start["the start's kind"] = "per_chain" if setup.own_starts else "one position"
    found = facts(kernel, seed, setup.model.data, setup.support, settings)
    # A converter's start follows from the model, and differs between versions of the converter and its library.
    is_converters = not setup.own_starts and setup.model.origin.starts_at(setup.position(0))
    return found if is_converters else found | {"start": start}


def _lasting_names(tree: PyTree) -> list[str]:
    """The leaves' names as every release has stored them, with "x." before a digit."""
    return [f"x.{name}" if name[0].isdigit() else name for name in leaf_names(tree)]


def changed_facts(old: Facts, new: Facts) -> list[str]:
    changes = []
    for topic, now in new.items():
        before = old.get(topic, now)
        # A later release may give a kernel more settings, or fewer.
        names = [name for name in now if name in before] if topic in ("kernel", "size") else {**before, **now}
        for name in names:
            was, value = before.get(name, "absent"), now.get(name, "absent")
            if was != value:
                same_form = "#" in was and was.partition("#")[0] == value.partition("#")[0]
                was, value = (text.partition("#")[0].strip() for text in (was, value))
                changes.append(f"{name} differs" if same_form else f"{name} was {was}, and is now {value}")
                if name in ("the precision", "kernel"):  # all that follows would differ too
                    return changes
    return changes


def behaviour(
    model: Model, track: Callable[..., PyTree] | None, positions: list[Position], steps: Program, old: Behaviour | None
) -> Behaviour:
    """The probes of the user's functions, at the positions of `old` if that is given. `steps` runs the kernel."""
    places = old["positions"] if old else [[np.asarray(leaf) for leaf in jax.tree.leaves(each)] for each in positions]
    structure = jax.tree.structure(positions[0])
    inputs = [(model.arrays, jax.tree.unflatten(structure, leaves)) for leaves in places]

    def probed(given: Callable[[PyTree], Callable[[Position], PyTree]]) -> Plain:
        def function(arrays: PyTree, position: Position) -> PyTree:
            return jax.tree.map(jnp.asarray, given(arrays)(position))

        traced = jax.make_jaxpr(function)(*inputs[0])
        recipe = recipe_of(traced)  # before the probes, which show what the function changes by itself
        program = compile_in_background(function, *inputs[0], options=RUN_ONCE).result()
        results = [program(*each) for each in inputs]
        return {
            "recipe": recipe,
            "calls_back": callbacks.calls_back(traced),
            "names": _lasting_names(results[0]),
            "values": _table([jax.tree.leaves(result) for result in results]),
            "program": dataflow_digest(traced),
        }

    floats = [leaf for leaf in (*places[0], *model.arrays) if is_float(leaf)]
    single = jax.dtypes.canonicalize_dtype(float).itemsize < 8 or any(leaf.dtype.itemsize < 8 for leaf in floats)
    return {
        "versions": {"jax": jax.__version__, "jaxmc": _own_version()},
        "positions": places,
        "tolerance": 1e-4 if single else 1e-9,
        "model": probed(model.density),
        "track": None if track is None else probed(lambda arrays: with_data(track, model.assemble(arrays))),
        "kernel": {"program": dataflow_digest(steps)},
    }


def behaviour_of_chains(
    chains: Chains, kernel: Kernel, track: Callable[..., PyTree] | None, old: Behaviour | None
) -> Behaviour:
    """`behaviour`, and the first steps of chains that stand at their starts."""
    setup = chains.setup
    starts = taken(chains.states(), np.s_[0, :_PROBED_CHAINS])
    # Starts that were found by a search can differ between versions by far more than rounding.
    if old and forms(stored := refilled(starts, old["kernel"].get("starts", {})), 1) == forms(starts, 1):
        starts = stored
    chains = chains.at(chains.members, taken(starts, None))
    rows = chains.allocate(_PROBED_STEPS)
    chains.advance(apart([kernel]), np.array([FIRST_STEP]), rows)
    steps = [chains.layout.raw_stats(rows)["lp"], *jax.tree.leaves(chains.layout.draws(rows))]
    found = behaviour(setup.model, track, scattered(setup, kernel), chains.chunk.advance.program, old)
    found["kernel"] |= {
        "starts": named_leaves(starts),
        "values": _table([[leaf[chain] for leaf in steps] for chain in range(len(steps[0]))]),
        "users": any(text == _FUNCTION or text.startswith("your ") for _, text in _fields("", kernel)),
    }
    return found


def take_recipes(found: Behaviour) -> dict[str, Recipe]:
    """Out of what `behaviour` gave, which is then plain data."""
    return {name: found[name].pop("recipe") for name in ("model", "track") if found[name]}


def changed_behaviour(old: Behaviour, new: Behaviour) -> list[str]:
    """The first of model, track and kernel that has changed: each is part of the next one's probe."""
    if changes := changed_functions(old, new):
        return changes
    # Rounding can turn one chain's decision, and a release may change how its own kernels use their random numbers.
    comparable = "values" in new["kernel"] and (
        new["kernel"]["users"] or old["versions"]["jaxmc"] == new["versions"]["jaxmc"]
    )
    if _reprogrammed(old, new, "kernel") or (comparable and _agreeing(old, new, "kernel", slack=100).mean() < 0.75):
        return ["the kernel takes other steps: its code differs, or that of a function given to it"]
    return []


def scattered(setup: Setup, kernel: Kernel) -> list[Position]:
    """A few positions near the start and far from it."""

    def disperse(kernel: Kernel, arrays: PyTree, number: Array, spread: Array, position: Position) -> Position:
        key = step_key(jnp.ones(2, jnp.uint32), number, number)
        moved = kernel.disperse(key, setup.model.density(arrays), position, spread)
        return jax.tree.map(lambda new, like: jnp.asarray(new, like.dtype), moved, position)

    shared, count = (host_arrays(kernel), setup.model.arrays), len(jax.tree.leaves(setup.positions)[0])
    inputs = [(*shared, np.uint32(n), spread, setup.position(n % count)) for n, spread in enumerate(_SPREADS)]
    program = compile_in_background(disperse, *inputs[0], options=RUN_ONCE).result()
    return [program(*each) for each in inputs]


def changed_functions(old: Behaviour, new: Behaviour) -> list[str]:
    if not (same := _agreeing(old, new, "model")).all():
        was, now = (side["model"]["values"][same.argmin(), 0] for side in (old, new))
        return [f"the model's log-density at a stored position was {was:.10g}, and is now {now:.10g}"]
    if _reprogrammed(old, new, "model"):
        return ["the model's log-density is computed with other operations or constants"]
    if new["track"] and (
        old["track"]["names"] != new["track"]["names"]
        or not _agreeing(old, new, "track").all()
        or _reprogrammed(old, new, "track")
    ):
        return ["track, or the first density of a population, gives other values"]
    return []


def _agreeing(old: Behaviour, new: Behaviour, name: str, slack: float = 1) -> np.ndarray:
    was, now, tolerance = old[name]["values"], new[name]["values"], slack * new["tolerance"]
    if new[name].get("calls_back") and old["versions"] == new["versions"]:
        tolerance *= _CALLBACK_STRICTNESS
    if was.shape[1] != now.shape[1]:
        return np.zeros(1, bool)
    if name == "model":  # a chain rejects NaN as it does −∞
        was, now = (np.where(np.isnan(values), -np.inf, values) for values in (was, now))
    return np.isclose(was[: len(now)], now[: len(was)], rtol=tolerance, atol=tolerance, equal_nan=True).all(axis=1)


def _reprogrammed(old: Behaviour, new: Behaviour, name: str) -> bool:
    return old["versions"] == new["versions"] and old[name]["program"] != new[name]["program"]


@functools.cache
def _own_version() -> str:
    """With a digest of the source, since two states of the code can share a version number."""
    from importlib import metadata

    try:
        number = metadata.version("jaxmc")
    except metadata.PackageNotFoundError:
        number = "unknown"
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return f"{number}+{hashlib.sha256(b''.join(file.read_bytes() for file in files)).hexdigest()[:8]}"


def _table(rows: list[list[Numbers]]) -> np.ndarray:
    """A row for each list of arrays, with a bounded number of values from each array."""
    return np.array(
        [np.concatenate([np.ravel(x)[:: x.size // _PROBED_COLUMNS + 1] for x in row]).real for row in rows], float
    )


def _leaves(what: str, tree: PyTree) -> dict[str, str]:
    described: dict[str, str] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        described |= _fields(what + jax.tree_util.keystr(path), leaf)
    return described


def _fields(name: str, value: object) -> Iterator[tuple[str, str]]:
    """A text for each part of a value. Functions are only noted: the probes tell them apart."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = type(value).__module__.startswith("jaxmc.")
        yield name, ("" if own else "your ") + type(value).__name__.lstrip("_")
        for field in dataclasses.fields(value):
            yield from _fields(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, tuple | list | Mapping):
        yield name, f"{len(value)} item(s)"
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _fields(f"{name}[{key!r}]", item)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        plain = value.ndim == 0 and isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
        yield name, repr(value.item()) if plain else array_digest(value)
    elif value is None or isinstance(value, int | float | str):
        yield name, repr(value)
    else:
        yield name, _FUNCTION if callable(value) else f"a {type(value).__name__}"
