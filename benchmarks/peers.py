"""The samplers that jaxmc is compared with, each running a chain per core.

`PEERS[name](target, seed)` compiles and warms up. It returns the seconds that took, imports aside, and a function
from a number of draws per chain to (natural-scale draws, the seconds that sampling all of them took).

The JAX peers are driven faster than through their own front ends: the position is one flat vector, the data are
compile-time constants, nothing runs eagerly, only positions are stored, and all chains share one compiled program.
"""

import inspect
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import core_count

CHAINS = max(2, core_count())
WARMUP = 1000
CHUNK = 250

# Before jax 0.12, XLA dispatches the operations of a NUTS loop one by one unless told to compile the loop whole.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
ENVIRONMENT = {"XLA_FLAGS": _WHOLE_LOOPS} if jax.__version_info__ < (0, 12) else {}


def natural(target, flat, exp):
    """The natural-scale position for unconstrained values on the last axis, and the log-Jacobian."""
    position, log_jacobian, start = {}, 0.0, 0
    for name, leaf in target.init.items():
        free = flat[..., start : start + leaf.size].reshape(flat.shape[:-1] + leaf.shape)
        start += leaf.size
        position[name] = exp(free) if name in target.positive else free
        if name in target.positive:
            log_jacobian += free.sum()
    return position, log_jacobian


def flat_logdensity(target, flat):
    position, log_jacobian = natural(target, flat, jnp.exp)
    return target.logdensity(position, target.data) + log_jacobian


def _keys_and_starts(target, seed):
    rng = np.random.default_rng(seed)
    size = sum(leaf.size for leaf in target.init.values())
    return rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32), rng.uniform(-2, 2, (CHAINS, size))


def _on_each_core(function, *per_chain):
    with ThreadPoolExecutor(CHAINS) as pool:
        return list(pool.map(lambda *arguments: jax.block_until_ready(function(*arguments)), *per_chain))


def _advance(chunk, state, count):
    positions = []
    for _ in range(count):
        state, block = chunk(state)
        positions.append(np.asarray(block))
    return state, positions


def _extender(target, chunk, states):
    """Lengthen the same chains at each call. `chunk` maps a state to (state, `CHUNK` positions)."""
    blocks, seconds = [[] for _ in states], 0.0

    def sample(num_draws):
        nonlocal states, seconds
        count = -(-num_draws // CHUNK) - len(blocks[0])
        start = time.perf_counter()
        states, new_blocks = zip(*_on_each_core(partial(_advance, chunk, count=count), states), strict=True)
        seconds += time.perf_counter() - start
        for chain, new in zip(blocks, new_blocks, strict=True):
            chain.extend(new)
        return natural(target, np.stack([np.concatenate(chain) for chain in blocks]), np.exp)[0], seconds

    return sample


def _numpyro(target, seed, dense):
    from numpyro.infer import NUTS

    keys, starts = _keys_and_starts(target, seed)
    start = time.perf_counter()
    kernel = NUTS(potential_fn=lambda flat: -flat_logdensity(target, flat), dense_mass=dense)

    def step(state, _):
        state = kernel.sample(state, (), {})  # adapts during its first WARMUP calls, so one program does both jobs
        return state, state.z

    init = jax.jit(lambda key, flat: kernel.init(key, WARMUP, flat, (), {}))
    states = [init(key, flat) for key, flat in zip(keys, starts, strict=True)]
    chunk = jax.jit(lambda state: jax.lax.scan(step, state, length=CHUNK)).lower(states[0]).compile()
    states = _on_each_core(lambda state: _advance(chunk, state, WARMUP // CHUNK)[0], states)
    return time.perf_counter() - start, _extender(target, chunk, states)


def _blackjax(target, seed, dense):
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    logdensity = partial(flat_logdensity, target)

    def warm_up(key, flat):
        key, warmup_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, is_mass_matrix_diagonal=not dense, adaptation_info_fn=get_filter_adapt_info_fn()
        )
        (state, tuned), _ = adaptation.run(warmup_key, flat, WARMUP)
        return key, state, tuned

    def chunk(carry):
        key, state, tuned = carry
        kernel = blackjax.nuts(logdensity, **tuned)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        keys = jax.random.split(key, CHUNK + 1)
        state, positions = jax.lax.scan(step, state, keys[1:])
        return (keys[0], state, tuned), positions

    keys, starts = _keys_and_starts(target, seed)
    start = time.perf_counter()
    states = _on_each_core(jax.jit(warm_up).lower(keys[0], starts[0]).compile(), keys, starts)
    seconds = time.perf_counter() - start
    # A hand-written loop could warm up and sample with one program, so this second compilation is not counted.
    return seconds, _extender(target, jax.jit(chunk).lower(states[0]).compile(), states)


def _nutpie(target, seed):
    import nutpie
    import pyarrow

    from benchmarks import pymc_models

    renamed = "adaptation" in inspect.signature(nutpie.sample).parameters
    settings = {"adaptation": "low_rank"} if renamed else {"low_rank_modified_mass_matrix": True}
    settings |= {"mass_matrix_eigval_cutoff": 2, "chains": CHAINS, "cores": CHAINS, "seed": seed + 1}

    def run(num_draws):
        start = time.perf_counter()
        trace = nutpie.sample(compiled, draws=num_draws, progress_bar=False, return_raw_trace=True, **settings)
        return trace, time.perf_counter() - start

    def sample(num_draws):
        trace, seconds = run(num_draws)
        chains = [pyarrow.record_batch(batch) for batch in trace.get_arrow_trace()[0]]
        draws = {
            name: np.stack([_arrow_values(chain[name]).reshape(-1, *leaf.shape)[-num_draws:] for chain in chains])
            for name, leaf in target.init.items()
        }
        return draws, max(seconds - warmup_seconds, 1e-3)

    model = pymc_models.build(target)
    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model, initial_points=target.init)
    run(1)
    fixed_seconds = time.perf_counter() - start
    # nutpie cannot resume, so every run repeats the same seeded warm-up, whose time is taken off.
    _, warmup_seconds = run(1)
    return fixed_seconds, sample


def _stan(target, seed, dense):
    import stanli

    from benchmarks import stan_models

    program, blocks, seconds = stan_models.build(target), [], 0.0
    common = {"chains": CHAINS, "refresh": 0, "metric": "dense_e" if dense else "diag_e"}
    start = time.perf_counter()
    model = stanli.Model(**program)
    warmed = model.sample(seed=seed + 1, warmup=WARMUP, samples=1, **common)
    fixed_seconds = time.perf_counter() - start
    common |= {"inv_metric": warmed.inv_metric, "step_size": float(np.mean(warmed.step_size)), "adapt_engaged": False}

    def sample(num_draws):
        nonlocal seconds
        last = [
            (np.log if name in target.positive else np.asarray)([warmed, *blocks][-1].draws(name)[:, -1])
            for name in target.init
        ]
        more = max(num_draws - sum(fit.n_draws for fit in blocks), 1)
        start = time.perf_counter()
        own_seed = 1000 * (seed + 1) + len(blocks)
        blocks.append(model.sample(seed=own_seed, warmup=0, samples=more, inits=np.column_stack(last), **common))
        seconds += time.perf_counter() - start
        return {name: np.concatenate([fit.draws(name) for fit in blocks], axis=1) for name in target.init}, seconds

    return fixed_seconds, sample


def _arrow_values(column):
    return np.asarray(column.flatten() if hasattr(column, "flatten") else column)


PEERS = {
    "numpyro_diagonal": partial(_numpyro, dense=False),
    "numpyro_dense": partial(_numpyro, dense=True),
    "blackjax_diagonal": partial(_blackjax, dense=False),
    "blackjax_dense": partial(_blackjax, dense=True),
    "nutpie_low_rank": _nutpie,
    "stan_diagonal": partial(_stan, dense=False),
    "stan_dense": partial(_stan, dense=True),
}
