"""A strip laid out for SDC500's compiled code."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods.observations import LONGEST_COMPOSITE_DAYS, flagged, polar_night, usable
from seamcube.methods.sdc500.arrays import (
    DOUBTFUL,
    FALSE_SNOW,
    SEASONS,
    SNOW,
    SNOW_FREE,
    Calendar,
    Floats,
    Integers,
    Observations,
    Settings,
    Span,
    allocate,
)
from seamcube.methods.sdc500.options import Options
from seamcube.methods.sdc500.pixels import Priors, Wanted, reconstruct_pixels
from seamcube.methods.sdc500.quality import qa_words
from seamcube.methods.sdc500.smoothing import filter_powers
from seamcube.methods.sdc500.snow import snow_votes
from seamcube.methods.sdc500.splines import spline_basis
from seamcube.methods.strip import Geometry, Strip
from seamcube.model import qa
from seamcube.model.stack import ALL_REFLECTANCE, REFLECTANCE_RANGE, Flag
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.seasons import SLOTS, YEAR_DAYS, year_position
from seamcube.numerics.sun import LOWEST_SUN
from seamcube.prior.lookup import PriorTable

EDGE_WEIGHT = 0.3  # a pixel's footprint grows with the view zenith, so its weight falls
LEAST_SNOW_INDEX = 0.1  # as in MODIS's snow product
OVERSHOOT = 0.01  # of reflectance beyond its range, that is put down to noise
SNOW_FILL_SHARE = 1 / 3  # of `filter_fill_weight`: snow changes faster than any prediction


def fill_strip(options: Options, table: PriorTable | None, strip: Strip) -> Arrays:
    geometry = strip.seen_geometry()
    target = strip.target_geometry(geometry)
    kind, settings = _kinds(strip, geometry, options), _settings(options)
    start, calendar = _calendar(*_extents(strip, options), options)
    every_day = np.arange(start, start + calendar.slot.size, dtype=np.int32)
    night = polar_night(replace(strip, target=replace(strip.target, days=every_day)))
    seen = _observations(strip, geometry, kind, every_day, night[:0] if options.plain else night)
    priors = _priors(table, strip, geometry, kind, every_day)
    values = strip.scratch(len(strip.bands), *target.k_vol.shape)
    status = strip.scratch(*target.k_vol.shape, dtype=np.int32)
    days = (strip.target.days - start).astype(np.uint32)
    wanted = Wanted(days, target.k_vol, target.k_geo, values, status)
    work = allocate(strip.scratch, seen.row.size, days.size, calendar, settings.snow_votes.size)
    reconstruct_pixels(seen, priors, wanted, calendar, settings, work)
    words = qa_words(status, night[days])
    _blank_impossible(words, values, kind > 0, strip)
    _blank_unplaced(words, values, strip)
    outputs = strip.by_band(values) | {"qa": words}
    if table and options.prior_class:
        outputs["prior_class"] = table.classes(priors.chosen[0])
    return outputs


def _extents(strip: Strip, options: Options) -> tuple[Span, Span]:
    """The knots around the stack, and around the wanted days too. They count from 1970.

    The first must be the same for every strip, and for any choice of wanted days.
    """
    margin = max(options.window_days, options.snow_window_days) // 2 + 1

    def knots(first: int, last: int) -> Span:
        return (first - margin) // options.knot_days, (last + margin) // options.knot_days + 1

    first, last = int(strip.days[0]), int(strip.days[-1])
    if strip.day_offset is not None:
        first += min(int(strip.day_offset.min()), -LONGEST_COMPOSITE_DAYS)
        last += max(int(strip.day_offset.max()), LONGEST_COMPOSITE_DAYS)
    wanted = strip.target.days
    return knots(first, last), knots(min(first, int(wanted[0])), max(last, int(wanted[-1])))


@lru_cache(maxsize=8)
def _calendar(fitted: Span, whole: Span, options: Options) -> tuple[int, Calendar]:
    """The calendar, and its first day."""
    start, stop = (knot * options.knot_days for knot in whole)
    slot, share = np.divmod(year_position(np.arange(start, stop)), 1)
    basis = spline_basis(options.knot_days)
    fill_gram = np.float32(options.fill_weight) * (basis.T @ basis)
    half_year = round(YEAR_DAYS / 2 / options.knot_days)
    span = fitted[0] - whole[0], fitted[1] - whole[0]
    before, nearest = np.array([slot, (slot + (share >= 0.5)) % SLOTS], np.uint8)
    return start, Calendar(before, share, nearest, basis, fill_gram, half_year, span)


@lru_cache(maxsize=8)
def _settings(options: Options) -> Settings:
    return Settings(
        np.float32(options.fill_weight),
        options.filter_fill_weight
        * np.array([1, 1 if options.plain else SNOW_FILL_SHARE], np.float32),
        np.float32(options.doubtful_weight),
        np.float32(1 if options.plain else EDGE_WEIGHT),
        np.float32(options.outlier_factor),
        options.outlier_rounds,
        options.min_observations,
        filter_powers(options.window_days, options.knot_days),
        options.window_days // 2,
        snow_votes(options.snow_window_days, options.plain),
        options.plain,
    )


def _kinds(strip: Strip, geometry: Geometry, options: Options) -> Integers:
    doubtful = flagged(strip, Flag.DOUBTFUL)
    used = usable(strip) & ~(geometry.sza > LOWEST_SUN)
    if set(strip.bands) <= set(ALL_REFLECTANCE):  # each of which needs angles
        used &= np.isfinite(geometry.k_vol)
    if not options.doubtful_weight:
        used &= ~doubtful
    snow = flagged(strip, Flag.SNOW)
    kind = np.uint8(SNOW_FREE) + snow * np.uint8(SNOW - SNOW_FREE) + doubtful * np.uint8(DOUBTFUL)
    if not options.plain and (snow := snow & used).any():
        false = snow & _unlike_snow(strip)
        kind[false] = np.where(doubtful[false], FALSE_SNOW, SNOW_FREE | DOUBTFUL)
    return kind * used


def _unlike_snow(strip: Strip) -> NDArray[np.bool_]:
    """Where the snow index, (green - swir16) / (green + swir16), is known and too low."""
    bands = strip.by_band(strip.values)
    if "green" not in bands or "swir16" not in bands:
        return np.zeros(strip.flags.shape, bool)
    return bands["green"] < bands["swir16"] * ((1 + LEAST_SNOW_INDEX) / (1 - LEAST_SNOW_INDEX))


def _observations(
    strip: Strip, geometry: Geometry, kind: Integers, every_day: Integers, night: NDArray[np.bool_]
) -> Observations:
    rows, days = np.arange(strip.days.size), strip.days - every_day[0]
    if strip.day_offset is not None:
        offsets = np.unique(strip.day_offset)
        on_day = (strip.day_offset[:, None] == offsets[:, None]) * kind[:, None]
        rows, offset = np.nonzero(on_day.any(-1))
        kind, days = on_day[rows, offset], days[rows] + offsets[offset]
    sensors = strip.sensors[rows]
    order = np.lexsort((sensors, sensors != strip.target.sensor, days))
    starts = np.searchsorted(days[order], np.arange(every_day.size + 1)).astype(np.uint32)
    return Observations(
        strip.values, *geometry[1:], kind[order], rows[order], starts, night.view(np.uint8)
    )


def _priors(
    table: PriorTable | None,
    strip: Strip,
    geometry: Geometry,
    kind: Integers,
    every_day: NDArray[np.int32],
) -> Priors:
    """Each season's curve is chosen from its observations that are beyond doubt."""
    fixed = np.zeros((2, len(strip.bands), 2), np.float32)
    fixed[0] = fixed_shapes(strip.bands)  # snow keeps zeros: these shapes do not suit it
    if table is None:
        none = np.full((2, strip.lat.size), -1, np.int32)
        return Priors(
            np.zeros((0, 0, 0, 0), np.float32), none, fixed, geometry.k_vol[:0], geometry.k_geo[:0]
        )
    chosen = [table.choose(strip, geometry, kind == each, each == SNOW) for each in SEASONS]
    return Priors(table.curves, np.stack(chosen), fixed, *strip.nadir_geometry(every_day)[2:])


def _blank_impossible(
    words: NDArray[np.uint16], values: Floats, used: NDArray[np.bool_], strip: Strip
) -> None:
    """A fit far out of range has failed. None is more negative than an observation."""
    highest = REFLECTANCE_RANGE[1] + OVERSHOOT
    for band, fitted, seen in zip(strip.bands, values, strip.values, strict=True):
        if band in ALL_REFLECTANCE and not 0 <= fitted.min() <= fitted.max() <= highest:
            lowest = np.fmin.reduce(seen, where=used, initial=0)
            failed = (fitted < lowest - OVERSHOOT) | (fitted > highest)
            np.maximum(fitted, lowest, out=fitted)
            values[:, failed] = np.nan
            words[failed] &= ~np.uint16(qa.SOURCE_MASK)
            words[failed] |= qa.word(qa.Source.OUTSIDE_MODEL)


def _blank_unplaced(words: NDArray[np.uint16], values: Floats, strip: Strip) -> None:
    """A pixel with no position has no sun to be normalised to."""
    if strip.angles is not None and (nowhere := np.isnan(strip.lat + strip.lon)).any():
        values[..., nowhere] = np.nan
        has_data = qa.source_of(words) != qa.Source.NO_DATA
        words[nowhere & has_data] = qa.word(qa.Source.NO_INPUT)
