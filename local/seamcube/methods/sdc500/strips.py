"""A strip laid out for SDC500's compiled code."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods.observations import flagged, true_days, usable
from seamcube.methods.sdc500.options import Options
from seamcube.methods.sdc500.quality import qa_words
from seamcube.methods.strip import Geometry, Strip
from seamcube.model import qa
from seamcube.model.stack import Flag
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.sdc500.arrays import (
    DOUBTFUL,
    SNOW,
    SNOW_FREE,
    Calendar,
    Floats,
    Observations,
    Settings,
    allocate,
    vectors,
)
from seamcube.numerics.sdc500.pixels import Priors, Wanted, reconstruct_pixels
from seamcube.numerics.sdc500.smoothing import filter_powers
from seamcube.numerics.sdc500.snow import snow_votes
from seamcube.numerics.sdc500.splines import spline_basis
from seamcube.numerics.seasons import BANDS, YEAR_DAYS, year_position
from seamcube.prior.lookup import PriorTable

LOWEST_SUN = 85.0  # solar zenith in degrees; atmospheric correction fails beyond it


def fill_strip(options: Options, table: PriorTable | None, strip: Strip) -> Arrays:
    geometry = strip.seen_geometry()
    target = strip.target_geometry(geometry)
    days = true_days(strip)
    start, stop = _extent(days, strip.target.days, options)
    calendar, settings = _calendar(start, stop, options), _settings(options)
    seen = _observations(strip, geometry, days - start, options)
    wanted = Wanted(strip.target.days - np.int32(start), target.k_vol, target.k_geo)
    chosen = _choose_curves(table, strip, geometry, seen.kind)
    values = np.empty((len(strip.bands), *target.k_vol.shape), np.float32)
    status = np.empty(target.k_vol.shape[::-1], np.uint16)
    work = allocate(seen, calendar, settings), vectors(WIDTH, wanted.day.size)
    for first in reversed(range(0, len(strip.bands), BANDS)):  # the first bands' status stands
        group = slice(first, first + BANDS)
        priors = _priors(None if first else table, chosen, strip.bands[group])
        some = seen._replace(values=strip.values[group])
        reconstruct_pixels(some, priors, wanted, calendar, settings, *work, values[group], status)
    words = qa_words(status, strip, target)
    _mark_other_gaps(words, values, strip)
    classes = {"prior_class": table.classes(chosen[0])} if table else {}
    return strip.by_band(values) | {"qa": words} | classes


def _extent(
    seen: NDArray[np.int32], wanted: NDArray[np.int32], options: Options
) -> tuple[int, int]:
    """The knots that enclose all days and their windows. Knots count from 1970, not the stack."""
    votes, window = options.snow_window_days // 2 + 1, options.window_days // 2 + 1
    first = min(int(seen.min()) - votes, int(wanted[0]) - window)
    last = max(int(seen.max()) + votes, int(wanted[-1]) + window)
    return first - first % options.knot_days, last - last % options.knot_days + options.knot_days


@lru_cache(maxsize=8)
def _calendar(start: int, stop: int, options: Options) -> Calendar:
    slot, share = np.divmod(year_position(np.arange(start, stop)), 1)
    basis = spline_basis(options.knot_days)
    half_year = round(YEAR_DAYS / 2 / options.knot_days)
    fill_gram = np.float32(options.fill_weight) * (basis.T @ basis)
    return Calendar(slot.astype(np.uint8), share, basis, fill_gram, half_year)


@lru_cache(maxsize=8)
def _settings(options: Options) -> Settings:
    return Settings(
        np.float32(options.fill_weight),
        np.float32(options.filter_fill_weight),
        np.float32(options.doubtful_weight),
        np.float32(options.outlier_factor),
        options.outlier_rounds,
        options.min_observations,
        filter_powers(options.window_days),
        snow_votes(options.snow_window_days),
    )


def _observations(
    strip: Strip, geometry: Geometry, days: NDArray[np.int32], options: Options
) -> Observations:
    doubtful = flagged(strip, Flag.DOUBTFUL)
    used = usable(strip) & ~(geometry.sza > LOWEST_SUN)
    if not options.doubtful_weight:
        used &= ~doubtful
    kind = np.uint8(SNOW_FREE) + flagged(strip, Flag.SNOW) * np.uint8(SNOW - SNOW_FREE)
    kind += doubtful * np.uint8(DOUBTFUL)
    order = np.lexsort((strip.sensors, strip.sensors != strip.target.sensor)).astype(np.uint32)
    return Observations(strip.values, kind * used, *geometry[1:], days.astype(np.uint32), order)


def _choose_curves(
    table: PriorTable | None, strip: Strip, geometry: Geometry, kind: NDArray[np.integer]
) -> NDArray[np.int32]:
    """(season, pixel), from the observations that are beyond doubt."""
    if table is None:
        return np.full((2, strip.lat.size), -1, np.int32)
    seasons = SNOW_FREE, SNOW
    return np.stack([table.choose(strip, geometry, kind == each, each == SNOW) for each in seasons])


def _priors(table: PriorTable | None, chosen: NDArray[np.int32], bands: tuple[str, ...]) -> Priors:
    fixed: Floats = vectors(2, 2)  # snow keeps zeros: the shapes of vegetation do not suit it
    fixed[0, :, : len(bands)] = fixed_shapes(bands).T
    if table is None:
        return Priors(vectors(1, 1, 1), np.full_like(chosen, -1), fixed)
    return Priors(table.curves, chosen, fixed)


def _mark_other_gaps(words: NDArray[np.uint16], values: Floats, strip: Strip) -> None:
    """NaN that the status omits: in bands past the first vector, or for want of a position."""
    if len(values) > BANDS:
        words[np.isnan(values[BANDS:]).any(0)] |= qa.QUALITY_MASK
    if strip.angles is not None and (nowhere := np.isnan(strip.lat + strip.lon)).any():
        values[..., nowhere] = np.nan
        has_data = qa.source_of(words) != qa.Source.NO_DATA
        words[nowhere & has_data] = qa.word(qa.Source.NO_INPUT)
