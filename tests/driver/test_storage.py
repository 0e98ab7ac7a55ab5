import errno
import json
import os
import shutil
import signal
import sys
import tracemalloc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray

import jaxmc
from jaxmc.core import archive
from jaxmc.diagnostics import judge
from jaxmc.diagnostics.verdict import judge_blocks
from jaxmc.driver import job, records
from jaxmc.driver.checks import problems
from jaxmc.driver.storage import draws, identity
from jaxmc.driver.storage.directory import Directory
from jaxmc.driver.storage.lazy import StoredArray, column_blocks
from tests.driver.worker import CENTRE, assert_same, length, load, logdensity, quietly, sample


@pytest.fixture(scope="module")
def unbroken():
    return sample()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    sample(directory=(path := tmp_path_factory.mktemp("original")))
    return path


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def contents(folder):
    """With each file's time, but for the lock's: an older filelock touches that whenever it locks."""
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file: (file.read_bytes(), file.name == "jaxmc.lock" or file.stat().st_mtime_ns) for file in files}


def newest(folder):
    return max((folder / "checkpoints").glob("*.npz"))


def rewrite(folder, change):
    checkpoint = archive.unpack(newest(folder).read_bytes())
    change(checkpoint)
    newest(folder).write_bytes(archive.pack(checkpoint))


def interrupt_when(monkeypatch, condition):
    pause = job.Job._pause

    def interrupted(self, *arguments):
        if condition(self):
            signal.raise_signal(signal.SIGINT)
        return pause(self, *arguments)

    monkeypatch.setattr(job.Job, "_pause", interrupted)


@pytest.fixture(autouse=True)
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_a_stored_run_is_the_run_in_memory_for_jaxmc_and_xarray(original, unbroken):
    run = load(original)
    assert_same(run, unbroken)
    assert run.problems == unbroken.problems and run.kernel is None
    tree = xarray.open_datatree(original / "draws.zarr")
    assert tree["posterior"]["x"].dims == ("chain", "draw", "x_dim_0")
    np.testing.assert_array_equal(tree["posterior"]["x"], unbroken.draws["x"])
    np.testing.assert_array_equal(tree["sample_stats"]["diverging"].values, unbroken.stats["diverging"], strict=True)
    np.testing.assert_array_equal(run.to_arviz()["posterior"]["s"], unbroken.draws["s"])


def test_a_finished_run_is_left_as_it_is_and_more_draws_extend_it(finished, unbroken):
    (finished / "result.json").write_text("{}")
    before = contents(finished)
    again = sample(directory=finished)
    assert_same(again, unbroken)
    assert jax.tree.all(jax.tree.map(np.array_equal, again.kernel, unbroken.kernel))
    with pytest.raises(jaxmc.JaxmcError, match="holds 300 draws"):
        sample(directory=finished, num_draws=299)
    assert contents(finished) == before
    assert_same(sample(directory=finished, num_draws=1500), sample(num_draws=1500))
    assert (finished / "result.json").read_text() == "{}"


@pytest.mark.parametrize("changes", [{}, {"num_chains": 1024, "num_draws": 20}, {"thin": 3, "kernel": jaxmc.mala()}])
def test_ctrl_c_all_through_warm_up_raises_and_resumes_exactly(tmp_path, monkeypatch, changes):
    expected = sample(**changes)

    def at_a_turning_point(job):
        last = job.cohort.plan.tuning_stages
        return job.cohort.number in (1, 9, 40, last - 10, last, last + 1) and not job.record.drawn

    with monkeypatch.context() as patch:
        interrupt_when(patch, at_a_turning_point)
        in_warm_up = ["still in warm-up"]
        for message in [*in_warm_up * 4, "0 of 300 draws"] if expected.groups is None else in_warm_up * 6:
            with pytest.raises(KeyboardInterrupt):
                sample(directory=tmp_path, **changes)
            with pytest.warns(jaxmc.SamplingWarning, match=message):
                assert jaxmc.load(tmp_path).draws["x"].shape[1:] == (0, 2)
    assert_same(sample(directory=tmp_path, **changes), expected)
    np.testing.assert_array_equal(load(tmp_path).groups, expected.groups)


def test_a_run_that_decides_its_length_decides_the_same_after_stops(tmp_path, monkeypatch):
    arguments = {"num_draws": 50, "until_ess": 3000}
    expected, stops = sample(**arguments), 0
    interrupt_when(monkeypatch, lambda job: job.record.drawn)
    while "interrupted" in str((run := sample(directory=tmp_path, **arguments)).problems):
        stops += 1
        monkeypatch.undo()
        later = 2 * length(run)
        interrupt_when(monkeypatch, lambda job, later=later: job.record.drawn > later)
    assert stops > 2 and length(expected) > 50
    assert_same(run, expected)


def test_a_second_ctrl_c_in_a_chunk_keeps_the_earlier_draws(monkeypatch, unbroken):
    advance = job.OneSet.advance

    def impatient(self, kernels, first_steps, into, thin=1):
        if first_steps[0] > 170:
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
        advance(self, kernels, first_steps, into, thin)

    monkeypatch.setattr(job.OneSet, "advance", impatient)
    run = sample()
    assert run.problems[0].kind == "interrupted" and 0 < length(run) < 300
    np.testing.assert_array_equal(run.draws["x"], unbroken.draws["x"][:, : length(run)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"logdensity": lambda p, data: logdensity(p, data) - 0.001 * p["s"]}, "log-density at a stored position"),
        ({"logdensity": lambda p, data: logdensity(p, data) - (p["s"] > 1e6)}, "other operations or constants"),
        ({"data": {"centre": CENTRE + [0, 1e-12]}}, r"data\['centre'\] differs"),
        ({"data": {"centre": CENTRE, "n": 3}}, r"data\['n'\] was absent, and is now 3"),
        ({"kernel": jaxmc.mala()}, "kernel was Microcanonical, and is now"),
        ({"kernel": jaxmc.microcanonical(0.5)}, "kernel.step_size was None, and is now 0.5"),
        ({"support": {"s": jaxmc.interval(0, 9)}}, "the support of s was positive, and is now interval"),
        ({"init": {"s": 2.0, "x": np.zeros(2)}}, r"the start\['s'\] was 1.0, and is now 2.0"),
        ({"seed": 1}, "the seed differs"),
        ({"num_chains": 4, "thin": 2}, "num_chains was 8, and is now 4; thin was 1, and is now 2"),
        ({"num_warmup": 50}, "num_warmup was 100"),
        ({"keep_draws": False}, "keep_draws was True"),
        ({"track": lambda p: p["s"]}, "track was None"),
    ],
)
def test_a_different_run_is_refused_with_what_changed(original, changes, message):
    before = contents(original)
    with pytest.raises(jaxmc.JaxmcError, match=message):
        sample(directory=original, **changes)
    assert contents(original) == before


def test_another_precision_is_refused(original, float32):
    with pytest.raises(jaxmc.JaxmcError, match=r"the precision was float64, and is now float32\. Undo"):
        sample(directory=original)


@pytest.mark.parametrize("upgraded", [False, True])
def test_users_functions_are_told_apart_under_any_version(tmp_path, monkeypatch, upgraded):
    def run(width=1.0, power=2, shift=0.0, **changes):
        kernel = jaxmc.metropolis_hastings(lambda key, x: x + width * jax.random.normal(key))
        settings = {"kernel": kernel, "track": lambda x: x**power, "num_warmup": 0, "directory": tmp_path} | changes
        return quietly(jaxmc.sample, lambda x: -((x - shift) ** 2), 0.0, **{"num_draws": 20} | settings)

    run()
    if upgraded:
        monkeypatch.setattr(identity, "_own_version", lambda: "99.0")
        monkeypatch.setattr(identity, "dataflow_digest", lambda program: "traced in another way")
    for changes, message in (
        ({"width": 1.1}, "kernel takes other"),
        ({"power": 3}, "track"),
        ({"shift": 0.1}, "model"),
    ):
        with pytest.raises(jaxmc.JaxmcError, match=message):
            run(**changes)
    longer = run(num_draws=40)
    assert_same(longer, run(num_draws=40, directory=None))
    assert any("other versions" in note for note in longer.notes) == upgraded


@pytest.mark.parametrize(
    "change",
    [
        lambda checkpoint: checkpoint["states"].popitem(),
        lambda checkpoint: checkpoint["warmup"]["kernels"][0].update({".momentum": 0.5}),
        lambda checkpoint: checkpoint.update(states={k: v[..., None] for k, v in checkpoint["states"].items()}),
        lambda checkpoint: checkpoint["tiling"].update(depth=2),
    ],
)
def test_a_checkpoint_that_the_code_has_outgrown_is_refused_and_still_loads(finished, unbroken, change):
    rewrite(finished, change)
    with pytest.raises(jaxmc.JaxmcError, match="Nothing is lost"):
        sample(directory=finished, num_draws=400)
    assert_same(load(finished), unbroken)


def test_a_later_format_is_refused(finished):
    (finished / "jaxmc.json").write_text(json.dumps({"format": "jaxmc run", "version": 2}))
    for call in (lambda: load(finished), lambda: sample(directory=finished)):
        with pytest.raises(jaxmc.JaxmcError, match="Upgrade jaxmc"):
            call()


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b.replace(b"300", b"301")])
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(tmp_path, monkeypatch, unbroken, damage):
    with monkeypatch.context() as patch:
        interrupt_when(patch, lambda job: job.record.drawn)
        sample(directory=tmp_path)
        stopped = sample(directory=tmp_path)
    newest(tmp_path).write_bytes(damage(newest(tmp_path).read_bytes()))
    assert 0 < length(load(tmp_path)) < length(stopped)
    resumed = sample(directory=tmp_path)
    assert_same(resumed, unbroken)
    assert "damaged" in resumed.notes[-1]


def test_a_stop_between_the_first_checkpoint_and_the_store_resumes(tmp_path, monkeypatch, unbroken):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(draws.StoredDraws, "publish", lambda self: sys.exit())
        sample(directory=tmp_path)
    monkeypatch.setattr("jaxmc.driver.storage.keeper.Keeper.due", False)
    assert length(load(tmp_path)) == 0
    assert_same(sample(directory=tmp_path), unbroken)


def test_draws_without_a_sound_checkpoint_are_not_overwritten(finished):
    for file in (finished / "checkpoints").iterdir():
        file.write_bytes(b"")
    before = contents(finished)
    with pytest.raises(jaxmc.JaxmcError, match="all damaged"):
        sample(directory=finished)
    assert contents(finished) == before


def flip_a_bit(file):
    content = file.read_bytes()
    file.write_bytes(bytes([content[0] ^ 1]) + content[1:])


@pytest.mark.parametrize("damage", [os.remove, flip_a_bit])
def test_damaged_draws_are_an_error(finished, damage):
    damage(finished / "draws.zarr/posterior/s/c.0.0")
    with pytest.raises(jaxmc.JaxmcError, match="damaged"):
        load(finished)


def test_a_disk_that_fills_at_any_write_loses_nothing(finished, monkeypatch):
    fsync, failures = os.fsync, 0
    for allowed in range(0, 200, 5):
        writes = iter(range(allowed))

        def filling(descriptor, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", filling)
        try:
            run = sample(directory=finished, num_draws=400)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and "run the same call again" in str(error)
            assert length(load(finished)) in (300, 400)
            failures += 1
    assert failures > 3
    assert_same(run, sample(num_draws=400))


@pytest.mark.parametrize("name", ["posterior.nc", "jaxmc.json", "checkpoints/00000001.npz"])
def test_other_files_are_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    for path, message in ((tmp_path, "not a jaxmc run's"), (tmp_path / name, "is a file"), (3, "must be the path")):
        with pytest.raises(jaxmc.JaxmcError, match=message):
            sample(directory=path)
    with pytest.raises(jaxmc.JaxmcError, match="holds no jaxmc run"):
        jaxmc.load(tmp_path)
    assert contents(tmp_path) == before


def test_a_call_that_fails_before_its_first_checkpoint_binds_nothing(tmp_path, unbroken):
    with pytest.raises(jaxmc.JaxmcError, match="log-density of nan"):
        sample(directory=tmp_path, data={"centre": CENTRE * np.nan})
    assert Directory(tmp_path).read() is None
    assert_same(sample(directory=tmp_path), unbroken)


class Pair(NamedTuple):
    first: object
    second: object


def test_any_pytree_dtype_and_name_comes_back(tmp_path):
    def track(p):
        flags = {3: p["s"] > 1, 5: jnp.int8(10 * p["x"])}
        odd = {"../a/b": p["s"], "chain": p["s"], "S": -p["s"], "s": p["s"], "empty": p["x"][:0], "none": None}
        return [Pair(jnp.outer(p["x"], p["x"]).astype("float32"), flags), (odd,)]

    run = sample(directory=tmp_path / "run", track=track)
    assert_same(run, sample(track=track))
    loaded = load(tmp_path / "run").draws
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, [run.draws[0]._asdict(), run.draws[1]]))
    assert len(xarray.open_datatree(tmp_path / "run/draws.zarr")["posterior"].load().data_vars) == 8


def test_large_draws_stay_on_the_disk_and_act_as_arrays(original, unbroken, monkeypatch):
    monkeypatch.setattr(draws, "_LOADED_BYTES", 0)
    monkeypatch.setattr("jaxmc.driver.map_draws._BATCH_BYTES", 2**13)
    run, expected = load(original), unbroken.draws["x"]
    x = run.draws["x"]
    assert isinstance(x, StoredArray) and (x.shape, x.dtype, len(x)) == (expected.shape, expected.dtype, 8)
    for index in (3, np.s_[:, -5:], np.s_[..., 1], np.s_[1, 2, 0], np.s_[::-1], np.s_[[0, 2], None], expected > 0):
        np.testing.assert_array_equal(x[index], expected[index], strict=True)
    np.testing.assert_array_equal(np.exp(1 - x) * (x > 0), np.exp(1 - expected) * (expected > 0))
    assert x.max() == np.max(x) == jnp.asarray(x).max() == expected.max()
    pandas.testing.assert_frame_equal(run.summary(), unbroken.summary())

    def simulate(key, p):
        return p["s"] + jax.random.normal(key)

    in_spans = run.predict(simulate)
    monkeypatch.undo()
    np.testing.assert_array_equal(in_spans, unbroken.predict(simulate))


@pytest.mark.slow
def test_memory_does_not_grow_with_a_stored_run(tmp_path, monkeypatch):
    """The buffers are scaled down, so that a short run outgrows them."""
    monkeypatch.setattr(records, "_BLOCK_BYTES", 2**20)
    monkeypatch.setattr(draws, "_LOADED_BYTES", 0)
    monkeypatch.setattr(problems, "_JUDGED_VALUES", 2**13)
    monkeypatch.setattr(job, "require_memory", lambda *_: pytest.fail("a stored run needs no room in memory"))
    sample(directory=tmp_path / "imports")

    def peak(count):
        tracemalloc.start()
        sample(directory=tmp_path / str(count), num_draws=count)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    short, long = peak(6_000)[0], peak(60_000)[0]
    assert long - short < 8 * 54_000 * 8  # less than one more scalar's draws


def test_a_nan_between_the_judged_draws_is_found(tmp_path, monkeypatch, unbroken):
    monkeypatch.setattr(problems, "_JUDGED_VALUES", 0)
    monkeypatch.setattr(problems, "_FEWEST_JUDGED_DRAWS", 100)
    s = unbroken.draws["s"]
    rare = min(set(s[:, 1::3].ravel()) - set(s[:, ::3].ravel()))
    run = sample(
        directory=tmp_path, track=lambda p: p | {"y": jnp.where(abs(p["s"] / rare - 1) < 1e-12, np.nan, p["s"])}
    )
    assert np.isfinite(run.draws["y"][:, ::3]).all()
    assert "Some draws of y are NaN" in str(run.problems)


@pytest.mark.parametrize("fault", ["none", "frozen", "apart", "nan"])
def test_blocks_get_the_verdict_of_the_whole(fault):
    table = np.random.default_rng(0).normal(size=(6, 200, 12))
    if fault == "frozen":
        table[2] = table[2, 0]
    table[0, :, 7] += 9 * (fault == "apart")
    table[1, 5, 4] += np.nan if fault == "nan" else 0
    names = [f"x{index}" for index in range(12)]
    whole, parts = judge(table, names), judge_blocks(column_blocks([table.reshape(6, 200, 3, 4)], 1, 3600), names)
    assert parts.problems == whole.problems and bool(whole.problems) == (fault != "none")
    assert parts[:2] == pytest.approx(whole[:2], rel=1e-5)


def test_an_archive_keeps_types_values_and_order_in_memory():
    turned = np.arange(24.0).reshape(2, 3, 4).transpose(2, 0, 1)
    content = {"turned": turned, "numbers": [0.1, np.float32(0.1), np.float64(2), np.array(3), 2**70, np.inf, None]}
    back = archive.unpack(archive.pack(content))
    assert back["turned"].strides == turned.strides and (back["turned"] == turned).all()
    assert [(type(each), each) for each in back["numbers"]] == [(type(each), each) for each in content["numbers"]]


def test_moments_are_those_of_the_draws_and_resume_exactly(tmp_path, monkeypatch):
    kept, run = sample(num_draws=2500), sample(num_draws=2500, keep_draws=False)
    assert run.draws is None and run.problems == kept.problems and "2,500 draws" in repr(run)
    np.testing.assert_allclose(run.moments["x"].mean, kept.draws["x"].mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(run.moments["s"].variance, kept.draws["s"].var(axis=1, ddof=1), rtol=1e-12)
    pandas.testing.assert_frame_equal(run.summary()[["mean", "sd"]], kept.summary()[["mean", "sd"]], rtol=1e-10)
    np.testing.assert_array_equal(run.stats["lp"], kept.stats["lp"][:, ::4])
    with pytest.raises(jaxmc.JaxmcError, match="kept no draws"):
        run.to_arviz()

    for count in (301, 1111, 2500):
        sample(num_draws=count, keep_draws=False, directory=tmp_path)
    stored = load(tmp_path)
    assert jax.tree.all(jax.tree.map(np.array_equal, (stored.moments, stored.stats), (run.moments, run.stats)))


def test_moments_show_a_scalar_that_is_not_watched():
    def with_two_modes(x):
        return -0.5 * jnp.sum(x.at[1].set(jnp.abs(x[1]) - 30) ** 2)

    starts = np.zeros((4, 100))
    starts[:, 1] = 30, 30, -30, -30
    with pytest.warns(jaxmc.SamplingWarning, match=r"worst of all x\[1\]"):
        settings = {"kernel": jaxmc.hmc(0.3, 4), "num_warmup": 50, "num_draws": 1000, "keep_draws": False}
        jaxmc.sample(with_two_modes, jaxmc.per_chain(starts), **settings)
