"""The fits of one state, and the reviews between them."""

import numpy as np

from seamcube.methods.bayes.arrays import (
    each_band,
    item,
)
from seamcube.methods.bayes.review import (
    adapt_process_variance,
    add_steps,
    compare_with_others,
    judge_outliers,
    pooling,
    score,
)
from seamcube.methods.bayes.slow import Residuals, follow_slow_change
from seamcube.methods.bayes.smoother import run_filter, solve
from seamcube.methods.bayes.surface import Series, State
from seamcube.numerics.elementary import maximum, minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, store, total, where
from seamcube.numerics.seasons import BANDS

_LEAST_KEPT = 0.1  # an observation left with less of its weight counts as rejected
_RARE = 0.02  # bands share a fit if that loses each no more than this part of its observations


@step
def next_group(state: State, count: int, waiting: Lanes) -> Lanes:
    """Of the bands that are 1 in `waiting`, the fullest and those that have nearly its rows.

    It sets the filter's weight to 1 or 0, by whether the observation has all of them.
    """
    present, counts = state.series.present, load(state.series.counts, 0, BANDS) * waiting
    leader, most = 0, np.float32(0)
    for band in range(BANDS):
        if lane(counts, band) > most:
            leader, most = band, lane(counts, band)
    if most == 0:
        return each_band(0)
    differences = each_band(0)
    for at in range(count):
        differences += abs(load(present, (at, 0), BANDS) - item(present, (at, leader)))
    group = where((differences <= _RARE * most) & (counts > 0), 1.0, 0.0)
    for at in range(count):
        state.known.weight[at] = not total(load(present, (at, 0), BANDS) < group)
    return group


@step
def fit(state: State, count: int, group: Lanes, reviewed: bool) -> None:
    """Eq. 1 to 3 for a group of bands, with a review of w_i and s_i between fits.

    A group that is not `reviewed` keeps the last one's outliers and steps.
    """
    known, series, rules = state.known, state.series, state.tables.rules
    is_long = series.days[count - 1] - series.days[0] >= rules.slow.shortest_days
    planned = rules.reviews if reviewed else int(is_long)
    _start(state, count, reviewed, is_long and planned > 0)
    turn, last = 0, planned
    while True:
        run_filter(known, count)
        terms = state.tables.terms
        terms = min(state.tables.first_terms, terms) if turn < planned - 1 else terms
        solve(state.columns, known, count, terms)
        score(state.columns, known, count, terms, group, rules.scale, state.scores)
        if turn == last:
            return _measure_range(state, count)
        turn += 1
        if reviewed:  # observations beside a step looked like outliers, and are judged once more
            last += _review(state, count, group, turn == planned)
        _weigh(state, count)
        if is_long and turn <= planned:
            searches = rules.slow.searches if reviewed else 0
            seen = Residuals(series.days, state.scores.residuals, known.weight)
            follow_slow_change(
                seen, count, group, searches, turn == planned, rules.slow, state.slow
            )
            _set_band_columns(state, count)
            if reviewed and turn == planned:
                _free_jumps(state, count, group)


@step
def _start(state: State, count: int, reviewed: bool, is_long: bool) -> None:
    rules, slow = state.tables.rules, state.slow
    for at in range(count + 1 if reviewed else 0):
        state.series.robust[at], state.known.process[at] = 1, rules.departure * rules.departure
        state.scores.found[at] = slow.jumps[at] = 0
    if len(slow.waves) >= rules.slow.shortest_days:  # else it is never written
        for at in range(count if is_long else len(slow.waves)):
            store(slow.curve, (item(state.series.days, at) if is_long else at, 0), each_band(0))
    _weigh(state, count)
    _set_band_columns(state, count)


@step
def _weigh(state: State, count: int) -> None:
    known, series = state.known, state.series
    for at in range(0, count, WIDTH):
        weight = load(series.nominal, at, WIDTH) * load(series.robust, at, WIDTH)
        store(known.weight, at, where(load(known.weight, at, WIDTH) > 0, weight, 0.0))


@step
def _set_band_columns(state: State, count: int) -> None:
    series, columns = state.series, state.columns.seen
    for at in range(count):
        slow = load(state.slow.curve, (item(series.days, at), 0), BANDS)
        store(columns, (at, columns.shape[1] - BANDS), load(series.values, (at, 0), BANDS) - slow)


@step
def _review(state: State, count: int, group: Lanes, may_change: bool) -> bool:
    """Returns whether it found a step. Before outliers are known, they would pass for change."""
    known, series, scores, tables = state.known, state.series, state.scores, state.tables
    compare_with_others(known, series.sound, count, pooling(scores, group), tables.signs, scores)
    judge_outliers(scores, known, series.nominal, count, tables.rules.outliers, series.robust)
    if not may_change:
        return False
    adapt_process_variance(
        scores, known, series.days, series.robust, count, tables.fading, tables.rules.process
    )
    known.process[count] = known.process[count - 1]
    return add_steps(scores, known, series.robust, series.sound, count, tables.rules.steps)


@step
def _free_jumps(state: State, count: int, group: Lanes) -> None:
    """The observations on its two sides decide how sharp a lasting change was."""
    days, curve, weights = state.series.days, state.slow.curve, pooling(state.scores, group)
    for at in range(1, count):
        if item(state.slow.jumps, at) > 0:
            size = load(curve, (days[at], 0), BANDS) - load(curve, (days[at - 1], 0), BANDS)
            state.known.process[at] += total(weights * size * size) / (
                1 - state.known.decay[at] ** 2
            )


@inline
def is_accepted(series: Series, at: int) -> bool:
    return min(item(series.robust, at), np.float32(1)) * item(series.credence, at) > _LEAST_KEPT


@step
def _measure_range(state: State, count: int) -> None:
    series, weight = state.series, np.float32(1e-6)
    lowest = highest = summed = squares = each_band(0)
    for at in range(count):
        if is_accepted(series, at) and item(state.known.weight, at) > 0:
            values, weight = load(series.values, (at, 0), BANDS), weight + np.float32(1)
            lowest, highest = minimum(lowest, values), maximum(highest, values)
            summed, squares = summed + values, squares + values * values
    store(series.ends, (0, 0), lowest)
    store(series.ends, (1, 0), highest)
    store(series.ends, (2, 0), abs(squares - summed * summed / weight) / weight)
