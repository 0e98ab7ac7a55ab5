import os
import tempfile
import warnings
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's own default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets beside the checkout. Its absence skips a test, except in CI."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """In an empty folder, and in float32 until the page says otherwise."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    jax.config.update("jax_enable_x64", False)
    with warnings.catch_warnings():
        yield
    jax.config.update("jax_enable_x64", True)
