"""Five kernels on the Swissmetro logit, by acceptance rate and ESS per second; then mode shares with intervals.

    python -m examples.swissmetro path/to/swissmetro.dat

The survey is distributed with Biogeme (M. Bierlaire, EPFL). Some of the kernels may mix too slowly for a run of this
length, and the table then shows what jaxmc found wrong.
"""

import argparse
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from examples import plotting

MODES = ("train", "Swissmetro", "car")
# The posterior's means and sds, by quadrature.
EXACT = {
    "asc_train": (-0.70107, 0.05489),
    "asc_car": (-0.15466, 0.04325),
    "b_time": (-1.27894, 0.05690),
    "b_cost": (-1.08479, 0.05185),
}


def load(path, swissmetro_fare=1.0):
    """The model of commuters' and business travellers' choices, and the choices themselves."""
    table = jaxmc.read_table(path)
    kept = np.isin(table["PURPOSE"], (1, 3)) & (table["CHOICE"] != 0)
    pays, stated = table["GA"] == 0, table["SP"] != 0

    def by_mode(*columns):
        return np.stack(columns, axis=1)[kept]

    attributes = {
        "asc_train": [1, 0, 0],
        "asc_car": [0, 0, 1],
        "b_time": by_mode(table["TRAIN_TT"], table["SM_TT"], table["CAR_TT"]) / 100,
        "b_cost": by_mode(table["TRAIN_CO"] * pays, swissmetro_fare * table["SM_CO"] * pays, table["CAR_CO"]) / 100,
    }
    available = by_mode(table["TRAIN_AV"] * stated, table["SM_AV"], table["CAR_AV"] * stated) != 0
    choice = table["CHOICE"][kept] - 1
    return jaxmc.models.multinomial_logit(attributes, choice, available=available), choice


def shares(draw, data):
    return jaxmc.models.logit_probabilities(draw, data).mean(axis=0)


def main(path, quick=False):
    model, choice = load(path)
    # The isotropic proposals are the textbook's; MALA and the default also learn the posterior's shape.
    walk, shift = jaxmc.random_walk(step_size=0.035), jaxmc.gradient_shift(shift=0.0003, step_size=0.035)
    kernels = {
        "random walk": walk,
        "gradient shift": shift,
        "their mixture": jaxmc.mixture_proposal([walk, shift]),
        "MALA": jaxmc.mala(),
        "default": None,
    }
    size = {"num_chains": 4, "num_warmup": 200, "num_draws": 400} if quick else {"num_chains": 8, "num_draws": 2000}
    # All kernels get the same starts, near the mode but wider than the posterior, as R-hat requires.
    mode, rng = jaxmc.find_mode(**model).position, np.random.default_rng(0)
    model["init"] = jaxmc.per_chain({name: rng.normal(value, 0.1, size["num_chains"]) for name, value in mode.items()})

    rows = {}
    print(f"{'kernel':16}{'accepted':>9}{'least ESS':>11}{'ESS/s':>8}  problems")
    for name, kernel in kernels.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxmc.SamplingWarning)
            run = jaxmc.sample(**model, kernel=kernel, **size)
        summary = run.summary()
        accepted, ess = float(run.stats["acceptance_rate"].mean()), summary["ess_bulk"].min()
        rows[name] = {"accepted": accepted, "speed": ess / run.timings["sampling"], "summary": summary}
        problems = ", ".join(problem.kind for problem in run.problems) or "none"
        print(f"{name:16}{accepted:9.0%}{ess:11,.0f}{rows[name]['speed']:8,.0f}  {problems}")

    print(f"\n{'coefficient':12}{'mean':>9}{'exact':>9}{'sd':>9}{'exact':>9}")
    for name, (mean, sd) in EXACT.items():
        print(f"{name:12}{summary['mean'][name]:9.4f}{mean:9.4f}{summary['sd'][name]:9.4f}{sd:9.4f}")

    observed, intervals = np.bincount(choice) / len(choice), {}
    print(f"\nMode shares, with 95% intervals. Observed: {', '.join(f'{share:.1%}' for share in observed)}")
    for scenario, fare in {"surveyed fares": 1.0, "Swissmetro 20% dearer": 1.2}.items():
        predicted = run.predict(lambda key, draw, data: shares(draw, data), data=load(path, fare)[0]["data"])
        low, middle, high = intervals[scenario] = np.quantile(predicted, [0.025, 0.5, 0.975], axis=(0, 1))
        cells = (f"{mode} {middle[j]:.1%} ({low[j]:.1%} to {high[j]:.1%})" for j, mode in enumerate(MODES))
        print(f"{scenario}: {', '.join(cells)}")
    plot(rows, intervals, observed)
    return rows, intervals, observed


def plot(rows, intervals, observed):
    figure, (speeds, modes) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    bars = speeds.barh(list(rows), [row["speed"] for row in rows.values()])
    speeds.bar_label(bars, [f" {row['accepted']:.0%} accepted" for row in rows.values()])
    speeds.set_xlabel("least bulk ESS per second of sampling")
    speeds.margins(x=0.3)
    speeds.invert_yaxis()
    for offset, (scenario, (low, middle, high)) in zip((-0.2, 0.2), intervals.items(), strict=True):
        modes.bar(np.arange(3) + offset, middle, 0.4, yerr=(middle - low, high - middle), capsize=3, label=scenario)
    modes.plot(np.arange(3) - 0.2, observed, "kx", label="observed")
    modes.set(xticks=range(3), xticklabels=MODES, ylabel="share, with 95% interval", ylim=(0, 0.85))
    modes.legend(loc="upper right", fontsize=8)
    plotting.save(figure, "swissmetro")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="swissmetro.dat")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().path)
