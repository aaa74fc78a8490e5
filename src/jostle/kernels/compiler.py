"""The one policy for compiling kernels.

Kernels never allocate. That lets us switch off Numba's reference counting, which would otherwise
cost more than a whole step of a small system. A kernel that runs out of room returns a status,
and its caller grows the buffer.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic

from jostle.kernels.cache import KernelCache
from jostle.kernels.linking import CALLEE_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-add: NaN and infinity keep their meaning, and sums keep their order.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_CALLEE_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": CALLEE_COMPILER}


def kernel(function: Function) -> Function:
    """Compile an entry point that Python calls. Always call it with the same argument types."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)  # what `enable_caching` does with Numba's own
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call, and that is large or seldom reached."""
    return cast(Function, numba.njit(**_CALLEE_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(Function, numba.njit(forceinline=True, **_CALLEE_OPTIONS)(function))


def expand(function: Function) -> Function:
    """Paste a function into its callers before they are compiled, so that it shares their stack."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, typed so that callers need not pass the typing context."""
    return intrinsic(prefer_literal=True)(definition)


@contextlib.contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if a kernel has to be compiled inside this block."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
