"""A mixture that follows a density along each coordinate in which it has steps.

That coordinate is cut into cells. In each, the smooth coordinates climb to their peak and get Laplace's approximation.
So the mixture knows of distant steps that no chain has visited, and of what the other coordinates are there.
"""

import functools

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.approach import Evaluate, summits
from jaxmc.adaptation.mixtures.normals import Normals
from jaxmc.adaptation.mixtures.peaks import normals_of, peak_at


def along_steps(
    evaluate: Evaluate, indices: np.ndarray, centre: np.ndarray, spread: np.ndarray, widths: np.ndarray
) -> Normals | None:
    """For steps along these `indices`, and chains of this `spread`. `widths` are the units of the climbs.

    None if no coordinate is smooth, if the mixture would be too large, or if the climbs find no peaks.
    """
    size = len(centre)
    is_smooth = ~np.isin(np.arange(size), indices)
    cells = min(limits.PROFILE_CELLS, limits.most_jumped(size) // len(indices))
    if cells < limits.FEWEST_PROFILE_CELLS or not is_smooth.any() or not spread[indices].all():
        return None
    units = np.where(is_smooth, widths, spread)
    ends = np.arcsinh(limits.PROFILE_REACH / limits.PROFILE_CORE)
    edges = limits.PROFILE_CORE * np.sinh(np.linspace(-ends, ends, cells + 1))
    is_cut = np.repeat(indices, cells)[:, None] == np.arange(size)
    offsets = np.tile((edges[1:] + edges[:-1]) / 2, len(indices))
    lengths = np.tile(np.diff(edges), len(indices))

    def with_steps_held(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(centre + units * z)
        return values, np.where(is_smooth, units * gradients, 0)

    def in_cell(z: np.ndarray, top: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With normals standing in for the coordinates that have steps."""
        values, gradients = with_steps_held(np.where(is_smooth, z, top))
        return values, np.where(is_smooth, gradients, precisions * (top - z))

    tops = summits(with_steps_held, is_cut * offsets[:, None])
    peaks = []
    for row in np.flatnonzero(tops.arrived):
        precisions = np.where(is_cut[row], (2 / lengths[row]) ** 2, 1)  # so that neighbours overlap
        own = functools.partial(in_cell, top=tops.x[row], precisions=precisions)
        if peak := peak_at(own, tops.x[row], tops.heights[row], tops.gradients[row]):
            peaks.append(peak)
    if len(peaks) < 2:
        return None
    log_masses = np.array([peak.log_mass for peak in peaks])
    weights, means, factors = normals_of(peaks, np.exp(log_masses - log_masses.max()))
    return Normals(weights / weights.sum(), centre + units * means, units[:, None] * factors)
