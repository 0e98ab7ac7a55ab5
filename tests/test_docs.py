"""The manual runs, links to what exists, and keeps up with the code."""

import ast
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
STRICTLY = """
import runpy, warnings, jaxmc
warnings.simplefilter("error", jaxmc.SamplingWarning)
runpy.run_path("page.py", run_name="__main__")
"""


def text_of(path):
    return path.read_text(encoding="utf-8")


def run_blocks(text, folder):
    """In a new process, as a reader would: in float32 until the page says otherwise. Lines keep the page's numbers."""
    pieces = PYTHON_BLOCK.split(text)
    script = "".join(
        prose.count("\n") * "\n" + "\n" + code for prose, code in zip(pieces[:-1:2], pieces[1::2], strict=True)
    )
    (folder / "page.py").write_text(script, encoding="utf-8")
    environment = os.environ | {"TMPDIR": str(folder), "MPLBACKEND": "Agg"}
    command = [sys.executable, "-c", STRICTLY]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("page", [page for page in PAGES if PYTHON_BLOCK.search(text_of(page))], ids=lambda p: p.stem)
def test_a_pages_code_runs_with_no_problem(page, tmp_path):
    if not os.environ.get("CI"):
        for extra in re.findall(r"^import (numpyro|pymc)\b", text_of(page), re.M):
            pytest.importorskip(extra)
    done = run_blocks(text_of(page), tmp_path)
    assert done.returncode == 0, done.stderr


def test_a_warning_in_a_later_block_fails_at_its_line(tmp_path):
    page = "```python\nimport warnings, jaxmc\n```\nProse.\n```python\nwarnings.warn('no', jaxmc.SamplingWarning)\n```"
    done = run_blocks(page, tmp_path)
    assert done.returncode != 0 and 'page.py", line 6' in done.stderr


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


def test_the_api_reference_is_current():
    rendered = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]()
    assert rendered == text_of(ROOT / "docs" / "api.md"), "Run `make docs`."


def test_every_example_has_a_test():
    tests = "".join(map(text_of, (ROOT / "tests" / "examples").glob("test_*.py")))
    examples = [path.stem for path in (ROOT / "examples").glob("*.py") if "\ndef main(" in text_of(path)]
    assert examples
    assert [name for name in examples if f"{name}.main(" not in tests and f'"{name}"' not in tests] == []
