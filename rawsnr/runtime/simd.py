"""Eight complex64 values as one operand, for kernels that work across channels.

Loops over a few dozen channels are too short for the compiler to vectorise well. LLVM maps these
vectors onto whatever registers the processor has. Positions count elements of a C-contiguous
array, and nothing is checked against its bounds.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
FLOATS = 2 * LANES
ROWS = 6  # of a product at a time: their sums fill the registers of AVX2

_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_INDEX = ir.IntType(32)
_SIGNS = ir.Constant(_VECTOR, [-1.0, 1.0] * LANES)
_ALIGNMENT = 64


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _indices(values: Any) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INDEX, FLOATS), [int(value) for value in values])


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _least(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.icmp_signed("<", one, other), one, other)


def _swapped(builder: Any, values: Any) -> Any:
    return builder.shuffle_vector(values, values, _indices(np.arange(FLOATS) ^ 1))


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _indices([0] * FLOATS))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return _LANES(array, types.intp), generate


@intrinsic
def load_some(_: Any, array: Any, at: Any, count: Any) -> Any:
    """At most `count` floats, and zeros after them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, count = _pointer(context, builder, signature, arguments), arguments[2]
        is_whole = builder.icmp_signed(">=", count, count.type(FLOATS))
        values, tail = (cgutils.alloca_once(builder, _VECTOR) for _ in range(2))
        with builder.if_else(is_whole, likely=True) as (whole, partly):
            with whole:
                builder.store(builder.load(place, align=1), values)
            with partly:
                builder.store(ir.Constant(_VECTOR, None), tail)
                cgutils.raw_memcpy(builder, tail, place, count, 4)
                builder.store(builder.load(tail), values)
        return builder.load(values)

    return _LANES(array, types.intp, types.intp), generate


@intrinsic
def load_spread(_: Any, array: Any, at: Any) -> Any:
    """One float32 for every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _pointer(context, builder, signature, arguments)
        return _spread(builder, builder.load(builder.bitcast(place, _VECTOR.element.as_pointer())))

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=1)

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def store_some(_: Any, array: Any, at: Any, values: Any, count: Any) -> Any:
    """At most `count` floats, for rows that are not padded."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place, (values, count) = _pointer(context, builder, signature, arguments), arguments[2:]
        is_whole = builder.icmp_signed(">=", count, count.type(FLOATS))
        with builder.if_else(is_whole, likely=True) as (whole, partly):
            with whole:
                builder.store(values, place, align=1)
            with partly:
                cgutils.raw_memcpy(
                    builder, place, cgutils.alloca_once_value(builder, values), count, 4
                )

    return types.none(array, types.intp, _LANES, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """A hint to read a cache line soon. Any position is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.bitcast(_pointer(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, into L2, data

    return types.none(array, types.intp), generate


@intrinsic
def times_i(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_swapped(builder, arguments[0]), _SIGNS, flags=["contract"])

    return _LANES(_LANES), generate


@intrinsic
def swapped(_: Any, values: Any) -> Any:
    """With the real and the imaginary parts exchanged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _swapped(builder, arguments[0])

    return _LANES(_LANES), generate


@intrinsic
def summed(_: Any, values: Any) -> Any:
    """The sum of the real parts, and that of the imaginary parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for distance in (8, 4, 2):
            order = _indices(np.arange(FLOATS) ^ distance)
            total = builder.fadd(total, builder.shuffle_vector(total, total, order))
        parts = [builder.extract_element(total, _INDEX(part)) for part in range(2)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(_LANES), generate


@intrinsic
def turned(_: Any, values: Any, factor: Any) -> Any:
    """Times a complex factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, factor = arguments
        re, im = (_spread(builder, builder.extract_value(factor, part)) for part in range(2))
        straight = builder.fmul(re, values, flags=["contract"])
        across = builder.fmul(
            builder.fmul(im, _SIGNS), _swapped(builder, values), flags=["contract"]
        )
        return builder.fadd(straight, across, flags=["contract"])

    return _LANES(_LANES, types.complex64), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A real factor for every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return _LANES(types.float32), generate


@intrinsic
def gather(_: Any, source: Any, at: Any, stride: Any, last: Any) -> Any:
    """Eight values that lie a stride apart. Lanes past the last repeat it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, step, limit = arguments
        whole = ir.DoubleType()  # as wide as one complex value
        values = ir.Constant(ir.VectorType(whole, LANES), None)
        for lane in range(LANES):
            position = builder.add(
                first, builder.mul(_least(builder, first.type(lane), limit), step)
            )
            place = _pointer(context, builder, signature, (array, position))
            value = builder.load(builder.bitcast(place, whole.as_pointer()), align=1)
            values = builder.insert_element(values, value, _INDEX(lane))
        return builder.bitcast(values, _VECTOR)

    return _LANES(source, types.intp, types.intp, types.intp), generate


@intrinsic
def gather_two(_: Any, source: Any, at: Any, stride: Any, last: Any) -> Any:
    """What `gather` gives here and one complex value further on, with half of its reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, step, limit = arguments
        pair = ir.VectorType(ir.DoubleType(), 2)

        def read(lane: int) -> Any:
            offset = builder.mul(_least(builder, first.type(lane), limit), step)
            place = _pointer(context, builder, signature, (array, builder.add(first, offset)))
            return builder.load(builder.bitcast(place, pair.as_pointer()), align=1)

        def shuffled(one: Any, other: Any, order: Any) -> Any:
            indices = ir.Constant(ir.VectorType(_INDEX, len(order)), list(order))
            return builder.shuffle_vector(one, other, indices)

        # This order is one that processors interleave in a single step.
        joined = [shuffled(read(lane), read(lane + 2), range(4)) for lane in (0, 1, 4, 5)]
        results = []
        for order in ((0, 4, 2, 6), (1, 5, 3, 7)):
            low, high = (shuffled(joined[i], joined[i + 1], order) for i in (0, 2))
            results.append(builder.bitcast(shuffled(low, high, range(LANES)), _VECTOR))
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(_LANES, 2)(source, types.intp, types.intp, types.intp), generate


@intrinsic
def multiply(_: Any, left: Any, right: Any, product: Any) -> Any:
    """The product of float32 matrices. The rows of the last two are contiguous whole vectors.

    BLAS would spend longer on packing such small ones than on multiplying them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (
            (kind, context.make_array(kind)(context, builder, each))
            for kind, each in zip(signature.args, arguments, strict=True)
        )
        (n_rows, depth), (_, width) = (cgutils.unpack_tuple(builder, m.shape) for _, m in (a, b))
        number, last = depth.type, builder.sub(n_rows, depth.type(1))

        def place(matrix: Any, *index: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, *matrix, index)

        def vector(*where: Any) -> Any:
            return builder.bitcast(place(*where), _VECTOR.as_pointer())

        with (
            cgutils.for_range_slice(builder, number(0), width, number(FLOATS)) as (at, _),
            cgutils.for_range_slice(builder, number(0), n_rows, number(ROWS)) as (first, _),
        ):
            rows = [_least(builder, builder.add(first, number(row)), last) for row in range(ROWS)]
            sums = [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                values = builder.load(vector(b, loop.index, at), align=1)
                for row, total in zip(rows, sums, strict=True):
                    factor = _spread(builder, builder.load(place(a, row, loop.index)))
                    term = builder.fmul(factor, values, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), vector(c, row, at), align=1)

    return types.none(left, right, product), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), generate

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def] # numba compares the two signatures
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array that starts on a cache line, as vectors are read fastest."""
    size = prod(shape)
    values = np.empty(size + _ALIGNMENT // 4, np.float32)
    skip = (_ALIGNMENT - values.ctypes.data % _ALIGNMENT) // 4
    return values[skip : skip + size].reshape(shape)


def aligned_complex(shape: tuple[int, ...]) -> np.ndarray:
    """The same for complex64."""
    return aligned((*shape[:-1], 2 * shape[-1])).view(np.complex64)


def padded(n_channels: int) -> int:
    """The floats that so many channels take in whole vectors."""
    return (n_channels + LANES - 1) // LANES * FLOATS
