"""The peers, with all their chains side by side in one program. Data are arguments, and nothing runs eagerly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

NUTS_WARMUP, CHEES_WARMUP = 300, 500


class Peer(NamedTuple):
    begin: Callable
    """(key, starts, data) → the chains' states, and the settings that they share."""
    step: Callable
    """(key, the step's number, state, settings, data) → one chain's next state, its position, and its gradients."""
    warmup_steps: int
    """Of `step`, after `begin`."""


def numpyro_nuts(logdensity, data_axis=None):
    """Each chain tunes its own step size and diagonal metric, as under `chain_method="vectorized"`."""
    from numpyro.infer.hmc import hmc

    init, sample = hmc(potential_fn_gen=lambda data: lambda x: -logdensity(x, data))

    def one_state(key, start, data):
        return init(start, NUTS_WARMUP, trajectory_length=None, model_args=(data,), rng_key=key)

    def begin(key, starts, data):
        keys = jax.random.split(key, len(jax.tree.leaves(starts)[0]))
        return jax.vmap(one_state, (0, 0, data_axis))(keys, starts, data), None

    def step(key, number, state, settings, data):
        state = sample(state._replace(rng_key=key), model_args=(data,))
        return state, state.z, state.num_steps

    return Peer(begin, step, NUTS_WARMUP)


def blackjax_chees(logdensity):
    """ChEES-HMC, with a diagonal metric from all the chains."""
    import blackjax
    from blackjax.mcmc.dynamic_hmc import halton_sequence
    from blackjax.mcmc.hmc import HMCState

    def begin(key, starts, data):
        adaptation = blackjax.chees_adaptation(
            lambda x: logdensity(x, data),
            len(starts),
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
            mass_matrix_estimation="diagonal",
        )
        (states, tuned), _ = adaptation.run(key, starts, 0.01, optax.adam(0.25, b1=0, b2=0.95), CHEES_WARMUP)
        settings = tuned["step_size"], tuned["inverse_mass_matrix"], *tuned["integration_steps_params"]
        return HMCState(*states[:3]), settings

    def step(key, number, state, settings, data):
        step_size, metric, most_steps = settings
        steps = jnp.ceil(halton_sequence(number, 16) * most_steps).astype(int)
        state, _ = blackjax.hmc(lambda x: logdensity(x, data), step_size, metric, steps).step(key, state)
        return state, state.position, steps

    return Peer(begin, step, 0)


PEERS = {"numpyro": numpyro_nuts, "blackjax": blackjax_chees}


class Running:
    """A peer's chains. One compiled program warms up and draws, and keeps only what `kept` takes of a position."""

    _ROWS = 64

    def __init__(self, peer, states, settings, data, kept, data_axis=None):
        count = len(jax.tree.leaves(states)[0])
        step = jax.vmap(peer.step, (0, None, 0, None, data_axis))

        def chunk(first, rows, states, settings, data):
            def write_row(row, carry):
                states, buffer, gradients = carry
                keys = jax.random.split(jax.random.fold_in(jax.random.key(1), first + row), count)
                states, positions, taken = step(keys, first + row, states, settings, data)
                return states, buffer.at[row].set(kept(positions)), gradients + taken.mean(dtype=float)

            positions = jax.eval_shape(step, jax.random.split(jax.random.key(0), count), first, states, settings, data)
            buffer = jnp.zeros((self._ROWS, *jax.eval_shape(kept, positions[1]).shape))
            return jax.lax.fori_loop(0, rows, write_row, (states, buffer, 0.0))

        self.states, self.settings, self._data = states, settings, data
        self._chunk = jax.jit(chunk).lower(0, 0, states, settings, data).compile()
        self.taken = 0
        self.gradients = 0.0
        """That an average chain has taken."""

    def advance(self, most):
        """Up to `most` more draws, as (draw, chain, scalar) on the host."""
        rows = min(most, self._ROWS)
        self.states, buffer, gradients = self._chunk(self.taken, rows, self.states, self.settings, self._data)
        self.taken += rows
        self.gradients += float(gradients)
        return jax.device_get(buffer)[:rows]
