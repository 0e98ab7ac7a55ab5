"""A 30/70 mixture of unit normals at -5 and +5 in each of 10 dimensions, by parallel tempering and by SMC.

Every tempered chain starts in the lighter mode. The mixture is normalised, so its log evidence is 0.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

SIZE = 10


def log_normal(x, centre, width):
    return -0.5 * jnp.sum(((x - centre) / width) ** 2) - SIZE * np.log(width * np.sqrt(2 * np.pi))


def logdensity(x):
    return jnp.logaddexp(np.log(0.3) + log_normal(x, -5, 1), np.log(0.7) + log_normal(x, 5, 1))


def reference(x):
    return log_normal(x, 0, 10)


def draw_reference(key):
    return 10 * jax.random.normal(key, (SIZE,))


def main(quick=False):
    run = jaxmc.sample(logdensity, np.full(SIZE, -5.0), kernel=jaxmc.parallel_tempering(jaxmc.hmc()))
    right = run.expectation(lambda x: x.mean() > 0)
    trips = run.stats["round_trips"][:, -1] - run.stats["round_trips"][:, 0]
    print(f"Parallel tempering: right mode {right.mean:.3f} ± {right.mcse:.3f} (0.7), {trips.sum()} round trips")

    result = jaxmc.smc(logdensity, draw_reference, reference, num_particles=500 if quick else 1000)
    shares = (result.draws.mean(axis=2) > 0).mean(axis=1)
    print(f"SMC: right mode {shares.mean():.3f} ± {shares.std(ddof=1) / len(shares) ** 0.5:.3f} (0.7)")
    print(f"SMC: log evidence {result.log_evidence:.3f} ± {result.log_evidence_mcse:.3f} (0)")
    plot(run, result)
    return run, result


def plot(run, result):
    import matplotlib.pyplot as plt

    from examples.plotting import save

    figure, (density, trace, ladder) = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
    grid = np.linspace(-9, 9, 300)
    exact = (0.3 * np.exp(-((grid + 5) ** 2) / 2) + 0.7 * np.exp(-((grid - 5) ** 2) / 2)) / np.sqrt(2 * np.pi)
    density.plot(grid, exact, "k", label="exact")
    for label, draws in (("parallel tempering", run.draws), ("SMC", result.draws)):
        density.hist(draws[..., 0].ravel(), 80, density=True, histtype="step", label=label)
    density.set(xlabel="x[0]", ylabel="density")
    density.legend()
    trace.plot(run.draws[0, :1000, 0], ".", markersize=2)
    trace.set(xlabel="draw", ylabel="x[0]", title="One tempered chain")
    ladder.semilogy(run.kernel.betas[::-1], "o-", label="rungs")
    ladder.semilogy(result.betas, "s-", label="SMC stages")
    ladder.set(xlabel="rung or stage", ylabel="β")
    ladder.legend()
    save(figure, "two_modes")


if __name__ == "__main__":
    main()
