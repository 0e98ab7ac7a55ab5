import os
import subprocess
import sys
import time
import zlib

import pytest

from jaxmc.batch import cache


@pytest.mark.slow
def test_a_second_process_finds_its_programs_compiled_and_gets_the_same_draws_and_a_third_replaces_the_damaged(
    tmp_path,
):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def jaxmc(*arguments):
        options = {"cwd": tmp_path, "env": environment | {"XDG_CACHE_HOME": str(tmp_path)}, "capture_output": True}
        ended = subprocess.run([sys.executable, "-m", "jaxmc", *arguments], check=True, **options)
        assert b"compilation cache" not in ended.stderr
        printed = ended.stdout
        return printed[printed.find(b"mean") : printed.find(b"Results")], set(tmp_path.glob("jaxmc/*/*-cache"))

    jaxmc("init", "study")
    first, second = (jaxmc("run", "study/config.toml", "--out", name) for name in "ab")
    assert first == second and all(first)

    whole = {entry: entry.stat().st_size for entry in first[1]}
    for entry in sorted(whole)[::2]:
        os.truncate(entry, whole[entry] // 2)
    assert jaxmc("run", "study/config.toml", "--out", "c") == first
    assert all(zlib.decompress(entry.read_bytes()) for entry in whole)


def test_old_programs_are_dropped_and_a_bad_folder_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    old, new = (cache.cache_folder() / f"{name}-cache" for name in ("old", "new"))
    old.touch(), new.touch()
    os.utime(old, (0, time.time() - 40 * 24 * 3600))
    assert list(cache.cache_folder().iterdir()) == [new]
    monkeypatch.setenv("XDG_CACHE_HOME", str(new))
    assert cache.cache_folder() is None
