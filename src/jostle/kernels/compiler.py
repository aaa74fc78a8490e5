"""The one policy for compiling kernels, and where their machine code is cached.

Kernels never allocate. That lets us switch off Numba's reference counting, which would otherwise
cost more than a whole step of a small system. A kernel that runs out of room returns a status,
and its caller grows the buffer.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.extending import intrinsic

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
_SOURCE_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (jostle[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile an entry point that Python calls. Always call it with the same argument types."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if (root := _cache_root()) is not None:
        # Numba reads this setting when caching is enabled, and has no option per function.
        settings: Any = numba.config
        previous = settings.CACHE_DIR
        settings.CACHE_DIR = str(root / _fingerprint(function.__module__))
        try:
            dispatcher.enable_caching()
        finally:
            settings.CACHE_DIR = previous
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


@functools.cache
def _cache_root() -> Path | None:
    """The first cache folder that can be written, never inside the installed package."""
    chosen = os.environ.get("JOSTLE_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    user = os.getuid() if hasattr(os, "getuid") else 0
    shared = Path(tempfile.gettempdir()) / f"jostle-{user}"
    for folder in (Path(chosen) if chosen else platformdirs.user_cache_path("jostle"), shared):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Cached code gets executed, so a folder that someone else planted is not to be trusted.
        if folder != shared or folder.lstat().st_uid == user:
            return folder
    return None


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a module and all it imports from Jostle. Numba only watches the module itself."""
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            sources[name], imported = _read_module(name)
            pending += imported
    chosen = [os.environ.get(f"NUMBA_{name}") for name in ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE")]
    digest = hashlib.sha256(f"{numba.__version__} {chosen}".encode())
    for name in sorted(sources):
        digest.update(sources[name].encode())
    return digest.hexdigest()[:16]


@functools.cache
def _read_module(name: str) -> tuple[str, list[str]]:
    """A module's source and what it imports. Names that are no module have neither."""
    path = _SOURCE_ROOT.joinpath(*name.split(".")).with_suffix(".py")
    if not path.is_file():
        return "", []
    source = path.read_text(encoding="utf-8")
    imported = []
    for parent, members in _IMPORT.findall(source):
        imported += [parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))]
    return source, imported
