"""Runs stored by the second release. Every later one must go on with them: mend the code, never these files."""

import shutil

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from tests.driver.stored import second_release
from tests.driver.stored.second_release import CALLS, WALK, folder_name
from tests.harness import assert_follows

pytestmark = [pytest.mark.usefixtures("default_precision"), pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    shutil.unpack_archive(second_release.ARCHIVE, folder := tmp_path_factory.mktemp("stored"))
    return folder


def stored_runs(*names):
    return [pytest.param(name, stop, id=folder_name(name, stop)) for name in names for stop in [None, *CALLS[name][1]]]


def middle_of_the_series():
    differences = np.diff(np.eye(200), axis=0)
    covariance = np.linalg.inv(100 * differences.T @ differences + np.diag(np.eye(200)[0]) / 25 + np.eye(200))
    return stats.norm(covariance[100] @ WALK, np.sqrt(covariance[100, 100]))


CHECKED = {
    "funnel": (lambda run: run.draws["v"], lambda: stats.norm(0, 3), "found a funnel"),
    "series": (lambda run: run.draws, middle_of_the_series, "form a series"),
    "black_box": (lambda run: run.draws, stats.norm, ""),
    "many": (lambda runs: runs[1].draws, lambda: stats.norm(-20), ""),
}


@pytest.mark.parametrize(("name", "stop"), stored_runs(*CHECKED))
def test_chains_keep_their_draws_and_go_on(name, stop, archive):
    folder, (scalar, law, finding) = archive / folder_name(name, stop), CHECKED[name]
    before = np.array(scalar(jaxmc.load(folder)))
    run = CALLS[name][0](folder, num_draws=1000)
    draws = np.asarray(scalar(run))
    assert draws.dtype == (np.float64 if name == "series" else np.float32)
    if not np.isnan(before).any():  # as they are in a set that was not finished
        np.testing.assert_array_equal(draws[:, : before.shape[1]], before)
    assert_follows(draws, law())
    assert finding in " ".join(run.notes)


@pytest.mark.parametrize(("name", "stop"), stored_runs("funnels"))
def test_a_set_that_was_or_would_have_been_run_alone_begins_again(name, stop, archive):
    folder = archive / folder_name(name, stop)
    if stop is None:
        before, same = jaxmc.load(folder), second_release.funnels(folder)
        assert "alone" in same[1].notes[0] and same[1].kernel is None and same[0].kernel is not None
        np.testing.assert_array_equal(same[1].draws, before[1].draws)
    runs = second_release.funnels(folder, num_draws=1000)
    if stop is None:
        np.testing.assert_array_equal(runs[0].draws[:, :300], same[0].draws)
    assert not runs.problems and "found a funnel" in runs[1].notes[-1]
    for run in runs:
        assert_follows(run.draws, stats.norm(0, 3))


@pytest.mark.parametrize(("name", "stop"), stored_runs("smc", "nested_sampling"))
def test_particles_go_on(name, stop, archive):
    result = CALLS[name][0](archive / folder_name(name, stop))
    exact = 2 * stats.norm(0, 1.01**0.5).logpdf(1)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_mcse < 0.5
    assert jax.tree.leaves(result.draws)[0].dtype == np.float32


@pytest.mark.parametrize(("name", "stop"), stored_runs("anneal"))
def test_annealing_goes_on(name, stop, archive):
    result = CALLS[name][0](archive / folder_name(name, stop))
    assert result.best_state == pytest.approx(1, abs=0.01) and result.best_state.dtype == np.float32
