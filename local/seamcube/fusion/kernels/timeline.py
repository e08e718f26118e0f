"""Each pixel's clear observations, joined in time with the coarse series as a guide."""

import numpy as np
from numpy.typing import NDArray

from seamcube.fusion.kernels.grids import (
    CELL,
    Corner,
    Floats,
    Indices,
    Mask,
    aligned_rows,
    upsampled,
)
from seamcube.numerics.jit import allocating, inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, total, where

NEVER = 32767
_FINE, _COARSE = 0, 1


@kernel
def join_in_time(
    images: Floats,
    clear: Mask,
    days: Indices,
    coarse: Floats,
    wanted: Indices,
    out: Floats,
    corner: Corner,
) -> None:
    """The `wanted` images, with C + (F - C interpolated linearly in time) in their gaps.

    Only clear values are used, so `out` may be `images`. A pixel that is never clear gets 0.
    """
    series, ends = (images, clear.view(np.uint8), days, coarse, corner), _ends_for(images)
    for y in range(images.shape[2]):
        for slot, image in enumerate(wanted):
            _join_row(series, image, y, ends, out[slot])


@step
def _join_row(series: tuple, image: int, y: int, ends: Floats, out: Floats) -> None:
    images, clear, days, coarse, corner = series
    for band in range(len(out)):
        for x in range(0, out.shape[2], WIDTH):
            store(out, (band, y, x), load(images, (image, band, y, x), WIDTH))
    for x in range(0, out.shape[2], WIDTH):
        gaps = load(clear, (image, y, x), WIDTH) == 0
        if not total(gaps):
            continue
        share, found = _find_ends(series, days[image], (image - 1, image + 1), y, x, gaps, ends)
        for band in range(len(out)):
            change = upsampled(coarse[image, band], corner[0] + y, corner[1] + x)
            change -= _between(ends, _COARSE, band, share)
            value = _between(ends, _FINE, band, share)
            value += where(found & (change == change), change, 0.0)
            store(out, (band, y, x), where(gaps, value, load(out, (band, y, x), WIDTH)))


@kernel
def weighted_neighbours(
    images: Floats,
    clear: Mask,
    days: Indices,
    coarse: Floats,
    day: int,
    today: Floats,
    out: Floats,
    tie: float,
) -> None:
    """F_interp: the clear pixels before and after `day`, weighted by their coarse likeness.

    Chen et al. (2024), doi:10.5194/essd-16-5449-2024, eq. 10 and 11. An image of `day` itself
    is left out. A pixel with one neighbour takes it, and one with none gets 0.
    Eq. 11 is 0/0 where three coarse values agree: within about `tie`, time decides.
    """
    series, earlier, later = (
        (images, clear.view(np.uint8), days, coarse, (np.int64(0), np.int64(0))),
        -1,
        0,
    )
    for each in days:
        earlier, later = earlier + (each < day), later + (each <= day)
    ends = _ends_for(images)
    for y in range(out.shape[1]):
        _weigh_row(series, day, (earlier, later), today, np.float32(tie**2), y, ends, out)


@step
def _weigh_row(
    series: tuple,
    day: int,
    starts: tuple,
    today: Floats,
    tie: np.float32,
    y: int,
    ends: Floats,
    out: Floats,
) -> None:
    for x in range(0, out.shape[2], WIDTH):
        in_time, _ = _find_ends(series, day, starts, y, x, splat(True, WIDTH), ends)
        for band in range(len(out)):
            now = upsampled(today[band], y, x)
            since = load(ends, (0, _COARSE, band, 0), WIDTH) - now
            until = load(ends, (1, _COARSE, band, 0), WIDTH) - now
            share = since * since + tie * in_time
            share /= since * since + until * until + tie
            store(out, (band, y, x), _between(ends, _FINE, band, share))


@allocating
def _ends_for(images: Floats) -> Floats:
    """(before or after, fine or coarse, band, lane)"""
    return aligned_rows(4 * images.shape[1], WIDTH).reshape(2, 2, images.shape[1], WIDTH)


@inline
def _find_ends(
    series: tuple, day: int, starts: tuple, y: int, x: int, wanted: Lanes, ends: Floats
) -> tuple[Lanes, Lanes]:
    """Put the nearest clear observation on each side into `ends`; one stands in for the other.

    Returns how far `day` lies from the first to the second, and which lanes have any.
    """
    first = _nearest(series, day, starts[0], -1, y, x, wanted, ends[0])
    last = _nearest(series, day, starts[1], 1, y, x, wanted, ends[1])
    both = (first != 0) & (last != 0)
    for kind in range(2 if total(wanted & ~both) else 0):
        for band in range(ends.shape[2]):
            early, late = (
                load(ends, (0, kind, band, 0), WIDTH),
                load(ends, (1, kind, band, 0), WIDTH),
            )
            store(ends, (0, kind, band, 0), where(first != 0, early, late))
            store(ends, (1, kind, band, 0), where(last != 0, late, early))
    return where(both, first / where(both, first - last, 1.0), 0.0), first != last


@inline
def _nearest(
    series: tuple, day: int, image: int, direction: int, y: int, x: int, wanted: Lanes, out: Floats
) -> Lanes:
    """Returns its days from `day`. All is zero where there is none."""
    images, clear, days, coarse, corner = series
    offset = splat(np.float32(0), WIDTH)
    for band in range(out.shape[1]):
        store(out, (_FINE, band, 0), offset)
        store(out, (_COARSE, band, 0), offset)
    while 0 <= image < len(images) and total(wanted):
        found = wanted & (load(clear, (image, y, x), WIDTH) != 0)
        for band in range(out.shape[1] if total(found) else 0):
            fine, guide = (
                load(images, (image, band, y, x), WIDTH),
                upsampled(coarse[image, band], corner[0] + y, corner[1] + x),
            )
            store(out, (_FINE, band, 0), where(found, fine, load(out, (_FINE, band, 0), WIDTH)))
            store(
                out, (_COARSE, band, 0), where(found, guide, load(out, (_COARSE, band, 0), WIDTH))
            )
        offset, wanted = where(found, days[image] - day, offset), wanted & ~found
        image += direction
    return offset


@inline
def _between(ends: Floats, kind: int, band: int, share: Lanes) -> Lanes:
    first = load(ends, (0, kind, band, 0), WIDTH)
    return first + share * (load(ends, (1, kind, band, 0), WIDTH) - first)


def days_to_clear(clear: Mask, days: Indices, day: int) -> NDArray[np.int16]:
    """How far each pixel's nearest clear observation is; `NEVER` if it has none."""
    apart = np.minimum(abs(days - day), NEVER - 1)
    return _first_clear(clear.view(np.uint8), np.argsort(apart), apart)


@kernel
def _first_clear(clear: NDArray[np.uint8], order: Indices, labels: Indices) -> NDArray[np.int16]:
    out = np.empty(clear.shape[1:], np.int16)
    for y in range(clear.shape[1]):
        for x in range(0, clear.shape[2], CELL):
            found = splat(np.int16(NEVER), CELL)
            for image in order:
                new = (found == NEVER) & (load(clear, (image, y, x), CELL) != 0)
                found = where(new, labels[image], found)
                if not total(found == NEVER):
                    break
            store(out, (y, x), found)
    return out
