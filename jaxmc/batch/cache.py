"""Where the command line keeps compiled programs between runs. JAX finds one by the whole text of its program."""

import contextlib
import hashlib
import os
import platform
import time
from pathlib import Path

_KEPT_SECONDS = 30 * 24 * 3600
_MOST_BYTES = 2**30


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


def _processor() -> str:
    features = platform.processor()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _prune(folder: Path) -> None:
    entries = sorted(((path.stat(), path) for path in folder.glob("*-cache")), key=lambda entry: -entry[0].st_mtime)
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MOST_BYTES or status.st_mtime < time.time() - _KEPT_SECONDS:
            path.unlink()
