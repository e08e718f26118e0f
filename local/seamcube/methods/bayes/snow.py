"""The probability of snow on each day: a two-state Markov chain, with pixels as lanes.

Clear and cloudy observations give the log odds. The pixel's own snow climate, and the weather
where there is any, give each day's chance of onset and of melt.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.bayes.arrays import TINY, Floats, Integers, item, same
from seamcube.methods.bayes.observations import (
    CLOUD_OR_SHADOW,
    DOUBTFUL,
    INTERNAL_SNOW,
    ODDS_STEP,
    SNOW,
    UNUSABLE,
)
from seamcube.methods.bayes.references import apart, referred
from seamcube.numerics.elementary import clip, exp, log, maximum, minimum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, lane, load, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.seasons import YEAR_DAYS
from seamcube.numerics.sun import LOWEST_SUN

SEASONS = 48  # parts of the year in which the climate is counted

_SUREST = 9.0  # log odds that one observation can give
_RAREST = 0.003  # no season rules either state out
_FASTEST = 0.9  # chance of onset or melt in a day
_DARKEST_SNOW = 0.1  # in green and near infrared; water has snow's index, but is darker
_SWIR_RATIO = 1.6  # of swir16 to swir22: much the same for snow, clouds and soil
_DARK_ZENITH = 80.0  # at noon
_CONFIRMING_DAYS = 16  # within which two doubtful sightings count as one clear one
_SOLSTICE_ANGLES = 2 * np.pi * ((np.arange(SEASONS) + 0.5) / SEASONS + 10 / YEAR_DAYS)
_DECLINATIONS = (-23.44 * np.cos(_SOLSTICE_ANGLES)).astype(np.float32)

# What is summed for each day, and what is worked out for each season.
_ODDS, _VEILED, _VEILS, _SNOWY, _SEEN, _SIGHTED, _ONSET, _MELT = range(8)
_LOG_SNOWY, _LOG_BARE, _CREDIBLE = range(3)


class Sighting(NamedTuple):
    """A usable observation's log odds of snow are the sum of these terms."""

    bare: float
    flag: float
    internal_flag: float
    snow_index: float  # times the index above `least_index`
    least_index: float
    usual_index: float  # of what is flagged as snow, where a band of the index is missing
    swir: float  # against snow, times the shortwave infrared above `brightest_swir`, as in a cloud
    brightest_swir: float
    # A doubtful observation keeps a part of those odds, less some: its snow may be a cloud.
    doubtful_part: float
    doubtful_loss: float
    icy_swir: float  # above which doubtful snow may be all ice cloud, and counts as `Veiled`


class Veiled(NamedTuple):
    """Log odds from an observation flagged as cloud or shadow: thin cloud lets the ground show."""

    flag: float
    dark: float  # against snow, times the red below `bright` or below most of the pixel's snow
    bright: float
    low_index: float  # against snow, times the snow index below 0
    high_index: float  # times the index above `icy`, which clouds reach too
    icy: float
    rare: float  # the climate's share of snow below which signs of it fade, as those of ice clouds


class Climate(NamedTuple):
    reach_days: tuple[float, float]  # how far over the year an observation informs: near, far
    priors: tuple[float, float]  # observations assumed: of the far mean, and snow-free
    dark_count: float  # snowy ones assumed, for each year, in a season too dark to observe


class Transition(NamedTuple):
    """The log odds of a day's onset or melt, as a constant plus these times their causes."""

    constant: float
    climate: float  # the log of the climate's share of the state that is entered
    warmth: float = 0.0  # degrees C
    snowfall: float = 0.0  # log(1 + mm), with half of the day before's
    store: float = 0.0  # log(1 + mm) of a degree-day model's snow pack


class Pack(NamedTuple):
    rain_degrees: float  # at which half of the precipitation is snow
    melt_mm: float  # for each degree-day
    usual_mm: float  # of precipitation in a day, where there is a temperature alone


class SnowRule(NamedTuple):
    sighting: Sighting
    veiled: Veiled
    climate: Climate
    onset: Transition
    melt: Transition
    weather_onset: Transition
    weather_melt: Transition
    pack: Pack
    patchy_days: float


class Signs(NamedTuple):
    """A strip's evidence. Days count from the start of the calendar."""

    values: Floats  # (band, row, pixel)
    bands: Integers  # the places of red, green, nir, swir16 and swir22, or -1
    flags: NDArray[np.uint8]  # (row, pixel)
    angles: Floats  # (3, row, pixel), or empty
    days: Integers  # (row,)
    day_offset: NDArray[np.int16]  # (row, pixel), or empty
    votes: NDArray[np.int16]  # (row, pixel): log odds from the neighbours; or empty
    temperature: Floats  # (calendar day, pixel) in degrees C; or empty
    precipitation: Floats  # likewise, in mm
    latitudes: Floats  # (pixel,)
    seasons: Integers  # (calendar day,)


class Cover(NamedTuple):
    probability: Floats  # (calendar day, pixel)
    # (2, calendar day, pixel): how patchy each state is. For the ground, the chance of snow in the
    # days around; for snow, that of bare ground in the next few.
    patchy: Floats


def find_snow(signs: Signs, rule: SnowRule, daily: Floats, into: Cover) -> None:
    """The probability p of eq. 4. A pixel is never in a state that it never showed.

    `daily` is scratch, (calendar day, 8, lane).
    """
    days = np.minimum(np.arange(SEASONS), SEASONS - np.arange(SEASONS)) * (YEAR_DAYS / SEASONS)
    # Heavy tails carry the last seasons seen through a polar night.
    reach = (1 + (days / np.array(rule.climate.reach_days)[:, None]) ** 2) ** -2.0
    _find_snow(signs, rule, reach.astype(np.float32), daily, aligned(SEASONS, 8, WIDTH), into)


@kernel
def _find_snow(
    signs: Signs, rule: SnowRule, reach: Floats, daily: Floats, seasonal: Floats, into: Cover
) -> None:
    _follow_pixels(referred(signs), referred(rule), reach, daily, seasonal, referred(into))


@step
def _follow_pixels(
    signs: Signs, rule: SnowRule, reach: Floats, daily: Floats, seasonal: Floats, into: Cover
) -> None:
    apart()
    for at in range(0, signs.flags.shape[1], WIDTH):
        red = _add_sightings(signs, at, rule.sighting, daily)
        possible = _has_shown_snow(signs, at, daily)
        if total(possible):
            _add_veiled(signs, at, minimum(0.7 * red, rule.veiled.bright), rule.veiled, daily)
            _count_climate(signs, at, rule, reach, daily, seasonal)
            _set_transitions(signs, at, rule, seasonal, daily)
            run_chain(exp(load(seasonal, (signs.seasons[0], _LOG_SNOWY, 0), WIDTH)), daily)
        _write_probability(daily, possible, at, into.probability)
        _write_patchiness(at, np.float32(np.exp(-1 / rule.patchy_days)), into)


@inline
def _get(table: Floats, row: int, kind: int) -> Lanes:
    return load(table, (row, kind, 0), WIDTH)


@inline
def _logistic(odds: Lanes) -> Lanes:
    return 1 / (1 + exp(-odds))


@inline
def _band(signs: Signs, which: int, row: int, at: int) -> Lanes:
    place = item(signs.bands, which)
    return load(signs.values, (place, row, at), WIDTH) if place >= 0 else same(np.nan)


@inline
def _swir(signs: Signs, row: int, at: int) -> Lanes:
    """At 1.6 micrometres, which Aqua often lacks."""
    swir16 = _band(signs, 3, row, at)
    return where(swir16 == swir16, swir16, _SWIR_RATIO * _band(signs, 4, row, at))


@inline
def _snow_index(signs: Signs, row: int, at: int) -> tuple[Lanes, Lanes]:
    """The normalised difference snow index, and where the surface is too dark for it to tell."""
    green, nir, swir = _band(signs, 1, row, at), _band(signs, 2, row, at), _swir(signs, row, at)
    index = (green - swir) / maximum(green + maximum(swir, 0.0), 1e-3) + 0 * nir
    return index, (green <= _DARKEST_SNOW) | (nir <= _DARKEST_SNOW)


@inline
def _sunlit_flags(signs: Signs, row: int, at: int) -> Lanes:
    flags = convert(load(signs.flags, (row, at), WIDTH), np.int32)
    if signs.angles.size:
        return where(abs(load(signs.angles, (0, row, at), WIDTH)) < LOWEST_SUN, flags, UNUSABLE)
    return flags


@inline
def _add(signs: Signs, row: int, at: int, kind: int, amount: Lanes, daily: Floats) -> None:
    day = item(signs.days, row)
    if not signs.day_offset.size:
        store(daily, (day, kind, 0), _get(daily, day, kind) + amount)
        return
    for place in range(WIDTH):
        true_day = day + signs.day_offset[row, at + place]
        if 0 <= true_day < len(daily):
            daily[true_day, kind, place] += lane(amount, place)


@step
def _add_sightings(signs: Signs, at: int, rule: Sighting, daily: Floats) -> Lanes:
    """Returns the red reflectance of the pixel's snow."""
    for day in range(len(daily)):
        for kind in range(_ONSET):
            store(daily, (day, kind, 0), same(0))
    reds, count = same(0.5), same(1)
    for row in range(signs.days.size):
        flags = _sunlit_flags(signs, row, at)
        seen, flagged = _has_a_band(signs, row, at, (flags & UNUSABLE) == 0), (flags & SNOW) != 0
        if total(seen) == 0:
            continue
        index, dark = _snow_index(signs, row, at)
        index = where(abs(index) <= 2, index, where(flagged, rule.usual_index, -1.0))
        index = where(dark, -1.0, index)
        odds = where(flagged, rule.flag, 0.0) + rule.snow_index * maximum(
            index - rule.least_index, 0.0
        )
        odds += rule.bare + where((flags & INTERNAL_SNOW) != 0, rule.internal_flag, 0.0)
        excess = _swir(signs, row, at) - rule.brightest_swir
        odds -= rule.swir * where((excess > 0) & ((flags & DOUBTFUL) == 0), excess, 0.0)
        odds, doubtful = minimum(odds, _SUREST), (flags & DOUBTFUL) != 0
        odds = seen * where(doubtful, rule.doubtful_part * odds - rule.doubtful_loss, odds)
        red = _band(signs, 0, row, at)
        white = (odds > 2) & (abs(red) < np.inf)
        reds, count = reds + where(white, red, 0.0), count + where(white, 1.0, 0.0)
        icy = doubtful & (odds > 0) & (_swir(signs, row, at) > rule.icy_swir)
        if total(icy):
            _add(signs, row, at, _VEILED, where(icy, odds, 0.0), daily)
            _add(signs, row, at, _VEILS, where(icy, 1.0, 0.0), daily)
            seen, odds = where(icy, 0.0, seen), where(icy, 0.0, odds)
        _add(signs, row, at, _ODDS, odds, daily)
        _add(signs, row, at, _SNOWY, seen * _logistic(odds), daily)
        _add(signs, row, at, _SEEN, seen, daily)
        _add(signs, row, at, _SIGHTED, where(odds > 0, where(doubtful, 0.6, 1.0), 0.0), daily)
    return reds / count


@inline
def _has_a_band(signs: Signs, row: int, at: int, usable: Lanes) -> Lanes:
    missing = usable
    for band in range(len(signs.values)):
        if total(missing):
            missing &= ~(abs(load(signs.values, (band, row, at), WIDTH)) < np.inf)
    return where(usable & ~missing, 1.0, 0.0)


@step
def _has_shown_snow(signs: Signs, at: int, daily: Floats) -> Lanes:
    """A lone doubtful sighting is an ice cloud, unless it freezes."""
    recent = most = same(0)
    for day in range(len(daily)):
        sighted = _get(daily, day, _SIGHTED)
        if signs.temperature.size:
            sighted *= where(load(signs.temperature, (day, at), WIDTH) < 0, 2.0, 1.0)
        recent = maximum(recent - 0.2 / _CONFIRMING_DAYS, 0.0) + sighted
        most = maximum(most, recent)
    return most >= 1


@step
def _add_veiled(signs: Signs, at: int, bright: Lanes, rule: Veiled, daily: Floats) -> None:
    for row in range(signs.days.size):
        flags, red = _sunlit_flags(signs, row, at), _band(signs, 0, row, at)
        index, dark = _snow_index(signs, row, at)
        odds = rule.high_index * maximum(index - rule.icy, 0.0) + rule.low_index * minimum(
            index, 0.0
        )
        odds = where(dark | ~(abs(index) <= 2), 0.0, odds)
        odds += where((flags & SNOW) != 0, rule.flag, rule.dark * minimum(red - bright, 0.0))
        veiled = ((flags & UNUSABLE) != 0) & ((flags & CLOUD_OR_SHADOW) != 0) & (abs(red) < np.inf)
        _add(signs, row, at, _VEILED, where(veiled, odds, 0.0), daily)
        _add(signs, row, at, _VEILS, where(veiled, 1.0, 0.0), daily)
        if signs.votes.size:
            votes = convert(load(signs.votes, (row, at), WIDTH), np.float32)
            _add(signs, row, at, _ODDS, votes * ODDS_STEP, daily)


@step
def _count_climate(
    signs: Signs, at: int, rule: SnowRule, reach: Floats, daily: Floats, into: Floats
) -> None:
    """The snowy part of the observations around each time of any year, and what follows from it."""
    latitudes, priors = load(signs.latitudes, at, WIDTH), rule.climate.priors
    for season in range(SEASONS):
        dark = abs(latitudes - _DECLINATIONS[season]) > _DARK_ZENITH
        assumed = where(dark, rule.climate.dark_count * len(daily) / YEAR_DAYS, 0.0)
        store(into, (season, _SNOWY, 0), assumed)
        store(into, (season, _SEEN, 0), assumed)
    for day in range(len(daily)):
        season = item(signs.seasons, day)
        for kind in (_SNOWY, _SEEN):
            store(into, (season, kind, 0), _get(into, season, kind) + _get(daily, day, kind))
    for season in range(SEASONS):
        climate = same(0)
        for far in (1, 0):
            snowy, seen = climate * priors[far], same(priors[far])
            for other in range(SEASONS):
                weight = item(reach, (far, abs(season - other)))
                snowy += weight * _get(into, other, _SNOWY)
                seen += weight * _get(into, other, _SEEN)
            climate = snowy / seen
        climate = clip(climate, _RAREST, 1 - _RAREST)
        snowy, bare, none = log(climate), log(1 - climate), same(0)
        store(into, (season, _LOG_SNOWY, 0), snowy)
        store(into, (season, _LOG_BARE, 0), bare)
        store(into, (season, _CREDIBLE, 0), minimum(climate / rule.veiled.rare, 1.0))
        store(into, (season, _ONSET, 0), _chance(rule.onset, snowy, none, none, none))
        store(into, (season, _MELT, 0), _chance(rule.melt, bare, none, none, none))


@inline
def _chance(rule: Transition, climate: Lanes, warmth: Lanes, fall: Lanes, pack: Lanes) -> Lanes:
    odds = rule.climate * climate + rule.warmth * warmth + rule.snowfall * fall + rule.store * pack
    return clip(_logistic(rule.constant + odds), 1e-7, _FASTEST)


@step
def _set_transitions(
    signs: Signs, at: int, rule: SnowRule, seasonal: Floats, daily: Floats
) -> None:
    """A day with no temperature takes its season's, and empties the snow pack."""
    pack = yesterday = same(0)
    for day in range(len(daily)):
        season = item(signs.seasons, day)
        onset, melt = _get(seasonal, season, _ONSET), _get(seasonal, season, _MELT)
        veiled, credible = _get(daily, day, _VEILED), _get(seasonal, season, _CREDIBLE)
        store(daily, (day, _VEILED, 0), where(veiled > 0, credible * veiled, veiled))
        if signs.temperature.size:
            degrees, rain = load(signs.temperature, (day, at), WIDTH), same(np.nan)
            if signs.precipitation.size:
                rain = load(signs.precipitation, (day, at), WIDTH)
            known, warmth = degrees == degrees, maximum(degrees, 0.0)
            fallen = where(rain >= 0, rain, rule.pack.usual_mm)
            fallen = where(known, fallen * _logistic(rule.pack.rain_degrees - degrees), 0.0)
            pack = where(
                known, maximum(pack + fallen - rule.pack.melt_mm * warmth, 0.0), pack * 0.9
            )
            causes, yesterday = (log(1 + fallen + 0.5 * yesterday), log(1 + pack)), fallen
            snowy, bare = _get(seasonal, season, _LOG_SNOWY), _get(seasonal, season, _LOG_BARE)
            onset = where(known, _chance(rule.weather_onset, snowy, warmth, *causes), onset)
            degrees = clip(degrees, -8.0, 12.0)
            melt = where(known, _chance(rule.weather_melt, bare, degrees, *causes), melt)
        store(daily, (day, _ONSET, 0), onset)
        store(daily, (day, _MELT, 0), melt)


@step
def run_chain(first: Lanes, daily: Floats) -> None:
    """The forward-backward algorithm (Rabiner 1989, doi:10.1109/5.18626). It leaves the odds."""
    odds = first / (1 - first)
    for day in range(len(daily)):
        # Two overpasses see much the same cloud, so a day's veiled odds are their mean.
        veiled = _get(daily, day, _VEILED) / maximum(_get(daily, day, _VEILS), 1.0)
        ratio = exp(clip(_get(daily, day, _ODDS) + veiled, -13.0, 13.0))
        onset, melt = _get(daily, day, _ONSET), _get(daily, day, _MELT)
        odds = ratio * ((1 - melt) * odds + onset) / (melt * odds + (1 - onset))
        store(daily, (day, _VEILED, 0), ratio)
        store(daily, (day, _ODDS, 0), odds)
    later = same(1)
    for day in range(len(daily) - 1, -1, -1):
        store(daily, (day, _ODDS, 0), _get(daily, day, _ODDS) * later)
        onset, melt = _get(daily, day, _ONSET), _get(daily, day, _MELT)
        later *= _get(daily, day, _VEILED)
        later = ((1 - melt) * later + melt) / (onset * later + (1 - onset))


@step
def _write_probability(daily: Floats, possible: Lanes, at: int, into: Floats) -> None:
    bare = same(0)
    for day in range(len(daily)):
        seen = _get(daily, day, _SEEN)
        bare += where((seen > 0) & (_get(daily, day, _ODDS) <= 1), 1.0, 0.0)
    for day in range(len(daily)):
        odds = minimum(_get(daily, day, _ODDS), 1e9)
        store(into, (day, at), where(possible, where(bare > 0, odds / (1 + odds), 1.0), 0.0))


@step
def _write_patchiness(at: int, kept: np.float32, into: Cover) -> None:
    days = len(into.probability)
    behind, ahead = (
        load(into.probability, (0, at), WIDTH),
        load(into.probability, (days - 1, at), WIDTH),
    )
    for day in range(days):
        behind = kept * behind + ((1 - kept) * load(into.probability, (day, at), WIDTH) + TINY)
        store(into.patchy, (0, day, at), behind)
    for day in range(days - 1, -1, -1):
        ahead = kept * ahead + ((1 - kept) * load(into.probability, (day, at), WIDTH) + TINY)
        store(into.patchy, (0, day, at), 0.5 * (load(into.patchy, (0, day, at), WIDTH) + ahead))
        store(into.patchy, (1, day, at), 1 - ahead)
