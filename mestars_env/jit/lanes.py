"""Four complex numbers in vector registers, as a type for kernels. Each of the four is a *lane*.

Compilers vectorise short complex loops badly, and reorder no sums without fast-math. Here the order is written out,
so it is the same in fresh and in cached code, at any memory alignment.

Each operation is a Numba *intrinsic*. Numba calls it while compiling, with the types of the arguments. It returns None
if they do not fit. Otherwise it returns a signature, and a function `generate` that emits the operation in LLVM's
language. The docstrings say what a kernel gets when it calls the operation, which it does without `typing_context`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import complex128, extending, float64, intp, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.typing import Signature

WIDTH = 4  # lanes. The orders below are written out for this number
_DOUBLES = 2 * WIDTH  # in a vector, in the order real, imaginary, real, imaginary and so on
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, _DOUBLES)
_INDICES = ir.VectorType(_INDEX, _DOUBLES)

# Orders for `_shuffled`.
_REAL_PARTS_TWICE = [0, 0, 2, 2, 4, 4, 6, 6]
_IMAGINARY_PARTS_TWICE = [1, 1, 3, 3, 5, 5, 7, 7]
_PARTS_SWAPPED = [1, 0, 3, 2, 5, 4, 7, 6]
_HALVES_SWAPPED = [4, 5, 6, 7, 0, 1, 2, 3]
_NEIGHBOURING_LANES_SWAPPED = [2, 3, 0, 1, 6, 7, 4, 5]

intrinsic: Any = extending.intrinsic  # its stub does not drop the first argument, as callers must


class _Lanes(types.Type):
    """The Numba type of the four numbers."""


_LANES = _Lanes("lanes")


@extending.register_model(_Lanes)
class _Model(extending.models.PrimitiveModel):
    """Tells Numba to hold `_Lanes` as one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


class _Location(NamedTuple):
    """Where an entry lies in a matrix. The fields are LLVM values."""

    address: Any
    entries_left: Any  # in its row, counting itself
    is_near_end: Any  # whether those are too few to fill the lanes


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> Any:
    """Emit the vector whose double i is `vector[order[i]]`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(_INDICES, order))


def _broadcast(builder: ir.IRBuilder, double: ir.Value) -> Any:
    """Emit the vector that has this double in every place."""
    in_first_place = builder.insert_element(_VECTOR(None), double, _INDEX(0))
    return _shuffled(builder, in_first_place, [0] * _DOUBLES)


def _multiply_add(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, addend: ir.Value) -> Any:
    """Emit first · second + addend, double by double."""
    function_type = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.fmuladd.v{_DOUBLES}f64")
    return builder.call(function, [first, second, addend])


def _locate(
    context: CPUContext, builder: ir.IRBuilder, matrix_type: Any, matrix: Any, row: Any, column: Any
) -> _Location:
    array = context.make_array(matrix_type)(context, builder, matrix)
    columns = builder.extract_value(array.shape, 1)
    offset = builder.add(builder.mul(row, columns), column)
    address = builder.gep(array.data, [offset])
    entries_left = builder.sub(columns, column)
    is_near_end = builder.icmp_signed("<", entries_left, entries_left.type(WIDTH))
    return _Location(address, entries_left, is_near_end)


def _is_complex_matrix(numba_type: Any) -> bool:
    if not isinstance(numba_type, types.Array):
        return False
    return numba_type.ndim == 2 and numba_type.layout == "C" and numba_type.dtype == complex128


def _load_end_of_row(builder: ir.IRBuilder, location: _Location) -> Any:
    """Emit the vector of the entries that are left in a row, and then zeros."""
    integer = location.entries_left.type
    vector = _VECTOR(None)
    for lane in range(WIDTH - 1):
        is_in_row = builder.icmp_signed(">", location.entries_left, integer(lane))
        safe_offset = builder.select(is_in_row, integer(lane), integer(0))  # nothing past the row may be read
        entry = builder.load(builder.gep(location.address, [safe_offset]))
        for part in range(2):
            double = builder.select(is_in_row, builder.extract_value(entry, part), _DOUBLE(0.0))
            vector = builder.insert_element(vector, double, _INDEX(2 * lane + part))
    return vector


def _store_end_of_row(builder: ir.IRBuilder, location: _Location, vector: ir.Value) -> None:
    """Emit a store of only as many lanes as the row has entries left."""
    integer = location.entries_left.type
    doubles = builder.bitcast(location.address, _DOUBLE.as_pointer())
    for lane in range(WIDTH - 1):
        is_in_row = builder.icmp_signed(">", location.entries_left, integer(lane))
        with builder.if_then(is_in_row):
            for part in range(2):
                place = _INDEX(2 * lane + part)
                double = builder.extract_element(vector, place)
                builder.store(double, builder.gep(doubles, [place]))


@intrinsic
def zeros(typing_context: object) -> Any:
    """Return lanes of zeros."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return _VECTOR(None)

    return _LANES(), generate


@intrinsic
def load(typing_context: object, matrix: Any, row: Any, column: Any) -> Any:
    """Return `matrix[row, column : column + WIDTH]`, padded with zeros at the row's end."""
    if not _is_complex_matrix(matrix):
        return None

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        location = _locate(context, builder, matrix, *arguments)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(location.is_near_end, likely=False) as (near_end, elsewhere):
            with near_end:
                builder.store(_load_end_of_row(builder, location), result)
            with elsewhere:
                pointer = builder.bitcast(location.address, _VECTOR.as_pointer())
                builder.store(builder.load(pointer, align=8), result)
        return builder.load(result)

    return _LANES(matrix, intp, intp), generate


@intrinsic
def store(typing_context: object, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set `matrix[row, column : column + WIDTH] = value`, cut at the row's end."""
    if not (_is_complex_matrix(matrix) and matrix.mutable):
        return None

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        location = _locate(context, builder, matrix, *arguments[:3])
        vector = arguments[3]
        with builder.if_else(location.is_near_end, likely=False) as (near_end, elsewhere):
            with near_end:
                _store_end_of_row(builder, location, vector)
            with elsewhere:
                pointer = builder.bitcast(location.address, _VECTOR.as_pointer())
                builder.store(vector, pointer, align=8)
        return context.get_dummy_value()

    return types.none(matrix, intp, intp, _LANES), generate


@intrinsic
def add_product(typing_context: object, addend: Any, factor: Any, value: Any) -> Any:
    """Return `addend + factor * value`. The factor is real, complex, or one complex number per lane."""
    if factor not in (float64, complex128, _LANES):
        return None

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        start, scale, vector = arguments
        if factor == float64:
            return _multiply_add(builder, _broadcast(builder, scale), vector, start)
        if factor == complex128:
            real = _broadcast(builder, builder.extract_value(scale, 0))
            imaginary = _broadcast(builder, builder.extract_value(scale, 1))
        else:
            real = _shuffled(builder, scale, _REAL_PARTS_TWICE)
            imaginary = _shuffled(builder, scale, _IMAGINARY_PARTS_TWICE)

        # (a + j b) (c + j d) has the parts a · (c, d) + (-b, b) · (d, c).
        swapped = _shuffled(builder, vector, _PARTS_SWAPPED)
        signed_imaginary = builder.fmul(imaginary, _VECTOR([-1.0, 1.0] * WIDTH))
        cross_terms = builder.fmul(signed_imaginary, swapped)
        product = _multiply_add(builder, real, vector, cross_terms)
        return builder.fadd(start, product)

    return _LANES(_LANES, factor, _LANES), generate


@intrinsic
def add_parts(typing_context: object, addend: Any, first: Any, second: Any) -> Any:
    """Return `addend` plus the products of the real parts, and j times those of the imaginary parts."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        start, first_vector, second_vector = arguments
        return _multiply_add(builder, first_vector, second_vector, start)

    return _LANES(_LANES, _LANES, _LANES), generate


@intrinsic
def conjugate(typing_context: object, value: Any) -> Any:
    """Return the complex conjugate of each lane."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.fmul(arguments[0], _VECTOR([1.0, -1.0] * WIDTH))

    return _LANES(_LANES), generate


@intrinsic
def total(typing_context: object, value: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        vector = arguments[0]
        for order in (_HALVES_SWAPPED, _NEIGHBOURING_LANES_SWAPPED):  # after both, every lane holds the sum
            vector = builder.fadd(vector, _shuffled(builder, vector, order))
        result = context.make_complex(builder, complex128)
        result.real = builder.extract_element(vector, _INDEX(0))
        result.imag = builder.extract_element(vector, _INDEX(1))
        return result._getvalue()

    return complex128(_LANES), generate
