"""Try jaxmc as a new user would: in new environments outside the checkout, with no extra, and with no warning.

`python3 .ci/check_install.py` builds a wheel, and installs it on this Python and on the newest one present.
`python3 .ci/check_install.py git+file://$PWD` installs that requirement instead, on this Python alone.
"""

import os
import re
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from environments import ROOT, pythons

PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
# Progress is all that a run may write to stderr.
PROGRESS = re.compile(r"[\w -]+: step [\d,]+ of [\d,]+ \(\d+%\)(, ESS about [\d,]+)?(, [\d:]+ left)?$")
EXPORT = """
import jaxmc
run = jaxmc.sample(lambda x: -x**2 / 2, 0.0, directory="stored")
assert jaxmc.load("stored").to_arviz().posterior.sizes["chain"] == 16
"""


def output_of(*command: str | Path, folder: Path = ROOT, as_user: bool = False) -> str:
    """A command's stdout. It must succeed, and a user's command must also warn of nothing."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "JAX_", "MPL"))}
    if as_user:
        environment["XDG_CACHE_HOME"] = str(folder / "cache")  # ArviZ 0.23 gives its notice once a day, by this cache
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    noise = [line for line in done.stderr.splitlines() if line.strip() and not PROGRESS.match(line)]
    if done.returncode or (as_user and (noise or "warning" in (done.stdout + done.stderr).lower())):
        shown = " ".join(map(str, command))
        raise SystemExit(f"FAILED: {shown}\nstatus: {done.returncode}\nstdout:\n{done.stdout}\nstderr:\n{done.stderr}")
    return done.stdout


def new_environment(python: Path, folder: Path) -> Path:
    output_of(python, "-m", "venv", folder)
    return folder / "bin" / "python"


def build_wheel(folder: Path) -> Path:
    builder = new_environment(Path(sys.executable), folder / "builder")
    output_of(builder, *PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    (wheel,) = folder.glob("jaxmc-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        if missing := set(output_of("git", "ls-files", "jaxmc").splitlines()) - set(archive.namelist()):
            raise SystemExit(f"FAILED: the wheel lacks {sorted(missing)}")
    return wheel


def try_out(base: Path, requirement: str | Path, folder: Path) -> None:
    python = new_environment(base, folder / "environment")
    output_of(python, *PIP, "install", "--no-compile", requirement, folder=folder)
    jaxmc = python.with_name("jaxmc")
    output_of(jaxmc, "init", "study", folder=folder, as_user=True)
    output_of(jaxmc, "run", "study/config.toml", "--out", "result", folder=folder, as_user=True)
    output_of(jaxmc, "report", "result", "--out", "page.html", folder=folder, as_user=True)
    if "<img" not in (folder / "page.html").read_text(encoding="utf-8"):
        raise SystemExit("FAILED: the report has no plot")
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(encoding="utf-8"), re.M | re.S)
    if not blocks:
        raise SystemExit("FAILED: README.md has no Python example")
    for name, source in {"readme.py": blocks[0], "export.py": EXPORT}.items():
        (folder / name).write_text(source, encoding="utf-8")
        output_of(python, name, folder=folder, as_user=True)


def main(requirement: str | None = None) -> None:
    chosen = dict(list(pythons().items())[:1]) if requirement else pythons()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        source = requirement or build_wheel(Path(scratch))
        trials = {name: pool.submit(try_out, python, source, Path(scratch, name)) for name, python in chosen.items()}
        for name, trial in trials.items():
            trial.result()
            print(f"Python {name}: {Path(source).name} installs, and runs with no warning.")


if __name__ == "__main__":
    main(*sys.argv[1:])
