"""Poisson counts whose rate changes after the first K, with rates λᵢ ~ Gamma(A, ηᵢ) and ηᵢ ~ Gamma(B, C).

K is enumerated from the joint density, so its conditional is never written down.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import logsumexp, softmax

import jaxmc
from examples.known import compare
from examples.plotting import save

A, B, C = 2.0, 2.0, 1.0
COUNTS = np.random.default_rng(0).poisson(np.repeat([4.0, 2.0], [25, 35]))
CHANGES = np.arange(1, COUNTS.size)


def segments(change, running):
    """The total count and the length of each of the two segments, from the running totals."""
    first = running[change - 1]
    return jnp.array([first, running[-1] - first]), jnp.array([change, running.size - change])


def logdensity(p, running):
    (totals, lengths), rate, eta = segments(p["K"], running), p["rate"], p["eta"]
    return jnp.sum((totals + A - 1) * jnp.log(rate) - (lengths + eta) * rate + (A + B - 1) * jnp.log(eta) - C * eta)


def draw_rate(key, p, running):
    totals, lengths = segments(p["K"], running)
    return jax.random.gamma(key, A + totals) / (p["eta"] + lengths)


def draw_eta(key, p):
    return jax.random.gamma(key, A + B, (2,)) / (C + p["rate"])


def by_quadrature():
    """P(K) and the mean of the first rate. With η integrated out, a rate's prior is λ^(A−1) / (C + λ)^(A+B)."""
    rate, before = np.linspace(0.005, 25, 5000)[:, None], COUNTS.cumsum()[:-1]
    prior = (A - 1) * np.log(rate) - (A + B) * np.log(C + rate)
    first = prior + before * np.log(rate) - CHANGES * rate
    second = prior + (COUNTS.sum() - before) * np.log(rate) - (COUNTS.size - CHANGES) * rate
    law = softmax(logsumexp(first, axis=0) + logsumexp(second, axis=0))
    return law, law @ (softmax(first, axis=0) * rate).sum(axis=0)


def main(quick=False):
    kernel = jaxmc.blocks(
        {"K": jaxmc.discrete_gibbs(CHANGES), "rate": jaxmc.gibbs(draw_rate), "eta": jaxmc.gibbs(draw_eta)}
    )
    start = {"K": 30, "rate": np.ones(2), "eta": np.ones(2)}
    draws = jaxmc.sample(
        logdensity, start, kernel=kernel, data=COUNTS.cumsum(), num_draws=1000 if quick else 10_000
    ).draws
    law, first_rate = by_quadrature()
    mode = CHANGES[law.argmax()]
    results = [
        compare("E[K]", draws["K"], law @ CHANGES),
        compare(f"P(K = {mode})", draws["K"] == mode, law.max()),
        compare("E[λ₁]", draws["rate"][..., 0], first_rate),
    ]

    figure, (top, bottom) = plt.subplots(2, sharex=True)
    top.bar(np.arange(1, COUNTS.size + 1), COUNTS, color="grey")
    top.set(ylabel="count")
    bottom.hist(draws["K"].ravel(), np.arange(0.5, COUNTS.size), density=True, label="draws")
    bottom.plot(CHANGES, law, "k.", label="quadrature")
    bottom.set(xlabel="K", ylabel="probability")
    bottom.legend()
    save(figure, "change_point")
    return results


if __name__ == "__main__":
    main()
