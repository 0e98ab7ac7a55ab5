"""Reading configs, and what is said about mistakes in them. Nothing here samples."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc import JaxmcError
from jaxmc.batch import calls, config
from jaxmc.batch.formulas import evaluate
from jaxmc.batch.plan import make_plan
from jaxmc.batch.user_code import UserCode

CONFIGS = Path(__file__).parents[2] / "configs"
SCHOOLS = CONFIGS / "eight_schools.toml"
FUZZ = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("rnu.seed=1", "Unknown key 'rnu'. Did you mean 'run'?"),
        ("run.num_chain=4", "Unknown key 'run.num_chain' for sample. Did you mean 'num_chains'?"),
        ("data.decimals=,", "Unknown key 'data.decimals'. Did you mean 'decimal'?"),
        ("model.prior_ds=1", "Unknown key 'model.prior_ds'. Did you mean 'prior_sd'?"),
        ("model.suport.sigma=positive", "Did you mean 'support'?"),
        ("kernel={name='mala', stepsize=1}", "'kernel.stepsize' for mala. Did you mean 'step_size'?"),
        ("kernel={name='cycle', kernels=[{name='hcm'}]}", "kernel.kernels.0.name is 'hcm'"),
        ("kernel={name='mala', step_size=-1}", "kernel: step_size must be"),
        ("kernel.name=gibbs", "no 'kernel.conditional', which gibbs needs"),
        ("kernel.step_size=1", "kernel must be a table with a name"),
        ("method=smaple", "Did you mean 'sample'?"),
        ("run.num_chains=many", "run.num_chains must be an integer, got 'many'"),
        ("run.num_chains=true", "run.num_chains must be an integer, got True"),
        ("run.num_chains=0", "at least 1"),
        ("run.num_chains=1_000_000_000", "num_chains"),
        ('model.prior_sd="5.0"', "model.prior_sd must be a number, got '5.0'"),
        ("model.prior_sd=wide", "model.prior_sd is the text 'wide'"),
        ("data.sheet=Results", "data.sheet is 'Results', which means nothing in data.csv"),
        ("data.delimiter=;;", "data.delimiter must be one character"),
        ("run=3", "run must be a table, got 3"),
        ("run.track=f", 'run.track must be a function, written "file.py:function"'),
        ("run.directory=x", "Use --out"),
        ("run.seed.x=1", "Cannot set 'run.seed.x'"),
        ("seed", "--set takes table.key=value"),
        ("compute.precision=double", "'float32' or 'float64'"),
        ("compute.device=tpu", "no such device"),
        ("model.support.sigma=postive", "Did you mean 'positive'?"),
        ("model.support.sigma=[2, 1]", "model.support.sigma: interval needs low < high"),
        ("model.init.slope=[[1], [1, 2]]", "model.init.slope must be a list of numbers"),
        ("model.init={slope=0}", "KeyError: 'intercept'. (at model.py, line 8)"),
        ("model.name=absent.py:f", "absent.py: no such file"),
        ("model.name=model.py:logdensty", "Did you mean 'logdensity'?"),
        ("model.name=raises.py:f", "raised ZeroDivisionError: division by zero. (at raises.py, line 2)"),
        ("model.name=exits.py:f", "raised SystemExit"),
        ("model.name=unclosed.py:f", "SyntaxError"),
        ("model={name='model.py:logdensity'}", "give its start as model.init"),
        ("model={name='isign'}", "Did you mean 'ising'?"),
        ("model={name='ising', shape=4, temperature=1}", "would ignore them"),
        ("data={}", "needs data. Pass --data"),
        ("data.file=absent.csv", "absent.csv: no such file"),
        ("data.file=gap.csv", "line 3"),
        ("export.dims.slop=['a']", "Did you mean 'slope'?"),
        ("sweep.run.thin=2", "sweep.run.thin must be a list"),
        ("sweep.kernel.name=['hmc', 'nust']", "With kernel.name = 'nust'"),
    ],
)
def test_a_mistake_is_status_2_and_one_message(shell, change, message):
    shell("init", ".")
    for name, text in {"raises": "\n1 / 0", "exits": "raise SystemExit(0)", "unclosed": "f = ("}.items():
        shell.write(f"{name}.py", text)
    shell.write("gap.csv", "x,y\n1,2\n2,\n3,4\n")
    status, printed, errors = shell.run("config.toml", change)
    assert (status, printed) == (2, "")
    assert message in errors
    assert errors.count("\n") == 1
    assert not Path("out").exists()


def test_text_settings_and_options_of_tables_are_refused_only_where_they_are_wrong(shell):
    shell.write("m.py", "def f(p, scale=1.0, centred=False):\n    return -p**2")
    shell.write("c.toml", "[model]\nname = 'm.py:f'\ninit = 0.0\nscale = 'auto'")
    plan = make_plan(config.read_config(Path("c.toml"))[0].config, UserCode(Path()))
    assert plan.arguments["logdensity"].keywords == {"scale": "auto"}
    assert "model.centred must be a boolean, got 'False'" in shell.run("c.toml", "model.centred=False").errors
    assert "data.sheet is for a table" in shell.run(CONFIGS / "tsp.toml", "data.sheet=a", data="a.tsp").errors


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("file = “a.csv”", "curly quotes"),
        (r'file = "C:\Users\a.csv"', "Windows path"),
        ("\xa0seed = 1", "no-break space"),
        ("```", "Markdown"),
        ("sd = 0,5", "decimal point"),
        ("progress = True", "lower case"),
    ],
)
def test_bad_toml_names_the_line_and_the_cause(shell, line, hint):
    with pytest.raises(JaxmcError, match=f"line 2.*{hint}"):
        config.read_config(Path(shell.write("c.toml", f"[data]\n{line}\n")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_configs_saved_by_windows_editors(tmp_path, encoding):
    (tmp_path / "c.toml").write_text(f"# Données\n{SCHOOLS.read_text()}", encoding=encoding, newline="\r\n")
    assert config.read_config(tmp_path / "c.toml") == config.read_config(SCHOOLS)


def test_a_code_page_is_not_guessed_and_limits_hold(tmp_path):
    path = tmp_path / "c.toml"
    lists = "".join(f"{key} = {list(range(11))}\n" for key in "abc")
    for text, message in {
        "[model]\nname = 'é'": "model.name has bytes of a legacy code page",
        "[model]\nGröße = 1": "The line has bytes of a legacy code page",
        "#" * 1_000_001: "the limit is 1,000,000",
        "a = " + "[" * 5000: "nests",
        f"[sweep]\n{lists}": "1,331 runs",
    }.items():
        path.write_text(text, encoding="cp1252")
        with pytest.raises(JaxmcError, match=message):
            config.read_config(path)


def test_sweeps_multiply_and_set_pins_a_swept_key():
    changes = ["sweep.run.thin=[1, 2]", "sweep.model.mu_sd=[3, 4, 5]"]
    points = config.read_config(SCHOOLS, changes)
    assert [(p.config.run["thin"], p.config.model["mu_sd"]) for p in points] == [
        (a, b) for a in (1, 2) for b in (3, 4, 5)
    ]
    pinned = config.read_config(SCHOOLS, [*changes, "model.mu_sd=9"])
    assert [(p.settings, p.config.model["mu_sd"]) for p in pinned] == [({"run.thin": 1}, 9), ({"run.thin": 2}, 9)]


@FUZZ
@given(
    st.integers(0, 400),
    st.integers(0, 20),
    st.binary(max_size=8) | st.text("[]{}=.,'\"\n#a1", max_size=8).map(str.encode),
)
def test_any_damage_gives_a_config_or_a_jaxmc_error(tmp_path_factory, start, length, inserted):
    path, content = tmp_path_factory.getbasetemp() / "damaged.toml", SCHOOLS.read_bytes()
    path.write_bytes(content[:start] + inserted + content[start + length :])
    with contextlib.suppress(JaxmcError):
        assert isinstance(config.read_config(path)[0].config.model, dict)


_TABLES = {
    "model": "name mu_sd init",
    "kernel": "name kernels kernel metric",
    "run": "seed thin support init track",
    "data": "file values values.y text",
    "export": "dims coords.school log_likelihood",
    "sweep": "run kernel.name",
}
_KEYS = ["method", *_TABLES, *(f"{table}.{key}" for table, keys in _TABLES.items() for key in keys.split())]
_WORDS = [*calls.kernels(), *calls.methods(), "", "a.py:f", "positive", "ising", "interval", "\\u0000"]
_VALUES = st.recursive(
    st.sampled_from(["0", "-1", "2.5", "nan", "inf", "true", "1979-05-27", "9" * 30])
    | st.sampled_from(_WORDS).map('"{}"'.format),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{','.join(items)}]")
        | st.builds("{{{}={}}}".format, st.sampled_from(["name", "tau", "theta"]), inner)
    ),
    max_leaves=4,
)


@FUZZ
@given(st.lists(st.builds("{}={}".format, st.sampled_from(_KEYS), _VALUES), min_size=1, max_size=2))
def test_any_value_gives_a_plan_or_a_jaxmc_error(changes):
    with contextlib.suppress(JaxmcError):
        for point in config.read_config(SCHOOLS, changes):
            assert callable(make_plan(point.config, UserCode(CONFIGS)).function)


COLUMNS = {"a": np.array([0, 1, 2]), "b c": np.array([2, 2, 1]), "kind": np.array(["x", "y", "x"])}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a and `b c`", [0, 1, 1]),
        ("(a > 0) + (a > 1)", [0, 1, 2]),
        ("-`b c` ** -1 * 4 / 2", [-1, -1, -2]),
        ("a not in [0, 2] or not a", [1, 1, 0]),
        ("(kind == 'x') * sqrt(a * 2)", [0, 0, 2]),
        ("kind == 1", None),
        ("kind", None),
        ("0 < a < 2", None),
        ("a & 1", None),
        ("a.sum()", None),
        ("print(a)", None),
    ],
)
def test_formulas(formula, expected):
    if expected is None:
        with pytest.raises(JaxmcError, match="model.keep: cannot work out"):
            evaluate(formula, COLUMNS, "model.keep")
    else:
        assert evaluate(formula, COLUMNS, "model.keep").tolist() == expected
