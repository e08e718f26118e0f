"""The arrays that SDC500's steps hand to each other.

Time is in days from the start of a `Calendar`, which begins and ends on a knot. A last axis of
`BANDS` is one vector. A band with no observation is NaN in its own lane, and harms no other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat
from seamcube.numerics.seasons import BANDS, SLOTS

# The bits of an observation's kind; 0 is no observation. The first two also name the seasons.
SNOW_FREE, SNOW, DOUBTFUL = 1, 2, 4
NO_ROW = -1

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]
Span = tuple[int, int]  # from one knot to another


class Settings(NamedTuple):
    """Weights are relative to a clear observation at nadir."""

    fill_weight: np.float32  # of a predicted day in the spline fits
    filter_fill_weight: np.float32  # and in the Savitzky-Golay filter
    doubtful_weight: np.float32
    outlier_factor: np.float32
    outlier_rounds: int
    min_observations: int
    powers: Floats  # (distance, 4): the filter's distances from its centre, to the powers 1 to 4
    snow_votes: Integers  # the weights in the window of the snow median


class Calendar(NamedTuple):
    slot: Integers  # (day,) as in `seasons`
    share: Floats  # (day,) of the way to the next slot
    basis: Floats  # (day between two knots, 4)
    fill_gram: Floats  # (4, 4): the normal matrix of those days, at `Settings.fill_weight`
    half_year: int  # in knots


class Observations(NamedTuple):
    """(observation, pixel) unless noted."""

    values: Floats  # (band, observation, pixel)
    kind: Integers
    vza: Floats
    k_vol: Floats
    k_geo: Floats
    day: Integers  # may have one column for all pixels
    order: Integers  # (observation,): the rows, preferred sensors first


class Shapes(NamedTuple):
    """One pixel's season as the prior has it, and what stands in where that is NaN."""

    curve: Floats  # (slot, parameter, band)
    fixed: Floats  # (2, band): w_vol and w_geo
    known: bool  # whether the curve holds anything


class Days(NamedTuple):
    """What one pixel has on each day of the calendar."""

    usable: Integers  # (observation,): a list of rows
    row: Integers  # of its best observation
    spare: Integers  # the next best row, for bands that the first lacks
    kind: Integers
    votes: Integers  # padded by the snow window
    season: Integers
    gap: Integers  # days to the nearest observation that was kept in the current season


class Samples(NamedTuple):
    """A season's normalised observations, in order of time, less their mean."""

    day: Integers
    starts: Integers  # (knot,): the first sample from each knot on; the last is their number
    value: Floats
    weight: Floats  # 0 for a missing band
    kept: Floats  # the same, and 0 for an outlier


class Scratch(NamedTuple):
    """Each has `BANDS` as its last axis."""

    ring: Floats  # (4, slot)
    sums: Floats  # (knot, 6)
    line: Floats  # (2, knot)
    gram: Floats  # (coefficient, 4)
    splines: Floats  # (4, coefficient)
    by_sample: Floats
    phenology: Floats  # (day,)
    detail: Floats  # (day,)
    series: Floats  # (day,): each step's prediction
    weights: Floats  # (day,): of `series` in the filter
    flat: Floats  # the last three again, each as one row: (3, day * band)


def allocate(
    seen: Observations, calendar: Calendar, settings: Settings
) -> tuple[Days, Samples, Scratch]:
    size = calendar.slot.size
    knots = size // len(calendar.basis) + 1
    row, spare, kind, season, gap, day = np.zeros((6, size), np.int32)
    votes = np.zeros(size + settings.snow_votes.size + WIDTH, np.int32)
    shapes = [(4, SLOTS + 1), (knots, 6), (2, knots), (knots + 2, 4), (4, knots + 2)]
    daily = vectors(5, size)
    return (
        Days(np.zeros_like(seen.order), row, spare, kind, votes, season, gap),
        Samples(day, np.zeros(knots, np.int32), *vectors(3, size)),
        Scratch(*(vectors(*shape) for shape in shapes), *daily, daily[2:].reshape(3, -1)),
    )


def vectors(*shape: int) -> Floats:
    """Zeros with a last axis of `BANDS`, aligned so that no vector straddles two cache lines."""
    size = int(np.prod(shape)) * BANDS
    memory = np.zeros(size + WIDTH, np.float32)
    start = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[start : start + size].reshape(*shape, BANDS)


@inline
def zeros() -> Lanes:
    return splat(np.float32(0), BANDS)


@inline
def at(array: Floats, row: int) -> Lanes:
    return load(array, (row, 0), BANDS)


@inline
def part(array: Floats, row: int, column: int) -> Lanes:
    return load(array, (row, column, 0), BANDS)


@inline
def summed(sums: Floats, column: int, knot: int, reach: int, span: Span) -> Lanes:
    """The total of the intervals within `reach` knots of a knot."""
    result = zeros()
    for interval in range(max(knot - reach, span[0]), min(knot + reach, span[1])):
        result += part(sums, interval, column)
    return result
