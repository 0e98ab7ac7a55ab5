"""The square Ising model's magnetisation and energy over Onsager's, all temperatures in one run."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import jaxmc
from examples.plotting import save

CRITICAL = 2 / np.log(1 + np.sqrt(2))


def onsager(temperature):
    """The energy and the magnetisation per spin of the infinite lattice."""
    x = 2 / temperature
    integral = special.ellipk((2 * np.sinh(x) / np.cosh(x) ** 2) ** 2)
    energy = -(1 + 2 / np.pi * (2 * np.tanh(x) ** 2 - 1) * integral) / np.tanh(x)
    return {"energy": energy, "abs_magnetization": np.maximum(1 - np.sinh(x) ** -4, 0) ** (1 / 8)}


def main(quick=False):
    side, temperatures = 32, np.array([2.0, 3.0]) if quick else np.linspace(1.6, 3.0, 15)
    model = jaxmc.models.ising((side, side), temperatures)
    kernel, sizes = (jaxmc.spin_sweep(model), {"thin": 10}) if quick else (jaxmc.swendsen_wang(model), {})
    run = jaxmc.sample(model, model.start, kernel=kernel, track=model.observables, num_chains=8, **sizes)
    means = {name: values.mean(axis=(0, 1)) for name, values in run.draws.items()}
    exact = onsager(temperatures)
    print("    T   energy  Onsager      |m|  Onsager")
    for index, temperature in enumerate(temperatures):
        cells = (table[name][index] for name in exact for table in (means, exact))
        print(f"{temperature:5.2f}" + "".join(f"{cell:9.4f}" for cell in cells))

    critical = jaxmc.models.ising((32, 32) if quick else (256, 256), CRITICAL)
    spins = last_configuration(critical, jaxmc.swendsen_wang(critical), num_steps=200)

    figure, (*curves, picture) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    fine = np.linspace(1.55, 3.05, 1000)
    for axes, name in zip(curves, ("abs_magnetization", "energy"), strict=True):
        axes.plot(fine, onsager(fine)[name], color="grey", label="Onsager, infinite lattice")
        axes.plot(temperatures, means[name], "o", label=f"{side} × {side} torus")
        axes.set(xlabel="temperature", ylabel=f"{name} per spin")
    curves[1].legend()
    picture.imshow(spins, cmap="gray", interpolation="nearest")
    picture.set(title=f"{len(spins)} × {len(spins)} at T = {CRITICAL:.3f}", xticks=[], yticks=[])
    save(figure, "ising")
    return run


def last_configuration(model, kernel, num_steps):
    """One chain stepped by hand, since a picture needs no diagnostics."""
    step, state = jax.jit(lambda key, state: kernel.step(key, model, state)[0]), kernel.init(model, model.start)
    for key in jax.random.split(jax.random.key(0), num_steps):
        state = step(key, state)
    return np.asarray(state.position)


if __name__ == "__main__":
    main()
