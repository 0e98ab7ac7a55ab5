"""Adaptive tempered SMC against BlackJAX's, at equal error in the log evidence: `python -m benchmarks.smc`.

The target is a 30/70 mixture of unit normals at -5 and +5 in 10 dimensions, reached from N(0, 10²); its log evidence
is 0. Each side runs in a new process, in float64, on every core. A side's error is that of the mean of independent
replicates, from their pooled spread over several runs. Its time is that of its first run, compilation included, with
the part that is not compilation scaled to the error of jaxmc's defaults.
"""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import harness
from examples.two_modes import SIZE, draw_reference, logdensity, reference

PARTICLES, REPLICATES = 1000, 16
# (step size in widths of the tempered mode, leapfrog steps, HMC steps a stage, ESS fraction). The peer is told each
# stage's exact width, which jaxmc must learn.
PEER_SETTINGS = [(0.6, 3, 3, 0.7), (0.6, 3, 2, 0.85)]


def run_jaxmc(runs=4):
    seconds, variances = [], []
    for seed in range(runs):
        began = time.perf_counter()
        result = jaxmc.smc(logdensity, draw_reference, reference, seed=seed)
        seconds.append(time.perf_counter() - began)
        variances.append(result.log_evidence_mcse**2)
    return {"cold": seconds[0], "warm": np.median(seconds[1:]), "error": np.sqrt(np.mean(variances))}


def run_blackjax(step_size, leapfrog_steps, hmc_steps, ess_fraction, runs=3):
    import blackjax
    from blackjax.smc import resampling

    def stage(carry):
        key, state, log_evidence = carry
        key, own = jax.random.split(key)
        variance = 1 / (state.tempering_param + (1 - state.tempering_param) / 100)
        settings = {
            "step_size": step_size,
            "inverse_mass_matrix": jnp.full(SIZE, variance),
            "num_integration_steps": leapfrog_steps,
        }
        sampler = blackjax.adaptive_tempered_smc(
            reference,
            lambda x: logdensity(x) - reference(x),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(settings),
            resampling.systematic,
            ess_fraction,
            num_mcmc_steps=hmc_steps,
        )
        state, info = sampler.step(own, state)
        return key, state, log_evidence + info.log_likelihood_increment

    def replicate(seed):
        first, rest = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(10 * jax.random.normal(first, (PARTICLES, SIZE)))
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, (rest, state, 0.0))[2]

    began = time.perf_counter()
    compiled = jax.jit(replicate).lower(0).compile()
    compiling, seconds, logs = time.perf_counter() - began, [], []
    with ThreadPoolExecutor(harness.core_count()) as pool:
        for run in range(runs):
            began = time.perf_counter()
            logs += pool.map(lambda seed: float(compiled(seed)), range(run * REPLICATES, (run + 1) * REPLICATES))
            seconds.append(time.perf_counter() - began)
    error = np.std(np.exp(logs), ddof=1) / np.mean(np.exp(logs)) / np.sqrt(REPLICATES)
    return {"cold": compiling + np.median(seconds), "warm": np.median(seconds), "error": error, "bias": np.mean(logs)}


def main():
    print(harness.machine_line("blackjax"))
    ours = harness.in_fresh_process("benchmarks.smc:run_jaxmc")
    rows = [["jaxmc, defaults", ours["error"], ours["cold"] - ours["warm"], ours["warm"], ours["cold"], 1.0]]
    for settings in PEER_SETTINGS:
        names = ("step_size", "leapfrog_steps", "hmc_steps", "ess_fraction")
        peer = harness.in_fresh_process("benchmarks.smc:run_blackjax", **dict(zip(names, settings, strict=True)))
        compiling = peer["cold"] - peer["warm"]
        matched = compiling + peer["warm"] * (peer["error"] / ours["error"]) ** 2
        rows.append([f"BlackJAX {settings}", peer["error"], compiling, peer["warm"], matched, matched / ours["cold"]])
    print(harness.markdown_table(["sampler", "error", "compile, s", "run, s", "at equal error, s", "ratio"], rows))


if __name__ == "__main__":
    main()
