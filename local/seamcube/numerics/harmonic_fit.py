"""The compiled core of HANTS: fit, reject and refit one window, `WIDTH` pixels at a time.

    y(t) = a_0 + sum over k of (a_k cos(2 pi k t / P) + b_k sin(2 pi k t / P))

A product of two harmonics is a sum of two others, so the whole normal matrix follows from the
weighted sums of twice as many harmonics. Rejected observations are subtracted from those sums.
Sums are float64, so that another implementation rejects the very same observations.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.cholesky import empty_system, entry, factorise, set_entry, solve
from seamcube.numerics.elementary import clip, maximum, minimum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total, where
from seamcube.numerics.memory import aligned

STIFFENING = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)  # added to every d_k, in turn
_LEAST_PIVOT = 1e-7  # reached only with next to no damping
_ROUNDING = 1e-6  # by which a constant series on its bound may seem to cross it

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]


class Rule(NamedTuple):
    low: float
    high: float
    sign: float
    other_sign: float
    tolerance: float
    fewest_kept: float
    fewest_fitted: float
    rounds: int  # of rejection, at most
    least_limit: float  # no smaller error is rejected
    least: float  # that the curve can be
    most: float
    guarded: bool  # whether it must also stay near the values that are kept


class _Series(NamedTuple):
    """The rows in which any of the pixels has an observation, packed to the front."""

    rows: NDArray
    values: Floats  # (row, lane)
    weights: Floats
    errors: Doubles


class _Changes(NamedTuple):
    """What to add to the sums."""

    rows: NDArray
    weights: Doubles  # (row, lane)
    products: Doubles  # weight times value


class _System(NamedTuple):
    moments: Doubles  # (term, lane): the sums of weight times harmonic
    right: Doubles
    equations: Doubles
    solution: Doubles


class Workspace(NamedTuple):
    series: _Series
    changes: _Changes
    system: _System


def workspace(rows: int, terms: int) -> Workspace:
    narrow = aligned(2, rows, WIDTH, dtype=np.float32)
    wide = aligned(3, rows, WIDTH, dtype=np.float64)
    sums = aligned(3, 2 * terms - 1, WIDTH, dtype=np.float64)
    return Workspace(
        _Series(np.empty(rows, np.int64), narrow[0], narrow[1], wide[0]),
        _Changes(np.empty(rows, np.int64), wide[1], wide[2]),
        _System(sums[0], sums[1], empty_system(terms, np.float64), sums[2]),
    )


@kernel
def fit_window(
    values: Floats,
    weights: Floats,
    basis: Doubles,
    grid: Doubles,
    ridge: Doubles,
    rule: Rule,
    work: Workspace,
    coefficients: Floats,
    bounds: Floats,
    kept: NDArray[np.uint8],
    first_reported: int,
) -> None:
    """Minimise sum of w (y(t) - value)^2 + sum of d_k (a_k^2 + b_k^2), rejecting outliers.

    Sets `coefficients` (term, pixel), NaN with no fit; the curve's `bounds` (2, pixel); and `kept`
    from `first_reported` on. `grid` is the basis on days that sample the window.
    """
    series, changes, system, terms = work.series, work.changes, work.system, ridge.size
    for at in range(0, values.shape[1], WIDTH):
        system.moments.fill(0)
        system.right.fill(0)
        length, count = _gather(values, weights, at, rule, series, changes)
        sound = _iterate(series, length, count, changes, basis, at, ridge, rule, system)
        least, most = splat(rule.least, WIDTH), splat(rule.most, WIDTH)
        if rule.guarded:
            least, most = _bounds(series, length, rule)
            _stiffen(system, ridge, grid, sound, least, most)
        store(bounds, (0, at), least)
        store(bounds, (1, at), most)
        for term in range(terms):
            solution = load(system.solution, (term, 0), WIDTH)
            store(coefficients, (term, at), where(sound, solution, np.nan))
        for place in range(length):
            if series.rows[place] >= first_reported:
                store(kept, (series.rows[place], at), load(series.weights, (place, 0), WIDTH) > 0)


@kernel
def blend(
    coefficients: Floats, bounds: Floats, weights: Doubles, basis: Floats
) -> tuple[Floats, NDArray[np.uint8]]:
    """y(t) as the weighted mean over the windows that have a fit, and where it met its bounds.

    Both are (day, pixel).
    """
    curve = np.empty((weights.shape[1], coefficients.shape[2]), np.float32)
    held = np.empty(curve.shape, np.uint8)
    for day in range(curve.shape[0]):
        serving: NDArray = np.flatnonzero(weights[:, day])
        for at in range(0, curve.shape[1], WIDTH):
            summed = shares = least = most = splat(np.float32(0), WIDTH)
            for window in serving:
                value = load(coefficients, (window, 0, at), WIDTH) * basis[0, day]
                for term in range(1, coefficients.shape[1]):
                    value += load(coefficients, (window, term, at), WIDTH) * basis[term, day]
                fitted, weight = value == value, weights[window, day]
                summed = summed + where(fitted, value * weight, 0.0)
                shares = shares + where(fitted, weight, 0.0)
                least = least + where(fitted, load(bounds, (window, 0, at), WIDTH) * weight, 0.0)
                most = most + where(fitted, load(bounds, (window, 1, at), WIDTH) * weight, 0.0)
            inside = minimum(maximum(summed, least), most)
            store(curve, (day, at), inside / where(shares > 0, shares, np.nan))
            store(held, (day, at), abs(inside - summed) > _ROUNDING * shares)
    return curve, held


@step
def _bounds(series: _Series, length: int, rule: Rule) -> tuple[Lanes, Lanes]:
    """From half the least value that is kept to twice the greatest, within what is possible."""
    least, most = splat(np.inf, WIDTH), splat(-np.inf, WIDTH)
    for place in range(length):
        value = convert(load(series.values, (place, 0), WIDTH), np.float64)
        kept = load(series.weights, (place, 0), WIDTH) > 0
        least = where(kept & (value < least), value, least)
        most = where(kept & (value > most), value, most)
    return clip(0.5 * least, rule.least, rule.most), clip(2 * most, rule.least, rule.most)


@step
def _stiffen(
    system: _System, ridge: Doubles, grid: Doubles, sound: Lanes, least: Lanes, most: Lanes
) -> None:
    """Raise every d_k until y(t) keeps within its bounds. That acts first where nothing is seen."""
    added = splat(0.0, WIDTH)
    for amount in STIFFENING:
        strays = splat(False, WIDTH)
        for day in range(grid.shape[1]):
            value = load(system.solution, (0, 0), WIDTH)
            for term in range(1, ridge.size):
                value = value + load(system.solution, (term, 0), WIDTH) * grid[term, day]
            strays = strays | (value < least) | (value > most)
        if not total(strays & sound):
            return
        added = where(strays, amount, added)
        _solve_system(system, ridge, added)


@step
def _gather(
    values: Floats, weights: Floats, at: int, rule: Rule, series: _Series, changes: _Changes
) -> tuple[int, Lanes]:
    length, count = 0, splat(0.0, WIDTH)
    for row in range(values.shape[0]):
        value, weight = load(values, (row, at), WIDTH), load(weights, (row, at), WIDTH)
        valid = (weight > 0) & (value >= rule.low) & (value <= rule.high)
        value, weight = where(valid, value, 0.0), where(valid, weight, 0.0)
        series.rows[length] = row
        store(series.values, (length, 0), value)
        store(series.weights, (length, 0), weight)
        _note_change(changes, length, row, weight, value)
        count += convert(valid, np.float64)
        length += total(valid)
    return length, count


@inline
def _note_change(changes: _Changes, place: int, row: int, weight: Lanes, value: Lanes) -> None:
    changes.rows[place] = row
    store(changes.weights, (place, 0), weight)
    store(changes.products, (place, 0), convert(weight, np.float64) * convert(value, np.float64))


@step
def _iterate(
    series: _Series,
    length: int,
    count: Lanes,
    changes: _Changes,
    basis: Doubles,
    at: int,
    ridge: Doubles,
    rule: Rule,
    system: _System,
) -> Lanes:
    """Leave the last fit in `system.solution`, and return which lanes have one."""
    sound, changed, terms = count >= rule.fewest_fitted, length, ridge.size
    for done in range(rule.rounds + 1):
        _add_sums(changes.rows, changes.weights, changed, basis, at, 2 * terms - 1, system.moments)
        _add_sums(changes.rows, changes.products, changed, basis, at, terms, system.right)
        sound &= _solve_system(system, ridge, splat(0.0, WIDTH))
        if done == rule.rounds or rule.sign == 0:
            break
        worst = _set_errors(series, length, basis, at, terms, rule, system.solution)
        limit = where(worst > rule.tolerance, maximum(0.5 * worst, rule.least_limit), np.inf)
        limit, rejected = _raised_limit(series, length, limit, maximum(count - rule.fewest_kept, 0))
        if not total(rejected > 0):
            break
        changed = _reject(series, length, limit, changes)
        count -= rejected
    return sound


@inline
def _term(basis: Doubles, term: int, row: Any, at: int) -> Lanes:
    """`basis` is (term, observation, pixel), with one pixel where they share their days."""
    if basis.shape[2] == 1:
        return splat(basis[term, row, 0], WIDTH)
    return load(basis, (term, row, at), WIDTH)


@step
def _add_sums(
    rows: NDArray, amounts: Doubles, length: int, basis: Doubles, at: int, terms: int, sums: Doubles
) -> None:
    """sums[term] += amounts . basis[term], four terms at a time to keep the multipliers busy."""
    last = terms - 1
    for start in range(0, terms, 4):
        i, j, k, m = start, min(start + 1, last), min(start + 2, last), min(start + 3, last)
        first, second = load(sums, (i, 0), WIDTH), load(sums, (j, 0), WIDTH)
        third, fourth = load(sums, (k, 0), WIDTH), load(sums, (m, 0), WIDTH)
        for place in range(length):
            amount, row = load(amounts, (place, 0), WIDTH), np.uint64(rows[place])
            first += amount * _term(basis, i, row, at)
            second += amount * _term(basis, j, row, at)
            third += amount * _term(basis, k, row, at)
            fourth += amount * _term(basis, m, row, at)
        for term, value in ((i, first), (j, second), (k, third), (m, fourth)):
            store(sums, (term, 0), value)


@step
def _solve_system(system: _System, ridge: Doubles, added: Lanes) -> Lanes:
    """The normal equations, with `ridge` (d_k, by term) and `added` on each harmonic."""
    equations, size = system.equations, ridge.size
    for row in range(size):
        for column in range(row):
            set_entry(equations, size, row, column, _product_sum(system.moments, row, column))
        damping = ridge[row] + added * min(row, 1)
        set_entry(equations, size, row, row, _product_sum(system.moments, row, row) + damping)
        set_entry(equations, size, size, row, load(system.right, (row, 0), WIDTH))
    sound = factorise(equations, size, _LEAST_PIVOT)
    solve(equations, size)
    for row in range(size):
        store(system.solution, (row, 0), entry(equations, size, size, row))
    return sound


@inline
def _product_sum(moments: Doubles, row: int, column: int) -> Lanes:
    """The weighted sum of two terms' product. Odd terms are cosines; `row` is the later."""
    if column == 0:
        return load(moments, (row, 0), WIDTH)
    apart, together = (row + 1) // 2 - (column + 1) // 2, (row + 1) // 2 + (column + 1) // 2
    sign = 1.0 if column % 2 else -1.0
    if row % 2 == column % 2:
        slow = load(moments, (max(2 * apart - 1, 0), 0), WIDTH)
        return 0.5 * (slow + sign * load(moments, (2 * together - 1, 0), WIDTH))
    slow = load(moments, (2 * apart, 0), WIDTH) * (sign if apart else 0.0)
    return 0.5 * (slow + load(moments, (2 * together, 0), WIDTH))


@step
def _set_errors(
    series: _Series, length: int, basis: Doubles, at: int, terms: int, rule: Rule, solution: Doubles
) -> Lanes:
    worst = splat(0.0, WIDTH)
    for place in range(length):
        row = np.uint64(series.rows[place])
        cosines = load(solution, (0, 0), WIDTH)
        sines = -convert(load(series.values, (place, 0), WIDTH), np.float64)
        for term in range(1, terms, 2):
            cosines += load(solution, (term, 0), WIDTH) * _term(basis, term, row, at)
            sines += load(solution, (term + 1, 0), WIDTH) * _term(basis, term + 1, row, at)
        error = maximum(rule.sign * (cosines + sines), rule.other_sign * (cosines + sines))
        error = where(load(series.weights, (place, 0), WIDTH) > 0, error, 0.0)
        store(series.errors, (place, 0), error)
        worst = maximum(worst, error)
    return worst


@step
def _raised_limit(series: _Series, length: int, limit: Lanes, spare: Lanes) -> tuple[Lanes, Lanes]:
    """The lowest limit from `limit` up that at most `spare` errors exceed, and how many do."""
    limit = where(spare > 0, limit, np.inf)
    while True:
        above, least_above = splat(0.0, WIDTH), splat(np.inf, WIDTH)
        for place in range(length):
            error = load(series.errors, (place, 0), WIDTH)
            above += convert(error > limit, np.float64)
            least_above = where((error > limit) & (error < least_above), error, least_above)
        if not total(above > spare):
            return limit, above
        limit = where(above > spare, least_above, limit)


@step
def _reject(series: _Series, length: int, limit: Lanes, changes: _Changes) -> int:
    changed = 0
    for place in range(length):
        rejected = load(series.errors, (place, 0), WIDTH) > limit
        weight = load(series.weights, (place, 0), WIDTH)
        value = load(series.values, (place, 0), WIDTH)
        store(series.weights, (place, 0), where(rejected, 0.0, weight))
        _note_change(changes, changed, series.rows[place], where(rejected, -weight, 0.0), value)
        changed += total(rejected)
    return changed
