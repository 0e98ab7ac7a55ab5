"""`jaxmc.warmup` against BlackJAX's window adaptation with NUTS, under one `vmap`: `python -m benchmarks.warmup`."""

import argparse
import functools
import statistics
import time

import jax
import numpy as np

from benchmarks import harness, measures, peers, targets

CHAINS, DRAWS, PEER_WARMUP = 256, 200, 300
TARGETS = ("eight_schools", "arK")
METHOD = f"""\
Each side is one jitted function of {CHAINS} starts, which tunes and then takes {DRAWS} draws, in float64. BlackJAX
tunes each chain for {PEER_WARMUP} steps, with a diagonal metric and with a dense one, and is credited with the better.
Gradients include warm-up's, but not those computed while a chain waited for the others. Times leave out compilation.
Figures are medians over seeds, and a ratio above 1 favours jaxmc.\
"""


def with_jaxmc(density, key, starts):
    import jaxmc

    def counted(x):
        jax.debug.callback(lambda: counts.append(CHAINS)) if counts is not None else None
        return density(x)

    def step(states, key):
        keys = jax.random.split(key, 1 + CHAINS)
        states, _ = jax.vmap(lambda key, state: kernel.lockstep(keys[0]).step(key, counted, state))(keys[1:], states)
        return states, states.position

    counts = getattr(density, "counts", None)
    kernel, states = jaxmc.warmup(key, counted, starts)
    return jax.lax.scan(step, states, jax.random.split(jax.random.fold_in(key, 1), DRAWS))[1].swapaxes(0, 1), 0


def with_blackjax(diagonal, density, key, starts):
    import blackjax

    def one_chain(key, start):
        tuning = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=diagonal)
        (state, settings), tuned = tuning.run(key, start, PEER_WARMUP)

        def step(state, key):
            state, info = blackjax.nuts(density, **settings).step(key, state)
            return state, (state.position, info.num_integration_steps)

        _, (draws, steps) = jax.lax.scan(step, state, jax.random.split(jax.random.fold_in(key, 1), DRAWS))
        return draws, steps.sum() + tuned.info.num_integration_steps.sum()

    draws, gradients = jax.vmap(one_chain)(jax.random.split(key, CHAINS), starts)
    return draws, gradients.sum()


SAMPLERS = {
    "jaxmc": with_jaxmc,
    "diagonal": functools.partial(with_blackjax, True),
    "dense": functools.partial(with_blackjax, False),
}


def measure(name, sampler, seeds):
    """Effective draws for each gradient, and for each second."""
    target = targets.load(name)
    size = sum(leaf.size for leaf in target.init.values())
    density, counting = (functools.partial(peers.flat_logdensity, target) for _ in range(2))
    counting.counts = []
    arguments = [(jax.random.key(seed), np.random.default_rng(seed).uniform(-2, 2, (CHAINS, size))) for seed in seeds]
    run = jax.jit(functools.partial(SAMPLERS[sampler], density)).lower(*arguments[0]).compile()
    count = jax.jit(functools.partial(with_jaxmc, counting))
    rates = []
    for each in arguments:
        began = time.perf_counter()
        draws, gradients = jax.device_get(run(*each))
        seconds = time.perf_counter() - began
        if sampler == "jaxmc":  # in a run of its own, since counting takes time
            counting.counts.clear()
            jax.block_until_ready(count(*each))
            jax.effects_barrier()
            gradients = sum(counting.counts)
        ess = measures.score(target, peers.natural(target, draws, np.exp)[0]).ess
        rates.append((ess / gradients, ess / seconds))
    return [statistics.median(column) for column in zip(*rates, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(filter(targets.available, TARGETS)))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    rows = []
    for name in options.targets:
        ours, *theirs = (
            harness.in_fresh_process("benchmarks.warmup:measure", name=name, sampler=sampler, seeds=options.seeds)
            for sampler in SAMPLERS
        )
        best = np.max(theirs, axis=0)
        rows.append(
            [name, 1 / ours[0], float(1 / best[0]), float(ours[0] / best[0]), ours[1], float(ours[1] / best[1])]
        )
    header = ["target", "gradients an effective draw", "BlackJAX", "ratio", "effective draws a second", "ratio"]
    print(harness.markdown_table(header, rows), METHOD, harness.machine_line("blackjax"), sep="\n\n")


if __name__ == "__main__":
    main()
