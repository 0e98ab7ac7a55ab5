"""Labels, `save`, `report`, the view in a notebook, and tracebacks."""

import re
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.batch.cli import main
from jaxmc.core.origin import Origin
from jaxmc.driver.storage import draws as stored

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")

SITES = ["north", "<b>south</b>", "1"]
DAYS = pd.date_range("2020-01-01", periods=2)
Y = np.array([1.0, 2.0, 3.0])
START = {"mu": 0.0, "theta": np.zeros(3), "grid": np.zeros((3, 2)), "wide": np.zeros(10), "group": {"a": 0.0}}


def converted():
    def logdensity(p):
        return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(p))

    return Origin(
        dims={"theta": ["site"], "grid": ["site", "day"], "wide": ["twice"], "y": ["site"]},
        coords={"site": SITES, "day": DAYS, "twice": [(1, "a"), 2.5] * 5},
        log_likelihood=lambda draw: {"y": -0.5 * (Y - draw["theta"]) ** 2},
        data_groups=lambda data: {"observed_data": {"y": Y}},
    ).attached(logdensity)


def sample(**options):
    return jaxmc.sample(converted(), START, num_chains=4, num_warmup=30, num_draws=50, **options)


@pytest.fixture(scope="module")
def run():
    return sample()


def test_a_summary_has_the_models_labels_unless_they_repeat(run):
    table = run.summary()
    assert table.loc["theta[<b>south</b>]", "mean"] == pytest.approx(run.draws["theta"][..., 1].mean())
    assert table.loc["grid[1, 2020-01-01]", "mean"] == pytest.approx(run.draws["grid"][..., 2, 0].mean())
    assert "wide[9]" in table.index


@pytest.mark.parametrize("keep_draws", [True, False])
def test_a_summary_of_some_variables(run, keep_draws):
    run = run if keep_draws else sample(keep_draws=False)
    assert list(run.summary(var_names=["mu", "group"]).index) == ["mu", "group.a"]
    pd.testing.assert_frame_equal(run.summary("theta"), run.summary().filter(like="theta", axis=0), rtol=1e-4)
    with pytest.raises(jaxmc.JaxmcError, match="Did you mean 'theta'"):
        run.summary("thetas")


def assert_same_export(loaded, run):
    ours, theirs = loaded.to_arviz(), run.to_arviz(log_likelihood=True)
    for group in ("posterior", "sample_stats", "log_likelihood", "observed_data"):
        assert ours[group].equals(theirs[group]), group


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_saved_run_comes_back_whole(run, tmp_path, monkeypatch, on_disk):
    monkeypatch.setattr(stored, "_LOADED_BYTES", 0 if on_disk else 2**30)
    run.save(tmp_path / "first")
    jaxmc.load(tmp_path / "first").save(tmp_path / "second")
    loaded = jaxmc.load(tmp_path / "second")
    assert_same_export(loaded, run)
    assert (loaded.problems, loaded.notes) == (run.problems, run.notes)
    pd.testing.assert_frame_equal(loaded.summary(), run.summary(), rtol=1e-4)


def test_a_stored_run_has_its_labels_and_gains_the_rest_when_saved_in_place(tmp_path):
    run = sample(directory=tmp_path)
    assert "theta[north]" in jaxmc.load(tmp_path).summary().index
    run.save(tmp_path)
    assert_same_export(jaxmc.load(tmp_path), run)
    longer = run.extend(10)
    with pytest.raises(jaxmc.JaxmcError, match="log_likelihood=True"):
        jaxmc.load(tmp_path).to_arviz(log_likelihood=True)
    longer.save(tmp_path)
    assert_same_export(jaxmc.load(tmp_path), longer)


def test_saving_replaces_nothing_and_a_saved_run_cannot_go_on(run, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run.save(tmp_path / "run")
    for folder in (tmp_path, tmp_path / "run"):
        with pytest.raises(jaxmc.JaxmcError, match="left alone"):
            run.save(folder)
    with pytest.raises(jaxmc.JaxmcError, match="run.save"):
        sample(directory=tmp_path / "run")
    np.testing.assert_array_equal(jaxmc.load(tmp_path / "run").draws["mu"], run.draws["mu"])


def test_a_save_that_is_cut_short_says_so(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(stored.StoredDraws, "sync", lambda self: 1 / 0)
        run.save(tmp_path)
    assert "cut short" in jaxmc.load(tmp_path).problems[0].message


@pytest.mark.slow
def test_a_report_puts_the_top_level_first_and_keeps_text_as_text(run, tmp_path):
    run.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert re.findall(r"<h3>(.*?)</h3>", page)[:3] == ["group.a", "mu", "theta[north]"]
    assert 'alt="Pair plot"' in page and "<b>south" not in page and "&lt;b&gt;south" in page
    run.save(tmp_path / "run")
    assert main(["report", str(tmp_path / "run"), "--plot", "theta[north]"]) == 0
    assert re.findall(r"<h3>(.*?)</h3>", (tmp_path / "run" / "report.html").read_text()) == ["theta[north]"]


def test_a_notebook_shows_the_verdict_and_the_first_estimates(run):
    shown = run._repr_html_()
    assert "4 chains" in shown and "&lt;b&gt;south" in shown and "9 more" in shown
    mean = float(re.search(r"<td>mu</td><td>(.*?)</td>", shown)[1])
    assert mean == pytest.approx(run.draws["mu"].mean(), abs=0.01)


def frames_shown(call):
    with pytest.raises(Exception) as caught:
        call()
    return re.findall(r'File ".*", line \d+, in (\S+)', "".join(traceback.format_exception(caught.value)))


@pytest.mark.parametrize("wrap", [lambda density: density, jaxmc.black_box])
def test_a_mistake_in_a_density_shows_only_the_users_frames(wrap):
    def helper(p):
        return p["sgima"]

    def logdensity(p):
        return helper(p)

    shown = frames_shown(lambda: jaxmc.sample(wrap(logdensity), {"sigma": 1.0}))
    assert sorted(shown) == ["<lambda>", "frames_shown", "helper", "logdensity"]


def test_a_fault_of_jaxmcs_own_keeps_its_frames(monkeypatch):
    monkeypatch.setattr("jaxmc.driver.sample.Job", None)
    assert "attempted" in frames_shown(lambda: jaxmc.sample(lambda x: -(x**2), 0.0))


def test_the_summary_of_many_data_sets_has_labels_and_takes_names():
    logdensity = Origin(dims={"theta": ["site"]}, coords={"site": SITES}).attached(
        lambda p, y: -jnp.sum((p["theta"] - y) ** 2) - p["mu"] ** 2
    )
    runs = jaxmc.sample_many(logdensity, {"mu": 0.0, "theta": np.zeros(3)}, data=Y, num_warmup=30, num_draws=50)
    table = runs.summary("theta")
    assert len(table) == 9
    assert table.loc[(2, "theta[north]"), "mean"] == pytest.approx(runs[2].draws["theta"][..., 0].mean())
