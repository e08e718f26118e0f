"""Each pixel's clear observations, joined in time with the coarse series as a guide."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.fusion.grids import STEP, Floats, Indices, Mask, upsample_row
from seamcube.numerics.jit import inline, kernel, step

NEVER = 32767
# Eq. 11 is 0/0 where three coarse values agree. Below this difference, time decides.
_COARSE_TIE = 0.005


@kernel
def join_in_time(
    images: Floats, clear: Mask, days: Indices, coarse: Floats, wanted: Indices, out: Floats
) -> None:
    """The `wanted` images with fine minus coarse interpolated linearly across their gaps.

    Only clear values are read, so `out` may be `images`. A pixel that is never clear gets 0.
    """
    count, bands, height, width = images.shape
    ends = np.empty((2, count, width), np.int32)
    guide, ready = np.empty((count, width), np.float32), np.empty(count, np.bool_)
    for y in range(height):
        _row_ends(clear, y, ends)
        for band in range(bands):
            for image in range(count):
                ready[image] = False
            for slot, image in enumerate(wanted):
                row = out[slot, band, y]
                for x in range(width):
                    row[x] = images[image, band, y, x]
                for x in range(width):
                    first, last = ends[0, image, x], ends[1, image, x]
                    if first == image and last == image:
                        continue
                    if first < 0:
                        row[x] = 0
                        continue
                    for each in (image, np.int64(first), np.int64(last)):
                        if not ready[each]:
                            upsample_row(coarse[each, band], y, guide[each])
                            ready[each] = True
                    share = _share(days[first], days[image], days[last])
                    change = guide[image, x] - _mix(guide[first, x], guide[last, x], share)
                    row[x] = _mix(images[first, band, y, x], images[last, band, y, x], share)
                    row[x] += change if np.isfinite(change) else np.float32(0)


@step
def _row_ends(clear: Mask, y: int, ends: NDArray[np.int32]) -> None:
    """The clear images at or before, and at or after, each; one stands in for the other."""
    count, width = ends.shape[1:]
    for image in range(count):
        for x in range(width):
            earlier = ends[0, image - 1, x] if image else -1
            ends[0, image, x] = image if clear[image, y, x] else earlier
    for image in range(count - 1, -1, -1):
        for x in range(width):
            later = ends[1, image + 1, x] if image + 1 < count else -1
            ends[1, image, x] = image if clear[image, y, x] else later
    for image in range(count):
        for x in range(width):
            first, last = ends[0, image, x], ends[1, image, x]
            ends[0, image, x] = first if first >= 0 else last
            ends[1, image, x] = last if last >= 0 else first


@inline
def _share(first: int, day: int, last: int) -> np.float32:
    return np.float32(day - first) / np.float32(last - first) if last > first else np.float32(0)


@inline
def _mix(first: np.float32, last: np.float32, share: np.float32) -> np.float32:
    return first + share * (last - first)


@kernel
def weighted_neighbours(
    images: Floats, clear: Mask, days: Indices, coarse: Floats, day: int, today: Floats, out: Floats
) -> None:
    """F_interp: the clear pixels before and after `day`, weighted by their coarse likeness.

    Chen et al. (2024), doi:10.5194/essd-16-5449-2024, eq. 10 and 11. An image of `day` itself
    is left out. A pixel with one neighbour takes it, and one with none gets 0.
    """
    bands, height, width = out.shape
    ends, tie = np.empty((2, width), np.int32), np.float32(_COARSE_TIE**2)
    for y in range(height):
        _ends_around(clear, days, day, y, ends)
        row = y // STEP
        for x in range(width):
            first, last, column = ends[0, x], ends[1, x], x // STEP
            if first < 0:
                for band in range(bands):
                    out[band, y, x] = 0
                continue
            in_time = tie * _share(days[first], day, days[last])
            for band in range(bands):
                now = today[band, row, column]
                since = (coarse[first, band, row, column] - now) ** 2
                until = (coarse[last, band, row, column] - now) ** 2
                share = (since + in_time) / (since + until + tie)
                out[band, y, x] = _mix(images[first, band, y, x], images[last, band, y, x], share)


@step
def _ends_around(clear: Mask, days: Indices, day: int, y: int, ends: NDArray[np.int32]) -> None:
    count, width = len(clear), ends.shape[1]
    for x in range(width):
        ends[0, x] = ends[1, x] = -1
    for order in range(2 * count):  # the nearest on each side is written last
        side = order // count
        image = 2 * count - 1 - order if side else order
        if days[image] > day if side else days[image] < day:
            found, seen = ends[side], clear[image, y]
            for x in range(width):
                found[x] = np.int32(image) if seen[x] else found[x]
    for x in range(width):
        first, last = ends[0, x], ends[1, x]
        ends[0, x], ends[1, x] = first if first >= 0 else last, last if last >= 0 else first


@kernel
def days_to_clear(clear: Mask, days: Indices, day: int) -> NDArray[np.int16]:
    """How far each pixel's nearest clear observation is; `NEVER` if it has none."""
    out = np.full(clear.shape[1:], NEVER, np.int16)
    for y in range(clear.shape[1]):
        row = out[y]
        for image in range(len(clear)):
            apart, seen = np.int16(min(abs(days[image] - day), NEVER - 1)), clear[image, y]
            for x in range(row.size):
                row[x] = min(row[x], apart if seen[x] else np.int16(NEVER))
    return out
