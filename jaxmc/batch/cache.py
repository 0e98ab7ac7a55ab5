"""Where the command line keeps compiled programs between runs. JAX finds one by the whole text of its program."""

import contextlib
import hashlib
import os
import platform
import re
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_KEPT_SECONDS = 30 * 24 * 3600
_MOST_BYTES = 2**30
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def cache_folder() -> Path | None:
    """Made and pruned; None if it cannot be written. Nodes that share a home folder may differ in their processors."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = base / "jaxmc" / f"compiled-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):  # another run may be pruning too
        _prune(folder)
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def replacing_damaged(folder: Path) -> Iterator[None]:
    """Drop an entry that JAX warns it cannot read. JAX then compiles the program, and stores it where there is none."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if unreadable is None:
            show(message, *details, **more)
            return
        with contextlib.suppress(OSError):
            # The warning gives only the program's name, which many entries share.
            suspects = [path for path in folder.glob("*-cache") if path.name.startswith(f"{unreadable[1]}-")]
            for path in [path for path in suspects if not _decompresses(path)] or suspects:
                path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = drop_or_show
        yield


def _decompresses(path: Path) -> bool:
    try:
        zlib.decompress(path.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def _processor() -> str:
    features = platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _prune(folder: Path) -> None:
    """Not JAX's own limit, which needs `flock`, and in JAX 0.10 stores nothing more once a write has been killed."""
    entries = sorted(((path.stat(), path) for path in folder.glob("*-cache")), key=lambda entry: -entry[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MOST_BYTES or status.st_mtime < time.time() - _KEPT_SECONDS:
            path.unlink()
