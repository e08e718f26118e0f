"""A fitted surface state on the output days, and what is left of it at the observations.

Days, or observations, are the lanes here.
"""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import Floats, Integers, item, padded, same, scratch, wide
from seamcube.methods.bayes.features import (
    GEOMETRIC,
    HOT_SPOT,
    PATCHY,
    SHIFT,
    VOLUME,
    expected,
    noise_exponent,
)
from seamcube.methods.bayes.matrices import TILE, multiply_wide, store_tile, take, transpose
from seamcube.methods.bayes.review import sum_nearby
from seamcube.methods.bayes.smoother import accumulate_back
from seamcube.methods.bayes.surface import LOGGED, State
from seamcube.numerics.elementary import clip, exp, maximum, minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, store, total, where
from seamcube.numerics.seasons import BANDS

WEIGHT, LEVERAGE = BANDS, BANDS + 1  # after the bands, in what `leave_out` writes

_LARGEST_SQUARE = 9.0
_LOG_RANGE = (-5.0, 0.5)  # a little beyond that of reflectance
_WIDEST = 0.5  # standard deviation that a reflectance can have
_HIGHEST_LEVERAGE = 0.98
_UNKNOWN_SEASON = 0.01  # the fixed terms' variance from which they say nothing

# The rows of `Wanted.bridge`: the parts of the filter before and of the cumulant after; the
# departure's variance; and that with no observation near.
_KEPT, _AHEAD, _VARIANCE, _PROCESS = range(4)


class Wanted(NamedTuple):
    """By output day."""

    days: Integers  # the last is repeated to fill the lanes
    size: int
    angles: Floats  # (3, day)
    features: Floats  # (feature, day)
    following: Integers  # the first observation on a later day
    counts: Integers  # the same for every day of the calendar
    bridge: Floats  # (4, lane), for the days in hand
    expected: Floats  # (band, lane), likewise: the prior mean
    noise: Floats  # the variance of a new observation, or 0
    snow: Floats  # its chance
    needed: Floats  # above 0 where the state in hand matters

    @staticmethod
    def allocate(days: Integers, calendar_days: int, features: int) -> "Wanted":
        size = padded(days.size)
        following, counts = scratch(size, dtype=np.int32), scratch(calendar_days, dtype=np.int32)
        by_day = wide(3, days.size), wide(features, days.size), following, counts
        rest = scratch(4, WIDTH), scratch(BANDS, WIDTH), *(scratch(size) for _ in range(3))
        return Wanted._make(
            [np.pad(days, (0, size - days.size), "edge"), days.size, *by_day, *rest]
        )


@step
def predict(
    state: State, count: int, group: Lanes, curve: int, noisy: bool, wanted: Wanted, into: Floats
) -> None:
    """The mean and variance of eq. 1 on the output days: G or S of eq. 4, in the band's units.

    It sets the group's bands in `into` (group of days, 2, band, lane).
    It overwrites the whitened columns with their cumulants.
    """
    columns = state.columns
    for first in range(0, columns.white.shape[1], WIDTH):
        accumulate_back(columns.white, state.known, count, first)
    _find_following(state.series.days, count, state.tables.decays.size, wanted)
    if noisy:
        _add_noise(state, count, wanted)
    scales, counts = load(state.scores.scales, 0, BANDS), load(state.series.counts, 0, BANDS)
    scales = scales * scales * (1 + state.tables.rules.spread.few / maximum(counts, 1.0))
    for start in range(0, wanted.size, WIDTH):
        if total(load(wanted.needed, start, WIDTH) > 0):
            _build_bridges(state, count, wanted, start)
            _smooth_columns(state, count, wanted, start)
            _expect(state, curve, wanted, start)
            doubt = _apply_solution(state.lanes, columns.solution, state.tables.terms)
            _write_days(state, group, scales, doubt, wanted, start, into)


@step
def _find_following(days: Integers, count: int, calendar_days: int, wanted: Wanted) -> None:
    for day in range(calendar_days):
        wanted.counts[day] = 0
    for at in range(count):
        wanted.counts[item(days, at)] = at + 1
    after = np.int32(0)
    for day in range(calendar_days):
        wanted.counts[day] = after = max(item(wanted.counts, day), after)
    for at in range(wanted.days.size):
        store(wanted.following, at, load(wanted.counts, item(wanted.days, at), 1))


@inline
def _build_bridges(state: State, count: int, wanted: Wanted, start: int) -> None:
    """How the departure on each day follows from the observations on its two sides."""
    known, days, decays, into = state.known, state.series.days, state.tables.decays, wanted.bridge
    following = load(wanted.following, start, WIDTH)
    before, after = maximum(following - 1, 0), minimum(following, count - 1)
    day = load(wanted.days, start, WIDTH)
    kept = where(following > 0, take(decays, maximum(day - take(days, before), 0)), 0.0)
    ahead = where(following < count, take(decays, maximum(take(days, after) - day, 0)), 0.0)
    process, information = take(known.process, following), take(known.information, following)
    spread = kept * kept * take(known.variance, before) + (1 - kept * kept) * process
    store(into, (_KEPT, 0), kept)
    store(into, (_AHEAD, 0), spread * ahead)
    store(into, (_VARIANCE, 0), spread * abs(1 - spread * ahead * ahead * information))
    store(into, (_PROCESS, 0), process)


@inline
def _row(table: Floats, row: int) -> Lanes:
    return load(table, (row, 0), WIDTH)


@step
def _add_noise(state: State, count: int, wanted: Wanted) -> None:
    """The variance of a new, clear observation, going by the outlier scores of nearby weeks."""
    scores, rules, sums = state.scores, state.tables.rules, state.scores.nearby
    for at in range(count):
        sums[at, 0] = min(item(scores.outlier, at), _LARGEST_SQUARE)
        sums[at, 1] = item(state.known.weight, at) > 0
    sum_nearby(sums, state.series.days, count, state.tables.fading, scores.cumulants)
    usual = rules.spread.noise * rules.noise.deviation * rules.noise.deviation
    for at in range(wanted.size):
        following = item(wanted.following, at)
        pair = load(sums, (max(following - 1, 0), 0), 2) + 2 * rules.spread.nearby_prior
        pair += load(sums, (min(following, count - 1), 0), 2)
        wanted.noise[at] = usual * lane(pair, 0) / lane(pair, 1)
    for at in range(0, wanted.size, WIDTH):
        factor = exp(noise_exponent(wanted.features, at, rules.noise))
        store(wanted.noise, at, factor * load(wanted.noise, at, WIDTH))


@inline
def _smooth_columns(state: State, count: int, wanted: Wanted, start: int) -> None:
    """Leave in `state.lanes` each band smoothed, and what smoothing cannot give of each term."""
    tile, columns, tables = state.tile, state.columns, state.tables
    size, has_curve = tile.shape[1], len(state.slow.waves) >= tables.rules.slow.shortest_days
    filtered, white, bridge = columns.filtered, columns.white, wanted.bridge
    for place in range(WIDTH):
        following = item(wanted.following, start + place)
        before, after = max(following - 1, 0), min(following, count - 1)
        kept, ahead = item(bridge, (_KEPT, place)), item(bridge, (_AHEAD, place))
        for first in range(0, size, WIDTH):
            row = kept * load(filtered, (before, first), WIDTH)
            store(tile, (place, first), row + ahead * load(white, (after, first), WIDTH))
    for place in range(WIDTH if has_curve else 0):
        curve = load(state.slow.curve, (item(wanted.days, start + place), 0), BANDS)
        store(tile, (place, size - BANDS), load(tile, (place, size - BANDS), BANDS) + curve)
    for first in range(0, size, WIDTH):
        transpose(tile, 0, first, state.lanes, first, 0)
    for term in range(tables.terms):
        value = load(wanted.features, (item(tables.kinds, term), start), WIDTH)
        value *= load(state.factors, (start // WIDTH, term, 0), WIDTH)
        store(state.lanes, (term, 0), _row(state.lanes, term) - value)


@inline
def _expect(state: State, curve: int, wanted: Wanted, start: int) -> None:
    prior, features = state.tables.prior, wanted.features
    for band in range(BANDS):
        mean = item(prior.shapes, (0, band)) * load(features, (VOLUME, start), WIDTH)
        mean += item(prior.shapes, (1, band)) * load(features, (GEOMETRIC, start), WIDTH)
        mean += item(prior.shapes, (2, band)) * load(features, (HOT_SPOT, start), WIDTH)
        mean += item(prior.shapes, (3, band)) * load(features, (PATCHY, start), WIDTH)
        store(wanted.expected, (band, 0), mean)
    for place in range(WIDTH if curve >= 0 else 0):
        season = item(state.tables.seasons, item(wanted.days, start + place))
        means = expected(prior, curve, season, features, start + place)
        for band in range(BANDS):
            wanted.expected[band, place] = lane(means, band)


@step
def _apply_solution(lanes: Floats, solution: Floats, terms: int) -> Lanes:
    """Take the terms' part off the bands' rows. Returns the variance that the coefficients add."""
    last, doubt = solution.shape[1] - BANDS, same(0)
    for first in range(0, terms, TILE):
        a, b, c, d, e, f, g, h = multiply_wide(solution, first, lanes, 0, min(first + TILE, terms))
        doubt += ((a * a + b * b) + (c * c + d * d)) + ((e * e + f * f) + (g * g + h * h))
    store_tile(lanes, last + BANDS, 0, multiply_wide(solution, last, lanes, 0, terms))
    for row in range(last, last + BANDS):
        store(lanes, (row, 0), _row(lanes, row) + _row(lanes, row + BANDS))
    return doubt


@inline
def _write_days(
    state: State,
    group: Lanes,
    scales: Lanes,
    doubt: Lanes,
    wanted: Wanted,
    start: int,
    into: Floats,
) -> None:
    tables, series, spread = state.tables, state.series, state.tables.rules.spread
    departure, needed = _row(wanted.bridge, _VARIANCE), load(wanted.needed, start, WIDTH) > 0
    variance = spread.surface * (doubt + departure) + load(wanted.noise, start, WIDTH)
    far = minimum(departure / _row(wanted.bridge, _PROCESS), 1.0)
    far, patchy = far * far, load(wanted.features, (PATCHY, start), WIDTH)
    hidden = spread.hidden * far * far * minimum(doubt, _UNKNOWN_SEASON)
    for band in range(BANDS):
        if lane(group, band) == 0:
            continue
        thinning, slope = patchy * item(tables.prior.shapes, (3, band)), item(series.unit, band)
        variances = variance * lane(scales, band) + hidden * item(series.ends, (2, band))
        variances += spread.patchy * thinning * thinning
        mean = _row(state.lanes, state.tile.shape[1] - BANDS + band)
        mean = maximum(mean, item(series.ends, (0, band)) - tables.rules.overshoot)
        mean = minimum(mean, item(series.ends, (1, band)) + tables.rules.overshoot)
        mean, variances = item(series.centre, band) + slope * mean, variances * (slope * slope)
        if item(tables.treatments, band) == LOGGED:
            # Only an observation nearby, saturated or at a grazing angle, brings a value over 1.
            mean += _row(wanted.expected, band)
            mean = exp(clip(mean, _LOG_RANGE[0], _LOG_RANGE[1] - 0.47 * far))
            mean, variances = mean - SHIFT, minimum(variances * mean * mean, _WIDEST * _WIDEST)
        store(into, (start // WIDTH, 0, band, 0), where(needed, mean, np.nan))
        store(into, (start // WIDTH, 1, band, 0), variances)


@step
def leave_out(state: State, count: int, group: Lanes, leads: bool, into: Floats) -> None:
    """After `predict`, set the group's bands in `into`, which is (band + 2, observation).

    Each is how far the observation lies from what all the others predict. The group that `leads`
    also sets its weight, and how much of that distance the fit follows.
    """
    known, columns, tile = state.known, state.columns, state.tile
    size = tile.shape[1]
    for start in range(0, count, WIDTH):
        for first in range(0, size, WIDTH):
            for place in range(WIDTH):
                at = min(start + place, count - 1)
                later = item(known.decay, at + 1) * item(known.variance, at)
                left = load(columns.seen, (at, first), WIDTH)
                left -= load(columns.filtered, (at, first), WIDTH)
                left -= later * load(columns.white, (min(at + 1, count - 1), first), WIDTH)
                store(tile, (place, first), left)
            transpose(tile, 0, first, state.lanes, first, 0)
        doubt = _apply_solution(state.lanes, columns.solution, state.tables.terms)
        weight = load(known.weight, start, WIDTH)
        leverage = 1 - load(known.left_out, start, WIDTH) / weight + weight * doubt
        leverage = where(weight > 0, minimum(leverage, _HIGHEST_LEVERAGE), 0.0)
        gain = where(weight > 0, 1 / (1 - leverage), 0.0)
        for band in range(BANDS):
            if lane(group, band) > 0:
                residual = _row(state.lanes, size - BANDS + band) * item(state.series.unit, band)
                store(into, (band, start), residual * gain)
        if leads:
            store(into, (WEIGHT, start), weight)
            store(into, (LEVERAGE, start), leverage)
