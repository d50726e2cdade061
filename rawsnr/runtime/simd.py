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

_VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
_INDEX = ir.IntType(32)
_ALIGNMENT = 64
_ROWS = 6  # of a product at a time: their sums fill the registers of AVX2

Lanes = Any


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


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, _indices([0] * FLOATS))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=1)

    return types.none(array, types.intp, _LANES), generate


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
        swapped = builder.shuffle_vector(*arguments * 2, _indices(np.arange(FLOATS) ^ 1))
        return builder.fmul(swapped, ir.Constant(_VECTOR, [-1.0, 1.0] * LANES))

    return _LANES(_LANES), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A real factor for every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return _LANES(types.float32), generate


@intrinsic
def transpose(_: Any, source: Any, at: Any, stride: Any, last_row: Any, square: Any) -> Any:
    """Eight rows of eight values into the columns of `square`. Rows past the last repeat it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, first, step, last, target = arguments
        rows = []
        for row in map(first.type, range(LANES)):
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            position = builder.add(first, builder.mul(row, step))
            rows.append(
                builder.load(_pointer(context, builder, signature, (array, position)), align=1)
            )
        # Three rounds of interleaving row i with row i + 4 transpose an 8×8 matrix.
        zipped = np.arange(2 * FLOATS).reshape(2, LANES, 2).swapaxes(0, 1).reshape(2, FLOATS)
        for _ in range(3):
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
            rows = [
                builder.shuffle_vector(*two, _indices(half)) for two in pairs for half in zipped
            ]
        data = context.make_array(signature.args[4])(context, builder, target).data
        for index, values in enumerate(rows):
            place = cgutils.gep(builder, builder.bitcast(data, _VECTOR.as_pointer()), index)
            builder.store(values, place, align=1)

    return types.none(source, types.intp, types.intp, types.intp, square), generate


@intrinsic
def multiply(_: Any, left: Any, right: Any, product: Any) -> Any:
    """The product of C-contiguous float32 matrices, of which the last two are whole vectors wide.

    BLAS would spend longer on packing such small ones than on multiplying them.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (
            context.make_array(kind)(context, builder, each)
            for kind, each in zip(signature.args, arguments, strict=True)
        )
        (n_rows, depth), (_, width) = (cgutils.unpack_tuple(builder, m.shape) for m in (a, b))
        number, last = depth.type, builder.sub(n_rows, depth.type(1))

        def place(matrix: Any, row: Any, length: Any, column: Any) -> Any:
            return builder.gep(matrix.data, [builder.add(builder.mul(row, length), column)])

        def vector(*where: Any) -> Any:
            return builder.bitcast(place(*where), _VECTOR.as_pointer())

        with (
            cgutils.for_range_slice(builder, number(0), width, number(FLOATS)) as (at, _),
            cgutils.for_range_slice(builder, number(0), n_rows, number(_ROWS)) as (first, _),
        ):
            rows = [builder.add(first, number(row)) for row in range(_ROWS)]
            rows = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in rows]
            sums = [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                values = builder.load(vector(b, loop.index, width, at), align=1)
                for row, total in zip(rows, sums, strict=True):
                    factor = _spread(builder, builder.load(place(a, row, depth, loop.index)))
                    term = builder.fmul(factor, values, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), vector(c, row, width, at), align=1)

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


def padded(n_channels: int) -> int:
    """The floats that so many channels take in whole vectors."""
    return (n_channels + LANES - 1) // LANES * FLOATS
