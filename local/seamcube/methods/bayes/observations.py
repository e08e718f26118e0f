"""One pixel's usable observations, packed together in the order of their true days."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.bayes.arrays import Floats, Integers, each_band, item, scratch
from seamcube.methods.bayes.matrices import TILE, store_tile, transposed
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.prefetch import prefetch
from seamcube.numerics.sun import LOWEST_SUN

UNUSABLE, DOUBTFUL, SNOW, CLOUD_OR_SHADOW, INTERNAL_SNOW = 1, 2, 4, 24, 32  # as in a stack's flags

SUSPICION_STEP, ODDS_STEP = 1 / 60, 1 / 4096  # the units of what neighbours say
_AHEAD = 12  # rows to prefetch


class Source(NamedTuple):
    """A strip's arrays. Days count from the start of a calendar that holds all of them."""

    values: Floats  # (band, row, pixel), of at most `BANDS` bands
    flags: NDArray[np.uint8]  # (row, pixel)
    angles: Floats  # (3, row, pixel), or empty
    days: Integers  # (row,)
    day_offset: NDArray[np.int16]  # (row, pixel), or empty
    sensors: Integers  # (row,): 0 for the reference, then 1, 2...
    drivers: Floats  # (driver, calendar day, pixel): anomalies
    curves: Integers  # (pixel,): of the prior database, or -1
    snow: Floats  # (calendar day, pixel): the probability
    patchy: Floats  # (state, calendar day, pixel), as in `Cover`
    suspicion: NDArray[np.uint8]  # (row, pixel): adds to the log of the noise variance; or empty


class Observations(NamedTuple):
    rows: Integers  # in the source
    days: Integers
    flags: Integers
    values: Floats  # (observation, 2, TILE): the bands, NaN where missing; then the angles
    block: Floats  # the same for every row of the `TILE` pixels in hand, each flattened

    @staticmethod
    def allocate(rows: int) -> "Observations":
        a, b, c = (scratch(rows, dtype=np.int32) for _ in range(3))
        # An odd number of cache lines a pixel spreads the block over the cache's sets.
        return Observations(a, b, c, scratch(rows, 2, TILE), aligned(TILE, (rows | 1) * WIDTH))


@step
def gather(source: Source, pixel: int, calendar_days: int, into: Observations) -> int:
    """Pixels must come in order. Returns how many observations there are."""
    if pixel % TILE == 0:
        _transpose(source.values, pixel, np.nan, 0, source.days.size, into.block)
        _transpose(source.angles, pixel, 0.0, TILE, source.days.size, into.block)
    count = 0
    for row in range(source.days.size):
        into.rows[count], into.days[count] = row, item(source.days, row)
        count += item(source.flags, (row, pixel)) & UNUSABLE == 0
    if source.day_offset.size:
        _sort_by_true_day(source, pixel, count, into)
    return _keep_sound(source, pixel, count, calendar_days, into)


@step
def _transpose(
    planes: Floats, pixel: int, absent: float, first: int, rows: int, into: Floats
) -> None:
    for row in range(rows):
        tile = (
            _plane(planes, 0, row, pixel, absent),
            _plane(planes, 1, row, pixel, absent),
            _plane(planes, 2, row, pixel, absent),
            _plane(planes, 3, row, pixel, absent),
            _plane(planes, 4, row, pixel, absent),
            _plane(planes, 5, row, pixel, absent),
            _plane(planes, 6, row, pixel, absent),
            _plane(planes, 7, row, pixel, absent),
        )
        store_tile(into, 0, row * WIDTH + first, transposed(tile))


@inline
def _plane(planes: Floats, plane: int, row: int, pixel: int, absent: float) -> Lanes:
    if plane >= len(planes):
        return each_band(absent)
    prefetch(planes, (plane, row + _AHEAD, pixel))
    return load(planes, (plane, row, pixel), TILE)


@step
def _sort_by_true_day(source: Source, pixel: int, count: int, seen: Observations) -> None:
    for at in range(count):
        row = seen.rows[at]
        day, place = source.days[row] + source.day_offset[row, pixel], at
        while place and seen.days[place - 1] > day:
            seen.rows[place], seen.days[place] = seen.rows[place - 1], seen.days[place - 1]
            place -= 1
        seen.rows[place], seen.days[place] = row, day


@step
def _keep_sound(source: Source, pixel: int, count: int, days: int, seen: Observations) -> int:
    kept = 0
    for at in range(count):
        row, day = item(seen.rows, at), item(seen.days, at)
        values = load(seen.block, (pixel % TILE, row * WIDTH), TILE)
        angles = load(seen.block, (pixel % TILE, row * WIDTH + TILE), TILE)
        finite, sunlit = abs(values) < np.inf, abs(lane(angles, 0)) < LOWEST_SUN
        sound = (
            total(finite)
            & sunlit
            & (not total(~(abs(angles) < np.inf)))
            & (day >= 0)
            & (day < days)
        )
        if source.day_offset.size and kept and seen.days[kept - 1] == day:
            # Two composites that overlap may have chosen the same observation.
            sound &= source.sensors[seen.rows[kept - 1]] != source.sensors[row]
        seen.rows[kept], seen.days[kept] = row, day
        seen.flags[kept] = item(source.flags, (row, pixel))
        store(seen.values, (kept, 0, 0), where(finite, values, np.nan))
        store(seen.values, (kept, 1, 0), angles)
        kept += sound
    return kept
