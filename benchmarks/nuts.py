"""`jaxmc.nuts` against NumPyro's NUTS with a chain per core, and the work that many chains lose to waiting.

python -m benchmarks.nuts [TARGET ...]
"""

import argparse
import math
import warnings
from unittest import mock

import jax
import numpy as np

import jaxmc
from benchmarks import harness, measures, peers, targets
from jaxmc.core.xla.sequential_vmap import runs_sequentially
from jaxmc.driver.engine.tiles import Tiling

TARGETS = ("eight_schools", "arK", "radon_mn")
LARGEST_DENSE = 50  # for the peer, to keep the benchmark short; `benchmarks.posteriors` has no such limit
MANY_CHAINS = 256
PEER_CAP_SECONDS = 6


def _size(target):
    return sum(leaf.size for leaf in target.init.values())


def _run(target, **size):
    support = dict.fromkeys(target.positive, jaxmc.positive)
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        return jaxmc.sample(
            target.logdensity, target.init, kernel=jaxmc.nuts(), data=target.data, support=support, **size
        )


def steady(target):
    """Effective draws a second, over about a second of sampling, or None if the draws fail the accuracy check."""
    trial = _run(target, num_chains=peers.CHAINS, num_draws=2000)
    run = _run(target, num_chains=peers.CHAINS, num_draws=math.ceil(2000 * max(1, 1 / trial.timings["sampling"])))
    score = measures.score(target, run.draws)
    return None if score.fault else score.ess / run.timings["sampling"]


def waiting(target):
    """The share of the gradients computed for `MANY_CHAINS` chains that go unused, and how many run abreast."""
    choose, tilings = Tiling.choose, []
    with mock.patch.object(Tiling, "choose", lambda *given: tilings.append(choose(*given)) or tilings[-1]):
        stats = _run(target, num_chains=MANY_CHAINS, num_draws=50).stats
    abreast = 1 if runs_sequentially(_size(target)) or tilings[0].in_turn else tilings[0].width
    tiles = np.split(stats["tree_depth"], range(abreast, MANY_CHAINS, abreast))
    computed = sum(len(tile) * (2 ** tile.max(axis=0) - 1).sum() for tile in tiles)
    return float(1 - stats["n_steps"].sum() / computed), abreast


def numpyro_rates(name):
    def rate(sampler):
        return measures.measure_peer(name, sampler, 0, PEER_CAP_SECONDS)["steady"]

    return rate("numpyro_diagonal"), rate("numpyro_dense") if _size(targets.load(name)) <= LARGEST_DENSE else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=TARGETS)
    names = parser.parse_args().targets
    if not targets.DATA.exists():
        print(f"Skipped: the posteriors' data are not in {targets.DATA}.")
        return
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for name in names:
        target = targets.load(name)
        theirs = harness.in_fresh_process("benchmarks.nuts:numpyro_rates", env=peers.ENVIRONMENT, name=name)
        ours, best = steady(target), max(rate or 0 for rate in theirs)
        lost, abreast = waiting(target)
        rows[name] = [name, ours, *theirs, ours / best if ours and best else None, f"{lost:.0%}", abreast]
    harness.save_results("nuts", rows)
    header = ["target", "jaxmc ESS/s", "NumPyro diagonal", "NumPyro dense", "ratio", "gradients lost", "chains abreast"]
    print(harness.machine_line("numpyro"), harness.markdown_table(header, rows.values()), sep="\n\n")


if __name__ == "__main__":
    main()
