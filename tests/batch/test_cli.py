"""The commands, from a config to the files that they leave."""

import html.parser
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray

import jaxmc
from jaxmc.batch import posterior
from jaxmc.driver.engine.progress import Progress
from jaxmc.driver.run import run_record
from jaxmc.report.page import write_report
from jaxmc.report.record import plain

NORMAL = """
    [model]
    name = "model.py:logdensity"
    init = { x = 0.0 }
    [kernel]
    name = "random_walk"
    step_size = 2.4
    [run]
    num_warmup = 100
    num_draws = 1000
"""


@pytest.fixture
def normal(shell):
    shell.write("model.py", "def logdensity(p, mean=0.0):\n    return -0.5 * sum((x - mean) ** 2 for x in p.values())")
    return shell.write("normal.toml", NORMAL)


def draws_in(folder):
    return xarray.load_dataset(Path(folder, "posterior.nc"), group="posterior", engine="h5netcdf")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        if text.strip() and self.lasttag not in ("style", "title"):
            self.texts.append(text.strip())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_starter_runs_and_matches_least_squares(shell, monkeypatch):
    import arviz

    assert shell("init", "study").status == 0
    assert shell("init", "study").status == 2
    shell.write("study/more.py", "def each(p, data):\n    return -((data['Y'] - p['slope']) ** 2)")
    monkeypatch.setattr(posterior, "_PIECE_VALUES", 7000)
    export = ["export.log_likelihood=more.py:each", "export.dims.y=['case']"]
    status, printed, errors = shell("run", "study/config.toml", *(f"--set={change}" for change in export))
    assert (status, printed.splitlines()[0]) == (0, "No problems found.")
    assert 1 <= errors.count("\n") <= 5 and "\r" not in errors and "(100%)" in errors

    table, summary = jaxmc.read_table("study/data.csv"), shell.result("out/config")["summary"]
    exact, covariance = np.polyfit(table["x"], table["y"], 1, cov=True)
    for index, name in enumerate(["slope", "intercept"]):
        assert summary[name]["mean"] == pytest.approx(exact[index], abs=4 * summary[name]["mcse"])
        assert summary[name]["sd"] == pytest.approx((covariance[index, index] * 38 / 35) ** 0.5, rel=0.05)
    opened, run = arviz.from_netcdf("out/config/posterior.nc"), jaxmc.load("out/config")
    np.testing.assert_array_equal(opened.posterior["slope"], run.draws["slope"])
    assert (opened.posterior["slope"].dtype, opened.sample_stats["diverging"].dtype) == (np.float64, bool)
    assert opened.log_likelihood["y"].sizes == {"chain": 16, "draw": 1000, "case": 40}

    assert shell("summary", "out/config").printed.strip() in printed
    assert shell("report", "out/config").status == 0
    page = Page("out/config/report.html")
    assert page.texts[0] == "No problems found."
    assert [source[:14] for source in page.sources] == ["data:image/png"] * 5
    assert shell("report", "out/config", "--out", "study/data.csv").status == 2
    assert "Did you mean 'slope'?" in shell("report", "out/config", "--plot", "slop").errors
    assert shell("summary", "study").status == 2


def test_ctrl_c_resume_and_extension_give_the_draws_of_one_run(shell, normal, monkeypatch):
    assert shell.run(normal, "run.num_draws=2e3", out="whole").status == 0
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", lambda _, phase, *steps: phase == "sampling" and signal.raise_signal(2))
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        assert shell.run(normal).status == 130
        signal.signal(signal.SIGINT, previous)
    assert not Path("out/result.json").exists()
    assert "unfinished" in shell("summary", "out").printed
    assert shell.run(normal).status == 0

    def stamps():
        return {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}

    before = stamps()
    assert shell.run(normal).status == 0
    refused = shell.run(normal, "model.mean=1")
    assert refused.status == 2 and "log-density" in refused.errors
    assert shell("run", normal, "--out", "out", "--set", "method=anneal", "--set", "run={}").status == 2
    assert stamps() == before
    assert shell.run(normal, "run.num_draws=2000").status == 0
    assert shell.result()["num_draws"] == 2000
    xarray.testing.assert_equal(draws_in("out"), draws_in("whole"))


def test_a_damaged_posterior_file_is_written_again(shell, normal):
    assert shell.run(normal).status == 0
    path, draws = Path("out/posterior.nc"), draws_in("out")
    whole = path.read_bytes()
    at = whole.index(draws["x"].values[3, :8].tobytes())
    for damaged in (whole[: len(whole) // 2], b"", whole[:at] + bytes(64) + whole[at + 64 :]):
        path.write_bytes(damaged)
        assert shell.run(normal).status == 0
        xarray.testing.assert_equal(draws_in("out"), draws)


@pytest.mark.parametrize("option", ["--help", "--version", "run --help", "init study", "run --misspelt"])
def test_commands_that_compute_nothing_do_not_import_jax(shell, option):
    script = f"import sys, jaxmc.batch.cli as c; print(c.main({option.split()}), {{'jax', 'numpy'}} & set(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[-1] == f"{2 * ('misspelt' in option)} set()"


def test_sample_is_loaded_at_once_beside_jax():
    subprocess.run([sys.executable, "-c", "import jax, jaxmc; assert 'sample' in vars(jaxmc)"], check=True)


@pytest.mark.parametrize("name", ["result.json", "posterior.nc", "thesis.tex"])
def test_other_files_are_left_alone(shell, normal, name):
    Path("out").mkdir()
    shell.write(f"out/{name}", "{}")
    assert shell.run(normal).status == shell.run(normal, out=f"out/{name}").status == 2
    assert [(path.name, path.read_text()) for path in Path("out").iterdir()] == [(name, "{}")]


def test_a_sweep_goes_on_past_a_failure(shell, normal):
    status, _, errors = shell.run(normal, "sweep.model.mean=[-1, nan, 2]")
    runs = shell.result()["runs"]
    assert status == 2 and "log-density of nan" in errors
    assert [(run["folder"], run["status"]) for run in runs] == [("mean=-1", 0), ("mean=nan", 2), ("mean=2", 0)]
    for mean in (-1, 2):
        row = shell.result(f"out/mean={mean}")["summary"]["x"]
        assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    assert shell("report", "out").status == 0
    texts, lines = Page("out/report.html").texts, shell("summary", "out").printed.splitlines()
    assert "model.mean = 2" in texts and lines[-4].split() == ["x"] and lines[-2].endswith("-")
    estimate, error = map(float, lines[-1].partition("status 0")[2].split("±"))
    assert (estimate, error) == pytest.approx((row["mean"], row["mcse"]), rel=0.05)
    assert lines[-1].partition("status 0")[2].strip() in texts


def test_a_report_marks_a_low_ess_as_it_marks_a_high_r_hat(tmp_path):
    row = dict.fromkeys(("mean", "sd", "q5", "q50", "q95", "mcse"), 1.0) | {
        "ess_bulk": 900,
        "ess_tail": 399,
        "r_hat": 1.02,
    }
    write_report(
        tmp_path / "r.html", "few", {"problems": [{"kind": "low_ess", "message": ""}], "summary": {"x": row}}, {}, {}
    )
    assert re.findall(r'<td class="high">(.*?)</td>', (tmp_path / "r.html").read_text()) == ["399", "1.020"]


@pytest.mark.parametrize(
    ("config", "headings"),
    [
        ('method = "anneal"\nmodel = {name = "m.py:square", init = 1.0}\nrun.num_steps = 400', ["Annealing history"]),
        (
            'method = "smc"\nmodel = {name = "m.py:narrow", draw = "m.py:draw", reference = "m.py:wide"}',
            ["Stages", "Particles, from the left: x"],
        ),
    ],
)
def test_other_methods_get_their_own_plots(shell, config, headings):
    shell.write(
        "m.py",
        """
        import jax
        def square(x): return x**2
        def narrow(x): return -50 * x**2
        def wide(x): return jax.scipy.stats.norm.logpdf(x)
        def draw(key): return jax.random.normal(key)
        """,
    )
    shell.run(shell.write("c.toml", config))
    assert shell("report", "out").status == 0
    page = Page("out/report.html")
    assert set(headings) <= set(page.texts) and len(page.sources) == len(headings)
    Path("out/arrays.npz").write_bytes(b"damaged")
    assert shell("report", "out").status == 0


def test_a_sweep_over_data_files_uses_only_the_columns_it_needs(shell, normal):
    shell.write("model.py", "def logdensity(p, data):\n    return -0.5 * (p['x'] - data['y'][: data['n']].sum()) ** 2")
    shell.write("a.json", '{"N": 2, "y": [1, 2, 4], "unused": [null]}')
    shell.write("b.json", '{"N": 1, "y": [1, 2, 4]}')
    assert shell.run(normal, "sweep.data.file=['a.json', 'b.json']").status == 0
    means = [shell.result(f"out/file={name}.json")["summary"]["x"]["mean"] for name in "ab"]
    assert means == pytest.approx([3, 1], abs=0.08)


def test_problems_are_status_3_and_hostile_names_stay_text(shell, normal):
    names = ["</th><script>alert(1)</script>", "$\\frac{$ \x1b[2J {{ 1 }}", "chain", "温度"]
    keys = ", ".join(f'"{"".join(f"{chr(92)}u{ord(letter):04x}" for letter in name)}" = 0' for name in names)
    status, printed, _ = shell.run(normal, f"model.init={{{keys}}}", "run.num_draws=3")
    result = shell.result()
    assert status == 3 and result["problems"][0]["kind"] == "too_few_draws"
    assert set(result["summary"]) == set(names) and result["summary"]["chain"]["r_hat"] is None
    assert len(draws_in("out").data_vars) == 4 and "'chain_'" in printed and "\x1b" not in printed
    assert shell("report", "out").status == 0
    page = Page("out/report.html")
    assert "script" not in page.tags and page.texts.count(names[0]) == 3  # table, pairs, strips
    assert "problem" in page.texts[0]


def test_a_run_that_keeps_no_draws_in_float32(shell, normal):
    assert shell.run(normal, "run.keep_draws=false", "compute.precision=float32").status == 0
    result = shell.result()
    assert result["num_draws"] == 1000 and result["summary"]["x"]["sd"] == pytest.approx(1, abs=0.06)
    assert shell("report", "out").status == 0


def test_a_report_on_1000_scalars_puts_the_worst_first(tmp_path):
    draws = {"x": np.random.default_rng(0).normal(size=(4, 100, 1000))}
    draws["x"][0, :, 777] += 5
    draws["x"][:, :, 1], draws["x"][0, 0, 2] = 1.0, np.inf
    record = plain(run_record(jaxmc.Run(draws, {"lp": np.zeros((4, 100))}, [])))
    write_report(tmp_path / "r.html", "many", record, draws, {}, ["x[1]"])
    page = Page(tmp_path / "r.html")
    names = [text for text in page.texts if text.startswith("x[")]
    assert names[:2] == ["x[2]", "x[777]"] and names[-2:] == ["x[1]", "x[1]"] and len(names) == 1001
    assert len(page.sources) == 2


@pytest.mark.parametrize(
    "options",
    [
        ["--process-id", "0"],
        ["--coordinator", "127.0.0.1", "--num-processes", "2", "--process-id", "0"],
        ["--coordinator", "127.0.0.1:1", "--num-processes", "2", "--process-id", "2"],
        ["--nmu-processes", "2"],
    ],
)
def test_bad_process_options(shell, normal, options):
    assert shell("run", normal, *options).status == 2


def test_a_port_that_is_taken_is_refused(shell, normal):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        outcome = shell("run", normal, "--coordinator", address, "--num-processes", 2, "--process-id", 0)
    assert outcome.status == 2 and f"cannot listen on {address}" in outcome.errors


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a second loopback address")
def test_process_0_listens_only_on_the_coordinators_address():
    with socket.create_server(("127.0.0.2", 0)) as free:
        port = free.getsockname()[1]
    program = f"""if True:
        import jax
        from jaxmc.batch.processes import join_processes
        join_processes("127.0.0.2:{port}", 1, 0)
        print(jax.devices("cpu"), flush=True)
        input()
    """
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        listening = [
            each.laddr for each in psutil.net_connections() if (each.pid, each.status) == (child.pid, "LISTEN")
        ]
        child.communicate(b"\n", timeout=60)
    assert {address.ip.removeprefix("::ffff:") for address in listening} == {"127.0.0.2"}
    assert port in [address.port for address in listening]


SLOW_EXPORT = """
import os, sys, time
from jaxmc.batch import cli, one_run

def slowly(*arguments, write=one_run.write_posterior):
    time.sleep(1)
    return write(*arguments)

one_run.write_posterior = slowly
status = cli.main()
assert os.path.exists("out/normal/result.json"), "JAX's wait at the exit would run out during a long export"
sys.exit(status)
"""


@pytest.mark.slow
def test_two_processes_share_a_run_and_the_second_waits_while_the_first_writes(shell, normal):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", SLOW_EXPORT, "run", normal, "--coordinator", address, "--num-processes", "2"]
    processes = [subprocess.Popen([*command, "--process-id", rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        printed = [process.communicate(timeout=180)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert ["No problems found" in text for text in printed] == [True, False]
    draws = draws_in("out/normal")["x"]
    assert len(np.unique(draws[:, -1])) == 16
    assert float(draws.std()) == pytest.approx(1, abs=0.06)
