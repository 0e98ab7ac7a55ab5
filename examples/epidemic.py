"""Follow a simulated outbreak from its daily case reports, with a particle filter.

Each day, a binomial number of the susceptible are infected and of the infectious recover, and three new infections in
ten are reported. The transmission rate drifts unseen; in the simulation it falls around day 25.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import jaxmc

POPULATION, FIRST_CASES, RECOVERY, REPORTED, DAYS = 10_000, 20, 0.2, 0.3, 60


def draw(key):
    rate = 0.45 * jnp.exp(0.3 * jax.random.normal(key))
    return {"susceptible": 1.0 * POPULATION - FIRST_CASES, "infectious": 1.0 * FIRST_CASES, "new": 0.0, "rate": rate}


def transition(key, state):
    drift_key, count_key = jax.random.split(key)
    rate = state["rate"] * jnp.exp(0.1 * jax.random.normal(drift_key))
    risks = jnp.array([-jnp.expm1(-rate * state["infectious"] / POPULATION), RECOVERY])
    new, recovered = jax.random.binomial(count_key, jnp.array([state["susceptible"], state["infectious"]]), risks)
    infectious = state["infectious"] + new - recovered
    return {"susceptible": state["susceptible"] - new, "infectious": infectious, "new": new, "rate": rate}


def log_likelihood(reports, state):
    return poisson.logpmf(reports, REPORTED * state["new"])


def simulate_outbreak(rng):
    rates = np.interp(np.arange(DAYS), [22, 28], [0.45, 0.25])
    susceptible, infectious, reports = POPULATION - FIRST_CASES, [FIRST_CASES], [0]
    for rate in rates[1:]:
        new = rng.binomial(susceptible, -np.expm1(-rate * infectious[-1] / POPULATION))
        susceptible -= new
        infectious.append(infectious[-1] + new - rng.binomial(infectious[-1], RECOVERY))
        reports.append(rng.poisson(REPORTED * new))
    return {"infectious": np.array(infectious), "rate": rates}, np.array(reports)


def main(quick=False):
    truth, reports = simulate_outbreak(np.random.default_rng(0))
    result = jaxmc.particle_filter(draw, transition, log_likelihood, reports, num_replicates=4 if quick else 16)
    print(f"Log-likelihood {result.log_evidence:.2f} ± {result.log_evidence_mcse:.2f}")
    for day in (15, 30, 45):
        mean, sd = result.mean["infectious"][day], result.sd["infectious"][day]
        print(f"Infectious on day {day}: {mean:.0f} ± {sd:.0f} ({truth['infectious'][day]})")
    plot(result, truth, reports)
    return result, truth


def plot(result, truth, reports):
    import matplotlib.pyplot as plt

    from examples.plotting import save

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
    days = np.arange(DAYS)
    axes[0].bar(days, reports)
    axes[0].set(xlabel="day", ylabel="reported cases")
    for axis, name, label in zip(axes[1:], truth, ("infectious", "transmission rate"), strict=True):
        mean, sd = result.mean[name], result.sd[name]
        axis.fill_between(days, mean - 2 * sd, mean + 2 * sd, alpha=0.3)
        axis.plot(days, mean, label="filtered, ± 2 sd")
        axis.plot(days, truth[name], "k--", label="true")
        axis.set(xlabel="day", ylabel=label)
    axes[2].legend()
    save(figure, "epidemic")


if __name__ == "__main__":
    main()
