"""Calling a kernel again and again without Numba's search for its machine code."""

from collections.abc import Callable
from typing import Any

import numba


class Caller:
    """Numba works out the type of every array in every tuple, which takes tens of microseconds.

    Here it does so once for each kernel, so the arguments must keep their types from call to call.
    """

    def __init__(self) -> None:
        self._entries: dict[Any, Callable[..., int]] = {}

    def __call__(self, kernel: Any, *arguments: Any) -> int:
        if kernel not in self._entries:
            self._entries[kernel] = kernel.compile(tuple(map(numba.typeof, arguments)))
        return self._entries[kernel](*arguments)
