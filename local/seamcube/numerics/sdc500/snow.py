"""The split into a snow season and a snow-free season (section 3.5)."""

import numpy as np

from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, lane, load, splat
from seamcube.numerics.sdc500.arrays import DOUBTFUL, SNOW, SNOW_FREE, Days, Integers

# MODIS often takes ice cloud for snow. Doubtful snow is believed with certain snow this near,
CONFIRMING_DAYS = 30
# or else with no certain bare ground this near.
REFUTING_DAYS = 60


def snow_votes(window_days: int) -> Integers:
    """Weights of 1 / (1 + distance)^2, as whole numbers so that a tie is exact."""
    distance = abs(np.arange(-(window_days // 2), window_days // 2 + 1))
    return np.round((420 / (1 + distance)) ** 2).astype(np.int32)


@step
def split_seasons(days: Days, weights: Integers) -> None:
    """A weighted median of the snow indicator. Undecided days copy the nearest decided one."""
    reach, size = weights.size // 2, days.kind.size
    for day in range(size):
        days.votes[day + reach] = -(days.kind[day] & SNOW_FREE)
    for day in range(size):
        if days.kind[day] & SNOW:
            days.votes[day + reach] = _is_credible(days.kind, day, reach)
    for first in range(0, size, WIDTH):
        leads = splat(np.int32(0), WIDTH)
        for offset in range(weights.size):
            leads += load(days.votes, first + offset, WIDTH) * weights[offset]
        for offset in range(min(WIDTH, size - first)):
            lead = lane(leads, offset)
            days.season[first + offset] = SNOW * (lead > 0) + SNOW_FREE * (lead < 0)
    _copy_nearest(days.season)


@inline
def _is_credible(kind: Integers, day: int, reach: int) -> bool:
    """Not the only snow among bare days in its window, nor doubtful and out of season."""
    alone = _count(kind, day, reach, SNOW, ~DOUBTFUL) == 1
    if alone and _count(kind, day, reach, SNOW_FREE, ~DOUBTFUL) > 1:
        return False
    return (
        not kind[day] & DOUBTFUL
        or _count(kind, day, CONFIRMING_DAYS, SNOW, ~0) > 0
        or _count(kind, day, REFUTING_DAYS, SNOW_FREE, ~0) == 0
    )


@inline
def _count(kind: Integers, day: int, reach: int, wanted: int, bits: int) -> int:
    near, count = kind[max(day - reach, 0) : day + reach + 1], 0
    for index in range(near.size):
        count += near[index] & bits == wanted
    return count


@inline
def _copy_nearest(season: Integers) -> None:
    """Of two days equally near, the earlier wins."""
    previous = -1
    for day in range(season.size):
        if season[day]:
            middle = (previous + day) // 2 if previous >= 0 else -1
            for between in range(previous + 1, day):
                season[between] = season[previous if between <= middle else day]
            previous = day
    season[previous + 1 :] = season[previous]
