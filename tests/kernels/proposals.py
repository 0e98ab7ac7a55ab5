"""Proposals whose symmetry, or lack of it, is known on paper: name → (propose, start, any logdensity)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import random

ONES = np.ones(5)
MIXING = np.linalg.cholesky(0.8 + 0.2 * np.eye(5))


def noise(key, x):
    return random.normal(key, jnp.shape(x))


def pick(key, *values):
    return random.choice(key, jnp.array(values))


def positive(x):
    return jnp.where(jnp.all(x > 0), -jnp.sum(x), -jnp.inf)


def unit(x):
    return x / jnp.linalg.norm(x)


def one_of(move):
    def propose(key, x):
        first, second = random.split(key)
        index = random.randint(first, (), 0, x.size)
        return x.at[index].set(move(second, x[index]))

    return propose


def swap(key, x, chances=None):
    pair = random.choice(key, x.size, (2,), replace=False, p=chances)
    return x.at[pair].set(x[pair[::-1]])


def staying_in(inside, scale):
    def propose(key, x):
        y = x + scale * noise(key, x)
        return jnp.where(inside(y), y, x)

    return propose


def resplit(key, x):
    first, second = random.split(key)
    pair, share = random.choice(first, x.size, (2,), replace=False), random.uniform(second)
    return x.at[pair].set(x[pair].sum() * jnp.array([share, 1 - share]))


def in_a_ball(key, x):
    return unit(random.normal(key, (x.size + 2,)))[:-2]


def two_leaves(count_move, scale_move):
    def propose(key, p):
        keys = random.split(key, 3)
        return {"b": walk(keys[0], p["b"]), "k": count_move(keys[1], p["k"]), "s": scale_move(keys[2], p["s"])}

    return propose, {"b": ONES, "k": 3, "s": 1.0}


def step(key, k):
    return k + pick(key, -1, 1)


def walk(key, x):
    return x + noise(key, x)


def scaled(key, x):
    return x * jnp.exp(0.3 * noise(key, x))


SYMMETRIC = {
    "normal": (walk, 0.0),
    "tuned": (lambda key, x, step_size: x + step_size * random.laplace(key, x.shape), ONES),
    "cauchy": (lambda key, x: x + random.cauchy(key, x.shape), ONES[:2]),
    "correlated": (lambda key, x: x + MIXING @ noise(key, x), ONES),
    "two humps": (lambda key, x: x + pick(key, -1.0, 1.0) + 0.1 * noise(random.fold_in(key, 1), x), 0.0),
    "small steps far out": (lambda key, x: x + 0.01 * noise(key, x), 1024.0),
    "steps near rounding": (lambda key, x: x + 4 * jnp.finfo(x.dtype).eps * noise(key, x), 1.0),
    "reflected": (lambda key, x: jnp.abs(walk(key, x)), ONES),
    "reflected twice": (lambda key, x: 1 - jnp.abs(1 - (x + 0.4 * noise(key, x)) % 2), 0.1),
    "wrapped": (lambda key, x: walk(key, x) % (2 * np.pi), 0.0),
    "sign flip": (lambda key, x: pick(key, -1.0, 1.0) * walk(random.fold_in(key, 1), x), 5.0),
    "uniform": (lambda key, x: random.uniform(key, x.shape), 7 * ONES),
    "uniform with a gap": (lambda key, x: pick(key, -1, 1) * (1 + random.uniform(random.fold_in(key, 1))), 1.5),
    "uniform in a disc": (in_a_ball, np.zeros(2)),
    "uniform in a large ball": (in_a_ball, np.zeros(60)),
    "uniform on a simplex": (lambda key, x: (unit(random.normal(key, (2, 5))) ** 2).sum(axis=0), ONES / 5),
    "uniform on a large sphere": (lambda key, x: unit(noise(key, x)), np.ones(200)),
    "circle": (lambda key, x: unit(x + 0.3 * noise(key, x)), ONES[:2]),
    "small steps on a circle": (lambda key, x: unit(x + 0.002 * noise(key, x)), np.array([1.0, 0.0])),
    "uniform with a slit": (lambda key, x: (0.503 + 0.994 * random.uniform(key)) % 1, 0.2),
    "sphere": (lambda key, x: unit(x + 0.05 * noise(key, x)), unit(ONES[:3])),
    "sorted": (lambda key, x: jnp.sort(walk(key, x)), np.arange(3.0)),
    "staying in a disc": (staying_in(lambda y: y @ y < 1, 0.4), np.zeros(2)),
    "staying below a far wall": (staying_in(lambda y: y.sum() < 3, 1.0), np.zeros(2)),
    "resplit": (resplit, ONES / 5),
    "along a ridge": (lambda key, x: x * jnp.exp(0.5 * random.normal(key) * jnp.array([1, -1])), ONES[:2]),
    "scale from a fixed coordinate": (lambda key, x: x.at[0].add(jnp.exp(x[1]) * random.normal(key)), ONES[:2]),
    "one at a time": (one_of(walk), ONES),
    "clipped where the density is zero": (lambda key, x: jnp.maximum(walk(key, x), 0), 1.0, positive),
    "clipped where no chain goes": (lambda key, x: jnp.clip(walk(key, x), -10, 10), 0.0, lambda x: -(x**2)),
    "tenths": (lambda key, x: x + pick(key, -0.1, 0.1), 0.3),
    "a clock": (lambda key, x: (x + pick(key, -1, 1) * np.pi / 3) % (2 * np.pi), 0.0),
    "clocks": (lambda key, x: (x + 0.1 * random.randint(key, x.shape, -2, 3)) % 1, np.zeros(3)),
    "tenths in float32": (lambda key, x: x.astype("float32") + pick(key, -0.1, 0.1).astype("float32"), 0.7),
    "rounded": (lambda key, x: jnp.round(x + 3 * noise(key, x), 1), 0.04),
    "integers": (step, 0),
    "even integers": (lambda key, k: k + 2 * random.randint(key, k.shape, -3, 4), np.zeros(3, int)),
    "integers that stay at the ends": (lambda key, k: jnp.clip(step(key, k), 0, 5), 2),
    "any other integer": (lambda key, k: (k + random.randint(key, (), 1, 1000)) % 1000, 0),
    "bits": (one_of(lambda key, bit: ~bit), np.zeros(20, bool)),
    "spins from zeros": (one_of(lambda key, spin: pick(key, -1, 1)), np.zeros(30, int)),
    "swap": (swap, np.arange(6)),
    "shuffle": (random.permutation, np.arange(4)),
    "mixed": two_leaves(step, walk),
}
LOPSIDED = {
    "multiplicative": (scaled, 1.0, positive),
    "slightly multiplicative": (lambda key, x: x * jnp.exp(0.05 * noise(key, x)), 100.0),
    "multiplicative, tuned": (lambda key, x, step_size: x * jnp.exp(step_size * noise(key, x)), np.ones(50), positive),
    "a common factor": (lambda key, x: x * random.uniform(key, minval=0.5, maxval=2), ONES),
    "multiplicative, one at a time": (one_of(scaled), ONES),
    "drifting": (lambda key, x: walk(key, x) + 0.1, 0.0),
    "drifting and correlated": (lambda key, x: x + 0.3 + MIXING @ noise(key, x), ONES),
    "skewed": (lambda key, x: x + random.exponential(key) - 1, 0.0),
    "autoregressive": (lambda key, x: 0.9 * x + 0.5 * noise(key, x), np.zeros(3)),
    "langevin": (lambda key, x: x - 0.1 * jax.grad(lambda x: x.sum() ** 2 / 2)(x) + 0.4 * noise(key, x), ONES),
    "independent": (lambda key, x: 2 * noise(key, x), 30.0),
    "independent exponential": (lambda key, x: random.exponential(key, x.shape), ONES, positive),
    "clipped": (lambda key, x: jnp.clip(x + 0.3 * noise(key, x), 0, 1), 0.5),
    "clipped to a sliver": (lambda key, x: jnp.clip(walk(key, x), 0, 0.1), 0.05),
    "clipped some way off": (lambda key, x: jnp.maximum(x + 0.5 * noise(key, x), 0), 5 * ONES),
    "truncated": (lambda key, x: x + random.truncated_normal(key, -x, jnp.inf), 6.0, positive),
    "scale from the state": (lambda key, x: x + (0.5 + 0.2 * jnp.abs(x)) * noise(key, x), 0.0),
    "scale from the norm": (lambda key, x: x + 0.2 * jnp.linalg.norm(x) * noise(key, x), ONES),
    "dirichlet": (lambda key, x: random.dirichlet(key, 50 * x + 0.1), np.array([0.3, 0.7])),
    "integers that drift": (lambda key, k: k + 2 * random.bernoulli(key, 0.55) - 1, 0),
    "integers that reflect": (lambda key, k: jnp.abs(step(key, k)), 5),
    "integers that are clipped": (lambda key, k: jnp.clip(k + random.randint(key, (), -2, 3), 0, 10), 5),
    "integers one way": (lambda key, k: (k + pick(key, 1, 2)) % 7, 0),
    "poisson": (lambda key, k: random.poisson(key, k + 0.5), 3),
    "bits that favour one": (one_of(lambda key, bit: random.bernoulli(key, 0.7)), np.zeros(10, bool)),
    "swap of large items": (lambda key, x: swap(key, x, x**2 * np.arange(1, 5) / 99.0), np.arange(1, 5)),
    "mixed, in its count": two_leaves(lambda key, k: k + pick(key, -1, 1, 1), walk),
    "mixed, in its scale": two_leaves(step, scaled),
}
