"""One state of the surface, ground or snow: a pixel's observations of it, made ready to fit."""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import (
    Floats,
    Integers,
    each_band,
    item,
    scratch,
    wide,
)
from seamcube.methods.bayes.features import (
    FIRST_DRIVER,
    PATCHY,
    SHIFT,
    Expectation,
    Noise,
    expected,
    fill_features,
    noise_exponent,
)
from seamcube.methods.bayes.matrices import TILE, load_rows, store_tile, transposed
from seamcube.methods.bayes.observations import DOUBTFUL, SUSPICION_STEP, Observations, Source
from seamcube.methods.bayes.review import (
    OutlierRule,
    ProcessRule,
    ScaleRule,
    Scores,
    StepRule,
)
from seamcube.methods.bayes.slow import Slow, SlowRule
from seamcube.methods.bayes.smoother import Columns, Filter
from seamcube.numerics.elementary import clip, exp, log, maximum
from seamcube.numerics.jit import step
from seamcube.numerics.lanes import WIDTH, load, sqrt, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.seasons import BANDS

LOGGED, AS_GIVEN, RELATIVE = range(3)  # how a band is modelled; the last has no known size

_REFLECTANCE_RANGE = (-0.01, 1.6)
_DOUBTFUL_SOUND = 0.3
_THICK_CLOUD, _CLOUD_OVER_GROUND = 0.3, 2.5  # in the bluest band
_THICK_CLOUD_PENALTY = 9.0


class SpreadRule(NamedTuple):
    """Factors on the variances that make errors on withheld observations match them."""

    surface: float
    noise: float
    nearby_prior: float  # observations that the average of nearby scores starts from
    few: float  # variances grow by this over the number of observations, which tell the scale
    hidden: float  # how much of the series' own variance a gap in an unknown season may hide
    patchy: float  # how much of the square of the shift for patchy snow is in doubt


class Rules(NamedTuple):
    departure: float  # its standard deviation
    overshoot: float  # how far a season never seen may lie beyond all the observations
    reviews: int  # fits before the last, each of which informs the next
    first_terms: int  # the weightiest, which are enough for the first of several reviews
    noise: Noise
    scale: ScaleRule
    outliers: OutlierRule
    process: ProcessRule
    steps: StepRule
    slow: SlowRule
    spread: SpreadRule


class Tables(NamedTuple):
    """A term is a feature, times a factor of the day, for some of the sensors."""

    terms: int
    first_terms: int  # as in `Rules`, with the sensors' offsets
    features: int
    kinds: Integers  # (column,): each term's feature
    factors: Floats  # (calendar day, column): prior standard deviation times a harmonic
    sensors: Floats  # (sensor, column): 1 where the term applies
    wanted_factors: Floats  # the product of those two for the reference sensor
    seasons: Floats  # (calendar day,): slots of the prior database
    decays: Floats  # of the departure, by distance in days
    fading: Floats  # of the averages that adapt to nearby weeks, likewise
    treatments: Floats  # (band,)
    signs: Floats  # (2, band): which way a cloud and a shadow move it; 0 if that is unknown
    bluest: int  # the place of blue or green, where thick clouds are screened by it; or -1
    red_and_nir: tuple[int, int]  # their places, or -1
    slow_waves: Floats  # as in `Slow`
    slow_variances: Floats
    prior: Expectation
    hot_spot_degrees: float  # the phase angle at which that feature has fallen to 1 / e
    rules: Rules


class Series(NamedTuple):
    """By observation."""

    picks: Integers  # among all the pixel's `Observations`
    days: Integers
    share: Floats  # how sure it is that the surface was in this state
    penalty: Floats  # added to the log of its noise variance
    credence: Floats  # the part of its weight that the screens for missed clouds leave
    sound: Floats  # the same, and less if it is doubtful: how far it can bear out a change
    nominal: Floats  # weight
    robust: Floats  # what Student's distribution leaves of that
    angles: Floats  # (3, observation)
    features: Floats  # (feature, observation)
    present: Floats  # (observation, band): 1 or 0
    values: Floats  # (observation, band): (value - expected - centre) / unit
    centre: Floats  # (band,)
    unit: Floats
    counts: Floats  # (band,)
    ends: Floats  # (3, band): the lowest and the highest of the trusted values; their variance


class State(NamedTuple):
    tables: Tables
    series: Series
    known: Filter
    columns: Columns
    scores: Scores
    slow: Slow
    factors: Floats  # (group of output days, term, lane): `Tables.wanted_factors`
    tile: Floats  # (lane, column), for predictions
    lanes: Floats  # (column + band, lane): the same transposed, and its products

    @staticmethod
    def allocate(tables: Tables, rows: int, wanted: Integers) -> "State":
        features, columns = tables.features, tables.kinds.size
        picks, days = (scratch(rows, dtype=np.int32) for _ in range(2))
        by_row = (scratch(rows) for _ in range(6))
        angles, table = wide(3, rows), wide(features, rows)
        by_band = [scratch(rows, BANDS) for _ in range(2)] + [scratch(BANDS) for _ in range(3)]
        series = Series._make([picks, days, *by_row, angles, table, *by_band, scratch(3, BANDS)])
        parts = Filter.allocate(rows), Columns.allocate(rows, columns), Scores.allocate(rows)
        slow = Slow.allocate(tables.slow_waves, tables.slow_variances, tables.decays, rows)
        groups = -(-wanted.size // WIDTH)
        factors = aligned(groups, tables.terms, WIDTH)
        by_day = tables.wanted_factors[np.resize(wanted, (groups, WIDTH)), : tables.terms]
        factors[:] = by_day.swapaxes(1, 2)
        work = factors, scratch(WIDTH, columns), scratch(columns + BANDS, WIDTH)
        return State(tables, series, *parts, slow, *work)


@step
def select(
    source: Source, pixel: int, seen: Observations, count: int, snowy: bool, state: State
) -> int:
    """Take the observations that more likely show this state. Returns how many there are."""
    series, noise, kept = state.series, state.tables.rules.noise, 0
    for at in range(count):
        day = item(seen.days, at)
        beside = np.int64(at > 0 and day - item(seen.days, at - 1) <= 1)
        beside += at + 1 < count and item(seen.days, at + 1) - day <= 1
        doubtful = item(seen.flags, at) & DOUBTFUL != 0
        snow = item(source.snow, (day, pixel))
        chance = snow if snowy else np.float32(1) - snow
        series.picks[kept], series.days[kept], series.share[kept] = at, day, chance * chance
        series.penalty[kept] = noise.doubtful * doubtful + noise.lonely * (0.5 - 0.5 * beside)
        series.features[PATCHY, kept] = item(source.patchy, (np.int64(snowy), day, pixel))
        series.sound[kept], series.credence[kept] = _DOUBTFUL_SOUND if doubtful else 1, 0
        if source.suspicion.size and not snowy:
            suspicion = item(source.suspicion, (item(seen.rows, at), pixel))
            series.credence[kept] = suspicion * SUSPICION_STEP
        kept += (snow > 0.5) == snowy
    return kept


@step
def prepare(source: Source, pixel: int, seen: Observations, count: int, state: State) -> None:
    """Eq. 1 and 3 for the observations selected: the columns x_ik, and the weights at w_i = 1."""
    series, tables, noise = state.series, state.tables, state.tables.rules.noise
    for at in range(count):
        pick, day = item(series.picks, at), item(series.days, at)
        for angle in range(3):
            store(series.angles, (angle, at), load(seen.values, (pick, 1, angle), 1))
        for driver in range(source.drivers.shape[0]):
            series.features[FIRST_DRIVER + driver, at] = item(source.drivers, (driver, day, pixel))
        state.known.decay[at] = item(tables.decays, day - item(series.days, at - 1)) if at else 0
    state.known.decay[count] = 0
    fill_features(series.angles, count, tables.hot_spot_degrees, series.features)
    if tables.bluest >= 0:
        _screen_thick_clouds(seen.values, tables.bluest, count, series)
    for at in range(0, count, WIDTH):
        credence = exp(-load(series.credence, at, WIDTH))  # until here it is minus its log
        store(series.credence, at, credence)
        store(series.sound, at, credence * load(series.sound, at, WIDTH))
        exponent = noise_exponent(series.features, at, noise) + load(series.penalty, at, WIDTH)
        precision = exp(-exponent) * (1 / (noise.deviation * noise.deviation))
        store(series.nominal, at, load(series.share, at, WIDTH) * credence * precision)
    _fill_terms(source, seen, count, state)
    _fill_bands(seen, count, source.curves[pixel], state)
    _standardise(count, series, tables.treatments)


@step
def _screen_thick_clouds(seen: Floats, band: int, count: int, series: Series) -> None:
    """One or two white observations among dark ones, which a fit of few others would follow."""
    for at in range(count):
        value = item(seen, (item(series.picks, at), 0, band))
        if not value > _THICK_CLOUD:
            continue
        before = after = np.inf
        for other in range(max(at - 2, 0), min(at + 3, count)):
            beside = seen[series.picks[other], 0, band]
            before = beside if other < at and beside < before else before
            after = beside if other > at and beside < after else after
        ground = max(before, after) if max(before, after) < np.inf else min(before, after)
        if value > _CLOUD_OVER_GROUND * ground:
            series.credence[at] = _THICK_CLOUD_PENALTY


@step
def _fill_terms(source: Source, seen: Observations, count: int, state: State) -> None:
    tables, series, terms = state.tables, state.series, state.columns.seen
    for first in range(0, tables.terms, TILE):
        for at in range(0, count, TILE):
            store_tile(
                terms, at, first, transposed(load_rows(series.features, tables.kinds, first, at))
            )
        for at in range(count):
            sensor = item(source.sensors, item(seen.rows, item(series.picks, at)))
            factors = load(tables.factors, (item(series.days, at), first), TILE)
            factors *= load(tables.sensors, (sensor, first), TILE)
            store(terms, (at, first), load(terms, (at, first), TILE) * factors)


@step
def _fill_bands(seen: Observations, count: int, curve: int, state: State) -> None:
    tables, series = state.tables, state.series
    logged = load(tables.treatments, 0, BANDS) == LOGGED
    for at in range(count):
        values = load(seen.values, (item(series.picks, at), 0, 0), BANDS)
        season = item(tables.seasons, item(series.days, at))
        logs = log(clip(values, _REFLECTANCE_RANGE[0], _REFLECTANCE_RANGE[1]) + SHIFT)
        logs -= expected(tables.prior, curve, season, series.features, at)
        store(series.present, (at, 0), where(values == values, 1.0, 0.0))
        values = where(values == values, where(logged, logs, values), 0.0)
        store(series.values, (at, 0), values)


@step
def _standardise(count: int, series: Series, treatments: Floats) -> None:
    counts, summed, squares = each_band(0), each_band(0), each_band(0)
    for at in range(count):
        counts += load(series.present, (at, 0), BANDS)
        summed += load(series.values, (at, 0), BANDS)
    store(series.counts, 0, counts)
    counts = maximum(counts, 1.0)
    centre = summed / counts
    for at in range(count):
        values = (load(series.values, (at, 0), BANDS) - centre) * load(
            series.present, (at, 0), BANDS
        )
        squares += values * values
        store(series.values, (at, 0), values)
    relative = load(treatments, 0, BANDS) == RELATIVE
    # A few values say little about their spread, so their size stands in for it.
    unit = where(relative, 5 * sqrt(squares / counts) + abs(centre) / counts + 1e-12, 1.0)
    for at in range(count if total(relative) else 0):
        store(series.values, (at, 0), load(series.values, (at, 0), BANDS) / unit)
    store(series.centre, 0, centre)
    store(series.unit, 0, unit)
