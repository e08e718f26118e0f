"""The split into a snow season and a snow-free season (section 3.5)."""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    DOUBTFUL,
    FALSE_SNOW,
    SNOW,
    SNOW_FREE,
    Days,
    Integers,
    Settings,
    at,
    part,
    put,
    whole,
)
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, store, total, where

# MODIS often takes ice cloud for snow. Doubtful snow is believed if certain snow lies within
# `CONFIRMING_DAYS`, or if that time holds `LASTING_COUNT` snow flags and they are the majority.
# Otherwise bare ground within `REFUTING_DAYS` refutes it: any on both sides, or some that is
# certain, unless polar night is near.
CONFIRMING_DAYS, LASTING_COUNT, REFUTING_DAYS = 30, 8, 90
LONE_DAYS = 60  # with no other snow this near, one bare day in the window outvotes it
# A day is usually bare if, within `USUAL_DAYS` of its date, the other years hold `USUAL_COUNT`
# bare days, and `USUAL_ODDS` of them for each of snow.
USUAL_DAYS, USUAL_COUNT, USUAL_ODDS = 10, 3, 10
SPELL_DAYS = 20  # this near to snow that was seen, other years have no say

_FAR, _YEAR = 1 << 20, 365
_WHITE, _BARE, _SURELY_WHITE, _SURELY_BARE, _FLAGGED, _DARK = range(
    6
)  # the rows of the running counts


def snow_votes(window_days: int, plain: bool) -> Integers:
    """Weights of 1 / (1 + distance)^2, or all alike, as whole numbers so that a tie is exact."""
    distance = abs(np.arange(-(window_days // 2), window_days // 2 + 1))
    if plain:  # to be centred, an even window has half a day at each end
        return np.where(2 * distance < window_days, 2, 1).astype(np.int32)
    return np.round((420 / (1 + distance)) ** 2).astype(np.int32)


@step
def split_seasons(days: Days, night: Integers, first: int, settings: Settings) -> None:
    """A weighted median of the snow indicator. Undecided days copy the nearest decided one."""
    weights = settings.snow_votes
    reach = weights.size // 2
    _count_up(days.kind, night, first, days.spare)
    for day in range(len(days.kind)):
        kind = at(days.kind, day)
        vote = (
            (kind & SNOW) - 2 * (kind & SNOW_FREE)
            if settings.plain
            else _vote(kind, days.spare, day, reach)
        )
        put(days.votes, day + reach, vote)
    for day in range(len(days.kind)):
        lead = whole(0)
        for offset in range(weights.size):
            lead += at(days.votes, day + offset) * weights[offset]
        put(days.season, day, where(lead > 0, SNOW, where(lead < 0, SNOW_FREE, 0)))
    if not settings.plain:
        _recall_bare(days.spare, days.season)
    last = len(days.kind) - 1
    snowy = 2 * part(days.spare, _WHITE, last) > part(days.spare, _BARE, last)
    _copy_nearest(days.season, night, first, where(snowy, SNOW, SNOW_FREE), days.spare[0])


@inline
def _count_up(kinds: Integers, night: Integers, first: int, counts: Integers) -> None:
    white = bare = surely_white = surely_bare = flagged = dark = whole(0)
    for day in range(len(kinds)):
        kind = at(kinds, day)
        white += where(kind & SNOW > 0, 1, 0)
        bare += where(kind & SNOW_FREE > 0, 1, 0)
        surely_white += where(kind == SNOW, 1, 0)
        surely_bare += where(kind == SNOW_FREE, 1, 0)
        flagged += where(kind & (SNOW | FALSE_SNOW) > 0, 1, 0)
        dark += _dark(night, day, first)
        for row, count in enumerate((white, bare, surely_white, surely_bare, flagged, dark)):
            store(counts, (row, day, 0), count)


@inline
def _vote(kind: Lanes, counts: Integers, day: int, reach: int) -> Lanes:
    """Doubtful snow has half a vote, or none out of season. Nor has snow alone among bare days."""
    if not total(kind & SNOW > 0):
        return where(kind & SNOW_FREE > 0, -2, 0)
    lone, doubtful = _is_alone(counts, day, reach), kind & DOUBTFUL > 0
    void = (kind & SNOW == 0) | lone | (doubtful & _is_out_of_season(counts, day))
    for_snow = where(void, 0, where(kind == SNOW, 2, 1))
    return where(kind & SNOW_FREE > 0, -2, for_snow)


@inline
def _is_alone(counts: Integers, day: int, reach: int) -> Lanes:
    bare = _near(counts, _BARE, day, reach)
    alone = (_near(counts, _FLAGGED, day, reach) == 1) & (bare > 1)
    return alone | ((_near(counts, _WHITE, day, LONE_DAYS) == 1) & (bare > 0))


@inline
def _is_out_of_season(counts: Integers, day: int) -> Lanes:
    white = _near(counts, _WHITE, day, CONFIRMING_DAYS)
    lasting = (white >= LASTING_COUNT) & (white > _near(counts, _BARE, day, CONFIRMING_DAYS))
    confirmed = lasting | (_near(counts, _SURELY_WHITE, day, CONFIRMING_DAYS) > 0)
    before = _between(counts, _BARE, day - REFUTING_DAYS, day)
    surrounded = (before > 0) & (_between(counts, _BARE, day, day + REFUTING_DAYS) > 0)
    light = _near(counts, _DARK, day, CONFIRMING_DAYS) == 0
    return ~confirmed & (surrounded | light & (_near(counts, _SURELY_BARE, day, REFUTING_DAYS) > 0))


@step
def _recall_bare(counts: Integers, seasons: Integers) -> None:
    """Carry bare ground into a gap, from either end, over the days that are usually bare.

    Else the snow at the other end would reach the middle, whatever the time of year.
    """
    last = len(seasons) - 1
    for backwards in range(2 if total(part(counts, _WHITE, last) > 0) else 0):
        end = whole(0)
        for index in range(len(seasons)):
            day = last - index if backwards else index
            season = at(seasons, day)
            end = where(season > 0, season, end)
            # Only between observations, since the calendar's ends depend on the wanted days.
            inside = _any_seen(counts, 0, day) & _any_seen(counts, day, last)
            unseen = (season == 0) & (end == SNOW_FREE) & inside
            unseen &= _near(counts, _WHITE, day, SPELL_DAYS) == 0
            if total(unseen):
                put(seasons, day, where(unseen & _is_usually_bare(counts, day), SNOW_FREE, season))


@inline
def _is_usually_bare(counts: Integers, day: int) -> Lanes:
    bare = white = whole(0)
    for other in range(
        (day + USUAL_DAYS) % _YEAR - USUAL_DAYS, counts.shape[1] + USUAL_DAYS, _YEAR
    ):
        if other != day:
            bare += _near(counts, _BARE, other, USUAL_DAYS)
            white += _near(counts, _WHITE, other, USUAL_DAYS)
    return (bare >= USUAL_COUNT) & (bare >= USUAL_ODDS * white)


@inline
def _any_seen(counts: Integers, first: int, last: int) -> Lanes:
    return _between(counts, _BARE, first, last) + _between(counts, _WHITE, first, last) > 0


@inline
def _near(counts: Integers, row: int, day: int, reach: int) -> Lanes:
    return _between(counts, row, day - reach, day + reach)


@inline
def _between(counts: Integers, row: int, first: int, last: int) -> Lanes:
    until = part(counts, row, min(last, counts.shape[1] - 1))
    return until - part(counts, row, first - 1) if first > 0 else until


@inline
def _dark(night: Integers, day: int, first: int) -> Lanes:
    return convert(load(night, (day, first), WIDTH), np.int32) if night.size else whole(0)


@inline
def _copy_nearest(
    seasons: Integers, night: Integers, first: int, beyond: Lanes, distances: Integers
) -> None:
    """Of two days equally near, the earlier wins. In polar night, snow at either end wins.

    `beyond` is the season at an end that lies outside the record.
    """
    nearest, distance = whole(0), whole(_FAR)
    for day in range(len(seasons)):
        season = at(seasons, day)
        nearest, distance = where(season > 0, season, nearest), where(season > 0, 0, distance + 1)
        put(seasons, day, nearest)
        put(distances, day, distance)
    following, distance = whole(0), whole(2 * _FAR)
    for day in range(len(seasons) - 1, -1, -1):
        earlier, decided = at(seasons, day), at(distances, day) == 0
        following, distance = where(decided, earlier, following), where(decided, 0, distance + 1)
        nearest = where(distance < at(distances, day), following, earlier)
        ends = earlier | following | where((earlier == 0) | (following == 0), beyond, 0)
        wintry = (_dark(night, day, first) > 0) & (ends & SNOW > 0)
        put(seasons, day, where(wintry, SNOW, nearest))
