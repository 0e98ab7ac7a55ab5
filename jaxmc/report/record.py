"""A result as a record of JSON's types, which is what result.json holds and a report is made from."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping) or fields_of(value):
        return {str(name): plain(each) for name, each in (fields_of(value) or value).items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value if isinstance(value, str | int | None) else str(value)


def fields_of(value: Any) -> dict[str, object]:
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value) if each.name[0] != "_"}
    return value._asdict() if hasattr(value, "_asdict") else {}
