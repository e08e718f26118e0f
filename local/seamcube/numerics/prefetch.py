"""A hint to fetch memory early, for loops that stride further than the processor foresees."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from seamcube.numerics.lanes_codegen import register

_READ, _NEAREST_CACHE, _DATA = 0, 3, 1


def prefetch(array: np.ndarray, index: tuple[int, ...]) -> None:
    """Start to fetch the cache line of `array[index]`. An index out of bounds is harmless."""


def _compiled(array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True)
        indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
        data = context.make_array(array)(context, builder, args[0])
        item = cgutils.get_item_pointer(context, builder, array, data, indices)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        hints = map(cgutils.int32_t, (_READ, _NEAREST_CACHE, _DATA))
        builder.call(function, [builder.bitcast(item, cgutils.voidptr_t), *hints])

    return types.none(array, index), generate


register(prefetch, _compiled, from_scalars=True)
