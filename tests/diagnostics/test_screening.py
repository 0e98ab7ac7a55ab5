"""Screening spares most scalars their ranks, and changes no finding."""

import functools

import numpy as np
import pytest
from scipy import special

from jaxmc.diagnostics import judge, screening
from jaxmc.diagnostics.agreement import Grouping
from jaxmc.diagnostics.blocks import per_scalar
from jaxmc.diagnostics.measurements import measure
from jaxmc.diagnostics.verdict import conclude
from tests.diagnostics.simulated import ar1, names_for

CHAIN, STEP = np.arange(16)[:, None], np.arange(600)
FAULTS = {
    "none": lambda x: x,
    "one chain apart": lambda x: x + 0.9 * (CHAIN == 3),
    "chains a little apart": lambda x: x + 0.2 * (-1) ** CHAIN,
    "one chain narrow": lambda x: x * np.where(CHAIN == 3, 0.3, 1),
    "drift": lambda x: x + 0.8 * STEP / 600,
    "growing spread": lambda x: x * (1 + STEP / 600),
    "modes": lambda x: x + 30 * (CHAIN < 8),
    "one chain still": lambda x: x * (CHAIN != 3),
    "heavy tails": lambda x: x / np.roll(x, 1, axis=0),
    "apart behind an outlier": lambda x: x + 2 * (CHAIN == 3) + 1e6 * (CHAIN + STEP == 0),
    "not finite": lambda x: np.where(CHAIN + STEP == 0, np.nan, x),
    "slow": lambda x: ar1((16, 600, 1), time=80)[..., 0],
    "rare value": lambda x: x > 3,
    "constant": lambda x: 0 * x,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_findings_are_those_of_the_full_examination(fault):
    draws = ar1((16, 600, 40))
    draws[..., :8] = ar1((16, 600, 8), time=5, seed=1)  # so that the faulty scalar need not be among the slowest
    draws[..., 20] = FAULTS[fault](draws[..., 20])
    full = judge(draws, names_for(draws))
    screened, whole, _ = screening.judge_screened(draws, names_for(draws), None, 0, may_give_up=True)
    assert whole and screened.problems == full.problems and screened.min_ess == pytest.approx(full.min_ess, rel=1e-4)
    assert bool(full.problems) == (fault not in ("none", "rare value", "constant"))


MANY, BRIEF = np.arange(512)[:, None], np.arange(100)
FAMILIES = np.arange(512) % 64
FAULTS_OF_SHORT_CHAINS = {
    "one chain apart": lambda x, size: x + 4 * size * (MANY == 3),
    "one chain in another mode": lambda x, size: np.where(MANY == 3, 3 + size + x / 100, x.clip(-3, 3)),
    "one chain narrow": lambda x, size: x * np.where(MANY == 3, 0.001**size, 1),
    "families apart": lambda x, size: x + 0.4 * size * (-1) ** FAMILIES[:, None],
    "chains of two spreads": lambda x, size: x * (1 + 0.6 * size * (-1) ** (MANY // 64)),
    "drift": lambda x, size: x + 0.5 * size * BRIEF / 100,
    "growing spread": lambda x, size: x * (1 + 0.6 * size * BRIEF / 100),
}


@pytest.mark.parametrize("shape", [np.positive, special.ndtr], ids=["normal", "uniform"])
@pytest.mark.parametrize("fault", FAULTS_OF_SHORT_CHAINS)
def test_among_many_short_chains_no_fault_of_any_size_is_cleared(fault, shape):
    healthy = ar1((512, 100, 40), time=2.5)
    sizes = np.linspace(0, 1, 40)
    draws = np.dstack([FAULTS_OF_SHORT_CHAINS[fault](healthy[..., at], size) for at, size in enumerate(sizes)])
    draws, grouping = shape(draws), Grouping(FAMILIES, 512)
    full = measure(draws, grouping, 1000)
    fails = np.max([full.rhat_excess, full.nested_excess, full.stray_excess, full.drift_excess], axis=0) > 1
    plain = screening._screen(draws, grouping, 1000, exact_rhat=False)[2]
    assert fails.any() and not (plain & fails).any()


@pytest.mark.parametrize(("length", "time"), [(60, 4), (250, 3)])
def test_many_short_healthy_chains_are_not_ranked(ranked, length, time):
    draws = ar1((256, length, 260), time=time)
    look = screening.judge_screened(draws, names_for(draws), np.arange(256) % 32, 0, may_give_up=False)
    assert not look.verdict.problems and sum(ranked) < 65


def test_healthy_scalars_are_not_ranked_and_a_short_run_is_judged_on_a_few(ranked):
    draws = ar1((16, 600, 200))
    assert screening.judge_screened(draws, names_for(draws), None, 0, may_give_up=True)[1] and sum(ranked) < 20
    ranked.clear()
    verdict, whole, _ = screening.judge_screened(draws, names_for(draws), None, 20_000, may_give_up=True)
    assert not whole and verdict.min_ess < 10_000 and sum(ranked) < 20


@pytest.mark.parametrize("fault", FAULTS)
def test_many_runs_side_by_side_have_the_same_findings(fault):
    draws = ar1((16, 600, 40))
    draws[..., 20] = FAULTS[fault](draws[..., 20])
    screened, full = screening.measure_screened(draws, 4000, 0), measure(draws, None, 4000)
    assert np.isnan(screened.tail_ess).sum() > 30
    assert (
        conclude(screened, names_for(draws), draws, draws).problems
        == conclude(full, names_for(draws), draws, draws).problems
    )


@pytest.fixture
def ranked(monkeypatch):
    counts = []
    monkeypatch.setattr(screening, "measure", lambda *given: counts.append(len(given[-1])) or measure(*given))
    return counts


def test_the_slowest_scalars_of_one_look_settle_the_next_while_they_fall_short(ranked, monkeypatch):
    draws = ar1((16, 1200, 40))
    draws[..., 7:8] = ar1((16, 1200, 1), time=4, seed=1)
    look = functools.partial(screening.judge_screened, names=names_for(draws), groups=None, may_give_up=True)
    suspects = look(draws[:, :600], wanted_ess=8000).suspects
    assert suspects[0] == 7 and look(draws, wanted_ess=3000, suspects=suspects).whole
    draws[3, :, 20] += 30
    assert not look(draws, wanted_ess=3000, suspects=suspects).verdict.mixed
    ranked.clear()
    monkeypatch.delattr(screening, "_screen")
    assert not look(draws, wanted_ess=8000, suspects=suspects).whole and ranked == [2]


@pytest.mark.parametrize("shape", [np.positive, np.tanh, lambda x: np.exp(x / 4), lambda x: x + 0.1 * x**3])
@pytest.mark.parametrize("repeats", [1, 3])
def test_binned_ranks_give_the_bulk_ess_well_within_their_margin(shape, repeats):
    draws = shape(ar1((16, 300, 30), time=2)).repeat(repeats, axis=1)
    np.testing.assert_allclose(per_scalar(screening._binned_ess, draws), measure(draws, None, 30).ess, rtol=0.002)


def test_they_are_not_trusted_where_a_bin_holds_much():
    draws = ar1((16, 300, 3))
    assert np.isnan(per_scalar(screening._binned_ess, np.where(abs(draws) < 0.1, draws * 1e-9, draws))).all()


def test_an_ess_near_the_one_wanted_is_judged_rightly_on_few_ranks(ranked):
    draws = ar1((16, 600, 200))
    least = measure(draws, None, 200).least_ess.min()
    for share in (0.999, 1.001):
        ranked.clear()
        verdict = screening.judge_screened(draws, names_for(draws), None, share * least, may_give_up=True).verdict
        assert verdict.min_ess == pytest.approx(least, rel=1e-4) and sum(ranked) < 20
