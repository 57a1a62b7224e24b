"""Two operations for kernels that Numba cannot express."""

from typing import Any

from llvmlite import ir
from numba import extending, float64, int64
from numba.core import cgutils

_LANES = 8
intrinsic: Any = extending.intrinsic  # its stub does not drop the first argument, as callers must


@intrinsic
def fetch_and_increment(typing_context: Any, counter: Any) -> Any:
    """`counter[0]++` as one atomic step."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(int64, 1), "monotonic")

    return int64(counter), generate


@intrinsic
def dot(typing_context: Any, first: Any, second: Any) -> Any:
    """The dot product of two equally long float64 vectors, on vector registers.

    The order of additions is fixed. In BLAS it depends on the processor, and in some builds on memory alignment.
    """
    if not all(array.is_c_contig and array.dtype == float64 for array in (first, second)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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
