"""The arrays that SDC500's steps hand to each other.

The steps work on one band and one season of `WIDTH` neighbouring pixels, which are the last axis
of every array here that is not a list. A pixel with no observation is NaN in its own lane, and
harms no other. Time is in days from the start of a `Calendar`, which begins and ends on a knot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store
from seamcube.numerics.seasons import SLOTS

# The bits of an observation's kind; 0 is no observation. The first two also name the seasons.
SNOW_FREE, SNOW, DOUBTFUL = 1, 2, 4
FALSE_SNOW = 8  # seen, but of neither season
SEASONS = (SNOW_FREE, SNOW)  # in the order of every axis of seasons

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]
Span = tuple[int, int]  # from one knot to another


class Settings(NamedTuple):
    """Weights are relative to a clear observation at nadir."""

    fill_weight: np.float32  # of a predicted day in the spline fits
    filter_fill_weights: Floats  # (season,): and in the Savitzky-Golay filter
    doubtful_weight: np.float32
    edge_weight: np.float32  # at the edge of the swath
    outlier_factor: np.float32
    outlier_rounds: int
    min_observations: int
    powers: Floats  # from `filter_powers`
    filter_reach: int  # days on each side
    snow_votes: Integers  # the weights in the window of the snow median
    plain: bool


class Calendar(NamedTuple):
    slot: Integers  # (day,) as in `seasons`
    share: Floats  # (day,) of the way to the next slot
    nearest_slot: Integers
    basis: Floats  # from `spline_basis`
    fill_gram: Floats  # (4, 4): the normal matrix of the days between two knots, weighted
    half_year: int  # in knots
    span: Span  # of the splines: the knots around the stack's days


class Observations(NamedTuple):
    """A strip's observations. An entry is one row on one day; a composite's row makes several."""

    values: Floats  # (band, row, pixel)
    vza: Floats  # (row, pixel)
    k_vol: Floats
    k_geo: Floats
    kind: Integers  # (entry, pixel)
    row: Integers  # (entry,)
    starts: Integers  # (day + 1,): each day's first entry; preferred sensors come first
    night: Integers  # (day, pixel): 1 in polar night; empty if that has no bearing


class Shapes(NamedTuple):
    """A band's season as the prior has it, and what stands in where that is NaN."""

    curve: Floats  # (slot, parameter)
    known: bool  # whether the curve is to be read
    w_vol: float
    w_geo: float
    numerator: Floats  # (day,) from `follow_prior`, and to be read only if `known`
    expected: Floats  # likewise


class Group(NamedTuple):
    """Copies of the pixels in hand, since a strip's rows lie too far apart to be read often."""

    kind: Integers  # (entry,)
    weight: Floats
    k_vol: Floats
    k_geo: Floats
    value: Floats
    nadir_vol: Floats  # (day,), where there is a prior
    nadir_geo: Floats
    wanted_vol: Floats  # (wanted day,)
    wanted_geo: Floats
    result: Floats


class Days(NamedTuple):
    """Whole numbers for each day of the calendar."""

    kind: Integers  # of its best observation
    season: Integers
    balance: Integers  # bands that kept the observation, less those that rejected it
    spare: Integers  # (6, day), for any step's own use
    votes: Integers  # padded by the snow window
    wanted: Integers  # (season, day), a list: whether any pixel's output needs it
    bands_filled: Integers  # (season,)


class Samples(NamedTuple):
    """The days on which any of the pixels saw the season: normalised, and less their mean."""

    day: Integers  # a list
    starts: Integers  # a list: the first sample from each knot on; the last is their number
    value: Floats
    weight: Floats  # 0 where a pixel has none
    kept: Floats  # the same, and 0 for an outlier


class Scratch(NamedTuple):
    """Room for one band and season."""

    curve: Floats  # (slot, parameter)
    ring: Floats  # (7, slot)
    sums: Floats  # (knot, 6)
    line: Floats  # (2, knot): a0, and a1 or a7
    gram: Floats  # (coefficient, 4)
    right_sides: Floats  # (2, coefficient): from the observations, and from the predicted days
    splines: Floats  # (3, coefficient): of the samples in eq. 6, of F, and y2
    phenology: Floats  # (day,): F, and at last the filter's weights
    series: Floats  # (day,): each step's prediction
    smoothed: Floats  # (day,)
    prior: Floats  # (2, day): for `Shapes`


Work = tuple[Group, Days, tuple[Samples, Samples], Scratch]


def allocate(
    empty: Callable[..., np.ndarray], entries: int, wanted: int, calendar: Calendar, votes: int
) -> Work:
    """`empty(*shape, dtype=)` provides the large arrays."""

    def floats(*shape: int) -> Floats:
        return empty(*shape, WIDTH)

    def counters(*shape: int) -> Integers:
        return empty(*shape, WIDTH, dtype=np.int32)

    size = calendar.slot.size
    knots = size // len(calendar.basis) + 1
    group = Group(counters(entries), *floats(4, entries), *floats(2, size), *floats(3, wanted))
    ballots, marks = np.zeros((size + votes, WIDTH), np.int32), np.zeros((2, size), np.uint8)
    kind, season, balance = counters(3, size)
    days = Days(kind, season, balance, counters(6, size), ballots, marks, counters(2))
    shared = floats(3, size)
    bare, white = (
        Samples(np.zeros(size, np.uint32), np.zeros(knots, np.uint32), *shared) for _ in SEASONS
    )
    shapes: list[tuple[int, ...]] = [(SLOTS + 1, 3), (7, SLOTS + 1), (knots, 6), (2, knots)]
    shapes += [(knots + 2, 4), (2, knots + 2), (3, knots + 2), (size,), (size,), (size,), (2, size)]
    return group, days, (bare, white), Scratch(*(floats(*shape) for shape in shapes))


@inline
def zeros() -> Lanes:
    return splat(np.float32(0), WIDTH)


@inline
def whole(number: int) -> Lanes:
    return splat(np.int32(number), WIDTH)


@inline
def at(array: np.ndarray, row: int) -> Lanes:
    return load(array, (row, 0), WIDTH)


@inline
def put(array: np.ndarray, row: int, values: Lanes) -> None:
    store(array, (row, 0), values)


@inline
def all_samples(samples: Samples) -> range:
    return range(samples.starts[-1])


@inline
def samples_after(samples: Samples, knot: int) -> range:
    """Those up to the next knot."""
    return range(samples.starts[knot], samples.starts[knot + 1])


@inline
def part(array: np.ndarray, row: int, column: int) -> Lanes:
    return load(array, (row, column, 0), WIDTH)


@inline
def summed(sums: Floats, column: int, knot: int, reach: int, span: Span) -> Lanes:
    """The total of the intervals within `reach` knots of a knot."""
    result = zeros()
    for interval in range(max(knot - reach, span[0]), min(knot + reach, span[1])):
        result += part(sums, interval, column)
    return result
