"""How much memory a run may take."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """Free bytes, within the limits of the container and of the process."""
    process = psutil.Process()
    usage = process.memory_info()
    limits = [float(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - usage.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - usage.vms)
    return min(limits)


def shortfall(needed: float) -> str | None:
    """A phrase that says so if `needed` bytes do not fit."""
    if needed < 5e7 or needed < (free := available()):
        return None
    return f"about {show_bytes(needed)} of memory, and {show_bytes(free)} is free"


def show_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
