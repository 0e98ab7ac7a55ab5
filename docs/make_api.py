"""Write docs/api.md and docs/references.md from the public names' signatures and docstrings: `make docs`."""

import ast
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE, REFERENCES = Path(__file__).with_name("api.md"), Path(__file__).with_name("references.md")
MODULES = ("jaxmc", "jaxmc.diagnostics", "jaxmc.finite", "jaxmc.models")
GROUPS = {
    "driver": "Sampling",
    "support": "Supports",
    "vector_supports": "Supports",
    "cholesky_supports": "Supports",
    "directions": "Supports",
    "black_box": "Other libraries' models",
    "kernels": "Kernels",
    "methods": "Methods",
    "converters": "Other libraries' models",
    "readers": "Data files",
    "core": "Errors and the kernel protocol",
}


def render() -> str:
    """The whole page. It is read from the source where it can be, so that it is the same on every Python."""
    sections: dict[str, list[str]] = {title: [] for title in GROUPS.values()}
    entries: dict[str, str] = {}
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if inspect.ismodule(thing := getattr(module, name)) or name.startswith("_"):
                continue
            title, shown = module.__name__, f"{module.__name__}.{name}".removeprefix("jaxmc.")
            if title == "jaxmc":
                title = next(GROUPS[part] for part in reversed(thing.__module__.split(".")) if part in GROUPS)
            sections.setdefault(title, []).append(shown)
            entries[shown] = "\n\n".join(filter(None, _entry(shown, thing)))
    parts = [
        "# API reference",
        "`make docs` writes this page from the docstrings, and `help()` shows each with an example. Import only from "
        "these four modules; others are private.",
    ]
    index = (f"| {title} | {', '.join(map(_link, names))} |" for title, names in sections.items() if names)
    parts.append("\n".join(["| topic | names |", "|---|---|", *index]))
    for title, names in sections.items():
        parts += [f"## {title}", *(entries[name] for name in names)] if names else []
    return "\n\n".join(parts) + "\n"


def render_references() -> str:
    """Each work that a docstring cites, with the names that cite it."""
    citing: dict[str, list[str]] = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            text = "" if inspect.ismodule(thing := getattr(module, name)) else inspect.getdoc(thing) or ""
            listed = " ".join(text.partition("\nReferences:\n")[2].split())
            for work in filter(None, re.split(r"(?<=[.?]) (?=[^.()]+ \(\d{4}\), )", listed)):
                citing.setdefault(work, []).append(f"{module.__name__}.{name}".removeprefix("jaxmc."))
    lines = [
        f"- {work} {', '.join(_link(name).replace('(#', '(api.md#') for name in sorted(names))}"
        for work, names in sorted(citing.items(), key=lambda pair: pair[0].casefold())
    ]
    opening = (
        "The works behind each method, and the names that use them. `make docs` writes this page from the docstrings."
    )
    return "\n\n".join(["# References", opening, "\n".join(lines)]) + "\n"


def _link(name: str) -> str:
    return f"[`{name.rpartition('.')[2]}`](#{name.lower().replace('.', '')})"


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    if not inspect.isclass(thing) and not inspect.isfunction(thing):
        yield _prose(inspect.getdoc(thing))
        return
    node = _definition(thing)
    if isinstance(node, ast.FunctionDef):
        yield _signature(f"jaxmc.{name}", node)
    yield _prose(ast.get_docstring(node))
    for method in node.body:
        if isinstance(method, ast.FunctionDef) and not method.name.startswith("_") and ast.get_docstring(method):
            yield _signature(f"{thing.__name__}.{method.name}", method)
            yield _prose(ast.get_docstring(method))


def _definition(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _signature(name: str, node: ast.FunctionDef) -> str:
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(node.args))
    is_property = any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list)
    line = name if is_property else f"{name}({arguments})"
    return "```text\n" + textwrap.fill(line, 100, subsequent_indent="    ") + "\n```"


def _prose(text: str | None) -> str:
    """A docstring as Markdown. Its example is left to `help()`."""
    parts = re.split(r"^([A-Z]\w+):\n((?: {4}.*\n?|\n)+)", text or "", flags=re.M)
    blocks = [parts[0]]
    for title, indented, following in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        body = textwrap.dedent(indented).strip()
        if title in ("Args", "Attributes"):
            blocks.append(_bullets(entry.partition(": ")[::2] for entry in re.split(r"\n(?=\S)", body)))
        elif title != "Example":
            blocks.append(f"**{title}:** {' '.join(body.split())}")
        blocks.append(following)
    return "\n\n".join(filter(None, map(str.strip, blocks)))


def _bullets(pairs: Any) -> str:
    return "\n".join(f"- `{name}`" + (f": {' '.join(text.split())}" if text else "") for name, text in pairs)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
    REFERENCES.write_text(render_references(), encoding="utf-8")
