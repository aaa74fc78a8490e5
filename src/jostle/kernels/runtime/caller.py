"""Calling a kernel again and again without Numba's search for its machine code."""

import operator
from collections.abc import Callable
from typing import Any

from jostle.kernels.runtime.team import Team


class Caller:
    """Numba works out the type of every array in every tuple, which takes tens of microseconds.

    Here it does so only when the kernel or one of the tuples is another object than last time.
    Numbers, bare arrays and the team must keep their types from call to call.
    """

    def __init__(self) -> None:
        self._last: tuple[list[Any], Callable[..., int]] | None = None

    def __call__(self, kernel: Any, *arguments: Any) -> int:
        tuples = [one for one in arguments if isinstance(one, tuple) and type(one) is not Team]
        known, last = [kernel, *tuples], self._last
        if last and all(map(operator.is_, known, last[0])):
            return last[1](*arguments)
        self._last = None
        status = kernel(*arguments)
        if len(compiled := list(getattr(kernel, "overloads", {}).values())) == 1:
            self._last = known, compiled[0].entry_point
        return status
