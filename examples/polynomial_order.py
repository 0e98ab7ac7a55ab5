"""The order of a polynomial, by reversible jump. Coefficients are N(0, 1), the noise too, and orders equally likely.

The likelihood is raised to a `power`: at 0 it is constant, and the prior must come back.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from examples.known import show
from examples.plotting import save

ORDERS = np.arange(4)
U = np.arange(101) / 20
POWERS = U[:, None] ** ORDERS
Y = POWERS[:, :3] @ [1, 0.3, -0.2] + np.random.default_rng(0).normal(size=U.size)


def logdensity(p, data):
    present = p["model"] >= ORDERS
    residuals = Y - POWERS @ jnp.where(present, p["b"], 0)
    return jnp.where(present, norm.logpdf(p["b"]), 0).sum() - data["power"] * residuals @ residuals / 2


def birth(order):
    """Add the coefficient u of this order, and take from the lower ones what they can mimic of its term."""
    return jaxmc.jump(
        order - 1,
        order,
        lambda x, u, data: {"b": jnp.append(x["b"] - u * data["mimic"][order], u)},
        lambda y, data: ({"b": y["b"][:-1] + y["b"][-1] * data["mimic"][order]}, y["b"][-1]),
        propose=lambda key, x, data: data["spread"][order] * jax.random.normal(key),
        log_proposal=lambda u, x, data: norm.logpdf(u, scale=data["spread"][order]),
    )


def data_for(power):
    precision = power * POWERS.T @ POWERS + np.eye(ORDERS.size)
    mimic = {int(k): np.linalg.solve(precision[:k, :k], precision[:k, k]) for k in ORDERS[1:]}
    return {"power": power, "mimic": mimic, "spread": 3 / np.linalg.cholesky(precision).diagonal()}


def exact_probabilities(power):
    covariances = (np.eye(U.size) + POWERS[:, : k + 1] @ POWERS[:, : k + 1].T for k in ORDERS)
    return special.softmax([power * stats.multivariate_normal(cov=each).logpdf(Y) for each in covariances])


def main(quick=False):
    kernel = jaxmc.reversible_jump([{"b": k + 1} for k in ORDERS], [birth(k) for k in range(1, 4)], jaxmc.random_walk())
    figure, (bars, fit) = plt.subplots(1, 2, figsize=(10, 4))
    results = []
    for name, power in (("prior", 0.0), ("posterior", 1.0)):
        start, size = {"model": 0, "b": np.zeros(4)}, {"num_draws": 2000 if quick else 20_000, "thin": 10}
        models = jaxmc.by_model(jaxmc.sample(logdensity, start, kernel=kernel, data=data_for(power), **size))
        exact = exact_probabilities(power)
        results += [show(f"{name}: P(order {k})", models.probabilities[k], models.mcse[k], exact[k]) for k in ORDERS]
        bars.bar(ORDERS + 0.4 * power - 0.2, models.probabilities, 0.4, label=name)
        bars.plot(ORDERS + 0.4 * power - 0.2, exact, "k_", markersize=14, label="exact" if power else None)
    bars.set(xlabel="order", ylabel="probability", xticks=ORDERS)
    bars.legend()

    quadratics = models.draws[2]["b"]
    fit.plot(U, Y, "k.")
    fit.plot(U, POWERS[:, :3] @ quadratics[:: len(quadratics) // 40].T, "C1", alpha=0.25)
    fit.set(title="Draws of order 2", xlabel="u", ylabel="y")
    save(figure, "polynomial_order")
    return results


if __name__ == "__main__":
    main()
