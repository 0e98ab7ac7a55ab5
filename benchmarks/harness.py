"""What the benchmarks share: fresh processes, peak memory, the machine's description, tables and saved results."""

import contextlib
import importlib
import json
import os
import platform
import resource
import signal
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
OUT = ROOT / "out" / "benchmarks"


class ProcessFailed(RuntimeError):
    """A benchmark's process raised an error, died or ran out of time. The first line says which."""


def in_fresh_process(function, *, timeout=None, float64=True, env=None, python=None, cache=None, **arguments):
    """Call `function`, written "module:name", in a new interpreter whose compilation caches are empty.

    The arguments and the result travel as JSON. `env` adds environment variables; `python` is another interpreter.
    `cache` is a folder in which Numba and PyTensor find what earlier processes compiled.
    """
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch) / "result.json"
        environment = {
            **os.environ,
            "JAX_ENABLE_X64": str(int(float64)),
            "JAX_ENABLE_COMPILATION_CACHE": "0",
            "NUMBA_CACHE_DIR": cache or scratch,
            # With no C++ compiler PyTensor skips building helpers that a model compiled by Numba never uses.
            "PYTENSOR_FLAGS": f"base_compiledir={cache or scratch},cxx=",
            **(env or {}),
        }
        command = [python or sys.executable, "-m", "benchmarks.harness", function, json.dumps(arguments), str(result)]
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen(command, cwd=ROOT, env=environment, **options) as child:
            try:
                errors = child.communicate(timeout=timeout)[1]
            except subprocess.TimeoutExpired:
                raise ProcessFailed(f"stopped after {timeout:g} s") from None
            finally:
                with contextlib.suppress(ProcessLookupError):  # a peer's workers would outlive it
                    os.killpg(child.pid, signal.SIGKILL)
        if child.returncode == -signal.SIGALRM:
            raise ProcessFailed("stopped at the time cap")
        if child.returncode:
            last_line = errors.strip().rpartition("\n")[2]
            raise ProcessFailed(f"exit status {child.returncode}: {last_line}\n{errors}")
        return json.loads(result.read_text())


def peak_memory_bytes():
    """The most memory this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def core_count():
    """The cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def machine_line(*packages):
    """The hardware, and the versions of Python, jaxmc, jax and those of `packages` that are installed."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = [f"Python {platform.python_version()}"]
    versions += [
        f"{name} {metadata.version(name)}"
        for name in ("jaxmc", "jax", *packages)
        if any(metadata.distributions(name=name))
    ]
    memory = psutil.virtual_memory().total / 2**30
    return f"{cpu}, {core_count()} cores, {memory:.0f} GB, {platform.system()}; {', '.join(versions)}"


def figure(value):
    """A number to three significant digits, with thousands separators; a dash for None."""
    if value is None:
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def markdown_table(header, rows):
    """A table whose floats and Nones are written by `figure`."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[figure(cell) if cell is None or isinstance(cell, float) else str(cell) for cell in row] for row in lines]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def load_results(name):
    """What `save_results` has stored under `name`, or an empty dict."""
    path = OUT / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save_results(name, results):
    """Merge the dict `results`, key by key, into out/benchmarks/NAME.json."""
    OUT.mkdir(parents=True, exist_ok=True)
    partial = OUT / f"{name}.{os.getpid()}.partial"
    partial.write_text(json.dumps(load_results(name) | results, indent=1, default=_plain))
    partial.replace(OUT / f"{name}.json")


def _plain(array):
    return array.tolist()


def _serve(function, arguments, result):
    module, name = function.split(":")
    value = getattr(importlib.import_module(module), name)(**json.loads(arguments))
    Path(result).write_text(json.dumps(value, default=_plain))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
