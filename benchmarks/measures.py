"""Cold seconds and steady effective draws per second for one sampler on one target, in the calling process.

A measure is None, and `note` says why, when the draws behind it fail the accuracy check.
"""

import math
import signal
import time
from typing import NamedTuple

import arviz as az
import jax
import numpy as np

from benchmarks import peers, targets

GOAL_ESS = 10_000
STEADY_SECONDS = 2.0
PEER_SECONDS = 0.5
PEER_ESS = 2_000  # the least of many estimates from fewer is biased low
ESS_PER_CHAIN = 160  # split R-hat is near 1 + 1/this however well the chains mix
SCORED_VALUES = 3_000_000


class Score(NamedTuple):
    ess: float
    r_hat: float
    fault: str


def score(target, draws):
    """ArviZ's least bulk ESS over every x and (x − mean)², its largest R-hat, and why the draws do not count.

    ArviZ needs about a second per million values, so a large run is scored on evenly spaced chains, 16 or more, and
    their ESS is scaled to all of them.
    """
    values = targets.columns(draws)
    if not np.isfinite(values).all():
        return Score(0.0, math.inf, "draws are not finite")
    stride = max(1, min(math.ceil(values.size / SCORED_VALUES), len(values) // 16))
    scalars = np.ascontiguousarray(np.moveaxis(values[::stride], -1, 0))
    ess = np.min([az.ess(series, method="bulk") for x in scalars for series in (x, (x - x.mean()) ** 2)])
    r_hat = np.max([az.rhat(x) for x in scalars])
    faults = [] if r_hat <= 1.01 else [f"R-hat {r_hat:.3f}"]
    if reference := target.reference:
        quantities = reference.quantities(draws)
        mean_error = np.max(np.abs(quantities.mean(axis=(0, 1)) - reference.mean) / reference.sd)
        sd_error = np.max(np.abs(quantities.std(axis=(0, 1)) / reference.sd - 1))
        faults += [f"a mean is off by {mean_error:.2f} sd"] if mean_error > 0.1 else []
        faults += [f"an sd is off by {sd_error:.0%}"] if sd_error > 0.1 else []
    return Score(float(np.nan_to_num(ess)) * len(values) / scalars.shape[1], float(r_hat), ", ".join(faults))


def _shape(draws):
    return next(iter(draws.values())).shape[:2]


def measure_peer(name, sampler, seed, cap):
    """Sample until the draws pass and time well, for about `cap` seconds at most; scale the cold time from that."""
    target = targets.load(name)
    jax.devices()
    if not sampler.startswith("nutpie"):  # whose compilation alone can take this long
        signal.alarm(math.ceil(3 * cap))  # ends the process: nothing else interrupts a compiled warm-up
    fixed_seconds, sample = peers.PEERS[sampler](target, seed)
    signal.alarm(0)
    num_draws = 2 * peers.CHUNK if sampler.startswith("nutpie") else peers.CHUNK
    while True:
        draws, seconds = sample(num_draws)
        num_draws = _shape(draws)[1]
        if seconds < PEER_SECONDS:
            num_draws = math.ceil(num_draws * min(1.3 * PEER_SECONDS / seconds, 20))
            continue
        result = score(target, draws)
        if (result.ess >= PEER_ESS and not result.fault) or seconds > 0.75 * cap:
            break
        growth = max(1.2 * PEER_ESS / max(result.ess, 1), 2 if result.fault else 1.3)
        num_draws = math.ceil(num_draws * min(growth, cap / seconds))
    rate = result.ess / seconds
    return {
        "cold": None if result.fault else fixed_seconds + GOAL_ESS / rate,
        "steady": None if result.fault else rate,
        "note": result.fault,
        "fixed_seconds": fixed_seconds,
        "run": {"seconds": seconds, "shape": _shape(draws), **result._asdict()},
    }


def measure_jaxmc(name, seed, cap, chains):
    """Time a whole default call to `GOAL_ESS`, then the sampling phase of a run of `chains` chains.

    That run lasts about `STEADY_SECONDS`, or as long as R-hat needs, up to about six times `cap`. With `chains` at 0
    the steady rate is that of the first call's own sampling phase.
    """
    import jaxmc

    target = targets.load(name)
    jax.devices()

    def run(**size):
        support = dict.fromkeys(target.positive, jaxmc.positive)
        start = time.perf_counter()
        done = jaxmc.sample(
            target.logdensity, target.init, data=target.data, support=support, progress=False, seed=seed, **size
        )
        seconds = time.perf_counter() - start
        return {
            "seconds": seconds,
            "shape": _shape(done.draws),
            "timings": dict(done.timings),
            "problems": [str(problem.kind) for problem in done.problems],
            **score(target, done.draws)._asdict(),
        }

    cold = run(until_ess=GOAL_ESS)
    if cold["ess"] < GOAL_ESS:
        cold["fault"] = f"{cold['fault']}, ESS only {cold['ess']:,.0f}".lstrip(", ")

    def steady_run():
        seconds_per_draw = chains * cold["timings"]["sampling"] / math.prod(cold["shape"])
        needed = ESS_PER_CHAIN * math.prod(cold["shape"]) / max(cold["ess"], 1)
        longest = 6 * cap / seconds_per_draw
        num_draws = max(min(max(STEADY_SECONDS / seconds_per_draw, needed), longest), 20)
        steady = run(num_chains=chains, num_draws=math.ceil(num_draws))
        seconds = steady["timings"]["sampling"]
        if seconds < STEADY_SECONDS / 2 or (steady["fault"] and seconds < 3 * cap):
            return run(num_chains=chains, num_draws=math.ceil(num_draws * max(2, STEADY_SECONDS / seconds)))
        return steady

    steady = steady_run() if chains else cold
    runs = {"cold": cold, "steady": steady}
    return {
        "cold": None if cold["fault"] else cold["seconds"],
        "steady": None if steady["fault"] else steady["ess"] / steady["timings"]["sampling"],
        "note": "; ".join(f"{measure}: {record['fault']}" for measure, record in runs.items() if record["fault"]),
        "runs": runs,
    }
