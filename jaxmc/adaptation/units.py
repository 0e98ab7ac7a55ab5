"""Find each coordinate's order of magnitude, for a density in physical units such as kilograms or joules.

Warm-up copes with scales from about 1e-6 to 1e6. Beyond those, a step of the usual size is either lost in rounding or
lands 10⁵⁰ standard deviations away. The search here is a rough slice sampler, one coordinate at a time, that finds the
ends of each slice by bisecting the *logarithm* of the distance, so that no scale is harder than another.
"""

from collections.abc import Callable

import numpy as np

from jaxmc.adaptation import limits


def as_units(scales: np.ndarray) -> np.ndarray | None:
    """Powers of two near these scales, which multiply exactly; 1 for an ordinary one. None if none is extreme."""
    with np.errstate(all="ignore"):
        powers = np.nan_to_num(np.round(np.log2(np.asarray(scales, float))), nan=0, posinf=0, neginf=0)
    if np.abs(powers).max(initial=0) < np.log2(limits.EXTREME_SCALE):
        return None
    return np.where(np.abs(powers) < np.log2(limits.ORDINARY_SCALE), 1, 2**powers)


def find_scales(logdensity: Callable[[np.ndarray], float], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's scale given the others, NaN where the density is flat; and a point where those scales hold."""
    search = _Search(logdensity, start)
    # Coordinates that are far out wait a sweep: the scale of a hierarchy whose members are still all equal would
    # otherwise fall to zero.
    sweeps = [[search.visit(index, approach=False) for index in range(start.size)]]
    if search.farthest < limits.EXTREME_SCALE and as_units(np.array(sweeps[0])) is None:
        return np.array(sweeps[0]), start
    while len(sweeps) * start.size < limits.MOST_UNIT_VISITS or (
        len(sweeps) < limits.FEWEST_FAR_SWEEPS and search.farthest > limits.EXTREME_SCALE
    ):
        sweeps.append([search.visit(index, approach=True) for index in range(start.size)])
        recent = np.log2(sweeps[-limits.STEADY_SWEEPS - 1 :])
        if len(recent) > limits.STEADY_SWEEPS and not (np.ptp(recent, axis=0) > limits.STEADY_DOUBLINGS).any():
            break
    return np.array(sweeps[-1]), search.x


class _Search:
    def __init__(self, logdensity: Callable[[np.ndarray], float], start: np.ndarray) -> None:
        self.logdensity = logdensity
        self.x = start.copy()
        self.value = logdensity(start)
        self.rng = np.random.default_rng(0)
        self.farthest = 0.0
        precision = np.finfo(start.dtype)
        self.most_power = 0.8 * precision.maxexp if precision.bits < 64 else 400
        self.rounding = 100 * float(precision.eps)

    def _beyond_rounding(self, change: float) -> float:
        return max(change, self.rounding * abs(self.value))

    def visit(self, index: int, *, approach: bool) -> float:
        """Move one coordinate within its slice, and return the slice's half-width."""
        for _ in range(100):
            below, above = self._distance(index, -1), self._distance(index, 1)
            # The middle of the slice is best for a location. A logarithm's slice can reach almost for ever on one side.
            steps = [(above - below) / 2, *np.sign(above - below) * 2.0 ** np.arange(10)]
            tried = steps if abs(steps[0]) > limits.ORDINARY_SCALE else steps[:1]
            gains = [self._at(index, step) - self.value for step in tried]
            if not max(gains) > self._beyond_rounding(limits.FAR_OUT):
                if np.isfinite(below + above):
                    self._move(index, self.rng.uniform(-below, above))
                break
            self.farthest = max(self.farthest, *gains)
            if not approach:
                break
            self._move(index, steps[np.argmax(gains)])
        return (below + above) / 2 if np.isfinite(below + above) else np.nan

    def _distance(self, index: int, sign: int) -> float:
        """How far the coordinate can go this way before the log-density is 1 below its present value."""
        level = self.value - self._beyond_rounding(1)
        inside, outside = -self.most_power, self.most_power
        for _ in range(20):
            power = (inside + outside) / 2
            inside, outside = (power, outside) if self._at(index, sign * 2**power) > level else (inside, power)
        return 2**inside if outside < self.most_power else np.inf

    def _at(self, index: int, step: float) -> float:
        x = self.x.copy()
        x[index] += step
        return value if (value := self.logdensity(x)) < np.inf else -np.inf

    def _move(self, index: int, step: float) -> None:
        value = self._at(index, step)
        if value > self.value - self._beyond_rounding(limits.FAR_OUT):
            self.x[index] += step
            self.value = value
