"""Values of observations, put on the output days that they belong to."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import kernel


@kernel
def place_by_day(
    values: NDArray[np.float32],
    known: NDArray[np.bool_],
    days: NDArray[np.int32],
    day_offset: NDArray[np.int16] | None,
    slots: NDArray[np.int32],
    first_day: int,
    placed: NDArray[np.float32],
) -> None:
    """Copy the `known` of `values` (observation, pixel) into `placed`; a day's first one wins.

    `slots[day - first_day]` is that day's row of `placed`, or -1.
    """
    for row in range(days.size - 1, -1, -1):
        for pixel in range(values.shape[1]):
            day = days[row] - first_day
            if day_offset is not None:
                day += day_offset[row, pixel]
            if 0 <= day < slots.size and slots[day] >= 0:
                at = np.uint32(slots[day])
                placed[at, pixel] = values[row, pixel] if known[row, pixel] else placed[at, pixel]
