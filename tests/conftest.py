import importlib
import os
import tempfile
import warnings

import jax
import pytest

from benchmarks import public_data
from jaxmc.batch.cache import cache_folder
from jaxmc.core import numerics
from jaxmc.core.xla import compilation

jax.config.update("jax_enable_x64", True)

# Half of a test's time is compilation. The workers, their child processes and later runs share what is compiled.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
    for name, value in ("compilation_cache_dir", f"{folder}-tests"), ("persistent_cache_min_compile_time_secs", 0):
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        # ArviZ 0.23 renames a file at each day's first import, which fails if two workers do it at once.
        importlib.import_module("arviz")


@pytest.fixture
def default_precision():
    """As in a process where nobody has turned on JAX's 64-bit types. The methods then choose float64 themselves."""
    with numerics.precision(float64=False):
        yield


@pytest.fixture
def float32(default_precision):
    """The same, and as if every call gave dtype="float32"."""
    with numerics.by_default("float32"):
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets. Only its absence skips a test: a file that is missing from it is a failure."""
    if not public_data.FOLDER.is_dir():
        (pytest.fail if os.environ.get(public_data.VARIABLE) else pytest.skip)(public_data.ABSENT)
    return public_data.FOLDER


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """In an empty folder, and in float32 until the page says otherwise."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    jax.config.update("jax_enable_x64", False)
    with warnings.catch_warnings():
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _nothing_traced_earlier():
    """A test may patch jaxmc's own code, which a traced program would not show."""
    for key in [key for key, (_, cached) in compilation._cache.items() if "executable" not in cached]:
        del compilation._cache[key]
