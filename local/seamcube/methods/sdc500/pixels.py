"""The whole method on a strip, `WIDTH` pixels at a time."""

from typing import NamedTuple

import numpy as np

from seamcube.methods.sdc500.arrays import (
    SEASONS,
    Calendar,
    Days,
    Floats,
    Group,
    Integers,
    Observations,
    Settings,
    Shapes,
    Work,
    at,
    put,
    whole,
    zeros,
)
from seamcube.methods.sdc500.filling import fill_gaps
from seamcube.methods.sdc500.observations import (
    centre,
    list_samples,
    normalise,
    read_band,
    read_group,
)
from seamcube.methods.sdc500.quality import count_kept, write_status
from seamcube.methods.sdc500.shapes import brdf_factor, follow_prior, weigh_shapes
from seamcube.methods.sdc500.smoothing import add_observations, smooth
from seamcube.methods.sdc500.snow import split_seasons
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, store, total, where
from seamcube.numerics.prefetch import prefetch


class Priors(NamedTuple):
    curves: Floats  # (curve, slot, parameter, band), for the first few bands
    chosen: Integers  # (season, pixel): an index into `curves`, or -1
    fixed: Floats  # (season, band, 2): omega1 and omega2
    nadir_vol: Floats  # (day, pixel): the kernels in the numerator of eq. 3; empty with no curves
    nadir_geo: Floats


class Wanted(NamedTuple):
    day: Integers
    k_vol: Floats  # (day, pixel)
    k_geo: Floats
    values: Floats  # (band, day, pixel), to be filled
    status: Integers  # (day, pixel), to be filled


@kernel
def reconstruct_pixels(
    seen: Observations,
    priors: Priors,
    wanted: Wanted,
    calendar: Calendar,
    settings: Settings,
    work: Work,
) -> None:
    """Sections 3.2 to 3.5, into `wanted.values` and `wanted.status`."""
    group, days, samples, scratch = work
    for first in range(0, wanted.status.shape[1], WIDTH):
        read_group(seen, first, settings, group, days)
        split_seasons(days, seen.night, first, settings)
        _read_wanted(wanted, first, group, days)
        for day in range(len(priors.nadir_vol)):
            put(group.nadir_vol, day, load(priors.nadir_vol, (day, first), WIDTH))
            put(group.nadir_geo, day, load(priors.nadir_geo, (day, first), WIDTH))
        for index in range(2):
            list_samples(days, SEASONS[index], len(calendar.basis), samples[index])
            put(days.bands_filled, index, whole(0))
        for band in range(len(seen.values)):
            read_band(seen, band, first, group.value)
            for index in range(2):
                if days.wanted[index].any():
                    known, w_vol, w_geo = _shapes(priors, index, band, first, scratch.curve)
                    shapes = Shapes(
                        scratch.curve, known, w_vol, w_geo, scratch.prior[0], scratch.prior[1]
                    )
                    _reconstruct(seen.starts, wanted.day, index, shapes, calendar, settings, work)
            _write_band(group.result, wanted.values, band, first)
        write_status(days, len(seen.values), wanted.day, first, wanted.status)


@step
def _reconstruct(
    starts: Integers,
    wanted: Integers,
    index: int,
    shapes: Shapes,
    calendar: Calendar,
    settings: Settings,
    work: Work,
) -> None:
    """One band and season, from `group.value` to the season's days of `group.result`."""
    group, days, samples, scratch = work[0], work[1], work[2][index], work[3]
    if shapes.known:
        if not settings.plain:
            weigh_shapes(group, starts, SEASONS[index], shapes, calendar)
        follow_prior(group, shapes, calendar, settings.plain)
    normalise(group, starts, SEASONS[index], days, shapes, calendar, samples)
    mean = centre(samples, settings.min_observations)
    if total(mean == mean):
        fill_gaps(shapes, samples, mean, calendar, settings, scratch)
        add_observations(samples, settings.filter_fill_weights[index], settings.plain, scratch)
        smooth(days.wanted[index], len(calendar.basis), settings, scratch)
        _turn(scratch.smoothed, mean, wanted, index, shapes, calendar, days, group)
    count_kept(samples, days)
    put(days.bands_filled, index, at(days.bands_filled, index) + where(mean == mean, 1, 0))


@step
def _turn(
    smoothed: Floats,
    mean: Lanes,
    wanted: Integers,
    index: int,
    shapes: Shapes,
    calendar: Calendar,
    days: Days,
    group: Group,
) -> None:
    """Eq. 3 from the geometry of the fit to that of each of the season's wanted days."""
    for row, day in enumerate(wanted):
        if days.wanted[index, day]:
            k_vol, k_geo = at(group.wanted_vol, row), at(group.wanted_geo, row)
            value = (mean + at(smoothed, day)) * brdf_factor(shapes, calendar, day, k_vol, k_geo)
            if shapes.known:
                value /= at(shapes.numerator, day)
            in_season = at(days.season, day) == SEASONS[index]
            put(group.result, row, where(in_season, value, at(group.result, row)))


@step
def _read_wanted(wanted: Wanted, first: int, group: Group, days: Days) -> None:
    for row in range(wanted.day.size):
        put(group.wanted_vol, row, load(wanted.k_vol, (row, first), WIDTH))
        put(group.wanted_geo, row, load(wanted.k_geo, (row, first), WIDTH))
        put(group.result, row, zeros() + np.nan)
    for day in wanted.day:
        for index in range(2):
            days.wanted[index, day] = total(at(days.season, day) == SEASONS[index])


@step
def _shapes(
    priors: Priors, index: int, band: int, first: int, curve: Floats
) -> tuple[bool, float, float]:
    """Put each pixel's curve into its lane, if any has one, and return the rest of `Shapes`."""
    chosen = priors.chosen[index, first : first + WIDTH]
    known = band < priors.curves.shape[3] and total(load(chosen, 0, WIDTH) >= 0)
    for pixel in range(WIDTH if known else 0):
        own = priors.curves[chosen[pixel]]
        for slot in range(len(curve)):
            for parameter in range(3):
                curve[slot, parameter, pixel] = own[slot, parameter, np.uintp(band)]
    return known, priors.fixed[index, band, 0], priors.fixed[index, band, 1]


@inline
def _write_band(result: Floats, values: Floats, band: int, first: int) -> None:
    """Move the result out, and leave NaN for the next band."""
    for row in range(len(result)):
        prefetch(values, (band, row + WIDTH, first + WIDTH - 1))
        store(values, (band, row, first), at(result, row))
        put(result, row, zeros() + np.nan)
