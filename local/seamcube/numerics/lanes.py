"""Explicit vector lanes for numba, so that hot loops do not depend on the auto-vectoriser.

`load(array, (day, pixel), 16)` takes 16 neighbours along the last axis of a C-contiguous
array as one value. Lanes support `+ - * /`, `abs`, unary minus and comparisons; masks and
integer lanes support `& | ^ ~`, and integer lanes shifts. A scalar operand takes the lanes'
type, so `0.5 * x` stays float32. Widths are compile-time constants; nothing checks bounds.
LLVM splits a wide value to fit the processor, and every lane gets the same arithmetic, so a
pixel's result never depends on its place in the array.

Outside compiled code, lanes are small numpy arrays, and the same source runs unchanged.
"""

from typing import Any

import numpy as np

from seamcube.numerics import lanes_codegen as codegen

WIDTH = 16  # float32 values in a cache line

Lanes = Any  # for annotations: numba's own type in compiled code, an array outside it
Index = int | tuple[int, ...]


def load(array: np.ndarray, index: Index, width: int) -> Lanes:
    """`width` values from `index` onwards along the last axis. Not for boolean arrays."""
    *row, first = np.atleast_1d(index)
    return array[(*row, slice(first, first + width))].copy()


def store(array: np.ndarray, index: Index, values: Lanes) -> None:
    """Write lanes from `index` onwards, converted to the array's type."""
    *row, first = np.atleast_1d(index)
    array[(*row, slice(first, first + len(values)))] = values


def splat(value: Any, width: int) -> Lanes:
    """A scalar in every lane, of the scalar's own type: write `splat(np.float32(0), 8)`."""
    return np.full(width, value)


def where(mask: Lanes, chosen: Any, other: Any) -> Lanes:
    """Select lane by lane. Two scalars give float32 lanes, or int32 if both are integers."""
    return np.where(mask, chosen, other)


def convert(values: Lanes, dtype: Any) -> Lanes:
    """Convert to a numpy type such as `np.float64`. Masks become 0 and 1; floats truncate."""
    return values.astype(dtype)


def reinterpret(values: Lanes, dtype: Any) -> Lanes:
    """The same bits as another type of the same size."""
    return values.view(dtype)


def lane(values: Lanes, position: int) -> Any:
    return values[position]


def total(values: Lanes) -> Any:
    """The sum of the lanes; for a mask, whether any is set."""
    return values.any() if values.dtype == bool else values.sum()


def sqrt(values: Lanes) -> Lanes:
    return np.sqrt(values)


def floor(values: Lanes) -> Lanes:
    return np.floor(values)


codegen.register(load, codegen.load, from_scalars=True)
codegen.register(splat, codegen.splat, from_scalars=True)
codegen.register(store, codegen.store)
codegen.register(where, codegen.where)
codegen.register(convert, codegen.convert)
codegen.register(reinterpret, codegen.reinterpret)
codegen.register(lane, codegen.lane)
codegen.register(total, codegen.total)
codegen.register(sqrt, codegen.llvm_function("sqrt"))
codegen.register(floor, codegen.llvm_function("floor"))
codegen.register_operators()
