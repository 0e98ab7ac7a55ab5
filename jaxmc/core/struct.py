"""Immutable records that are pytrees."""

import dataclasses
from typing import Any, Self, TypeAlias, dataclass_transform

import jax

Fields: TypeAlias = dict[str, Any]
"""Some of a `Struct`'s fields by name, checked and ready for its constructor."""


def static(**options: Any) -> Any:
    """Mark a field as part of the pytree's structure, not a leaf: a function, a name or a size. It must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Struct:
    """Subclasses are frozen, keyword-only dataclasses and pytrees. Fields are leaves unless marked `static()`."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls))

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
