"""How much memory a run may take, and the control groups that limit it."""

import contextlib
import mmap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available() -> float:
    """Free bytes, within the limits of the container or SLURM job, and of the process."""
    process = psutil.Process()
    usage = process.memory_info()
    limits = [float(psutil.virtual_memory().available)]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [limit - usage.rss for (limit,) in cgroup_settings("memory", [name])]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - usage.vms)
    return max(0.0, min(limits))


def cgroup_settings(controller: str, names: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around this process that sets a limit."""
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        # Version 2 has one tree for all controllers, and names none.
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (_CGROUPS / controllers / inner for inner in (own, *own.parents)):
                # No limit is written as "max" or as -1.
                with contextlib.suppress(OSError, ValueError):
                    words = " ".join((group / name).read_text() for name in names).split()
                    if min(values := [*map(int, words)]) > 0:
                        yield values


def shortfall(needed: float) -> str | None:
    """A phrase that says so if `needed` bytes do not fit."""
    if needed < 5e7 or needed < (free := available()):
        return None
    return f"about {show_bytes(needed)} of memory, and {show_bytes(free)} is free"


def show_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def sparse_zeros(length: int, dtype: np.dtype) -> np.ndarray:
    """For an array that is used in scattered stretches. NumPy would take a huge page for each."""
    size = length * dtype.itemsize
    if size < 2**22:
        return np.zeros(length, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype)
