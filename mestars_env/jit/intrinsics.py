"""Operations for kernels that Numba cannot express. `lanes` explains how an intrinsic is written."""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import float64, int64, intp, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.typing import Signature

from mestars_env.jit.lanes import intrinsic

_BLOCK = 8  # so many products of `dot` are taken at once


@intrinsic
def fetch_and_increment(typing_context: object, counter: Any) -> Any:
    """Add one to `counter[0]` and return its old value, as one atomic step."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        array = context.make_array(counter)(context, builder, arguments[0])
        one = context.get_constant(int64, 1)
        return builder.atomic_rmw("add", array.data, one, "monotonic")

    return int64(counter), generate


def _sum_of_products(builder: ir.IRBuilder, arrays: Sequence[Any], item_type: Any, start: Any, stop: Any) -> Any:
    """Emit Σ first[i] · second[i] over start ≤ i < stop, where the two `arrays` are read as items of this type."""
    total = cgutils.alloca_once_value(builder, item_type(None))
    first_items, second_items = (builder.bitcast(array.data, item_type.as_pointer()) for array in arrays)
    with cgutils.for_range(builder, stop, start) as loop:
        first = builder.load(builder.gep(first_items, [loop.index]), align=8)
        second = builder.load(builder.gep(second_items, [loop.index]), align=8)
        product = builder.fmul(first, second)
        new_total = builder.fadd(builder.load(total), product)
        builder.store(new_total, total)
    return builder.load(total)


@intrinsic
def dot(typing_context: object, first: Any, second: Any) -> Any:
    """Return the dot product of two equally long float64 vectors, computed on vector registers.

    The order of additions is fixed. In BLAS it depends on the processor, and in some builds on memory alignment.
    """
    if not all(array.is_c_contig and array.dtype == float64 for array in (first, second)):
        return None

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        arrays = [
            context.make_array(array_type)(context, builder, argument)
            for array_type, argument in zip(signature.args, arguments, strict=True)
        ]
        size = arrays[0].nitems
        integer = size.type

        # Whole blocks give one sum for each place in a block. Those are then added in pairs.
        blocks = builder.udiv(size, integer(_BLOCK))
        block_type = ir.VectorType(ir.DoubleType(), _BLOCK)
        block_sums = _sum_of_products(builder, arrays, block_type, integer(0), blocks)
        sums = [builder.extract_element(block_sums, integer(place)) for place in range(_BLOCK)]
        while len(sums) > 1:
            sums = [builder.fadd(even, odd) for even, odd in zip(sums[::2], sums[1::2], strict=True)]

        after_blocks = builder.mul(blocks, integer(_BLOCK))
        remainder = _sum_of_products(builder, arrays, ir.DoubleType(), after_blocks, size)
        return builder.fadd(sums[0], remainder)

    return float64(first, second), generate


def _is_record(numba_type: Any) -> bool:
    """Return whether it is the type of a named tuple."""
    return hasattr(numba_type, "instance_class")


def _entry_type(batch_type: Any) -> Any:
    """Return the Numba type of one entry of a batch, in which each array has lost its first axis."""
    if _is_record(batch_type):
        field_types = [_entry_type(field_type) for field_type in batch_type]
        return types.BaseTuple.from_types(field_types, batch_type.instance_class)
    if batch_type == types.none:
        return batch_type
    if batch_type.ndim == 1:
        return batch_type.dtype
    return batch_type.copy(ndim=batch_type.ndim - 1)


def _entry_value(context: CPUContext, builder: ir.IRBuilder, batch_type: Any, batch: Any, index: Any) -> Any:
    """Emit the code that takes one entry out of a batch."""
    if batch_type == types.none:
        return batch
    entry_type = _entry_type(batch_type)
    if _is_record(batch_type):
        fields = []
        for place, field_type in enumerate(batch_type):
            field = builder.extract_value(batch, place)
            fields.append(_entry_value(context, builder, field_type, field, index))
        return context.make_tuple(builder, entry_type, fields)
    get_item = context.get_function(operator.getitem, entry_type(batch_type, intp))
    return get_item(builder, (batch, index))


@intrinsic
def entry(typing_context: object, batch: Any, index: Any) -> Any:
    """Return the record of the same class that holds `field[index]` for each array in `batch`, at any depth."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return _entry_value(context, builder, batch, *arguments)

    return _entry_type(batch)(batch, intp), generate
