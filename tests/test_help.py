"""`help()` of a public name stands alone: its arguments, what it returns, and an example that runs."""

import dataclasses
import doctest
import importlib.util
import inspect
import re

import pytest

from tests.test_public_api import PUBLIC

NAMES = [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)]


def section(text, title):
    return "".join(re.findall(rf"^{title}:\n((?: {{4}}.*\n?|\n)+)", text, re.M))


def entries(text, title):
    """The names that a section lists. One entry may be for several, as in `low, high: the bounds`."""
    heads = re.findall(r"^ {4}([\w*, ]+): ", section(text, title), re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", NAMES)
def test_help_names_every_argument_or_field_and_the_result(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    if inspect.isfunction(thing):
        assert entries(text, "Args") == set(inspect.signature(thing).parameters)
        assert section(text, "Returns")
    elif inspect.isclass(thing):
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        assert {field for field in getattr(thing, "_fields", fields) if field[0] != "_"} <= entries(text, "Attributes")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_helps_example_runs_with_no_problem(name, as_a_reader):
    text = section(inspect.getdoc(PUBLIC[name]), "Example")
    for extra in re.findall(r">>> import .*\b(bambi|numpyro|pymc)\b", text):
        if not importlib.util.find_spec(extra):
            pytest.skip(f"{extra} is not installed")
    example, report = doctest.DocTestParser().get_doctest(text, {}, name, None, 0), []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
