"""The coarse image C of any day, linear in time, and at any position, bilinear in space."""

import numpy as np
from numpy.typing import NDArray

from seamcube.fusion.kernels.grids import Doubles, Floats, Indices, Mask
from seamcube.numerics.jit import kernel, step

_BEYOND = 1.5  # from the outermost centres: a crop may well end up to a cell short


@kernel
def bridged_image(
    values: Floats, valid: Mask, apart: Indices, offsets: NDArray[np.int16], reach: int
) -> tuple[Floats, NDArray[np.int16]]:
    """A day from (time, band, y, x) values, which lie `apart` plus (time, y, x) `offsets` from it.

    A cell is interpolated from, or held at, its nearest values within `reach` days; else NaN.
    Also returns the (2, y, x) days since the one and until the other; `reach` + 1 for none.
    """
    count, bands, height, width = values.shape
    out = np.full((bands, height, width), np.nan, np.float32)
    ends = np.empty((2, height, width), np.int16)
    for y in range(height):
        for x in range(width):
            first, last, since, until = -1, -1, reach + 1, reach + 1
            for at in range(count):
                day = apart[at] + offsets[at, y, x]
                if valid[at, y, x] and 0 <= -day < since:
                    first, since = at, -day
                if valid[at, y, x] and 0 <= day < until:
                    last, until = at, day
            ends[0, y, x], ends[1, y, x] = since, until
            first, last = first if first >= 0 else last, last if last >= 0 else first
            for band in range(bands if first >= 0 else 0):
                earlier, share = values[first, band, y, x], since / max(since + until, 1)
                out[band, y, x] = earlier + share * (values[last, band, y, x] - earlier)
    return out, ends


@kernel
def bilinear(image: Floats, rows: Doubles, columns: Doubles) -> Floats:
    """A (band, y, x) image at fractional indices, from those cells around that are not NaN.

    It is NaN from a cell beyond the image's edge. A cell is NaN in every band or in none.
    """
    bands, height, width = image.shape
    out = np.full((bands, *rows.shape), np.nan, np.float32)
    sums = np.empty(bands)
    for y in range(rows.shape[0]):
        for x in range(rows.shape[1]):
            row, column = rows[y, x], columns[y, x]
            inside = min(max(row, 0.0), height - 1.0), min(max(column, 0.0), width - 1.0)
            if abs(row - inside[0]) < _BEYOND and abs(column - inside[1]) < _BEYOND:
                weight = _corner_sums(image, *inside, sums)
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
