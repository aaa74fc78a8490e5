"""The one policy for compiling kernels.

Kernels never allocate. That lets us switch off Numba's reference counting, which would otherwise
cost more than a whole step of a small system. A kernel that runs out of room returns a status,
and its caller grows the buffer.
"""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator
from ctypes import addressof, c_void_p
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import cgutils, event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from jostle.kernels.runtime import references  # noqa: F401 (it registers its types)
from jostle.kernels.runtime.cache import KernelCache, SharedRoutine
from jostle.kernels.runtime.linking import CALLEE_COMPILER, KERNEL_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-add: NaN and infinity keep their meaning, and sums keep their order.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_CALLEE_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": CALLEE_COMPILER}
_OPTIONAL: dict[Any, tuple[SharedRoutine, c_void_p, tuple[Any, ...], Any]] = {}


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(pipeline_class=KERNEL_COMPILER, **_OPTIONS, **options)(function)
    dispatcher._cache = cache = KernelCache(function)  # as `enable_caching` does with Numba's own
    compile_alone = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn(), _without_collecting():
            return compile_alone(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba makes millions of objects, and scanning them for cycles is a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def kernel(function: Function) -> Function:
    """Compile an entry point that Python calls. Always call it with the same argument types."""
    return cast(Function, _cached(function, nogil=True))


def shared(function: Function) -> Function:
    """Compile and cache a large function once, for all kernels. They call it by its address."""
    routine = SharedRoutine(_cached(function, no_cpython_wrapper=True))

    def call(typing: Any, *kinds: Any) -> Any:
        kinds = tuple(map(types.unliteral, kinds))
        symbol, result = routine.link(kinds)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(result, kinds)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _call(context, builder, callee, result(*kinds), values[0])

        return result(types.StarArgTuple.from_types(kinds)), generate

    return cast(Function, intrinsic(call))


def _call(context: Any, builder: Any, callee: Any, signature: Any, packed: Any) -> Any:
    convention, arguments = context.call_conv, cgutils.unpack_tuple(builder, packed)
    status, value = convention.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return value


def optional(takes: tuple[Any, ...], gives: Any) -> Callable[[Function], Function]:
    """As `shared`, for what few models need. It is compiled only once `provide` is called.

    Its callers find its address in a variable, so they are the same with it and without.
    `takes` has a Numba type for each argument, or the class of a named tuple.
    """
    result = types.Tuple(gives) if isinstance(gives, tuple) else gives

    def decorate(function: Function) -> Function:
        routine, slot = SharedRoutine(_cached(function, no_cpython_wrapper=True)), c_void_p()
        symbol = f"{function.__module__}.{function.__name__}.address"
        binding.add_symbol(symbol, addressof(slot))

        def call(typing: Any, *given: Any) -> Any:
            pairs = zip(given, takes, strict=True)
            kinds = tuple(own if isinstance(kind, type) else kind for own, kind in pairs)

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                variable = builder.module.globals.get(symbol) or cgutils.add_global_variable(
                    builder.module, cgutils.voidptr_t, symbol
                )
                address, convention = builder.load(variable), context.call_conv
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
                    convention.return_user_exc(builder, RuntimeError, (f"{symbol} is not set",))
                kind = convention.get_function_type(result, kinds).as_pointer()
                callee = builder.bitcast(address, kind)
                return _call(context, builder, callee, result(*kinds), values[0])

            return result(types.StarArgTuple.from_types(kinds)), generate

        _OPTIONAL[caller := intrinsic(call)] = routine, slot, takes, result
        return cast(Function, caller)

    return decorate


def provide(functions: Iterable[Any], *examples: tuple[Any, ...]) -> None:
    """Load or compile `optional` functions, given an example of each named tuple that they take."""
    for function in functions:
        routine, slot, takes, result = _OPTIONAL[function]
        if not slot:
            known = {type(one): numba.typeof(one) for one in examples}
            slot.value = routine.address(tuple(known.get(kind, kind) for kind in takes), result)


def _callee(function: Callable[..., Any], **options: Any) -> Any:
    """Numba would compile it anew for each constant that it is called with."""
    dispatcher = numba.njit(**_CALLEE_OPTIONS, **options)(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(
        [*map(types.unliteral, kinds)], named
    )
    return dispatcher


def routine(function: Function) -> Function:
    """Compile a function that only kernels call, and that is large or seldom reached."""
    return cast(Function, _callee(function))


def inline(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers."""
    return cast(Function, _callee(function, forceinline=True))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, typed so that callers need not pass the typing context."""
    return intrinsic(prefer_literal=True)(definition)


def instructions(signature: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A primitive of one signature, from a function of LLVM's builder and the arguments."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return emit(builder, *cgutils.unpack_tuple(builder, values[0]))

        together = signature.return_type(types.StarArgTuple.from_types(signature.args))
        return intrinsic(lambda typing, *kinds: (together, generate))

    return define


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
