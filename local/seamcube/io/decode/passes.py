"""Compiled passes over large blocks, each in the place of several of numpy's."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import kernel


def looked_up(table: NDArray, stored: NDArray, into: NDArray | None = None) -> NDArray:
    """`table` has an entry for each bit pattern of `stored`, whose integers are short."""
    into = np.empty(stored.shape, table.dtype) if into is None else into
    _look_up(table, _flat(stored).view(f"u{stored.itemsize}"), into.reshape(-1))
    return into


def without_codes(
    values: NDArray[np.float32],
    words: NDArray[np.uint32],
    bit: int,
    codes: NDArray,
    fills: tuple[float, ...],
) -> NDArray[np.float32]:
    """NaN where the field from `bit` on has a value at which `codes` is true, but for `fills`."""
    into = np.empty(values.shape, np.float32)
    chosen = sum(1 << int(it) for it in np.flatnonzero(codes))
    field = tuple(map(np.uint32, (bit, codes.size - 1, chosen)))
    _blank(_flat(values), _flat(words), field, tuple(map(np.uint32, fills)), into.reshape(-1))
    return into


def _flat(array: NDArray) -> NDArray:
    flat = np.ascontiguousarray(array).reshape(-1).view()
    flat.flags.writeable = False  # one array type, so one compilation
    return flat


@kernel
def _look_up(table: NDArray, indices: NDArray, into: NDArray) -> None:
    for at in range(indices.size):
        into[at] = table[indices[at]]


@kernel
def _blank(values: NDArray, words: NDArray, field: tuple, fills: tuple, into: NDArray) -> None:
    bit, mask, chosen = field
    for at in range(values.size):
        code = np.uint32(words[at] >> bit) & mask
        faulty = np.uint32(chosen >> code) & np.uint32(1) != 0
        for fill in fills:
            faulty &= words[at] != fill
        into[at] = np.float32(np.nan) if faulty else values[at]
