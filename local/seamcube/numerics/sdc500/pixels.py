"""The whole method on each pixel of a strip."""

from typing import NamedTuple

import numpy as np

from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, store, total, where
from seamcube.numerics.sdc500.arrays import (
    SNOW,
    SNOW_FREE,
    Calendar,
    Days,
    Floats,
    Integers,
    Observations,
    Samples,
    Scratch,
    Settings,
    Shapes,
    at,
)
from seamcube.numerics.sdc500.filling import fill_gaps
from seamcube.numerics.sdc500.observations import (
    brdf_factor,
    centre,
    choose_observations,
    gather,
    normalise,
)
from seamcube.numerics.sdc500.smoothing import add_observations, smooth_pair
from seamcube.numerics.sdc500.snow import split_seasons
from seamcube.numerics.seasons import BANDS

# A value's status is its distance in days from a kept observation, with these bits above it.
LONGEST_GAP = 127
IN_SNOW, SEEN, SOME_MISSING, ALL_MISSING, NEVER_SEEN = 128, 256, 512, 1024, 2048
STATUSES = 4096


class Priors(NamedTuple):
    curves: Floats  # (curve, slot, parameter, band)
    chosen: Integers  # (season, pixel): an index into `curves`, or -1; snow-free first
    fixed: Floats  # (season, 2, band)


class Wanted(NamedTuple):
    day: Integers
    k_vol: Floats  # (day, pixel)
    k_geo: Floats


@kernel
def reconstruct_pixels(
    seen: Observations,
    priors: Priors,
    wanted: Wanted,
    calendar: Calendar,
    settings: Settings,
    work: tuple[Days, Samples, Scratch],
    finished: Floats,
    values: Floats,
    status: Integers,
) -> None:
    """Fill `values` (band, day, pixel) and `status` (pixel, day).

    `finished` (`WIDTH`, day, band) gathers neighbours, so that whole cache lines are written.
    """
    for first in range(0, values.shape[2], WIDTH):
        for pixel in range(first, first + WIDTH):
            result = finished[pixel - first], status[pixel]
            _reconstruct_pixel(seen, pixel, priors, wanted, calendar, settings, work, result)
        for row in range(values.shape[1]):
            for band in range(values.shape[0]):
                for offset in range(WIDTH):
                    values[band, row, np.uintp(first + offset)] = finished[offset, row, band]


@step
def _reconstruct_pixel(
    seen: Observations,
    pixel: int,
    priors: Priors,
    wanted: Wanted,
    calendar: Calendar,
    settings: Settings,
    work: tuple[Days, Samples, Scratch],
    result: tuple[Floats, Integers],
) -> None:
    days, samples, scratch = work
    kinds = choose_observations(seen, pixel, days)
    if not kinds:
        result[0][:] = np.nan
        result[1][:] = NEVER_SEEN
        return
    if kinds & SNOW:
        split_seasons(days, settings.snow_votes)
    else:
        days.season[:] = SNOW_FREE
    for season in range(SNOW_FREE, SNOW + 1):
        if not _is_wanted(days, wanted, season):
            continue
        curve = priors.chosen[season - SNOW_FREE, pixel]
        shapes = Shapes(priors.curves[curve], priors.fixed[season - SNOW_FREE], curve >= 0)
        gather(seen, pixel, days, season, len(calendar.basis), samples)
        normalise(seen, pixel, days, shapes, calendar, settings, samples)
        mean = centre(samples, settings.min_observations)
        fill_gaps(shapes, samples, mean, calendar, settings, scratch)
        add_observations(samples, settings.filter_fill_weight, scratch)
        _smooth(days, wanted, season, settings, scratch)
        _measure_gaps(samples, days.gap)
        bands = len(seen.values)
        _finish(days, wanted, pixel, season, shapes, calendar, mean, scratch.detail, bands, result)


@inline
def _is_wanted(days: Days, wanted: Wanted, season: int) -> bool:
    for day in wanted.day:  # noqa: SIM110 (numba has no generator expressions here)
        if days.season[day] == season:
            return True
    return False


@step
def _smooth(days: Days, wanted: Wanted, season: int, settings: Settings, scratch: Scratch) -> None:
    """Leave the filter's result in `scratch.detail`, on the season's wanted days."""
    smoothed, sums, weights, done = scratch.flat[0], scratch.flat[1], scratch.flat[2], -1
    for day in wanted.day:
        if day > done and days.season[day] == season:
            store(smoothed, day * BANDS, smooth_pair(sums, weights, settings.powers, day))
            done = day + 1


@step
def _measure_gaps(samples: Samples, gap: Integers) -> None:
    """Days to the nearest observation that at least half of its bands kept."""
    gap[:] = LONGEST_GAP
    for index in range(samples.starts[-1]):
        present = where(at(samples.weight, index) > 0, 1.0, 0.0)
        kept = total(where(at(samples.kept, index) > 0, present, -present))
        if kept >= 0 and total(present > 0):
            gap[samples.day[index]] = 0
    since = until = LONGEST_GAP
    for day in range(gap.size):
        since = min(since + 1, gap[day])
        gap[day] = since
    for day in range(gap.size - 1, -1, -1):
        until = min(until + 1, gap[day])
        gap[day] = until


@step
def _finish(
    days: Days,
    wanted: Wanted,
    pixel: int,
    season: int,
    shapes: Shapes,
    calendar: Calendar,
    mean: Lanes,
    smoothed: Floats,
    bands: int,
    result: tuple[Floats, Integers],
) -> None:
    """Turn the season's days to the wanted geometry, and give each its status."""
    values, status = result
    filled = total(where(mean == mean, 1, 0))
    marks = (
        IN_SNOW * (season == SNOW) + SOME_MISSING * (filled < bands) + ALL_MISSING * (not filled)
    )
    for row in range(wanted.day.size):
        day = wanted.day[row]
        if days.season[day] == season:
            k_vol, k_geo = wanted.k_vol[row, pixel], wanted.k_geo[row, pixel]
            factor = brdf_factor(shapes, calendar, day, k_vol, k_geo)
            store(values, (row, 0), (mean + at(smoothed, day)) * factor)
            status[row] = days.gap[day] + marks + SEEN * (days.kind[day] > 0)
