"""Four complex numbers in vector registers, as a type for kernels.

Compilers vectorise short complex loops badly, and reorder no sums without fast-math. Here the order is written out,
so it is the same in fresh and in cached code, at any memory alignment.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import complex128, extending, float64, intp, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.typing import Signature

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), 2 * WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), 2 * WIDTH)
intrinsic: Any = extending.intrinsic  # its stub does not drop the first argument, as callers must


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_INDICES, order))


def _spread(builder: ir.IRBuilder, value: ir.Value) -> Any:
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0)), [0] * 2 * WIDTH)


def _multiply_add(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, addend: ir.Value) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{2 * WIDTH}f64")
    return builder.call(function, [first, second, addend])


def _place(
    context: CPUContext, builder: ir.IRBuilder, kind: Any, matrix: Any, row: Any, column: Any
) -> tuple[Any, Any, Any]:
    """The address of an entry, how many entries its row has from there on, and whether those are too few."""
    array = context.make_array(kind)(context, builder, matrix)
    columns = builder.extract_value(array.shape, 1)
    address = builder.gep(array.data, [builder.add(builder.mul(row, columns), column)])
    left = builder.sub(columns, column)
    return address, left, builder.icmp_signed("<", left, left.type(WIDTH))


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 2 and kind.layout == "C" and kind.dtype == complex128


@intrinsic
def zeros(typing_context: object) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def load(typing_context: object, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + WIDTH]`, padded with zeros at the row's end."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        address, left, short = _place(context, builder, matrix, *arguments)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(short, likely=False) as (padded, whole):
            with padded:
                vector = _VECTOR(None)
                for lane in range(WIDTH - 1):
                    inside = builder.icmp_signed(">", left, left.type(lane))
                    entry = builder.load(builder.gep(address, [builder.select(inside, left.type(lane), left.type(0))]))
                    for part in range(2):
                        value = builder.select(inside, builder.extract_value(entry, part), ir.DoubleType()(0.0))
                        vector = builder.insert_element(vector, value, ir.IntType(32)(2 * lane + part))
                builder.store(vector, result)
            with whole:
                builder.store(builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8), result)
        return builder.load(result)

    return (_LANES(matrix, intp, intp), generate) if _is_matrix(matrix) else None


@intrinsic
def store(typing_context: object, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """`matrix[row, column : column + WIDTH] = value`, cut at the row's end."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        address, left, short = _place(context, builder, matrix, *arguments[:3])
        with builder.if_else(short, likely=False) as (cut, whole):
            with cut:
                doubles = builder.bitcast(address, ir.DoubleType().as_pointer())
                for lane in range(WIDTH - 1):
                    with builder.if_then(builder.icmp_signed(">", left, left.type(lane))):
                        for place in map(ir.IntType(32), (2 * lane, 2 * lane + 1)):
                            builder.store(builder.extract_element(arguments[3], place), builder.gep(doubles, [place]))
            with whole:
                builder.store(arguments[3], builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return (types.none(matrix, intp, intp, _LANES), generate) if _is_matrix(matrix) and matrix.mutable else None


@intrinsic
def add_product(typing_context: object, addend: Any, factor: Any, value: Any) -> Any:
    """`addend + factor * value`. The factor is real, complex, or one complex number per lane."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        start, scale, vector = arguments
        if factor == float64:
            return _multiply_add(builder, _spread(builder, scale), vector, start)
        if factor == complex128:
            real, imaginary = (_spread(builder, builder.extract_value(scale, part)) for part in range(2))
        else:
            real, imaginary = (
                _shuffled(builder, scale, [i - i % 2 + part for i in range(2 * WIDTH)]) for part in (0, 1)
            )
        swapped = _shuffled(builder, vector, [i ^ 1 for i in range(2 * WIDTH)])
        signed = builder.fmul(imaginary, _VECTOR([-1.0, 1.0] * WIDTH))
        return builder.fadd(start, _multiply_add(builder, real, vector, builder.fmul(signed, swapped)))

    return (_LANES(_LANES, factor, _LANES), generate) if factor in (float64, complex128, _LANES) else None


@intrinsic
def add_parts(typing_context: object, addend: Any, first: Any, second: Any) -> Any:
    """`addend` plus the products of the real parts, and j times those of the imaginary parts."""
    return _LANES(_LANES, _LANES, _LANES), lambda _, builder, __, given: _multiply_add(
        builder, given[1], given[2], given[0]
    )


@intrinsic
def conjugate(typing_context: object, value: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, __, given: builder.fmul(given[0], _VECTOR([1.0, -1.0] * WIDTH))


@intrinsic
def total(typing_context: object, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        vector = arguments[0]
        for distance in (WIDTH, WIDTH // 2):
            vector = builder.fadd(vector, _shuffled(builder, vector, [i ^ distance for i in range(2 * WIDTH)]))
        result = context.make_complex(builder, complex128)
        result.real, result.imag = (builder.extract_element(vector, ir.IntType(32)(part)) for part in range(2))
        return result._getvalue()

    return complex128(_LANES), generate
