"""The travelling salesman problem."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import validation
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Kernel
from jaxmc.core.struct import static
from jaxmc.core.trees import Keywords, Numbers, Position
from jaxmc.kernels.discrete.tour_moves import TourMoves
from jaxmc.models.arguments import real_numbers
from jaxmc.models.optimisation import Optimisation, summable

_MOST_CITIES = 10_000
_MOVES_FOR_EACH_CITY, _FEWEST_MOVES, _MOST_MOVES = 400_000, 2 * 10**6, 15 * 10**7


class TravellingSalesman(Optimisation):
    distances: Numbers
    symmetric: bool = static()

    def objective(self, state: Position) -> Array:
        """The length of the closed tour that visits the cities in this order."""
        tour = jnp.asarray(state)
        return jnp.asarray(self.distances)[tour, jnp.roll(tour, -1)].sum()

    @property
    def start(self) -> np.ndarray:
        return np.arange(len(self.distances), dtype=np.int32)

    @property
    def kernel(self) -> Kernel:
        return TourMoves.of(self.distances, self.symmetric)

    def _opposite_kernel(self) -> Kernel:
        return TourMoves.of(-self.distances, self.symmetric)

    def _settings(self) -> Keywords:
        size = len(self.distances)
        # A few long runs do better on a large problem, and many short ones on a small.
        chains = 16 if size <= 60 else 8 if size <= 200 else 4 if size <= 500 else 2
        moves = min(max(_MOVES_FOR_EACH_CITY * size, _FEWEST_MOVES), _MOST_MOVES)
        return {"num_chains": chains, "num_steps": moves // chains, "tolerance": 0.02}


@validation.strict_keywords
def travelling_salesman(distances: Numbers) -> TravellingSalesman:
    """The shortest closed tour of 3 to 10,000 cities. A state lists the cities, numbered from 0, in the tour's order.

    The kernel joins near neighbours, by 2-opt reversals if the distances are symmetric and by transpositions if not,
    and in both cases by exchanging two adjacent stretches, of which Or-opt is a case.

    Args:
        distances: the square matrix of costs from city i to city j, or the result of `jaxmc.read_tsplib`.

    Returns:
        A problem with an `objective`, a `start` and a `kernel`. Its method `anneal` takes the keywords of
        `jaxmc.anneal`, with defaults that suit it, and gives an `AnnealResult`.

    Example:
        >>> import jaxmc, numpy as np
        >>> places = np.array([0, 7, 2, 9, 4, 5])  # along one road
        >>> jaxmc.models.travelling_salesman(abs(places[:, None] - places)).anneal(num_steps=2000).best_value
        18.0

    References:
        Croes (1958), A method for solving traveling-salesman problems.
    """
    distances = getattr(distances, "distances", distances)
    if hasattr(distances, "shape") and max(distances.shape, default=0) > _MOST_CITIES:
        raise JaxmcError(f"A tour can have at most {_MOST_CITIES:,} cities, got distances of shape {distances.shape}.")
    matrix = real_numbers("distances", distances)
    if matrix.ndim != 2 or not 3 <= len(matrix) == matrix.shape[1] <= _MOST_CITIES:
        raise JaxmcError(
            f"distances must be a square matrix for 3 to {_MOST_CITIES:,} cities, got shape {matrix.shape}. From "
            "coordinates, use scipy.spatial.distance_matrix(points, points)."
        )
    np.fill_diagonal(matrix, 0)
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise JaxmcError(
            f"distances must be finite, got {matrix[i, j]} from city {i} to {j}. Give a missing road a large cost."
        )
    return TravellingSalesman(distances=summable(matrix, len(matrix) + 6), symmetric=np.array_equal(matrix, matrix.T))
