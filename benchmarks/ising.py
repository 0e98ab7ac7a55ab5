"""Speed of the Ising kernels: python -m benchmarks.ising [peer] [scaling] [critical]"""

import sys
import time
import warnings

import numpy as np

import jaxmc
from benchmarks import harness

CRITICAL = 2 / np.log(1 + np.sqrt(2))
SIDE, REPLICAS = 64, 64


def timed_run(model, kernel, **options):
    """The run, and the seconds that the whole call took. These runs are sized for timing, so may warn."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        run = jaxmc.sample(model, model.start, kernel=kernel, track=model.observables, progress=False, **options)
    return run, time.perf_counter() - began


def dwave_speed(temperature, sweeps=400):
    """Nanoseconds for each spin update, without set-up, and the mean final energy per spin."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    sites = np.arange(SIDE**2).reshape(SIDE, SIDE)
    bonds = {pair: -1.0 for axis in (0, 1) for pair in zip(sites.flat, np.roll(sites, 1, axis).flat, strict=True)}
    result = SimulatedAnnealingSampler().sample(
        dimod.BinaryQuadraticModel.from_ising({}, bonds),
        num_reads=REPLICAS,
        beta_schedule_type="custom",
        beta_schedule=np.full(sweeps, 1 / temperature),
        seed=1,
    )
    return result.info["timing"]["sampling_ns"] / (sweeps * REPLICAS * SIDE**2), result.record.energy.mean() / SIDE**2


def peer(temperature=2.5):
    """Metropolis sweeps of 64 replicas of a 64 × 64 torus, against dwave-samplers."""
    theirs, energy = dwave_speed(temperature)
    rows = [["dwave-samplers", theirs, 1.0, None, f"{energy:.4f}", None]]
    model = jaxmc.models.ising((SIDE, SIDE), temperature)
    for thin, draws in ((1, 4000), (20, 1000)):
        options = {"num_chains": REPLICAS, "num_warmup": 200, "num_draws": draws, "thin": thin}
        run, seconds = timed_run(model, jaxmc.spin_sweep(model), **options)
        updates = REPLICAS * SIDE**2 * 1e-9
        ours = run.timings["sampling"] / (updates * draws * thin)
        whole = seconds / (updates * (draws * thin + options["num_warmup"]))
        energies = run.draws["energy"]
        between = np.corrcoef(energies)[np.triu_indices(REPLICAS, 1)].mean()
        rows.append([f"jaxmc, thin={thin}", ours, theirs / ours, theirs / whole, f"{energies.mean():.4f}", between])
    return ["sampler", "ns an update", "ratio", "ratio, whole call", "energy", "correlation of replicas"], rows


def one_size(side):
    """Nanoseconds for each spin update, and the process's peak bytes."""
    model, draws = jaxmc.models.ising((side, side), 2.5), max(2**26 // side**2, 64)
    run, _ = timed_run(model, jaxmc.spin_sweep(model), num_chains=8, num_warmup=2, num_draws=draws)
    return run.timings["sampling"] / (8 * draws * side**2 * 1e-9), harness.peak_memory_bytes()


def scaling():
    """Time and memory against the number of sites, for 8 chains tracked at every sweep."""
    sizes = {side: harness.in_fresh_process("benchmarks.ising:one_size", side=side) for side in (64, 256, 1024)}
    rows = [[f"{side} × {side}", speed, memory / 2**20] for side, (speed, memory) in sizes.items()]
    return ["lattice", "ns an update", "peak MiB"], rows


def critical():
    """Effective draws of abs. magnetisation a second at the critical temperature. The sweep is thinned, to its gain."""
    model, rows = jaxmc.models.ising((SIDE, SIDE), CRITICAL), []
    for kernel, warmup, draws, thin in ((jaxmc.spin_sweep, 10_000, 2000, 50), (jaxmc.swendsen_wang, 100, 2000, 1)):
        run, _ = timed_run(model, kernel(model), num_chains=16, num_warmup=warmup, num_draws=draws, thin=thin)
        values = run.draws["abs_magnetization"]
        ess, error = float(jaxmc.diagnostics.ess(values)), float(jaxmc.diagnostics.mcse(values))
        estimate = f"{values.mean():.3f} ± {error:.3f}"
        rows.append([kernel.__name__, values.size * thin / ess, ess / run.timings["sampling"], estimate])
    return ["kernel", "steps for each ESS", "ESS a second", "abs. magnetisation"], rows


def main(names):
    parts = {part.__name__: part for part in (peer, scaling, critical)}
    if unknown := set(names) - set(parts):
        sys.exit(f"Unknown part {', '.join(sorted(unknown))}. Choose from: {', '.join(parts)}.")
    print(harness.machine_line("dwave-samplers"))
    for name in names or parts:
        header, rows = parts[name]()
        print(f"\n{parts[name].__doc__}\n\n{harness.markdown_table(header, rows)}", flush=True)
        harness.save_results("ising", {name: [dict(zip(header, row, strict=True)) for row in rows]})


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
