import asyncio
import os

import pytest
from zarr.core.buffer.cpu import Buffer

from jaxmc.driver.storage.directory import Directory
from jaxmc.driver.storage.draws import _DurableStore


@pytest.mark.parametrize("method", ["set", "set_sync"])
def test_a_chunk_is_flushed_however_zarr_writes_it(method, tmp_path, monkeypatch):
    flushed = []
    directory = Directory(tmp_path)
    directory.claim()
    directory.draws.mkdir()
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append(os.fstat(descriptor).st_ino))
    if pending := getattr(_DurableStore(directory), method)("c.0", Buffer.from_bytes(b"draws")):
        asyncio.run(pending)
    directory.release()
    assert (directory.draws / "c.0").read_bytes() == b"draws"
    assert (directory.draws / "c.0").stat().st_ino in flushed
