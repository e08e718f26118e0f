"""What a fitted model may give.

With f_iso constant, least squares lets the kernels stand in for the season. Under a sun that no
observation saw, such a model runs down to zero and below.
"""

from typing import NamedTuple

import numpy as np

from seamcube.methods.kernel_models.kernel_fit import Floats, Integers, Observations
from seamcube.model.stack import REFLECTANCE_RANGE
from seamcube.numerics.brdf import WHITE_SKY, black_sky
from seamcube.numerics.elementary import maximum, minimum
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import WIDTH, Lanes, load, store, where

BLOCK_DAYS = 16  # a window is widened to whole blocks to find its darkest and brightest

# h_vol and h_geo of the albedos that a model must keep possible. Under a lower sun the kernels
# themselves fail, and many a fit that is sound at the day's own sun would be passed over.
_SKIES = tuple(map(tuple, np.array([WHITE_SKY, *map(black_sky, (0, 35, 60))], np.float32)))


class Bounds(NamedTuple):
    limits: Floats  # (row, 2, band, pixel): the least and most reflectance
    rows: Integers  # (day,)
    albedo: bool  # whether albedo must also lie from 0 to 1


def bounds_of(seen: Observations, days: np.ndarray, span: Integers, plain: bool) -> Bounds:
    """From half the darkest observation of each day's `span` (2, day) to twice the brightest.

    In the `plain` form, whatever is possible.
    """
    most = REFLECTANCE_RANGE[1]
    if plain:
        limits = _limits(1, seen, 0, most)
        return Bounds(limits, np.zeros(span.shape[1], np.int64), albedo=False)
    blocks = days.astype(np.int64) // BLOCK_DAYS
    met = ((span - [[0], [1]]) // BLOCK_DAYS).clip(blocks[0], blocks[-1]) - blocks[0]
    new = np.r_[True, np.diff(met).any(axis=0)]
    by_block = _limits(blocks[-1] - blocks[0] + 1, seen, np.inf, -np.inf)
    limits = _limits(new.sum(), seen, np.inf, -np.inf)
    _set_limits(seen, blocks - blocks[0], met[0, new], met[1, new], by_block, limits)
    return Bounds(limits.clip(0, most, out=limits), np.cumsum(new) - 1, albedo=True)


@inline
def within(bounds: Bounds, band: int, day: int, at: int, value: Lanes, weights: tuple) -> Lanes:
    """Whether `value` is allowed, and albedo = f_iso + f_vol h_vol + f_geo h_geo."""
    row, (iso, vol, geo) = bounds.rows[day], weights
    allowed = value >= load(bounds.limits, (row, 0, band, at), WIDTH)
    allowed &= value <= load(bounds.limits, (row, 1, band, at), WIDTH)
    if not bounds.albedo:
        return allowed
    least = most = iso + vol * _SKIES[0][0] + geo * _SKIES[0][1]
    for h_vol, h_geo in _SKIES[1:]:
        albedo = iso + vol * h_vol + geo * h_geo
        least, most = minimum(least, albedo), maximum(most, albedo)
    return allowed & (least >= 0) & (most <= 1)


def _limits(rows: int, seen: Observations, least: float, most: float) -> Floats:
    limits = np.empty((rows, 2, *seen.own_gaps.shape), np.float32)
    limits[:, 0], limits[:, 1] = least, most
    return limits


@kernel
def _set_limits(
    seen: Observations,
    blocks: Integers,
    firsts: Integers,
    lasts: Integers,
    by_block: Floats,
    limits: Floats,
) -> None:
    """min(reflectance) / 2 and 2 max(reflectance), over the blocks from `firsts` to `lasts`."""
    bands, pixels = seen.own_gaps.shape
    for band in range(bands):
        for row in range(blocks.size):
            for at in range(0, pixels, WIDTH):
                value = load(seen.values, (band, row, at), WIDTH)
                value = where(load(seen.weights, (row, at), WIDTH) > 0, value, np.nan)
                _widen(by_block, blocks[row], band, at, 0.5 * value, 2 * value)
        for row in range(len(limits)):
            for block in range(firsts[row], lasts[row] + 1):
                for at in range(0, pixels, WIDTH):
                    low = load(by_block, (block, 0, band, at), WIDTH)
                    _widen(limits, row, band, at, low, load(by_block, (block, 1, band, at), WIDTH))


@inline
def _widen(limits: Floats, row: int, band: int, at: int, low: Lanes, high: Lanes) -> None:
    least, most = load(limits, (row, 0, band, at), WIDTH), load(limits, (row, 1, band, at), WIDTH)
    store(limits, (row, 0, band, at), where(low < least, low, least))
    store(limits, (row, 1, band, at), where(high > most, high, most))
