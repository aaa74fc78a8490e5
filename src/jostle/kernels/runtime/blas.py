"""The threads of the linear algebra in NumPy and SciPy."""

import contextlib
import functools
import threading

import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be limited)
from threadpoolctl import ThreadpoolController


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
