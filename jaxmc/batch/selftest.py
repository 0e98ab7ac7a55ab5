"""`jaxmc selftest`: runs the checks, and prints a report that holds no path and no name of a person or a host."""

import importlib.metadata
import os
import platform
import re
import time
import warnings

import jax

from jaxmc.batch.compute import computing
from jaxmc.batch.config import Compute
from jaxmc.batch.selftest_checks import CHECKS
from jaxmc.core.cgroups import core_count
from jaxmc.core.errors import SamplingWarning
from jaxmc.core.xla import shortcuts
from jaxmc.driver.engine.memory import device_memory, free_memory


def run_selftest(compute: Compute) -> bool:
    """Whether every check passed. One that fails, however it does, stops no other."""
    failures, began = 0, time.perf_counter()
    with computing(compute, cache=False), warnings.catch_warnings(action="ignore", category=SamplingWarning):
        print("\n".join(_machine()), end="\n\n", flush=True)
        for name, check in CHECKS.items():
            start = time.perf_counter()
            try:
                passed, detail = check()
            except Exception as error:
                passed, detail = False, f"{type(error).__name__}: {str(error).strip()[:400]}"
            failures += not passed
            line = f"{'ok' if passed else 'FAILED':6} {name:15} {time.perf_counter() - start:5.1f} s  {detail}"
            print(_without_paths(line), flush=True)
    verdict = f"{failures} of {len(CHECKS)} checks FAILED" if failures else f"All {len(CHECKS)} checks passed"
    print(f"\n{verdict}, in {time.perf_counter() - began:.0f} s.")
    if failures and jax.default_backend() != "cpu" and shortcuts.are_allowed():
        print("Run it again with JAXMC_SHORTCUTS=0, and send both reports.")
    return not failures


def _machine() -> list[str]:
    packages = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jaxmc", "jax", "jaxlib", "numpy"))
    devices, limit = jax.devices(), device_memory()
    backend = " ".join(devices[0].client.platform_version.split())
    memory = f"{limit / 1e9:.1f} GB on each device, " if limit else ""
    precision, products = jax.dtypes.canonicalize_dtype(float).name, jax.default_matmul_precision.value or "unset"
    importlib.import_module("jaxmc.driver.sample")  # and with it every shortcut
    off = ", ".join(name for name, trial in shortcuts.TRIALS.items() if not trial)
    return [
        f"{packages}; Python {platform.python_version()} on {platform.system()} {platform.machine()}",
        f"{len(devices)} × {devices[0].device_kind} ({backend}); {core_count()} cores",
        f"{memory}{free_memory() / 1e9:.1f} GB free on the host",
        f"{precision}; matmul precision {products}; shortcuts {f'off: {off}' if off else 'on'}",
        _without_paths(f"XLA_FLAGS: {os.environ.get('XLA_FLAGS') or 'none'}"),
    ]


def _without_paths(text: str) -> str:
    return re.sub(r"""(?<![\w)])(/|~/|[A-Z]:\\)[^\s'"]+""", "<path>", text)
