import json
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxmc.batch.cli import main


class Outcome(NamedTuple):
    status: int
    printed: str
    errors: str


class Shell:
    """The command line, called in this process from an empty folder."""

    configs = Path(__file__).parents[2] / "configs"

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments):
        return Outcome(main(list(map(str, arguments))), *self.capsys.readouterr())

    def run(self, config, *changes, out="out", data=None):
        options = [f"--set={change}" for change in changes] + ([] if data is None else ["--data", data])
        return self("run", config, "--out", out, *options)

    def write(self, name, text):
        Path(name).write_text(textwrap.dedent(text), encoding="utf-8")
        return name

    def result(self, out="out"):
        return json.loads(Path(out, "result.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)
