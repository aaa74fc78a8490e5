"""The share of the machine that a run takes."""

import contextlib
import functools
import math
import numbers
import os
import threading

import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be limited)
from threadpoolctl import ThreadpoolController

from jostle.errors import InputError
from jostle.kernels.team import usable_cores
from jostle.methods import memory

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


class _OneBlasThread:
    """Holds BLAS to one thread while any block is under way, as a Dask worker may have several.

    More would spin against the other workers, and make rounding depend on `threads`.
    """

    def __init__(self) -> None:
        self._lock, self._blocks, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._limit.close()


one_blas_thread = _OneBlasThread()
