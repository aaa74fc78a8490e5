"""Has compiled code pass each named tuple of Jostle's as one pointer. It can only read the fields.

Numba would copy every array of a tuple, seven numbers each, into every call, and spell out their
types in every function's name. That is most of what it then has to compile.
"""

import functools
import hashlib
import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_type_of_others = typeof_impl.dispatch(tuple)
_WORD = ir.IntType(64)
_array_types: dict[tuple[Any, ...], Any] = {}


class Reference(types.Type):
    """The address of a tuple's fields, in a row that includes those of the tuples within it."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        *offsets, self.words = itertools.accumulate(map(_words, fields.values()), initial=0)
        self.fields, self.offsets = fields, dict(zip(fields, offsets, strict=True))
        digest = hashlib.sha256(str(fields).encode()).hexdigest()
        super().__init__(f"{name}_{digest[:12]}")


@typeof_impl.register(tuple)
def _type_of(value: Any, context: Any) -> Any:
    if not type(value).__module__.startswith("jostle."):
        return _type_of_others(value, context)
    kinds = tuple(_type_of_field(field, context) for field in value)
    return _reference(type(value).__name__, value._fields, kinds)


@functools.cache
def _reference(name: str, fields: tuple[str, ...], kinds: tuple[Any, ...]) -> Reference:
    return Reference(name, dict(zip(fields, kinds, strict=True)))


def _type_of_field(field: Any, context: Any) -> Any:
    """Remembered, since each new engine would spend milliseconds on its arrays of records."""
    if type(field) is not np.ndarray:
        return typeof_impl(field, context)
    key = field.dtype, field.dtype.isalignedstruct, field.ndim, field.flags.num
    if key not in _array_types:
        _array_types[key] = typeof_impl(field, context)
    return _array_types[key]


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.fields.get(name)


def _words(kind: Any) -> int:
    if isinstance(kind, Reference):
        return kind.words
    # Numba's array is five words, a shape and strides. No number is longer than a word.
    return int(5 + 2 * kind.ndim if isinstance(kind, types.Array) else getattr(kind, "count", 1))


def _field_at(builder: Any, kind: Reference, row: Any, name: str) -> Any:
    return builder.gep(row, [_WORD(kind.offsets[name])], inbounds=True)


def _load(builder: Any, address: Any) -> Any:
    """Number by number, each marked as constant, so that loops need not read it again."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for index in range(len(kind.elements)):
        member = _load(builder, cgutils.gep_inbounds(builder, address, 0, index))
        value = builder.insert_value(value, member, index)
    return value


@lower_getattr_generic(Reference)
def _read(context: Any, builder: Any, kind: Reference, row: Any, name: str) -> Any:
    field, address = kind.fields[name], _field_at(builder, kind, row, name)
    if isinstance(field, Reference):
        return address
    value = _load(builder, builder.bitcast(address, context.get_value_type(field).as_pointer()))
    return impl_ret_borrowed(context, builder, field, value)


def _fill(kind: Reference, named: Any, row: Any, unboxer: Any) -> None:
    """Numba has already matched the types, so nothing can fail."""
    context, builder = unboxer.context, unboxer.builder
    for index, (name, field) in enumerate(kind.fields.items()):
        item = unboxer.pyapi.tuple_getitem(named, index)
        address = _field_at(builder, kind, row, name)
        if isinstance(field, Reference):
            _fill(field, item, address, unboxer)
        elif isinstance(field, types.Array) and not context.enable_nrt:
            unboxer.pyapi.numba_array_adaptor(item, builder.bitcast(address, cgutils.voidptr_t))
        else:
            value = unboxer.unbox(field, item).value
            builder.store(value, builder.bitcast(address, value.type.as_pointer()))


@unbox(Reference)
def _unbox(kind: Reference, named: Any, unboxer: Any) -> NativeValue:
    row = cgutils.alloca_once(unboxer.builder, _WORD, kind.words)
    _fill(kind, named, row, unboxer)
    # Hides where the address came from, or reads that count as constant could precede the writes.
    hiding = ir.FunctionType(row.type, [row.type])
    return NativeValue(unboxer.builder.asm(hiding, "", "=r,0,~{memory}", [row], side_effect=True))
