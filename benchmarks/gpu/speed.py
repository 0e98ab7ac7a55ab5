"""One sampler's time to an answer on one model, and then its steady rate at each number of chains.

Each function runs in a process of its own, and records each figure as soon as it has it.
"""

import math
import time
import warnings

import jax
import numpy as np

from benchmarks import many
from benchmarks.gpu import card, models, peers
from benchmarks.gpu.results import record

GOAL_ESS = 10_000
_SCORED_CHAINS, _SCORED_SETS = 256, 100
_LEAST_DRAWS = 200  # from which a peer's ESS is estimated


class Sizes:
    def __init__(self, quick):
        self.chains = (16, 64) if quick else (256, 2048, 16_384)
        self.sets = 12 if quick else 10_000
        self.steady_seconds = 0.02 if quick else 1.0


def _least_ess(draws):
    """Over every x and (x − mean)² of (chain, draw, scalar), by NumPyro's estimator. Very many chains are sampled."""
    from numpyro.diagnostics import effective_sample_size

    some = np.asarray(draws[:_SCORED_CHAINS], float)
    both = np.dstack([some, (some - some.mean(axis=(0, 1))) ** 2])
    return float(effective_sample_size(both).min()) * len(draws) / len(some)


def _moments(draws):
    return {"mean": draws.mean(axis=(0, 1), dtype=float), "sd": draws.std(axis=(0, 1), dtype=float)}


def _ready():
    """Starting the driver is left out of every sampler's time."""
    jax.numpy.zeros(()).block_until_ready()


def jaxmc_on(model, quick, path):
    import jaxmc

    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    name, model, sizes = model, models.load(model, quick), Sizes(quick)
    sample = jaxmc.sample
    _ready()
    with card.watching() as seen:
        run = sample(model.logdensity, np.zeros(model.size), data=model.data, until_ess=GOAL_ESS, progress=False)
    scored = model.scored(run.draws)
    ess = _least_ess(scored)
    details = {"shape": scored.shape[:2], "timings": run.timings, "notes": run.notes, "dtype": scored.dtype.name}
    problems = [problem.kind for problem in run.problems]
    record(path, "answer", name, "jaxmc", ess=ess, problems=problems, **seen, **details, **_moments(scored))

    ess_a_draw = ess / scored[..., 0].size
    draws_a_second = scored[..., 0].size / run.timings["sampling"]
    for chains in sizes.chains:
        starts = jaxmc.per_chain(run.draws[np.arange(chains) % len(scored), -1])
        draws = max(math.ceil(sizes.steady_seconds * draws_a_second / chains), 10)
        options = {"num_warmup": 0, "num_draws": draws, "track": model.scored, "dtype": scored.dtype.name}
        steady = sample(model.logdensity, starts, data=model.data, kernel=run.kernel, progress=False, **options)
        seconds = steady.timings["sampling"]
        rates = {"ess": ess_a_draw * chains * draws / seconds, "gradients": steady.stats["n_steps"].sum() / seconds}
        floor = {"operations": model.operations, "bytes": model.bytes_moved(chains) / chains}
        record(path, "steady", name, "jaxmc", chains=chains, seconds=seconds, **rates, **floor)


def _warmed(peer, starts, data, kept, data_axis=None):
    running = peers.Running(peer, *jax.jit(peer.begin)(jax.random.key(0), starts, data), data, kept, data_axis)
    while running.taken < peer.warmup_steps:
        running.advance(peer.warmup_steps - running.taken)
    return running


def _drawn(running, least_draws, least_seconds):
    """(chain, draw, scalar) draws, their seconds, and a chain's gradients in them."""
    blocks, first, gradients = [], running.taken, running.gradients
    began = time.perf_counter()
    while (drawn := running.taken - first) < least_draws or time.perf_counter() - began < least_seconds:
        blocks.append(running.advance(max(least_draws - drawn, drawn // 2, 1)))
    return np.concatenate(blocks).swapaxes(0, 1), time.perf_counter() - began, running.gradients - gradients


def peer_on(model, sampler, quick, path):
    name, model, sizes = model, models.load(model, quick), Sizes(quick)
    peer, fewest = peers.PEERS[sampler](model.logdensity), sizes.chains[0]
    starts = np.random.default_rng(0).uniform(-2, 2, (fewest, model.size)).astype(np.float32)
    _ready()
    with card.watching() as seen:
        data = jax.device_put(model.data)
        warm = _warmed(peer, starts, data, model.scored)
    draws, seconds, gradients = _drawn(warm, _LEAST_DRAWS, sizes.steady_seconds)
    ess = _least_ess(draws)
    seen["seconds"] += seconds * GOAL_ESS / ess
    record(path, "answer", name, sampler, ess=GOAL_ESS, **seen, **_moments(draws))

    ess_a_draw = ess / draws[..., 0].size
    for chains in sizes.chains:
        if chains > fewest:
            states = jax.tree.map(lambda leaf, chains=chains: leaf[np.arange(chains) % fewest], warm.states)
            running = peers.Running(peer, states, warm.settings, data, model.scored)
            draws, seconds, gradients = _drawn(running, 2, sizes.steady_seconds)
        rates = {"ess": ess_a_draw * draws[..., 0].size / seconds, "gradients": chains * gradients / seconds}
        record(path, "steady", name, sampler, chains=chains, seconds=seconds, **rates)


def _flat(position):
    return jax.numpy.concatenate([position["beta"], position["log_sigma"][..., None]], axis=-1)


def jaxmc_on_sets(quick, path):
    import jaxmc

    data, sample_many = many.regressions(Sizes(quick).sets, 0), jaxmc.sample_many
    _ready()
    with card.watching() as seen:
        runs = sample_many(many.logdensity, many.START, data=data, progress=False)
    ess = np.median([_least_ess(_flat(run.draws)) for run in runs[:_SCORED_SETS]])
    problems = [problem.kind for problem in runs.problems]
    record(path, "answer", "sets", "jaxmc", ess=ess, problems=problems, timings=runs.timings, **seen)


def numpyro_on_sets(ess, quick, path):
    """One chain a set, for as long as it needs to reach jaxmc's `ess`."""
    sets = Sizes(quick).sets
    data = many.regressions(sets, 0)
    starts = {name: np.zeros((sets, *leaf.shape), np.float32) for name, leaf in many.START.items()}
    peer = peers.numpyro_nuts(many.logdensity, data_axis=0)
    _ready()
    with card.watching() as seen:
        warm = _warmed(peer, starts, jax.device_put(data), _flat, data_axis=0)
    draws, seconds, _ = _drawn(warm, 1000, 0)
    seen["seconds"] += seconds * ess / np.median([_least_ess(each[None]) for each in draws[:_SCORED_SETS]])
    record(path, "answer", "sets", "numpyro", ess=ess, **seen)


def ceilings(quick, path):
    record(path, "ceilings", "card", "", **card.ceilings(quick))
