"""From the ways that people describe a lattice or a weighted graph to a checked geometry."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.trees import Numbers
from jaxmc.kernels.spins.geometry import Graph, Grid
from jaxmc.models.arguments import as_array


def finite_numbers(name: str, value: Numbers) -> Numbers:
    """`value` as an array of finite floats. Traced values pass through."""
    if validation.is_traced(value):
        return jnp.asarray(value, float)
    array = as_array(name, value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise JaxmcError(f"{name} must hold finite real numbers, got {np.array2string(array, threshold=8)}.")
    return array.astype(float)


def geometry_of(
    shape: int | Sequence[int], coupling: Numbers, periodic: object, edges: Numbers
) -> tuple[Grid | Graph, bool]:
    """The geometry that the arguments of `ising` describe, and whether none of its couplings is negative."""
    sides = as_array("shape", shape)
    if sides.ndim > 1 or not sides.size or shape is None:
        raise JaxmcError(f"shape must be a number of sites or the sides of a lattice, as in (64, 64), got {shape!r}.")
    shape = tuple(validation.whole_number("Each side in shape", side) for side in sides.ravel().tolist())
    if validation.is_traced((coupling, edges)):
        raise JaxmcError("coupling and edges must be concrete values. Trace the temperature or the field instead.")
    sparse = hasattr(coupling, "tocoo")
    coupling = coupling if sparse else finite_numbers("coupling", coupling)
    if edges is None and (sparse or (len(shape) == 1 and coupling.ndim == 2 and len(coupling) > 1)):
        edges, coupling = _matrix_edges(coupling, shape)
    if edges is None:
        grid = _grid(shape, coupling, True if periodic is None else periodic)
        return grid, all((each >= 0).all() for each in grid.couplings)
    if periodic is not None or len(shape) > 1:
        raise JaxmcError(
            f"A graph takes its number of sites as shape, and no periodic; got shape={shape}, periodic={periodic!r}."
        )
    graph = _graph(shape[0], edges, coupling)
    return graph, bool((graph.edge_couplings >= 0).all())


def _grid(shape: tuple[int, ...], coupling: np.ndarray, periodic: object) -> Grid:
    axes, flags = len(shape), as_array("periodic", periodic)
    if flags.dtype != bool or flags.shape not in ((), (axes,)):
        raise JaxmcError(f"periodic must be True or False, or one of them for each of {axes} axes, got {periodic!r}.")
    if axes == 1 and coupling.shape == shape:
        coupling = coupling[None]
    if coupling.shape not in ((), (axes,), (axes, *shape)):
        raise JaxmcError(
            f"coupling must be one number, one for each of {axes} axes, or of shape {(axes, *shape)}, got shape "
            f"{coupling.shape}. For a matrix of couplings, give the number of sites as shape."
        )
    # A site is not its own neighbour, so a side of 1 does not wrap.
    wraps = tuple(bool(flag) and side > 1 for flag, side in zip(np.broadcast_to(flags, axes), shape, strict=True))
    couplings = [np.asarray(coupling[axis] if coupling.ndim else coupling) for axis in range(axes)]
    for axis, places in enumerate(np.indices(shape, sparse=True)):
        if not wraps[axis]:
            couplings[axis] = couplings[axis] * (places < shape[axis] - 1)
    uniform = all(wraps) and coupling.ndim < 2 and not np.ptp(coupling)
    return Grid(couplings=tuple(couplings), shape=shape, periodic=wraps, uniform=bool(uniform))


def _matrix_edges(matrix: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse

    if len(shape) > 1 or matrix.shape != shape * 2:
        raise JaxmcError(
            f"A matrix of couplings must be square, with its number of rows given as shape; got {matrix.shape} for "
            f"shape={shape}."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    finite_numbers("coupling", matrix.data)
    unequal = np.transpose((abs(matrix - matrix.T) > 1e-9 * abs(matrix).max()).nonzero())
    for row, column in unequal[:1]:
        raise JaxmcError(
            f"A matrix of couplings must be symmetric, but [{row}, {column}] is {matrix[row, column]:g} and "
            f"[{column}, {row}] is {matrix[column, row]:g}. If it lists each bond once, add its transpose."
        )
    upper = sparse.triu(matrix, format="coo")
    upper.eliminate_zeros()
    return np.column_stack([upper.row, upper.col]), upper.data


def _graph(size: int, edges: Any, coupling: Numbers) -> Graph:
    edges = as_array("edges", edges if hasattr(edges, "shape") or not np.iterable(edges) else list(edges))
    edges = edges if edges.size else np.zeros((0, 2), int)
    if edges.ndim != 2 or edges.shape[1] != 2 or edges.dtype.kind not in "iu":
        raise JaxmcError(
            f"edges must be pairs of whole numbers, as in [(0, 1), (1, 2)], got {edges.dtype} of shape {edges.shape}. "
            "Give weights, or an adjacency matrix, as coupling."
        )
    for edge in edges[((edges < 0) | (edges >= size)).any(axis=1)][:1]:
        raise JaxmcError(f"Sites are numbered from 0 to {size - 1}, but there is an edge {edge.tolist()}.")
    for site, _ in edges[edges[:, 0] == edges[:, 1]][:1]:
        raise JaxmcError(f"Site {site} is coupled to itself. Remove that edge, or set the matrix's diagonal to 0.")
    if coupling.shape not in ((), (len(edges),)):
        raise JaxmcError(f"coupling must be one number or one for each of {len(edges)} edges, got {coupling.shape}.")
    return Graph.of(size, edges, coupling * np.ones(len(edges)))
