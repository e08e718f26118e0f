"""One pixel's usable observations, packed together in the order of their true days."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from seamcube.numerics.bayes.arrays import Floats, Integers, item, scratch

from seamcube.numerics.jit import step
from seamcube.numerics.lanes import load, store, total, where
from seamcube.numerics.seasons import BANDS

UNUSABLE, DOUBTFUL, SNOW, INTERNAL_SNOW = 1, 2, 4, 32  # as in a stack's flags

_LOWEST_SUN = 85.0  # the zenith beyond which nothing is used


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
    snow_hints: Floats  # (row, pixel): how much likelier neighbours make snow; or empty
    snow_bands: Integers  # the places of green, nir and swir16; or empty


class Observations(NamedTuple):
    rows: Integers  # in the source
    days: Integers
    flags: Integers
    values: Floats  # (observation, band), NaN where missing

    @staticmethod
    def allocate(rows: int) -> "Observations":
        integers = [scratch(rows, dtype=np.int32) for _ in range(3)]
        into = Observations(integers[0], integers[1], integers[2], scratch(rows, BANDS))
        into.values.fill(np.nan)
        return into


@step
def gather(source: Source, pixel: int, calendar_days: int, into: Observations) -> int:
    """Returns how many there are."""
    count = 0
    for row in range(source.days.size):
        into.rows[count], into.days[count] = row, item(source.days, row)
        count += item(source.flags, (row, pixel)) & UNUSABLE == 0
    if source.day_offset.size:
        _sort_by_true_day(source, pixel, count, into)
    for at in range(count):
        row = item(into.rows, at)
        for band in range(source.values.shape[0]):
            into.values[at, band] = item(source.values, (band, row, pixel))
    return _keep_sound(source, pixel, count, calendar_days, into)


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
        row, day, values = (
            item(seen.rows, at),
            item(seen.days, at),
            load(seen.values, (at, 0), BANDS),
        )
        finite = abs(values) < np.inf
        sound = total(finite) and 0 <= day < days
        if source.angles.size:
            others = item(source.angles, (1, row, pixel)) + item(source.angles, (2, row, pixel))
            sound &= (
                abs(item(source.angles, (0, row, pixel))) < _LOWEST_SUN and abs(others) < np.inf
            )
        if source.day_offset.size and kept and seen.days[kept - 1] == day:
            # Two composites that overlap may have chosen the same observation.
            sound &= source.sensors[seen.rows[kept - 1]] != source.sensors[row]
        seen.rows[kept], seen.days[kept], seen.flags[kept] = (
            row,
            day,
            item(source.flags, (row, pixel)),
        )
        store(seen.values, (kept, 0), where(finite, values, np.nan))
        kept += sound
    return kept
