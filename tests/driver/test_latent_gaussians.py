"""Series and fields are sampled rightly as they are written, against quadrature with the effects integrated out."""

import signal

import numpy as np
import pytest
from scipy import stats

import jaxmc
from benchmarks import hierarchies, latent_gaussians
from jaxmc.driver.engine.supervisor import Supervisor
from tests.harness import assert_mean

ROUGH, SMOOTH, FLAT = (hierarchies.local_level(200, step) for step in (0.3, 0.03, 0.0))


def sample(level=ROUGH, **options):
    return jaxmc.sample(level.logdensity, level.init, data=level.data, support={"s": jaxmc.positive}, **options)


def walk_precision(size, step):
    differences = np.diff(np.eye(size), axis=0)
    return differences.T @ differences / step**2 + np.diag(np.eye(size)[0]) / 25


def exact_shares(y, s_cuts, place, x_cuts):
    """P(s ≤ cut) and P(x[place] ≤ cut), by quadrature over s. Given s, all is normal."""
    edges = np.linspace(0, 0.95, 301) ** 2
    log_weights, shares = [], []
    for s in (edges[1:] + edges[:-1]) / 2:
        prior = walk_precision(len(y), s)
        covariance = np.linalg.inv(prior + np.eye(len(y)))
        log_weights.append((np.linalg.slogdet(prior @ covariance)[1] + y @ covariance @ y) / 2 - s)
        shares.append(stats.norm.cdf(x_cuts, covariance[place] @ y, np.sqrt(covariance[place, place])))
    weights = np.exp(log_weights - np.max(log_weights)) * np.diff(edges)
    weights /= weights.sum()
    return np.interp(s_cuts, edges[1:], np.cumsum(weights)), weights @ shares


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "precision", "most_cost"),
    [(ROUGH, "float64", 12), (ROUGH, "float32", 12), (SMOOTH, "float64", 30), (FLAT, "float64", 30)],
    ids=["rough", "rough in float32", "smooth", "flat"],
)
def test_a_local_level_matches_quadrature(level, precision, most_cost, request):
    if precision == "float32":
        request.getfixturevalue("float32")
    run = sample(level)
    assert "The scale of x follows s." in run.notes[-1]
    values = run.draws["s"], run.draws["x"][..., 120]
    cuts = [np.quantile(each, [0.02, 0.2, 0.5, 0.8, 0.98]) for each in values]
    for each, cut, share in zip(values, cuts, exact_shares(level.data["y"], cuts[0], 120, cuts[1]), strict=True):
        assert_mean(each[..., None] <= cut, share)
    cost = run.stats["n_steps"].sum() / run.summary()["ess_bulk"].min()
    assert cost < most_cost  # the rough one takes about 90 as written


@pytest.mark.slow
@pytest.mark.parametrize("name", latent_gaussians.EXACT)
def test_every_scale_is_right_in_both_its_tails(name):
    case = latent_gaussians.EXACT[name]()
    run = jaxmc.sample(case.logdensity, case.init, support=dict.fromkeys(case.quantiles, jaxmc.positive))
    for scale, cuts in case.quantiles.items():
        assert_mean(run.draws[scale][..., None] <= cuts, latent_gaussians.SHARES)
    assert run.stats["n_steps"].sum() / run.summary()["ess_bulk"].min() < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_a_stored_run_resumes_exactly_from_within_its_warm_up(tmp_path, monkeypatch):
    def pause(self, *arguments):
        calls.append(None)
        if len(calls) in (1, 6):
            signal.raise_signal(signal.SIGINT)
        return original(self, *arguments)

    unbroken, calls, original = sample(num_draws=100), [], Supervisor.pause
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Supervisor, "pause", pause)
    try:
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                sample(num_draws=100, directory=tmp_path)
        resumed = sample(num_draws=100, directory=tmp_path)
    finally:
        signal.signal(signal.SIGINT, previous)
    np.testing.assert_equal(resumed.draws, unbroken.draws)
    assert "found a funnel" in resumed.notes[-1]
