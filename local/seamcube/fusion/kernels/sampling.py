"""The coarse series at any day and position."""

import numpy as np

from seamcube.fusion.kernels.grids import Doubles, Floats, Indices, Mask
from seamcube.numerics.jit import kernel, step

BRIDGE_DAYS = 8


@kernel
def bridged_image(values: Floats, valid: Mask, days: Indices, day: int) -> tuple[Floats, Mask]:
    """A day of (time, band, y, x) values, and which of its cells are the day's own.

    Other cells are interpolated from, or held at, values up to `BRIDGE_DAYS` away; else NaN.
    """
    _, bands, height, width = values.shape
    out = np.full((bands, height, width), np.nan, np.float32)
    fresh, start = np.zeros((height, width), np.bool_), 0
    while start < days.size and days[start] < day:
        start += 1
    for y in range(height):
        for x in range(width):
            last = _nearest_valid(valid, days, day, (y, x), start, 1)
            fresh[y, x] = last >= 0 and days[last] == day
            first = last if fresh[y, x] else _nearest_valid(valid, days, day, (y, x), start - 1, -1)
            first, last = first if first >= 0 else last, last if last >= 0 else first
            for band in range(bands if first >= 0 else 0):
                share = (day - days[first]) / max(days[last] - days[first], 1)
                earlier = values[first, band, y, x]
                out[band, y, x] = earlier + share * (values[last, band, y, x] - earlier)
    return out, fresh


@step
def _nearest_valid(
    valid: Mask, days: Indices, day: int, cell: tuple[int, int], at: int, direction: int
) -> int:
    while 0 <= at < days.size and abs(days[at] - day) <= BRIDGE_DAYS:
        if valid[at, cell[0], cell[1]]:
            return at
        at += direction
    return -1


@kernel
def bilinear(image: Floats, rows: Doubles, columns: Doubles) -> Floats:
    """A (band, y, x) image at fractional indices, from those cells around that are not NaN.

    It is NaN beyond the image's outer edge. A cell is NaN in every band or in none.
    """
    bands, height, width = image.shape
    out = np.full((bands, *rows.shape), np.nan, np.float32)
    sums = np.empty(bands)
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            row, column = rows[y, x], columns[y, x]
            if -0.5 <= row <= height - 0.5 and -0.5 <= column <= width - 0.5:
                weight = _corner_sums(image, max(row, 0.0), max(column, 0.0), sums)
                for band in range(bands if weight > 1e-6 else 0):
                    out[band, y, x] = sums[band] / weight
    return out


@step
def _corner_sums(image: Floats, row: float, column: float, sums: Doubles) -> float:
    top, left, weight = int(row), int(column), 0.0
    for band in range(sums.size):
        sums[band] = 0.0
    for y in range(top, min(top + 2, image.shape[1])):
        for x in range(left, min(left + 2, image.shape[2])):
            if np.isfinite(image[0, y, x]):
                share = (1 - abs(row - y)) * (1 - abs(column - x))
                weight += share
                for band in range(sums.size):
                    sums[band] += share * image[band, y, x]
    return weight
