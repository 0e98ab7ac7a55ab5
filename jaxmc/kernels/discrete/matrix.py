"""Kernels on the states 0, ..., n − 1 that follow a transition matrix, or propose from one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxmc import finite
from jaxmc.core import random, validation
from jaxmc.core.accept import RULES, accept
from jaxmc.core.density import LogDensity, as_density
from jaxmc.core.errors import JaxmcError
from jaxmc.core.kernel import Info, Kernel, State
from jaxmc.core.struct import static
from jaxmc.core.trees import Numbers, Position
from jaxmc.core.xla.compilation import run_once


def cumulative_rows(matrix: np.ndarray) -> np.ndarray:
    """Each row's cdf. It is exactly 1 from the last possible state on, so no impossible step is ever drawn."""
    sums = np.cumsum(matrix, axis=1)
    return sums / sums[:, -1:]


class MatrixKernel(Kernel):
    cumulative: Numbers

    def draw(self, key: Array, position: Array) -> Array:
        """A state from the row of `position`."""
        row = jnp.asarray(self.cumulative)[position]
        return jnp.sum(row < random.uniform(key, (), row.dtype)).astype(position.dtype)

    def init(self, logdensity: LogDensity, position: Position) -> State:
        state = super().init(logdensity, self.cast(logdensity, position))
        inside = (state.position >= 0) & (state.position <= len(self.cumulative) - 1)
        return state._replace(logdensity=jnp.where(inside, state.logdensity, -jnp.inf))

    def cast(self, logdensity: LogDensity, position: Position) -> Position:
        last, alone = len(self.cumulative) - 1, np.isscalar(position) or getattr(position, "shape", None) == ()
        dtype: np.dtype = jnp.result_type(position) if alone else np.dtype(object)
        known = dtype.kind in "iu" and not validation.is_traced(position)
        if dtype.kind not in "iu" or (known and not 0 <= position <= last):
            raise JaxmcError(
                f"The position must be one state of the matrix, an integer from 0 to {last}, got {position!r}. To move "
                "one leaf of a larger position, use jaxmc.blocks."
            )
        if np.iinfo(dtype).max < last:
            raise JaxmcError(f"The start is of type {dtype}, which cannot hold state {last}. Use a Python int.")
        return position


class MarkovChain(MatrixKernel):
    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        density = as_density(logdensity)
        if density.beta is not None:
            raise JaxmcError("markov_chain follows its matrix, so it cannot be tempered. Use jaxmc.matrix_proposal.")
        position = self.draw(key, state.position)
        return State(position, density(position)), {}

    def check_start(self, logdensity: LogDensity, position: Position) -> None:
        states = np.arange(len(self.cumulative), dtype=jnp.result_type(position))
        values = run_once(jax.vmap(as_density(logdensity).__call__), states).astype(float)
        if (values == values[0]).all():
            return
        law = np.exp(values - values.max())
        law /= law.sum()
        after = law @ np.diff(self.cumulative, axis=1, prepend=0)
        if not np.allclose(after, law, rtol=1e-4, atol=1e-6):
            state = np.abs(after - law).argmax()
            raise JaxmcError(
                f"The log-density is not stationary for this matrix: one step takes the probability of state {state} "
                f"from {law[state]:.6g} to {after[state]:.6g}. To sample that density use jaxmc.matrix_proposal; to "
                "just simulate the chain, give a constant log-density."
            )


class MatrixProposal(MatrixKernel):
    log_matrix: Numbers
    rule: str = static()

    def step(self, key: Array, logdensity: LogDensity, state: State) -> tuple[State, Info]:
        proposal_key, accept_key = random.split(key)
        x, y, log_q = state.position, self.draw(proposal_key, state.position), jnp.asarray(self.log_matrix)
        proposed = State(y, as_density(logdensity)(y))
        log_ratio = proposed.logdensity - state.logdensity + log_q[y, x] - log_q[x, y]
        return accept(accept_key, log_ratio, proposed, state, rule=self.rule)

    def disperse(self, key: Array, logdensity: LogDensity, position: Position, spread: Array) -> Position:
        # Starts in every class let R-hat see a proposal that cannot get from one to another.
        return jnp.where(spread > 0, random.integers(key, len(self.cumulative)).astype(position.dtype), position)


@validation.strict_keywords
def markov_chain(matrix: ArrayLike) -> Kernel:
    """Simulate a finite Markov chain: from state i, go to j with probability `matrix[i, j]`.

    Every chain starts at `init`, and the matrix alone decides the moves. The log-density must be a constant, such as
    `lambda state: 0.0`, or one that the matrix leaves stationary.

    Args:
        matrix: the transition matrix: square, not negative, and with rows that sum to 1.

    Returns:
        A `Kernel` for one integer from 0 to n − 1. It has no statistics, and cannot be tempered.

    Example:
        >>> import jaxmc
        >>> kernel = jaxmc.markov_chain([[0.7, 0.3], [0.2, 0.8]])
        >>> run = jaxmc.sample(lambda state: 0.0, 0, kernel=kernel, num_draws=2000)
        >>> print(f"{(run.draws == 1).mean():.1f}")
        0.6

    References:
        Norris (1997), Markov Chains.
    """
    return MarkovChain(cumulative=cumulative_rows(finite.transition_matrix(matrix)))


@validation.strict_keywords
def matrix_proposal(matrix: ArrayLike, *, rule: str = "metropolis") -> Kernel:
    """Metropolis–Hastings on the states 0, ..., n − 1, which proposes j from i with probability `matrix[i, j]`.

    Args:
        matrix: a transition matrix. A move whose reverse has probability 0 is never accepted.
        rule: "metropolis" accepts with probability min(1, r) and "barker" with r / (1 + r).

    Returns:
        A `Kernel` for one integer. Its statistics are "accepted", "acceptance_rate" and "nonfinite".

    Example:
        >>> import jaxmc, jax.numpy as jnp
        >>> kernel = jaxmc.matrix_proposal([[0.5, 0.5], [0.9, 0.1]])
        >>> run = jaxmc.sample(lambda state: jnp.log(jnp.array([0.3, 0.7]))[state], 0, kernel=kernel, num_draws=2000)
        >>> print(f"{(run.draws == 1).mean():.1f}")
        0.7

    References:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    matrix = finite.transition_matrix(matrix)
    with np.errstate(divide="ignore"):
        log_matrix = np.log(matrix)
    return MatrixProposal(
        cumulative=cumulative_rows(matrix), log_matrix=log_matrix, rule=validation.one_of("rule", rule, RULES)
    )
