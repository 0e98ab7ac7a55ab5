"""Runs stored by the first release. Every later one must open them: mend the code, never these files or values."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from scipy import stats

import jaxmc
from tests.driver.stored import many, unfinished
from tests.harness import assert_follows

FIRST = Path(__file__).parent / "stored" / "version-1"
MEANS = [0.4636649761156908, -1.3017020495540523, 0.25, 0.7772050194885262]
SDS = [1.1664060348054952, 1.1521314330887273, 0.4351941398892445, 0.844094279463062]


@pytest.mark.parametrize("name", ["draws", "moments"])
def test_the_summary_and_the_verdict(name):
    with pytest.warns(jaxmc.SamplingWarning, match="fewer than 200 effective draws"):
        run = jaxmc.load(FIRST / name)
    summary = run.summary()
    assert list(summary.index) == ["more.0[0]", "more.0[1]", "more.1", "s"]
    np.testing.assert_allclose([summary["mean"], summary["sd"]], [MEANS, SDS], rtol=1e-12)
    assert [problem.kind for problem in run.problems] == ["low_ess"]
    assert run.stats["lp"][1, 20] == -5.409772697125325


def test_the_draws():
    with pytest.warns(jaxmc.SamplingWarning):
        draws = jaxmc.load(FIRST / "draws").draws
    x, flags = draws["more"]
    assert draws["s"][0, 0] == 2.132618468427352
    assert x.shape == (2, 50, 2) and x[1, 49].tolist() == [2.6769807090375193, -2.0981777074901014]
    assert flags.dtype == bool and flags.sum() == 25
    np.testing.assert_array_equal(xarray.open_datatree(FIRST / "draws" / "draws.zarr")["posterior"]["more.0"], x)


def test_the_checkpoint_before_the_last_opens_as_an_unfinished_run(tmp_path):
    copy = shutil.copytree(FIRST / "draws", tmp_path / "copy")
    max((copy / "checkpoints").iterdir()).unlink()
    with pytest.warns(jaxmc.SamplingWarning):
        run = jaxmc.load(copy)
    assert run.problems[0].kind == "unfinished" and run.draws["s"][0, 0] == 2.132618468427352


def test_a_warm_up_that_is_now_planned_otherwise_begins_again_with_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmc.driver.warmup.plan.round_lengths", lambda steps: [1] * steps)
    run = unfinished.sample("default", shutil.copytree(unfinished.FOLDER / "default-warm-up", tmp_path / "copy"))
    assert any("began again" in note for note in run.notes)
    assert_follows(np.asarray(run.draws["s"]), stats.gamma(3))


@pytest.mark.parametrize("stage", unfinished.STAGES)
@pytest.mark.parametrize("kernel", unfinished.KERNELS)
def test_an_unfinished_run_goes_on(tmp_path, kernel, stage):
    copy = shutil.copytree(unfinished.FOLDER / f"{kernel}-{stage}", tmp_path / "copy")
    with pytest.warns(jaxmc.SamplingWarning):
        stored = np.array(jaxmc.load(copy).draws["x"])
    assert stored.shape[1] == (16 if stage == "sampling" else 0)

    draws = jax.tree.map(np.asarray, unfinished.sample(kernel, copy).draws)
    assert draws["s"].shape == (4, 2000)
    np.testing.assert_array_equal(draws["x"][:, : stored.shape[1]], stored)
    if stage == "sampling":  # the next draws are those that the first release would have made, but for rounding
        np.testing.assert_allclose(draws["x"][:, :24], np.load(unfinished.FOLDER / f"{kernel}-unbroken.npy"), atol=1e-4)
    assert_follows(draws["s"], stats.gamma(3))
    assert_follows(draws["x"][..., 1], stats.norm(-2))
    np.testing.assert_array_equal(jaxmc.load(copy).draws["s"], draws["s"])


def test_many_data_sets_open_and_go_on(tmp_path):
    with pytest.warns(jaxmc.SamplingWarning):
        stored = jaxmc.load(many.FOLDER)
    assert stored.labels == ["a", "b", "c"] and stored[1].problems[0].kind == "bad_start"
    assert stored[2].draws["mu"][3, 19] == -20.156226237203196
    longer = many.sample(shutil.copytree(many.FOLDER, tmp_path / "copy"), 1000)
    np.testing.assert_array_equal(longer[2].draws["mu"][:, :20], stored[2].draws["mu"])
    assert_follows(longer[2].draws["mu"], stats.norm(-20))
