"""Single passes that storing a tile needs: packing, a checksum and a tally."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import kernel

FILL = -32768
CELL = 8  # pixels along the side of a square that has a checksum


@kernel
def pack(values: NDArray[np.float32], per_unit: np.float32, packed: NDArray[np.int16]) -> int:
    """Round `values * per_unit` into `packed`, NaN as `FILL`. Returns how many did not fit."""
    misfits = 0
    for at in range(values.size):
        scaled = np.rint(values[at] * per_unit)
        misfits += abs(scaled) > np.float32(32767)
        packed[at] = np.int32(scaled if abs(scaled) <= np.float32(32767) else np.float32(FILL))
    return misfits


@kernel
def add_checksums(
    values: NDArray[np.float32], weights: NDArray[np.uint32], sums: NDArray[np.uint32]
) -> None:
    """Add `values` (step, y, x) to `sums` (step, y / CELL, x). Any split adds up to the same.

    `weights` are odd numbers, one for each pixel, so that moving a value shows too.
    """
    bits = values.view(np.uint32)
    for step in range(values.shape[0]):
        for y in range(values.shape[1]):
            line, own, weight = sums[step, y // CELL], bits[step, y], weights[y]
            for x in range(values.shape[2]):
                is_nan = own[x] & np.uint32(0x7FFFFFFF) > np.uint32(0x7F800000)  # of any pattern
                word = np.uint32(1) if is_nan else own[x]
                line[x] += np.uint32(word ^ (word >> np.uint32(15))) * weight[x]


@kernel
def tally(words: NDArray[np.uint16], shift: int, counts: NDArray[np.int64]) -> None:
    """Count, for each row of `words`, the values of the four bits from `shift`."""
    for row in range(words.shape[0]):
        for column in range(words.shape[1]):
            counts[row, (words[row, column] >> shift) & 15] += 1
