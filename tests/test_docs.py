"""The manual runs, links to what exists, and keeps up with the code."""

import ast
import os
import re
import runpy
from pathlib import Path

import pytest

import jaxmc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


def text_of(path):
    return path.read_text(encoding="utf-8")


def run_blocks(page):
    """In order and in one namespace. A traceback points at the page's own lines."""
    text, namespace = text_of(page), {"__name__": "__main__"}
    for block in PYTHON_BLOCK.finditer(text):
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if PYTHON_BLOCK.search(text_of(page))], ids=lambda p: p.stem)
def test_a_pages_code_runs_with_no_problem(page, as_a_reader):
    if not os.environ.get("CI"):
        for extra in re.findall(r"^import (bambi|numpyro|pymc)\b", text_of(page), re.M):
            pytest.importorskip(extra)
    run_blocks(page)


def test_a_warning_in_a_later_block_fails_at_its_line(as_a_reader):
    page = Path("page.md")
    page.write_text("```python\nimport warnings, jaxmc\n```\n```python\nwarnings.warn('', jaxmc.SamplingWarning)\n```")
    with pytest.raises(jaxmc.SamplingWarning) as raised:
        run_blocks(page)
    assert raised.tb.tb_next.tb_next.tb_lineno == 5


def prose_of(page):
    return re.sub(r"^```.*?^```", "", text_of(page), flags=re.M | re.S)


def links_of(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page)))
    return [target for target in targets if "://" not in target]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    for link in links_of(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def kinds_in_the_source():
    """The literal first argument of each `Problem(...)`, and the kinds in the table of a kernel's events."""
    kinds = set()
    for path in (ROOT / "jaxmc").rglob("*.py"):
        for node in ast.walk(ast.parse(text_of(path))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Problem":
                first = [*node.args, *(keyword.value for keyword in node.keywords)][0]
                kinds |= {first.value} if isinstance(first, ast.Constant) else set()
            elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).endswith("EVENT_MESSAGES"):
                kinds |= {entry.elts[0].value for entry in node.value.values}
    return kinds


def test_every_kind_of_problem_is_explained():
    explained = set(re.findall(r"^\| `(\w+)` \|", text_of(ROOT / "docs" / "problems.md"), re.M))
    named_after_their_method = {"check_kernel"}
    assert explained == kinds_in_the_source() | named_after_their_method


@pytest.mark.parametrize(("page", "function"), [("api.md", "render"), ("references.md", "render_references")])
def test_a_page_that_is_made_from_the_docstrings_is_current(page, function):
    rendered = runpy.run_path(str(ROOT / "docs" / "make_api.py"))[function]()
    assert rendered == text_of(ROOT / "docs" / page), "Run `make docs`."


def test_every_example_has_a_test():
    tests = "".join(map(text_of, (ROOT / "tests" / "examples").glob("test_*.py")))
    examples = [path.stem for path in (ROOT / "examples").glob("*.py") if "\ndef main(" in text_of(path)]
    assert examples
    assert [name for name in examples if f"{name}.main(" not in tests and f'"{name}"' not in tests] == []
