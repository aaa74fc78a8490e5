"""How many workers this process may use."""

import contextlib
import math
import numbers
import os
from collections.abc import Iterator
from pathlib import Path

from jostle.errors import InputError
from jostle.kernels.team import usable_cores
from jostle.methods import memory

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_BYTES_PER_PROCESS = 200e6


def require_count(name: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} = {value}: must be a whole number, 1 or more")
    return int(value)


def allowed_cores() -> int:
    """Within the affinity mask, the quota of a container, and the share of a SLURM task."""
    limits = [usable_cores()]
    if (share := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        limits.append(int(share))
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        limits += [math.ceil(quota / period) for quota, period in _settings("cpu", names)]
    return max(1, min(limits))


def local_workers(asked: int | None, replicates: int, threads: int, bytes_each: float) -> int:
    if asked is not None:
        workers = min(asked, replicates)
        if problem := workers > 1 and memory.shortfall(workers * bytes_each):
            raise InputError(f"workers = {workers}: need {problem}; use fewer")
        return workers
    if replicates <= 1:
        return 1
    limits = (
        limit
        for name in ("memory.max", "memory.limit_in_bytes")
        for (limit,) in _settings("memory", [name])
    )
    # A checkpoint on its way to the disk is a second copy of the state.
    fitting = min([memory.available(), *limits]) // (2 * bytes_each + _BYTES_PER_PROCESS)
    return max(1, min(allowed_cores() // threads, replicates, int(fitting)))


def _settings(controller: str, names: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for each control group of this process that sets a limit."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (_CGROUPS / controllers / inner for inner in (own, *own.parents)):
                # No limit is written as "max" or as -1.
                with contextlib.suppress(OSError, ValueError):
                    words = " ".join((group / name).read_text() for name in names).split()
                    if min(values := [*map(int, words)]) > 0:
                        yield values
