"""An image's gaps estimated from the same day of other years.

Yang et al. (2018), doi:10.1109/TGRS.2018.2810271, eq. 1 to 6.
"""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.elementary import maximum, minimum
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import Lanes, convert, load, splat, store, total, where
from seamcube.numerics.local_sums import corner_sums

CELL = 8  # pixels; images are padded with NaN to whole cells

_RADIUS_CELLS = 3
REACH = (_RADIUS_CELLS + 1) * CELL  # pixels that affect a local background

_FULL_OVERLAP = 20.0  # weighted pixels, below which a year counts as only partly matched
_LARGEST_GAIN = 4.0
_FLAT = 1e-8  # added to the second moments, so that a flat overlap is matched by its mean alone
_FULL_WEIGHT = 0.05  # matched years fade out as their correlations add up to less
_RAMP = (np.arange(CELL, dtype=np.float32) + 0.5) / CELL

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]


def background(images: Floats, day: int, references: Indices, local: bool) -> Floats:
    """(band, y, x) from `images` (day, band, y, x); NaN where `day` is clear or no reference is.

    Moments are those of the whole image, as published, or `local` ones, which do not depend
    on how a raster is cut into tiles.
    """
    _, bands, height, width = images.shape
    cells = np.empty((6, len(references), bands, height // CELL, width // CELL))
    _cell_moments(images, day, references, cells)
    if local:
        terms = _matching(corner_sums(cells, _RADIUS_CELLS), _FULL_OVERLAP)
    else:
        terms = _matching(cells.sum((-2, -1), keepdims=True), 1.0)
    corners = np.empty((*terms.shape[:3], cells.shape[-2] + 1, cells.shape[-1] + 1), np.float32)
    corners[...] = terms
    result = np.empty(images.shape[1:], np.float32)
    _combine(images, day, references, corners, result)
    return result


def _matching(moments: np.ndarray, full_overlap: float) -> np.ndarray:
    """Each year's weight, weighted gain and offset (eq. 1 to 3), and its unmatched share."""
    count = moments[0]
    target, other, target_square, other_square, product = moments[1:] / np.maximum(count, 1e-9)
    target_variance = np.maximum(target_square - target**2, 0) + _FLAT
    other_variance = np.maximum(other_square - other**2, 0) + _FLAT
    correlation = (product - target * other + _FLAT) / np.sqrt(target_variance * other_variance)
    gain = np.sqrt(target_variance / other_variance).clip(1 / _LARGEST_GAIN, _LARGEST_GAIN)
    matched = np.minimum(count / full_overlap, 1)
    weight = matched * correlation.clip(0, 1)
    return np.stack([weight, weight * gain, weight * (target - gain * other), 1 - matched])


@kernel
def _cell_moments(images: Floats, day: int, references: Indices, cells: np.ndarray) -> None:
    """Each cell's sums over the pixels clear in both, for mu, sigma, mu_i, sigma_i and c_i."""
    for year in range(len(references)):
        for band in range(images.shape[1]):
            target, other = images[day, band], images[references[year], band]
            for row in range(cells.shape[3]):
                for column in range(cells.shape[4]):
                    sums = _overlap_sums(target, other, row * CELL, column * CELL)
                    for moment in range(6):
                        cells[moment, year, band, row, column] = sums[moment]


@inline
def _overlap_sums(target: Floats, other: Floats, top: int, left: int) -> tuple[float, ...]:
    n = a = b = aa = bb = ab = splat(np.float64(0), CELL)
    for y in range(top, top + CELL):
        first, second = load(target, (y, left), CELL), load(other, (y, left), CELL)
        both = (first == first) & (second == second)
        one = convert(where(both, first, 0.0), np.float64)
        two = convert(where(both, second, 0.0), np.float64)
        n, a, b = n + convert(both, np.float64), a + one, b + two
        aa, bb, ab = aa + one * one, bb + two * two, ab + one * two
    return total(n), total(a), total(b), total(aa), total(bb), total(ab)


@kernel
def _combine(
    images: Floats, day: int, references: Indices, corners: Floats, result: Floats
) -> None:
    """g = sum of c_i ((g_i - mu_i) sigma / sigma_i + mu) / sum of c_i, in the day's gaps."""
    for band in range(images.shape[1]):
        for y in range(images.shape[2]):
            for x in range(0, images.shape[3], CELL):
                own, value = load(images, (day, band, y, x), CELL), splat(np.float32(np.nan), CELL)
                if total(own != own):
                    value = _three_cases(images, references, corners, band, y, x)
                store(result, (band, y, x), where(own == own, np.nan, value))


@inline
def _three_cases(
    images: Floats, references: Indices, corners: Floats, band: int, y: int, x: int
) -> Lanes:
    """Eq. 4 over the matched years, eq. 5 over the others, and their mean (eq. 6)."""
    matched = weight = unmatched = count = splat(np.float32(0), CELL)
    for year in range(len(references)):
        value = load(images, (references[year], band, y, x), CELL)
        clear = value == value
        if total(clear):
            gain = _bilinear(corners, 1, year, band, y, x)
            share = _bilinear(corners, 3, year, band, y, x)
            offset = _bilinear(corners, 2, year, band, y, x)
            matched = matched + where(clear, gain * value + offset, 0.0)
            weight = weight + where(clear, _bilinear(corners, 0, year, band, y, x), 0.0)
            unmatched = unmatched + where(clear, share * value, 0.0)
            count = count + where(clear, share, 0.0)
    present = minimum(weight / _FULL_WEIGHT, 1.0) + minimum(count, 1.0)
    both = matched / maximum(weight, _FULL_WEIGHT) + unmatched / maximum(count, 1.0)
    return both / where(present > 1e-6, present, np.nan)


@inline
def _bilinear(corners: Floats, term: int, year: int, band: int, y: int, x: int) -> Lanes:
    row, column, down = y // CELL, x // CELL, _RAMP[y % CELL]
    left, right = corners[term, year, band, row, column], corners[term, year, band, row, column + 1]
    left += down * (corners[term, year, band, row + 1, column] - left)
    right += down * (corners[term, year, band, row + 1, column + 1] - right)
    return left + (right - left) * load(_RAMP, 0, CELL)
