"""What users rely on, pinned in public_api.txt. A line may be added there, but not changed or removed.

After adding to the API, add its lines with `python -m tests.test_public_api`.
"""

import ast
import dataclasses
import inspect
import itertools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import jaxmc
from jaxmc.batch import builtin, calls, cli, config

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = (jaxmc, jaxmc.diagnostics, jaxmc.finite, jaxmc.models)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in sorted(module.__all__)}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
# Users hold a model and call its methods, though its class has no public name.
MODEL_MAKERS = ("ising", "knapsack", "many_peaks", "queens", "travelling_salesman")


def signature(function):
    """Without annotations, which print differently from one Python to the next."""
    full = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in full.parameters.values() if each.name != "self"]
    return str(inspect.Signature(parameters))


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields = [field for field in getattr(kind, "_fields", fields) if field[0] != "_"]
    yield f"{name}: {', '.join(fields)}" if fields else name
    own = {member for base in kind.__mro__ if base.__module__.startswith("jaxmc") for member in vars(base)}
    for member in sorted(own - set(fields)):
        if member[0] != "_":
            value = getattr(kind, member)
            yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"


def python_names():
    for name, thing in PUBLIC.items():
        if inspect.isclass(thing):
            yield from members(name, thing)
        else:
            yield name + (signature(thing) if name in FUNCTIONS else "")
    for maker in MODEL_MAKERS:
        returned = inspect.signature(getattr(jaxmc.models, maker)).return_annotation
        yield from members(f"jaxmc.models.{maker}(...)", returned)


def command_line():
    group = typer.main.get_command(cli.app)
    for name, command in {"jaxmc": group, **{f"jaxmc {key}": each for key, each in group.commands.items()}}.items():
        yield from (f"$ {name} {flag}" for parameter in command.params for flag in parameter.opts)


def config_keys():
    """Those of [run] and [kernel] are the arguments of the method and of the kernel."""
    for key, field in config.Config.model_fields.items():
        inner = getattr(field.annotation, "model_fields", None)
        yield from ([f"config {key}.{name}" for name in inner] if inner else [f"config {key}"])
    yield from (f"config method = {name}" for name in calls.methods())
    yield from (f"config model.name = {name}{signature(model)}" for name, model in builtin.MODELS.items())


def described():
    return [*python_names(), *command_line(), *config_keys()]


def pinned():
    return PINNED.read_text(encoding="utf-8").splitlines()


def extends(old, new):
    """Whether `new` is `old` with more fields at its end, or with more optional arguments that move no others.

    An argument that was required may have become optional.
    """
    if not old.endswith(")"):
        return new.startswith(old + ", ")
    parts = (each.removesuffix(")").replace("(*, ", "(, *, ").partition(", *, ") for each in (old, new))
    (positional, _, keywords), (now_positional, _, now_keywords) = parts
    for required in positional.partition("(")[2].split(", "):
        now_positional = re.sub(rf"\b{re.escape(required)}=None\b", required, now_positional)
    keywords, now_keywords = (set(each.split(", ")) - {""} for each in (keywords, now_keywords))
    gained = {*now_positional.removeprefix(positional).split(", "), *(now_keywords - keywords)} - {""}
    kept = (now_positional + ", ").startswith(positional + ", ") and keywords <= now_keywords
    return kept and all("=" in each for each in gained)


def still_holds(line, current):
    return line in current or any(extends(line, now) for now in current)


def test_the_api_is_the_pinned_one():
    current = described()
    assert [line for line in pinned() if not still_holds(line, current)] == []
    assert sorted(set(current) - set(pinned())) == [], __doc__


def test_a_pinned_signature_may_gain_only_optional_arguments():
    assert all(still_holds("f(a, *, b=1)", [now]) for now in ("f(a, *, b=1, c=None)", "f(a, d=0, *, c=None, b=1)"))
    assert still_holds("f(a, b=1)", ["f(a, b=1, *, c=None)"])
    assert still_holds("f(a, b)", ["f(a, b=None)"]) and not still_holds("f(a, b=None)", ["f(a, b)"])
    assert not any(still_holds("f(a, b=1)", [now]) for now in ("f(a, c=0, b=1)", "f(a, *, b=1)", "f(a, b=10)"))
    assert not any(still_holds("f(a, *, b=1)", [now]) for now in ("f(a, *, b=1, c)", "f(a, *, b=2)", "f(a)"))


def test_type_checkers_and_dir_see_every_name():
    stub = ast.parse(Path(jaxmc.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [(node.module, alias) for node in stub.body if isinstance(node, ast.ImportFrom) for alias in node.names]
    seen = {alias.asname: getattr(sys.modules[module], alias.name) for module, alias in imports}
    assert seen == {name: getattr(jaxmc, name) for name in jaxmc.__all__}
    assert dir(jaxmc) == sorted(jaxmc.__all__)


def test_the_version_is_the_projects():
    project = tomllib.loads((PINNED.parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert jaxmc.__version__ == project["version"]


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"jaxmc.from_numpyro"}))  # it passes keywords to the model
def test_an_unknown_keyword_is_named(name):
    with pytest.raises(jaxmc.JaxmcError, match="has no argument 'misspelt'"):
        FUNCTIONS[name](misspelt=1)


def test_a_default_sample_needs_no_heavy_import_and_every_tuner_is_registered():
    script = """
import pkgutil, sys, jax, jaxmc
from jaxmc.adaptation.tuners.protocol import tuner_for

assert not {"jaxmc.batch", "jaxmc.methods", "jaxmc.models", "optax"} & sys.modules.keys()
known = set(tuner_for.registry)
for module in pkgutil.iter_modules(jaxmc.adaptation.__path__, "jaxmc.adaptation."):
    __import__(module.name)
assert set(tuner_for.registry) == known, "jaxmc/adaptation/__init__.py must import every module that has a tuner"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    lines = pinned()
    for before, line in itertools.pairwise(described()):
        if line not in lines:
            lines.insert(lines.index(before) + 1, line)
    PINNED.write_text("\n".join(lines) + "\n", encoding="utf-8")
