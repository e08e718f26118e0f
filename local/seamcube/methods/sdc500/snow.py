"""The split into a snow season and a snow-free season (section 3.5)."""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    DOUBTFUL,
    SNOW,
    SNOW_FREE,
    Days,
    Integers,
    at,
    part,
    put,
    whole,
)
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where

# MODIS often takes ice cloud for snow. Doubtful snow is believed if certain snow lies within
# `CONFIRMING_DAYS`, or if that time holds `LASTING_COUNT` snow flags and they are the majority,
# or if no certain bare ground lies within `REFUTING_DAYS`.
CONFIRMING_DAYS, LASTING_COUNT, REFUTING_DAYS = 30, 8, 90
LONE_DAYS = 60  # with no other snow this near, one bare day in the window outvotes it

_FAR = 1 << 20
_WHITE, _BARE, _SURELY_WHITE, _SURELY_BARE = range(4)  # the rows of the running counts


def snow_votes(window_days: int) -> Integers:
    """Weights of 1 / (1 + distance)^2, as whole numbers so that a tie is exact."""
    distance = abs(np.arange(-(window_days // 2), window_days // 2 + 1))
    return np.round((420 / (1 + distance)) ** 2).astype(np.int32)


@step
def split_seasons(days: Days, weights: Integers) -> None:
    """A weighted median of the snow indicator. Undecided days copy the nearest decided one."""
    reach = weights.size // 2
    _count_up(days.kind, days.spare)
    for day in range(len(days.kind)):
        put(days.votes, day + reach, _vote(at(days.kind, day), days.spare, day, reach))
    for day in range(len(days.kind)):
        lead = whole(0)
        for offset in range(weights.size):
            lead += at(days.votes, day + offset) * weights[offset]
        put(days.season, day, where(lead > 0, SNOW, where(lead < 0, SNOW_FREE, 0)))
    _copy_nearest(days.season, days.spare[0])


@inline
def _count_up(kinds: Integers, counts: Integers) -> None:
    white = bare = surely_white = surely_bare = whole(0)
    for day in range(len(kinds)):
        kind = at(kinds, day)
        white += where(kind & SNOW > 0, 1, 0)
        bare += where(kind & SNOW_FREE > 0, 1, 0)
        surely_white += where(kind == SNOW, 1, 0)
        surely_bare += where(kind == SNOW_FREE, 1, 0)
        for row, count in enumerate((white, bare, surely_white, surely_bare)):
            store(counts, (row, day, 0), count)


@inline
def _vote(kind: Lanes, counts: Integers, day: int, reach: int) -> Lanes:
    """Doubtful snow has half a vote, or none out of season. Nor has snow alone among bare days."""
    lone, doubtful = _is_alone(counts, day, reach), kind & DOUBTFUL > 0
    void = (kind == 0) | lone | (doubtful & _is_out_of_season(counts, day))
    for_snow = where(void, 0, where(kind == SNOW, 2, 1))
    return where(kind & SNOW_FREE > 0, -2, for_snow)


@inline
def _is_alone(counts: Integers, day: int, reach: int) -> Lanes:
    bare = _near(counts, _BARE, day, reach)
    alone = (_near(counts, _WHITE, day, reach) == 1) & (bare > 1)
    return alone | ((_near(counts, _WHITE, day, LONE_DAYS) == 1) & (bare > 0))


@inline
def _is_out_of_season(counts: Integers, day: int) -> Lanes:
    white = _near(counts, _WHITE, day, CONFIRMING_DAYS)
    lasting = (white >= LASTING_COUNT) & (white > _near(counts, _BARE, day, CONFIRMING_DAYS))
    confirmed = lasting | (_near(counts, _SURELY_WHITE, day, CONFIRMING_DAYS) > 0)
    return ~confirmed & (_near(counts, _SURELY_BARE, day, REFUTING_DAYS) > 0)


@inline
def _near(counts: Integers, row: int, day: int, reach: int) -> Lanes:
    until = part(counts, row, min(day + reach, counts.shape[1] - 1))
    return until - part(counts, row, day - reach - 1) if day > reach else until


@inline
def _copy_nearest(seasons: Integers, distances: Integers) -> None:
    """Of two days equally near, the earlier wins."""
    nearest, distance = whole(0), whole(_FAR)
    for day in range(len(seasons)):
        season = at(seasons, day)
        nearest, distance = where(season > 0, season, nearest), where(season > 0, 0, distance + 1)
        put(seasons, day, nearest)
        put(distances, day, distance)
    distance = whole(2 * _FAR)
    for day in range(len(seasons) - 1, -1, -1):
        later = distance + 1 < at(distances, day)
        nearest = where(later, nearest, at(seasons, day))
        distance = where(at(distances, day) == 0, 0, distance + 1)
        put(seasons, day, nearest)
