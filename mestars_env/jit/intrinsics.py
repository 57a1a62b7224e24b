"""Operations for kernels that Numba cannot express."""

import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import float64, int64, intp, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.typing import Signature

from mestars_env.jit.lanes import intrinsic

_LANES = 8


@intrinsic
def fetch_and_increment(typing_context: object, counter: Any) -> Any:
    """`counter[0]++` as one atomic step."""

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        address = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(int64, 1), "monotonic")

    return int64(counter), generate


@intrinsic
def dot(typing_context: object, first: Any, second: Any) -> Any:
    """The dot product of two equally long float64 vectors, on vector registers.

    The order of additions is fixed. In BLAS it depends on the processor, and in some builds on memory alignment.
    """
    if not all(array.is_c_contig and array.dtype == float64 for array in (first, second)):
        return None

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        arrays = [context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1)]

        def accumulate(kind: Any, start: Any, stop: Any) -> Any:
            total = cgutils.alloca_once_value(builder, kind(None))
            bases = [builder.bitcast(array.data, kind.as_pointer()) for array in arrays]
            with cgutils.for_range(builder, stop, start) as loop:
                product = builder.fmul(*(builder.load(builder.gep(base, [loop.index]), align=8) for base in bases))
                builder.store(builder.fadd(builder.load(total), product), total)
            return builder.load(total)

        size, index = arrays[0].nitems, arrays[0].nitems.type
        blocks = builder.udiv(size, index(_LANES))
        lanes = accumulate(ir.VectorType(ir.DoubleType(), _LANES), index(0), blocks)
        sums = [builder.extract_element(lanes, index(lane)) for lane in range(_LANES)]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return builder.fadd(sums[0], accumulate(ir.DoubleType(), builder.mul(blocks, index(_LANES)), size))

    return float64(first, second), generate


@intrinsic
def entry(typing_context: object, batch: Any, index: Any) -> Any:
    """The record of the same class that holds `field[index]` for each array in `batch`, at any depth."""

    def kind_of(field: Any) -> Any:
        if hasattr(field, "instance_class"):
            return types.BaseTuple.from_types([kind_of(part) for part in field], field.instance_class)
        if field == types.none:
            return field
        return field.dtype if field.ndim == 1 else field.copy(ndim=field.ndim - 1)

    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        def value_of(field: Any, value: Any) -> Any:
            if hasattr(field, "instance_class"):
                parts = [value_of(part, builder.extract_value(value, place)) for place, part in enumerate(field)]
                return context.make_tuple(builder, kind_of(field), parts)
            if field == types.none:
                return value
            return context.get_function(operator.getitem, kind_of(field)(field, intp))(builder, (value, arguments[1]))

        return value_of(batch, arguments[0])

    return kind_of(batch)(batch, intp), generate
