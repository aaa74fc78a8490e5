"""A four-lane float64 vector for kernels: x, y, z and a lane that stays zero.

It maps to one SIMD register, so geometry reads like the formula and costs one instruction per
operation. `+ - * /` work between vectors and with numbers; `v[axis]` reads a lane. In 2D, z is
zero too. Arrays of vectors are C-ordered with shape (n, 4).
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from jostle.kernels.runtime.compiler import inline, instructions, primitive

Vector: TypeAlias = Any
Index: TypeAlias = Any  # an integer of whatever width and sign a kernel has at hand
Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Records: TypeAlias = Any  # an array of records, whose fields a kernel reads as attributes

_LANES = 4
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
_INDEX = ir.IntType(32)
_SHORTS = ir.VectorType(ir.IntType(16), _LANES)
_FUSE = ("contract",)


def vectors(count: int) -> Array:
    """Zeroed room for `count` vectors, aligned so that none straddles two cache lines."""
    raw = np.zeros((count + 1) * _LANES)
    skip = -raw.ctypes.data % 32 // 8
    return raw[skip : skip + count * _LANES].reshape(count, _LANES)


def on_each_axis(lengths: Array, dimension: int) -> Array:
    """A vector for each length, with that length along every axis."""
    result = vectors(len(lengths))
    result[:, :dimension] = lengths[:, None]
    return result


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _pack(context: Any, builder: Any, values: Any, numba_types: Any) -> Any:
    packed = ir.Constant(_DOUBLES, [0.0] * _LANES)
    for lane, (value, numba_type) in enumerate(zip(values, numba_types, strict=True)):
        as_double = context.cast(builder, value, numba_type, types.float64)
        packed = builder.insert_element(packed, as_double, _INDEX(lane))
    return packed


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with a number copied into every lane."""
    return [
        value if kind == VECTOR else _pack(context, builder, [value] * _LANES, [kind] * _LANES)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _shuffle(builder: Any, value: Any, lanes: list[int], following: Any = None) -> Any:
    picks = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(value, following or value, picks)


def _define_operator(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            allowed = all(isinstance(kind, _VectorType | types.Number) for kind in (left, right))
            return VECTOR if allowed and VECTOR in (left, right) else None

        return result

    @lower_builtin(operation, _VectorType, _VectorType)
    @lower_builtin(operation, _VectorType, types.Number)
    @lower_builtin(operation, types.Number, _VectorType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_FUSE)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


@type_callable(operator.getitem)
def _infer_lane(context: Any) -> Any:
    return lambda value, lane: types.float64 if value == VECTOR else None


@lower_builtin(operator.getitem, _VectorType, types.Integer)
def _generate_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _generate_packed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _pack(context, builder, values, signature.args)


@primitive
def vector(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """The vector (x, y, z)."""
    return VECTOR(x, y, z), _generate_packed


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: Any) -> Any:
    """Where row `index` of a 2D array starts, or element `index` of a 1D array."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    offset = context.cast(builder, values[1], index_type, types.intp)
    if array_type.ndim == 2:
        offset = builder.mul(offset, offset.type(_LANES))
    if context.enable_boundscheck:
        for lane in (0, 2 * _LANES - 1 if array_type.dtype == types.int32 else _LANES - 1):
            element = builder.add(offset, offset.type(lane))
            cgutils.do_boundscheck(context, builder, element, array.nitems)
    return builder.bitcast(builder.gep(array.data, [offset]), lanes.as_pointer())


@primitive
def load(typing: Any, array: Any, index: Any) -> Any:
    """Row `index` of an array of vectors, or four numbers from `index` on of a flat one.

    From int32, it is the bits of eight.
    """
    single = array.dtype == types.float32
    lanes = ir.VectorType(ir.FloatType(), _LANES) if single else _DOUBLES

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, lanes)
        loaded = builder.load(address, align=4, typ=lanes)
        return builder.fpext(loaded, _DOUBLES) if single else loaded

    return VECTOR(array, index), generate


@primitive
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write row `index` of an array of vectors, or four float64 from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, _DOUBLES), align=8)
        return context.get_dummy_value()

    return types.none(array, index, VECTOR), generate


@primitive
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start bringing an element, or a row of vectors, into the cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        offset = context.cast(builder, values[1], index, types.intp)
        offset = builder.mul(offset, offset.type(_LANES if array.ndim == 2 else 1))
        address = builder.bitcast(builder.gep(data, [offset]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level, of data.
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, index), generate


@instructions(types.float64(VECTOR, VECTOR))
def dot(builder: Any, left: Any, right: Any) -> Any:
    """The scalar product."""
    product = builder.fmul(left, right)
    halves = builder.fadd(_shuffle(builder, product, [0, 1]), _shuffle(builder, product, [2, 3]))
    return builder.fadd(*(builder.extract_element(halves, _INDEX(lane)) for lane in (0, 1)))


@primitive
def pack(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four numbers, one in each lane."""
    return VECTOR(first, second, third, fourth), _generate_packed


@instructions(VECTOR(types.float64))
def splat(builder: Any, number: Any) -> Any:
    """One number in all four lanes."""
    return _shuffle(builder, builder.insert_element(_DOUBLES(None), number, _INDEX(0)), [0] * 4)


@instructions(VECTOR(VECTOR, VECTOR, VECTOR, VECTOR))
def four_sums(builder: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The sums over the lanes of four vectors, one in each lane. Far cheaper than four `dot`s."""

    def add_lanes(left: Any, right: Any, lanes: list[int], others: list[int]) -> Any:
        return builder.fadd(*(_shuffle(builder, left, one, right) for one in (lanes, others)))

    front = add_lanes(first, second, [0, 4, 2, 6], [1, 5, 3, 7])
    back = add_lanes(third, fourth, [0, 4, 2, 6], [1, 5, 3, 7])
    return add_lanes(front, back, [0, 1, 6, 7], [2, 3, 4, 5])


@inline
def cross(left: Vector, right: Vector) -> Vector:
    return vector(
        left[1] * right[2] - left[2] * right[1],
        left[2] * right[0] - left[0] * right[2],
        left[0] * right[1] - left[1] * right[0],
    )


@inline
def four_squares(first: Vector, second: Vector, third: Vector, fourth: Vector) -> Vector:
    """The squared lengths of four vectors, one in each lane."""
    return four_sums(first * first, second * second, third * third, fourth * fourth)


def _describe(context: Any, row: Any, data: Any, length: Any, size: Any) -> None:
    context.populate_array(
        row, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
    )


@primitive
def flat(typing: Any, table: Any) -> Any:
    """A C-ordered table as one row."""
    row_type = types.Array(table.dtype, 1, "C", aligned=table.aligned)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(table)(context, builder, values[0])
        row = context.make_array(row_type)(context, builder)
        _describe(context, row, whole.data, whole.nitems, whole.itemsize)
        return row._getvalue()

    return (row_type(table), generate) if table.layout == "C" else None


@primitive
def on_stack(typing: Any, length: Any, kind: Any) -> Any:
    """Room for a constant number of items, the thread's own, until the calling function returns."""
    if not isinstance(length, types.IntegerLiteral):
        return None
    array_type = types.Array(kind.instance_type, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        item = context.get_data_type(array_type.dtype)
        with builder.goto_entry_block():
            room = builder.alloca(item, length.literal_value)
        room.align = 64
        array = context.make_array(array_type)(context, builder)
        count, size = (
            context.get_constant(types.intp, number)
            for number in (length.literal_value, context.get_abi_sizeof(item))
        )
        _describe(context, array, room, count, size)
        return array._getvalue()

    return array_type(length, kind), generate


@primitive
def bits_above(typing: Any, left: Any, right: Any) -> Any:
    """A mask with bit k set if lane k of `left` exceeds that of `right`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *_operands(context, builder, signature, values))
        return builder.zext(builder.bitcast(above, ir.IntType(_LANES)), ir.IntType(64))

    return types.int64(left, right), generate


@instructions(types.int64(VECTOR))
def to_shorts(builder: Any, value: Any) -> Any:
    """Four 16-bit integers in one word, rounded towards zero. They must fit."""
    whole = builder.fptosi(value, ir.VectorType(_INDEX, _LANES))
    return builder.bitcast(builder.trunc(whole, _SHORTS), ir.IntType(64))


@instructions(VECTOR(types.int64))
def from_shorts(builder: Any, word: Any) -> Any:
    return builder.sitofp(builder.bitcast(word, _SHORTS), _DOUBLES)


@instructions(types.int64(types.int64))
def lowest_bit(builder: Any, mask: Any) -> Any:
    """The number of the lowest bit that is set."""
    return builder.cttz(mask, cgutils.true_bit)


def _lanewise(name: str, operands: int = 1) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * operands)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v4f64")
        return builder.call(function, values)

    return instructions(VECTOR(*[VECTOR] * operands))(emit)


def _chooser(comparison: str) -> Callable[..., Any]:
    """Lane by lane, `left` where the comparison holds, and otherwise (NaN too) `right`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)

    return primitive(lambda typing, left, right: (VECTOR(left, right), generate))


floor = _lanewise("floor")
nearest_integer = _lanewise("rint")
absolute = _lanewise("fabs")
square_root = _lanewise("sqrt")
with_sign = _lanewise("copysign", 2)  # the size of the first, and the sign of the second
lesser = _chooser("<")
greater = _chooser(">")
