"""The Hampel filter on a vegetation index: Chen et al. (2024), eq. 2 to 4.

VI(t) is an outlier if |VI(t) - VI_median| > 5 SNV, where VI_median is the median of the other
values within 30 days, and SNV their median absolute deviation from it.
"""

import numpy as np

from seamcube.fusion.kernels.grids import STEP, Floats, Indices, Mask
from seamcube.numerics.jit import inline, kernel, step

HALF_WINDOW_DAYS = 30
_FEWEST_SAMPLES = 3
_DEVIATIONS = 5.0
_LEAST_VARIATION = 0.05  # of the median: three samples can agree closely by chance
_CONFIRMING_SHARE = 0.3  # of the fine index's change, in logarithms


@kernel
def hampel_outliers(index: Floats, coarse_index: Floats, days: Indices, plain: bool) -> Mask:
    """Which (image, y, x) values are spikes. NaN marks a gap; `coarse_index` lies on points.

    Unless `plain`, a value must also stand out from the samples on both sides, so that a step
    such as a harvest stays, and the coarse series must not show the same spike.
    """
    count, height, width = index.shape
    out = np.zeros(index.shape, np.bool_)
    values, scratch = np.empty(count, np.float32), np.empty(count, np.float32)
    images, dates = np.empty(count, np.int64), np.empty(count, np.int64)
    for y in range(height):
        for x in range(width):
            size = 0
            for image in range(count):
                values[size], images[size], dates[size] = index[image, y, x], image, days[image]
                size += np.isfinite(values[size])
            for at in range(size):
                if plain:
                    apart, _, variation = _departure(values[:size], dates, at, scratch)
                    out[images[at], y, x] = apart > _DEVIATIONS * variation
                elif 0 < at < size - 1 and _is_spike(values[:size], dates, at, scratch):
                    coarse = coarse_index[:, y // STEP, x // STEP]
                    out[images[at], y, x] = not _is_confirmed(values, coarse, images, at)
    return out


@inline
def _is_spike(values: Floats, days: Indices, at: int, scratch: Floats) -> bool:
    rise, fall = values[at] - values[at - 1], values[at] - values[at + 1]
    height = min(abs(rise), abs(fall))
    if rise * fall <= 0 or height < _LEAST_VARIATION * values[at]:
        return False
    apart, median, variation = _departure(values, days, at, scratch)
    limit = _DEVIATIONS * max(variation, _LEAST_VARIATION * median)
    return apart > limit and height > limit / 2


@step
def _departure(
    values: Floats, days: Indices, at: int, scratch: Floats
) -> tuple[float, float, float]:
    """|VI(t) - VI_median|, VI_median and SNV; zeros for too few samples."""
    size = _window(values, days, at, scratch)
    if size < _FEWEST_SAMPLES:
        return 0.0, 0.0, 0.0
    median = _median(scratch, size)
    for slot in range(size):
        scratch[slot] = abs(scratch[slot] - median)
    return abs(values[at] - median), median, _median(scratch, size)


@step
def _window(values: Floats, days: Indices, at: int, out: Floats) -> int:
    size = 0
    for direction in (-1, 1):
        other = at + direction
        while 0 <= other < values.size and abs(days[other] - days[at]) <= HALF_WINDOW_DAYS:
            out[size] = values[other]
            size, other = size + 1, other + direction
    return size


@step
def _median(values: Floats, size: int) -> float:
    """It sorts the values."""
    for filled in range(1, size):
        value, slot = values[filled], filled
        while slot and values[slot - 1] > value:
            values[slot] = values[slot - 1]
            slot -= 1
        values[slot] = value
    return (values[(size - 1) // 2] + values[size // 2]) / 2


@step
def _is_confirmed(values: Floats, coarse: Floats, images: Indices, at: int) -> bool:
    fine_spike = np.log(values[at] ** 2 / (values[at - 1] * values[at + 1]))
    around = coarse[images[at - 1]] * coarse[images[at + 1]]
    return np.log(coarse[images[at]] ** 2 / around) / fine_spike > _CONFIRMING_SHARE
