"""Find a real scalar that has one value in every draw of every chain, which no diagnostic of mixing can see."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.trees import leaf_names, scalar_names, spans
from jaxmc.kernels.base.vector import UnconstrainedState


def in_draws(draws: Any, support: Any) -> list[str]:
    """Of (chain, draw, ...) draws of the position itself."""
    names = []
    for name, leaf, own in zip(leaf_names(draws), jax.tree.leaves(draws), jax.tree.leaves(support), strict=True):
        if leaf.dtype.kind == "f" and leaf.size:
            few = np.asarray(leaf[:16, :: max(1, leaf.shape[1] // 8)])
            still = (few == few[0, 0]).all(axis=(0, 1)) & ~own.fixed_entries(leaf.shape[2:])
            for start in range(0, leaf.shape[1] if still.any() else 0, 256):
                still = still & (np.asarray(leaf[:, start : start + 256]) == few[0, 0]).all(axis=(0, 1))
            names += _chosen(name, leaf.shape[2:], still)
    return names


def in_states(first: Any, last: Any) -> list[str]:
    """Of the unconstrained vectors in the chains' first and last states, for a run that records something else."""
    names = []
    for before, after in zip(_vectors(first), _vectors(last), strict=True):
        old, new, transform = before.inner[0].position, after.inner[0].position, after.transform
        still = (new == old[np.arange(len(new)) % len(old)]).reshape(-1, transform.size).all(axis=0)
        leaves = leaf_names(transform.structure.unflatten(range(len(transform.free_shapes))))
        for name, shape, place in zip(leaves, transform.free_shapes, spans(transform.free_shapes), strict=True):
            names += _chosen(name, shape, still[place])
    return names


def problems(names: list[str]) -> Iterator[Problem]:
    if names:
        yield Problem(
            "frozen_scalar",
            f"{', '.join(names[:3])}{f' and {len(names) - 3} more' if len(names) > 3 else ''} never moved, so the "
            "draws show no uncertainty there. Check that the kernel's proposal changes it, by steps that are not lost "
            "in rounding. If it is meant to be fixed, move it from the position to the data.",
        )


def _vectors(states: Any) -> list[UnconstrainedState]:
    nodes = jax.tree.leaves(states, is_leaf=lambda node: isinstance(node, UnconstrainedState))
    return [node for node in nodes if isinstance(node, UnconstrainedState)]


def _chosen(name: str, shape: tuple[int, ...], chosen: np.ndarray) -> list[str]:
    return np.array(scalar_names(name, shape))[np.ravel(chosen)].tolist() if chosen.any() else []
