"""Explicit vector code: one row of a row-major block held in one LLVM vector.

LLVM lowers a vector of any length on any CPU. A kernel learns the length from the type of its
`lanes` argument, a tuple with one entry for each real number of a row. Complex rows are stored
as pairs, and a complex factor makes the arithmetic complex. It is in double precision, unless
those entries are float32.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from bignpm._util.types import Array

_CACHE_LINE = 64


def aligned_empty(rows: int, width: int, dtype: np.dtype) -> Array:
    """A row-major block that starts on a cache line, so that no row straddles two."""
    size = rows * width * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(rows, width)


def flat(block: Array) -> Array:
    """A row-major block as the real numbers that `load` and `store` address."""
    return block.reshape(-1).view(block.real.dtype)


def lanes_of(block: Array) -> tuple:
    """The `lanes` argument for a row-major block."""
    real, count = block.real.dtype, block.shape[1] * (2 if block.dtype.kind == "c" else 1)
    return (real.type(0) if real == np.float32 else 0,) * count


@functools.cache
def tile_lanes(dtype: np.dtype) -> tuple:
    """The widest `lanes` of which four sums, and what is added to them, fit in the registers."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return (0,) * (32 if "+avx512f" in features else 8 if dtype.kind == "c" else 12)


class _Vector(types.Type):
    def __init__(self, lanes: Any) -> None:
        self.count = lanes.count
        self.number = types.float32 if lanes.dtype == types.float32 else types.float64
        super().__init__(name=f"Vector({self.number} x {self.count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        number = manager.lookup(vector.number).get_value_type()
        super().__init__(manager, vector, ir.VectorType(number, vector.count))


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    number = ir.FloatType() if signature.args[0].dtype == types.float32 else ir.DoubleType()
    rows = builder.bitcast(data, number.as_pointer())
    count = signature.args[2].count
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    start = builder.gep(rows, [builder.mul(row, row.type(count))], inbounds=True)
    return builder.bitcast(start, ir.VectorType(number, count).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _times(context: Any, builder: Any, factor_type: Any, factor: Any, vector: Any) -> Any:
    count = vector.type.count

    def spread(number: Any) -> Any:
        single = builder.insert_element(vector.type(ir.Undefined), number, cgutils.int32_t(0))
        return _shuffle(builder, single, single, [0] * count)

    if not isinstance(factor_type, types.Complex):
        return builder.fmul(spread(factor), vector, flags=["contract"])
    z = context.make_complex(builder, factor_type, factor)
    swapped = _shuffle(builder, vector, vector, [lane ^ 1 for lane in range(count)])
    signed = builder.fmul(spread(z.imag), vector.type([-1.0, 1.0] * (count // 2)))
    straight = builder.fmul(spread(z.real), vector, flags=["contract"])
    crossed = builder.fmul(signed, swapped, flags=["contract"])
    return builder.fadd(straight, crossed, flags=["contract"])


@intrinsic
def load(_: Any, block: Any, row: Any, lanes: Any) -> Any:
    """One row of a `flat` block, whose precision may be lower than that of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = builder.load(_row_pointer(context, builder, signature, args), align=4)
        return builder.fpext(stored, context.get_value_type(signature.return_type))

    return _Vector(lanes)(block, row, lanes), emit


@intrinsic
def store(_: Any, block: Any, row: Any, vector: Any) -> Any:
    """Overwrite one row of a `flat` block."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row_pointer(context, builder, signature, args), align=4)

    return types.void(block, row, vector), emit


def _entry_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vector = ir.VectorType(ir.DoubleType(), signature.args[2].count)
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


@intrinsic
def load_at(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Consecutive entries of a real or complex vector, from any index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_entry_pointer(context, builder, signature, args), align=8)

    return _Vector(lanes)(array, types.int64, lanes), emit


@intrinsic
def store_at(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Overwrite such entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _entry_pointer(context, builder, signature, args), align=8)

    return types.void(array, types.int64, vector), emit


def _prefetch(builder: Any, pointer: Any, locality: int) -> None:
    int32, address = cgutils.int32_t, cgutils.voidptr_t
    kind = ir.FunctionType(ir.VoidType(), [address, int32, int32, int32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
    builder.call(function, [builder.bitcast(pointer, address), int32(0), int32(locality), int32(1)])


@intrinsic
def stream(_: Any, array: Any, index: Any) -> Any:
    """Fetch an entry that is read once, so that it displaces little. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        _prefetch(builder, builder.gep(data, [args[1]]), locality=0)

    return types.void(array, types.uint64), emit


@intrinsic
def prefetch(_: Any, block: Any, row: Any, lanes: Any) -> Any:
    """Start one row of a `flat` block on its way into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _prefetch(builder, _row_pointer(context, builder, signature, args), locality=3)

    return types.void(block, row, lanes), emit


@intrinsic
def prefetch_at(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Start what `load_at` will read on its way into the second-level cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = builder.bitcast(
            _entry_pointer(context, builder, signature, args), cgutils.voidptr_t
        )
        for offset in range(_CACHE_LINE - 1, 8 * lanes.count + _CACHE_LINE - 1, _CACHE_LINE):
            _prefetch(builder, builder.gep(start, [cgutils.int32_t(offset)]), locality=2)

    return types.void(array, types.int64, lanes), emit


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    """A row of zeros."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _Vector(lanes)(lanes), emit


@intrinsic
def times(_: Any, factor: Any, vector: Any) -> Any:
    """``factor * vector``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _times(context, builder, factor, *args)

    return vector(factor, vector), emit


@intrinsic
def times_plus(_: Any, factor: Any, vector: Any, total: Any) -> Any:
    """``factor * vector + total``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = _times(context, builder, factor, args[0], args[1])
        return builder.fadd(product, args[2], flags=["contract"])

    return vector(factor, vector, total), emit
