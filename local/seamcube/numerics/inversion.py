"""One least-squares engine for three kernel-driven models, in sliding windows.

    reflectance = f_iso + (a0 u + a1 v) k_vol + (a2 u + a3 v) k_geo

RTLSR has u = 1 and v = 0, the adjusted BF model u = 1 and v = a vegetation index, and RTLSR_MP
u = soil moisture (Gao et al. 2020, eq. 1 to 3). A window's sums are the difference of two running
totals, so each observation is added twice however many windows hold it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.cholesky import factorise, inverse_norm, solve
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total, where

RTLSR, BF, RTLSR_MP = range(3)
UNSERVED, BARRED = 0, 255  # in `Results.served`, beside the labels of fits
PARAMETERS = ("iso", "vol", "geo", "a0", "a1", "a2", "a3")

_TERMS = 5
_PRODUCTS = _TERMS * (_TERMS + 1) // 2
_COUNT = _PRODUCTS  # the sums are the matrix, the count, then each band's right-hand side
PLAUSIBLE = (-0.05, 1.6)

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]


class Conditions(NamedTuple):
    """Of each observation, or of each output day: (time, pixel), NaN where unknown."""

    k_vol: Floats
    k_geo: Floats
    greenness: Floats
    moisture: Floats


class Observations(NamedTuple):
    values: Floats  # (band, observation, pixel); each band may have gaps of its own
    weights: Floats  # (observation, pixel), from 0 to 1
    conditions: Conditions


class Fit(NamedTuple):
    model: int
    starts: Integers  # (day,): each window's first row; it never moves backwards
    stops: Integers
    label: int
    min_observations: float
    least_pivot: float  # the share of each term that the others must leave unexplained
    most_leverage: float  # the variance of a prediction over that of one observation


class Results(NamedTuple):
    values: Floats  # (band, day, pixel)
    served: NDArray[np.uint8]  # (band, day, pixel)
    parameters: Floats  # (the first few of `PARAMETERS`, band, day, pixel)


class _Work(NamedTuple):
    entered: Doubles  # (sum, lane), over the rows before the window's end
    left: Doubles  # and before its start
    matrix: Doubles
    coefficients: Doubles  # (band, term, lane)
    terms: Doubles


@kernel
def serve(seen: Observations, wanted: Conditions, fit: Fit, results: Results) -> None:
    """Fill the unserved values that this fit predicts soundly, and label them."""
    count = seen.values.shape[0]
    sums, bands = np.empty((2, _COUNT + 1 + _TERMS * count, WIDTH)), np.empty(count, np.int64)
    matrix, coefficients = np.empty((_TERMS, _TERMS, WIDTH)), np.empty((count, _TERMS, WIDTH))
    work = _Work(sums[0], sums[1], matrix, coefficients, np.empty((_TERMS, WIDTH)))
    for at in range(0, seen.weights.shape[1], WIDTH):
        complete, needed = _sort_bands(seen, results, at, bands)
        start = 0
        for stop in range(max(complete, 1), needed + 1):  # the complete bands, then one by one
            sums.fill(0)
            _slide(seen, wanted, fit, results, at, bands[start:stop], work)
            start = stop


@step
def _sort_bands(seen: Observations, results: Results, at: int, bands: Integers) -> tuple[int, int]:
    """List the bands with unserved values, those with no gap of their own first; count both."""
    complete = needed = 0
    for band in range(bands.size):
        unserved = gap = splat(False, WIDTH)
        for day in range(results.served.shape[1]):
            unserved |= load(results.served, (band, day, at), WIDTH) == UNSERVED
        if not total(unserved):
            continue
        for row in range(seen.weights.shape[0]):
            value = load(seen.values, (band, row, at), WIDTH)
            gap |= ~_finite(value) & (load(seen.weights, (row, at), WIDTH) > 0)
        bands[needed] = band
        if not total(gap):
            bands[needed], bands[complete] = bands[complete], band
            complete += 1
        needed += 1
    return complete, needed


@step
def _slide(
    seen: Observations,
    wanted: Conditions,
    fit: Fit,
    results: Results,
    at: int,
    bands: Integers,
    work: _Work,
) -> None:
    """Serve bands that share their gaps, and so their factorisation."""
    start, stop, sound = 0, 0, splat(False, WIDTH)
    for day in range(fit.starts.size):
        u, v = _drivers(wanted, fit.model, day, at)
        if not total(_unserved(results, bands, day, at) & _finite(u + v)):
            continue
        if fit.starts[day] != start or fit.stops[day] != stop:
            _add_rows(seen, fit.model, stop, fit.stops[day], at, bands, work.entered)
            _add_rows(seen, fit.model, start, fit.starts[day], at, bands, work.left)
            start, stop = fit.starts[day], fit.stops[day]
            sound = _solve_window(fit, bands.size, work)
        _predict(wanted, fit, results, day, at, bands, sound, work)


@inline
def _finite(values: Lanes) -> Lanes:
    return abs(values) < np.inf


@inline
def _unserved(results: Results, bands: Integers, day: int, at: int) -> Lanes:
    unserved = splat(False, WIDTH)
    for band in bands:
        unserved |= load(results.served, (band, day, at), WIDTH) == UNSERVED
    return unserved


@inline
def _wide(array: Floats, row: int, at: int) -> Lanes:
    return convert(load(array, (row, at), WIDTH), np.float64)


@inline
def _drivers(conditions: Conditions, model: int, row: int, at: int) -> tuple[Lanes, Lanes]:
    u = _wide(conditions.moisture, row, at) if model == RTLSR_MP else splat(1.0, WIDTH)
    return u, splat(0.0, WIDTH) if model == RTLSR else _wide(conditions.greenness, row, at)


@inline
def _design(conditions: Conditions, model: int, row: int, at: int) -> tuple[Lanes, ...]:
    u, v = _drivers(conditions, model, row, at)
    k_vol, k_geo = _wide(conditions.k_vol, row, at), _wide(conditions.k_geo, row, at)
    return splat(1.0, WIDTH), k_vol * u, k_vol * v, k_geo * u, k_geo * v


@inline
def _add(sums: Doubles, place: int, amount: Lanes) -> None:
    store(sums, (place, 0), load(sums, (place, 0), WIDTH) + amount)


@step
def _add_rows(
    seen: Observations, model: int, start: int, stop: int, at: int, bands: Integers, sums: Doubles
) -> None:
    for row in range(start, stop):
        weight, x = _wide(seen.weights, row, at), _design(seen.conditions, model, row, at)
        used = (weight > 0) & _finite(x[1] + x[2] + x[3] + x[4])
        used &= _finite(load(seen.values, (bands[0], row, at), WIDTH))
        if not total(used):
            continue
        weight = where(used, weight, 0.0)
        x = x[0], _kept(used, x[1]), _kept(used, x[2]), _kept(used, x[3]), _kept(used, x[4])
        _add(sums, _COUNT, convert(used, np.float64))
        _add_products(sums, 0, weight, x, 1)
        _add_products(sums, 1, weight * x[1], x, 2)
        _add_products(sums, 3, weight * x[2], x, 3)
        _add_products(sums, 6, weight * x[3], x, 4)
        _add_products(sums, 10, weight * x[4], x, 5)
        for place in range(bands.size):
            value = convert(load(seen.values, (bands[place], row, at), WIDTH), np.float64)
            _add_products(sums, _COUNT + 1 + _TERMS * place, weight * _kept(used, value), x, _TERMS)


@inline
def _kept(used: Lanes, values: Lanes) -> Lanes:
    return where(used, values, 0.0)


@inline
def _add_products(sums: Doubles, first: int, factor: Lanes, x: tuple, count: int) -> None:
    for term in range(count):
        _add(sums, first + term, factor * x[term])


@inline
def _in_window(work: _Work, place: int) -> Lanes:
    return load(work.entered, (place, 0), WIDTH) - load(work.left, (place, 0), WIDTH)


@step
def _solve_window(fit: Fit, bands: int, work: _Work) -> Lanes:
    enough = _in_window(work, _COUNT) >= fit.min_observations
    if not total(enough):
        return enough
    for row in range(_TERMS):
        for column in range(row + 1):
            store(work.matrix, (row, column, 0), _in_window(work, row * (row + 1) // 2 + column))
    if fit.model == RTLSR:  # a1 and a3 multiply nothing, and come out as zero
        store(work.matrix, (2, 2, 0), splat(1.0, WIDTH))
        store(work.matrix, (4, 4, 0), splat(1.0, WIDTH))
    sound = factorise(work.matrix, _TERMS, fit.least_pivot)
    for place in range(bands):
        for term in range(_TERMS):
            right = _in_window(work, _COUNT + 1 + _TERMS * place + term)
            store(work.coefficients, (place, term, 0), right)
        solve(work.matrix, _TERMS, work.coefficients[place])
    return enough & sound


@step
def _predict(
    wanted: Conditions,
    fit: Fit,
    results: Results,
    day: int,
    at: int,
    bands: Integers,
    sound: Lanes,
    work: _Work,
) -> None:
    if not total(sound):
        return
    x = _design(wanted, fit.model, day, at)
    for term in range(_TERMS):
        store(work.terms, (term, 0), x[term])
    sound &= inverse_norm(work.matrix, _TERMS, work.terms) <= fit.most_leverage
    for place in range(bands.size):
        index, value = (bands[place], day, at), load(work.coefficients, (place, 0, 0), WIDTH)
        for term in range(1, _TERMS):
            value += load(work.coefficients, (place, term, 0), WIDTH) * x[term]
        served = load(results.served, index, WIDTH)
        taken = sound & (served == UNSERVED) & (value > PLAUSIBLE[0]) & (value < PLAUSIBLE[1])
        store(results.served, index, where(taken, fit.label, served))
        _store_taken(results.values, index, taken, value)
        if results.parameters.size:
            u, v = _drivers(wanted, fit.model, day, at)
            _store_parameters(results.parameters, index, taken, work.coefficients[place], u, v)


@inline
def _store_taken(array: Floats, index: tuple, taken: Lanes, value: Lanes) -> None:
    store(array, index, where(taken, convert(value, np.float32), load(array, index, WIDTH)))


@inline
def _store_parameters(
    parameters: Floats, index: tuple, taken: Lanes, coefficients: Doubles, u: Lanes, v: Lanes
) -> None:
    a0, a1 = load(coefficients, (1, 0), WIDTH), load(coefficients, (2, 0), WIDTH)
    a2, a3 = load(coefficients, (3, 0), WIDTH), load(coefficients, (4, 0), WIDTH)
    found = load(coefficients, (0, 0), WIDTH), a0 * u + a1 * v, a2 * u + a3 * v, a0, a1, a2, a3
    for which in range(parameters.shape[0]):
        _store_taken(parameters[which], index, taken, found[which])
