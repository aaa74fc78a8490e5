"""The share of the machine that a run takes."""

import math
import numbers
import os

from jostle.engine import memory
from jostle.errors import InputError
from jostle.kernels.runtime.team import usable_cores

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
        quotas = memory.cgroup_settings("cpu", names)
        limits += [math.ceil(quota / period) for quota, period in quotas]
    return max(1, min(limits))


def local_workers(asked: int | None, replicates: int, threads: int, bytes_each: float) -> int:
    if asked is not None:
        workers = min(asked, replicates)
        if problem := workers > 1 and memory.shortfall(workers * bytes_each):
            raise InputError(f"workers = {workers}: need {problem}; use fewer")
        return workers
    if replicates <= 1:
        return 1
    # A checkpoint on its way to the disk is a second copy of the state.
    fitting = memory.available() // (2 * bytes_each + _BYTES_PER_PROCESS)
    return max(1, min(allowed_cores() // threads, replicates, int(fitting)))
