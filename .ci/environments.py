"""What the Makefile needs to know to test on other versions: `python3 .ci/environments.py lowest` or `newest`."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest() -> str:
    """A requirement for each dependency at its lower bound, one a line."""
    required = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    return "\n".join("==".join(re.match(r"([\w-]+)>=([\d.]+)", each).groups()) for each in required)


def pythons() -> dict[str, Path]:
    """This Python, and the newest release on PATH or under pyenv, by version."""
    candidates = [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.*")]
    if shutil.which("pyenv"):
        root = subprocess.run(["pyenv", "root"], capture_output=True, text=True, check=True).stdout.strip()
        candidates += Path(root).glob("versions/3.*/bin/python3.*")
    named = [(int(match[1]), path) for path in candidates if (match := re.fullmatch(r"python3\.(\d+)", path.name))]
    found = {f"3.{sys.version_info.minor}": Path(sys.executable)}
    for minor, path in sorted(named, reverse=True):
        # A pyenv shim of an inactive version is on PATH, but does not run.
        if minor > sys.version_info.minor and not subprocess.run([path, "-V"], capture_output=True).returncode:
            return {**found, f"3.{minor}": path}
    return found


def newest() -> Path:
    """The newest Python, which the newest JAX needs."""
    return list(pythons().values())[-1]


if __name__ == "__main__":
    print({"lowest": lowest, "newest": newest}[sys.argv[1]]())
