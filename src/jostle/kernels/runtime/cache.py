"""Where kernels' machine code is kept. Whatever befalls it costs no more than compiling again."""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import secrets
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numba
import platformdirs
from llvmlite import binding
from numba.core import caching, serialize

# Not with `from`, which would put them into every fingerprint.
import jostle.errors
import jostle.files

_SOURCE_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^from (jostle[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PATIENCE = 120  # seconds
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Locator(caching.UserProvidedCacheLocator):
    """If a folder could not be made, Numba would turn to the installed package, or fail."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator":
        locator = cls(function, source)
        locator._cache_path = str((_cache_root() or Path()) / _fingerprint(function.__module__))
        return locator


class _Packer(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class KernelCache(caching.FunctionCache):
    _impl_class = _Packer

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file, self._lock_path = _Files(stem), Path(f"{stem}.lock")
        self._is_damaged = False

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Of several processes, one compiles a kernel, and the others wait and then find it."""
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError):
                if _cache_root():
                    self._lock_path.parent.mkdir(exist_ok=True)
                    _wait_for(held.enter_context(self._lock_path.open("ab")))
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        if _cache_root() is not None:
            try:
                return super().load_overload(signature, context)
            except Exception:  # unpickling can raise nearly anything
                self._is_damaged = True
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        remedy = "so the next run compiles again. Set JOSTLE_CACHE_DIR to a folder with room."
        if (root := _cache_root()) is None:
            _warn_once(f"no folder for the kernel cache can be written, {remedy}")
            return
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(f"{root}: the kernel cache cannot be written ({error.strerror}), {remedy}")
        else:
            # Only now, so that it is mended even where warnings are errors.
            if self._is_damaged:
                _warn_once(f"{root}: the kernel cache was damaged, and is compiled again.")


def _wait_for(file: BinaryIO) -> None:
    """Not for ever, since the process that has the lock may be suspended."""
    for _ in range(_PATIENCE * 20):
        with contextlib.suppress(BlockingIOError):
            return jostle.files.lock(file)
        time.sleep(0.05)


class SharedRoutine:
    """Machine code that other machine code finds under a name, so it must be loaded first."""

    known: ClassVar[dict[str, "SharedRoutine"]] = {}
    linked: ClassVar[dict[str, tuple[str, tuple[Any, ...]]]] = {}  # by symbol: whose, and for what

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._name = dispatcher, f"{dispatcher.__module__}.{dispatcher.__name__}"
        self.known[self._name] = self

    def address(self, kinds: tuple[Any, ...], result: Any = None) -> int:
        """Load or compile it for these types."""
        self._dispatcher.compile(kinds if result is None else result(*kinds))
        compiled = self._dispatcher.overloads[kinds]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def link(self, kinds: tuple[Any, ...]) -> tuple[str, Any]:
        """Returns its symbol for these types, and the type of its result."""
        symbol = f"{self._name}.{hashlib.sha256(str(kinds).encode()).hexdigest()[:12]}"
        if symbol not in self.linked:
            binding.add_symbol(symbol, self.address(kinds))
            self.linked[symbol] = self._name, kinds
        return symbol, self._dispatcher.overloads[kinds].signature.return_type


class _Files:
    """Numba's index and code files, with checksums: it would execute damaged machine code."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._index = stem, Path(f"{stem}.nbi")

    def load(self, key: object) -> object:
        with contextlib.suppress(FileNotFoundError):
            if name := _read(self._index).get(key):
                callees, code = _read(self._index.with_name(name))
                for callee, kinds in callees:
                    SharedRoutine.known[callee].link(kinds)
                return pickle.loads(code)
        return None

    def save(self, key: object, code: object) -> None:
        try:
            names = _read(self._index)
        except Exception:  # it is missing or damaged
            names = {}
        # Not numbered: machines with different processors may be writing to one shared folder.
        name = names.setdefault(key, f"{self._stem.name}.{secrets.token_hex(4)}.nbc")
        packed = serialize.dumps(code)
        callees = [one for symbol, one in SharedRoutine.linked.items() if symbol.encode() in packed]
        _write(self._index.with_name(name), (callees, packed))
        _write(self._index, names)

    def flush(self) -> None:
        self._index.unlink(missing_ok=True)


def _read(path: Path) -> Any:
    stored = path.read_bytes()
    packed, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    if hashlib.sha256(packed).digest() != checksum:
        raise ValueError(f"{path}: is damaged")
    return pickle.loads(packed)


def _write(path: Path, content: object) -> None:
    packed, draft = serialize.dumps(content), path.with_name(f"{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(packed + hashlib.sha256(packed).digest())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def _warn_once(text: str) -> None:
    warnings.warn(text, jostle.errors.JostleWarning, stacklevel=1)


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
