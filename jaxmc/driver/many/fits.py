"""What each data set of a block has come to, and the same as plain data for a file."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.errors import Problem
from jaxmc.core.kernel import Kernel
from jaxmc.core.trees import taken
from jaxmc.diagnostics import RunningMoments
from jaxmc.driver.block import Fit

_KEPT_STATS = 100  # draws, under keep_draws=False


@dataclasses.dataclass
class SetFit(Fit):
    """One of many sets, with its own draws."""

    notes: list[str] = dataclasses.field(default_factory=list)
    pieces: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    """For each stretch of draws, the (chain, draw, ...) arrays of the leaves and then of the statistics."""

    def arrays(self) -> list[np.ndarray]:
        """The pieces, joined. A lone piece is left as it is."""
        if len(self.pieces) > 1:
            self.pieces = [[np.concatenate(parts, axis=1) for parts in zip(*self.pieces, strict=True)]]
        return self.pieces[0]

    def keep_moments(self, leaves: int) -> None:
        """Each leaf's means and squared deviations take the place of its draws, and the statistics are thinned."""
        arrays, stride = self.arrays(), -(-self.drawn // _KEPT_STATS)
        moments = [np.stack(RunningMoments.of(leaf)[1:], axis=1) for leaf in arrays[:leaves]]
        self.pieces = [moments + [stat[:, ::stride].copy() for stat in arrays[leaves:]]]


class Tuned(NamedTuple):
    """The kernels of a cohort, with the sets first."""

    members: np.ndarray
    kernels: Kernel


class Fits(NamedTuple):
    """A block's sets."""

    each: list[SetFit]
    tuned: list[Tuned]

    def kernel(self, number: int) -> Kernel | None:
        own = (taken(kernels, row) for members, kernels in self.tuned for row in np.flatnonzero(members == number))
        return next(own, None)


def plain(fits: list[SetFit]) -> dict[str, Any]:
    """The arrays are joined along the draws, since thousands of small ones would be slow to write."""
    columns = list(zip(*(fit.arrays() for fit in fits if fit.pieces), strict=True))
    fields = [vars(fit) | {"pieces": bool(fit.pieces), "problems": list(map(vars, fit.problems))} for fit in fits]
    return {
        "fields": fields,
        "lengths": [[array.shape[1] for array in column] for column in columns],
        "arrays": [np.concatenate(column, axis=1) for column in columns],
    }


def from_plain(record: dict[str, Any]) -> list[SetFit]:
    pairs = zip(record["arrays"], record["lengths"], strict=True)
    arrays = zip(*(np.split(array, np.cumsum(lengths)[:-1], axis=1) for array, lengths in pairs), strict=True)
    fits = [SetFit(**fields) for fields in record["fields"]]
    for fit in fits:
        fit.problems = [Problem(**each) for each in fit.problems]  # type: ignore[arg-type]
        fit.pieces = [list(next(arrays))] if fit.pieces else []
    return fits
