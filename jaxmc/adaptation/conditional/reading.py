"""What the traced log-density of one data set shows."""

from collections.abc import Sequence

import numpy as np

from jaxmc.adaptation import limits
from jaxmc.adaptation.conditional.expansion import Unreadable, expanded
from jaxmc.adaptation.conditional.quadratic import Budget, Fit, fitted
from jaxmc.adaptation.conditional.roles import roles
from jaxmc.core.trees import Numbers
from jaxmc.core.xla.straight_line import StraightLine


class Reading:
    """Of a `program` of these `data` and then an unconstrained vector of this `size`."""

    def __init__(self, program: StraightLine, data: Sequence[Numbers], size: int) -> None:
        self._program = program
        self._size = size
        with np.errstate(all="ignore"):
            self._constants = program.constants(data)
            self.roles = roles(program, self._constants, size)

    def fit(self, draws: np.ndarray, budget: Budget) -> Fit | None:
        """One map of all the effects; or if some scale the rest, a map of the rest below a map of those."""
        hyperparameters, upper, _ = self.roles
        try:
            whole = expanded(self._program, self._constants, hyperparameters, draws)
            if 0 < upper.sum() <= 2 * np.sum(~hyperparameters & ~upper):
                above = fitted(whole.among(upper), budget)
                below = fitted(expanded(self._program, self._constants, hyperparameters | upper, draws), budget)
                if (
                    above
                    and below
                    and below.coordinates.work <= 2 * limits.most_map_operations(budget.work, self._size)
                ):
                    return below.under(above)
        except Unreadable:
            return None
        return fitted(whole, budget)
