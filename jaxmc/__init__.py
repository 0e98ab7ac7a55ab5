"""Self-tuning Markov chain Monte Carlo in JAX."""

import importlib as _importlib
import pathlib as _pathlib
import re as _re
import sys as _sys

# Beside JAX, all that a default `sample` needs is loaded now, so that its first call waits for no import. Anything else
# loads when it is first used, which lets `jaxmc --help` answer without JAX.
if "jax" in _sys.modules:
    from jaxmc.driver.sample import sample as sample

# The stub lists each public name with its module, for editors and type checkers as well as for this loader.
_STUB = _pathlib.Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: module for module, name in _re.findall(r"^from (\S+) import (\w+) as", _STUB, _re.MULTILINE)}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("jaxmc")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
    if _HOMES[name] == "jaxmc":
        return _importlib.import_module(f"jaxmc.{name}")
    return globals().setdefault(name, getattr(_importlib.import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return list(__all__)
