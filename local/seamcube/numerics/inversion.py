"""One least-squares engine for three kernel-driven models, in sliding windows.

    reflectance = f_iso + (a0 u + a1 v) k_vol + (a2 u + a3 v) k_geo

RTLSR has u = 1 and v = 0, the adjusted BF model u = 1 and v = a vegetation index, and RTLSR_MP
u = soil moisture (Gao et al. 2020, eq. 1 to 3). A window's sums are the difference of two running
totals, so each observation is added twice however many windows hold it. The totals are float64,
so nothing drifts; each window's system is solved in float32.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.cholesky import empty_system, entry, factorise, scratch, set_entry, solve
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total, where
from seamcube.numerics.prefetch import prefetch

RTLSR, BF, RTLSR_MP = range(3)
UNSERVED = 0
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


class Ladder(NamedTuple):
    """Fits to try in turn, each on the values that those before it left."""

    models: Integers  # (rung,)
    starts: Integers  # (rung, day): each window's first row; it never moves backwards
    stops: Integers
    min_observations: float
    least_pivot: float  # the share of each term that the others must leave unexplained
    most_leverage: float  # the variance of a prediction over that of one observation


class Results(NamedTuple):
    values: Floats  # (band, day, pixel); NaN where unserved
    served: NDArray[np.uint8]  # (band, day, pixel): the rung that served, from 1
    parameters: Floats  # (the first few of `PARAMETERS`, band, day, pixel)


class _Work(NamedTuple):
    """Of `WIDTH` pixels, small enough to stay in the cache through the whole ladder."""

    entered: Doubles  # the sums over the rows before the window's end, flat
    left: Doubles  # and before its start
    right: Floats  # each band's right-hand side over the window, flat
    system: Floats
    pending: NDArray[np.uint8]  # (day, lane): whether any of the present bands is unserved
    results: Results


def invert(seen: Observations, wanted: Conditions, ladder: Ladder, parameters: int) -> Results:
    """Predict each band on each day. No model serves a day whose greenness is NaN."""
    shape = (len(seen.values), *wanted.k_vol.shape)
    planes = np.empty((1 + parameters, *shape), np.float32)
    results = Results(planes[0], np.empty(shape, np.uint8), planes[1:])
    planes = scratch(planes.shape[:-1], np.float32)
    few = Results(planes[0], scratch(shape[:-1], np.uint8), planes[1:])
    sums = scratch((2, _COUNT + 1 + _TERMS * shape[0])).reshape(2, -1)
    right = scratch((_TERMS * shape[0],), np.float32).reshape(-1)
    system, pending = empty_system(_TERMS, np.float32), scratch(shape[1:2], np.uint8)
    work = _Work(sums[0], sums[1], right, system, pending, few)
    _invert(seen, wanted, ladder, results, work)
    return results


@kernel
def _invert(
    seen: Observations, wanted: Conditions, ladder: Ladder, results: Results, work: _Work
) -> None:
    bands = np.empty(len(seen.values), np.int64)
    for at in range(0, seen.weights.shape[1], WIDTH):
        _clear(work.results)
        start = 0
        for stop in range(max(_sort_bands(seen, at, bands), 1), bands.size + 1):
            work.pending.fill(1)
            for rung in range(ladder.models.size):
                _slide(seen, wanted, ladder, rung, at, bands[start:stop], work, results)
            start = stop
        _copy_out(work.results.values, results.values, at)
        _copy_out(work.results.served, results.served, at)
        for which in range(len(results.parameters)):
            _copy_out(work.results.parameters[which], results.parameters[which], at)


@step
def _clear(results: Results) -> None:
    empty = splat(np.float32(np.nan), WIDTH)
    for band in range(results.values.shape[0]):
        for day in range(results.values.shape[1]):
            store(results.values, (band, day, 0), empty)
            store(results.served, (band, day, 0), splat(UNSERVED, WIDTH))
            for which in range(len(results.parameters)):
                store(results.parameters, (which, band, day, 0), empty)


@step
def _copy_out(source: np.ndarray, target: np.ndarray, at: int) -> None:
    for band in range(source.shape[0]):
        for day in range(source.shape[1]):
            store(target, (band, day, at), load(source, (band, day, 0), WIDTH))


@step
def _sort_bands(seen: Observations, at: int, bands: Integers) -> int:
    """List the bands with no gap of their own first, and count them. The rest go one by one."""
    complete = 0
    for band in range(bands.size):
        gap = splat(False, WIDTH)
        for row in range(seen.weights.shape[0]):
            value = load(seen.values, (band, row, at), WIDTH)
            gap |= ~_finite(value) & (load(seen.weights, (row, at), WIDTH) > 0)
        bands[band] = band
        if not total(gap):
            bands[band], bands[complete] = bands[complete], band
            complete += 1
    return complete


@step
def _slide(
    seen: Observations,
    wanted: Conditions,
    ladder: Ladder,
    rung: int,
    at: int,
    bands: Integers,
    work: _Work,
    results: Results,
) -> None:
    """One rung, for bands that share their gaps and so their factorisation."""
    work.entered.fill(0)
    work.left.fill(0)
    model, start, stop, sound = ladder.models[rung], 0, 0, splat(False, WIDTH)
    for day in range(ladder.starts.shape[1]):
        if rung == 0:
            _fetch_ahead(seen, wanted, results, day, at)
        pending = load(work.pending, (day, 0), WIDTH) != 0
        if not total(pending) or not total(pending := pending & _driven(wanted, model, day, at)):
            continue
        if ladder.starts[rung, day] != start or ladder.stops[rung, day] != stop:
            _add_rows(seen, model, stop, ladder.stops[rung, day], at, bands, work.entered)
            _add_rows(seen, model, start, ladder.starts[rung, day], at, bands, work.left)
            start, stop = ladder.starts[rung, day], ladder.stops[rung, day]
            sound = _factorise_window(ladder, model, bands.size, work)
        if total(sound & pending):
            _predict(wanted, ladder, rung, day, at, bands, sound & pending, work)


@inline
def _fetch_ahead(
    seen: Observations, wanted: Conditions, results: Results, day: int, at: int
) -> None:
    """A day's share of the next pixels' inputs, and of where these pixels' results will go."""
    days, rows, ahead = len(wanted.k_vol), len(seen.weights), at + 2 * WIDTH - 1
    for row in range(day * rows // days, (day + 1) * rows // days):
        prefetch(seen.weights, (row, ahead))
        _fetch_conditions(seen.conditions, row, ahead)
        for band in range(len(seen.values)):
            prefetch(seen.values, (band, row, ahead))
    _fetch_conditions(wanted, day, ahead)
    for band in range(len(seen.values)):
        prefetch(results.values, (band, day, at + WIDTH - 1))


@inline
def _fetch_conditions(conditions: Conditions, row: int, pixel: int) -> None:
    prefetch(conditions.k_vol, (row, pixel))
    prefetch(conditions.k_geo, (row, pixel))
    prefetch(conditions.greenness, (row, pixel))


@inline
def _finite(values: Lanes) -> Lanes:
    return abs(values) < np.inf


@inline
def _driven(wanted: Conditions, model: int, day: int, at: int) -> Lanes:
    driven = _finite(load(wanted.greenness, (day, at), WIDTH))
    if model == RTLSR_MP:
        driven &= _finite(load(wanted.moisture, (day, at), WIDTH))
    return driven


@inline
def _drivers(conditions: Conditions, model: int, row: int, at: int) -> tuple[Lanes, Lanes]:
    one, zero = splat(np.float32(1), WIDTH), splat(np.float32(0), WIDTH)
    u = load(conditions.moisture, (row, at), WIDTH) if model == RTLSR_MP else one
    return u, zero if model == RTLSR else load(conditions.greenness, (row, at), WIDTH)


@inline
def _design(conditions: Conditions, model: int, row: int, at: int) -> tuple[Lanes, ...]:
    u, v = _drivers(conditions, model, row, at)
    k_vol, k_geo = (
        load(conditions.k_vol, (row, at), WIDTH),
        load(conditions.k_geo, (row, at), WIDTH),
    )
    return splat(np.float32(1), WIDTH), k_vol * u, k_vol * v, k_geo * u, k_geo * v


@inline
def _add(sums: Doubles, place: int, amount: Lanes) -> None:
    store(sums, place * WIDTH, load(sums, place * WIDTH, WIDTH) + amount)


@inline
def _add_rows(
    seen: Observations, model: int, start: int, stop: int, at: int, bands: Integers, sums: Doubles
) -> None:
    for row in range(start, stop):
        weight, x = load(seen.weights, (row, at), WIDTH), _design(seen.conditions, model, row, at)
        used = (weight > 0) & _finite(x[1] + x[2] + x[3] + x[4])
        used &= _finite(load(seen.values, (bands[0], row, at), WIDTH))
        if not total(used):
            continue
        w = _kept(used, weight)
        terms = (
            splat(1.0, WIDTH),
            _kept(used, x[1]),
            _kept(used, x[2]),
            _kept(used, x[3]),
            _kept(used, x[4]),
        )
        _add(sums, _COUNT, convert(used, np.float64))
        _add_products(sums, 0, w, terms, 1)
        _add_products(sums, 1, w * terms[1], terms, 2)
        _add_products(sums, 3, w * terms[2], terms, 3)
        _add_products(sums, 6, w * terms[3], terms, 4)
        _add_products(sums, 10, w * terms[4], terms, 5)
        for place in range(bands.size):
            value = _kept(used, load(seen.values, (bands[place], row, at), WIDTH))
            _add_products(sums, _COUNT + 1 + _TERMS * place, w * value, terms, _TERMS)


@inline
def _kept(used: Lanes, values: Lanes) -> Lanes:
    return convert(where(used, values, 0.0), np.float64)


@inline
def _add_products(sums: Doubles, first: int, factor: Lanes, x: tuple, count: int) -> None:
    for term in range(count):
        _add(sums, first + term, factor * x[term])


@inline
def _in_window(work: _Work, place: int) -> Lanes:
    at = place * WIDTH
    return convert(load(work.entered, at, WIDTH) - load(work.left, at, WIDTH), np.float32)


@inline
def _factorise_window(ladder: Ladder, model: int, bands: int, work: _Work) -> Lanes:
    enough = _in_window(work, _COUNT) >= ladder.min_observations
    if not total(enough):
        return enough
    for row in range(_TERMS):
        for column in range(row + 1):
            place = row * (row + 1) // 2 + column
            set_entry(work.system, _TERMS, row, column, _in_window(work, place))
    if model == RTLSR:  # a1 and a3 multiply nothing, and come out as zero
        set_entry(work.system, _TERMS, 2, 2, splat(1.0, WIDTH))
        set_entry(work.system, _TERMS, 4, 4, splat(1.0, WIDTH))
    for place in range(bands * _TERMS):
        store(work.right, place * WIDTH, _in_window(work, _COUNT + 1 + place))
    return enough & factorise(work.system, _TERMS, ladder.least_pivot)


@inline
def _predict(
    wanted: Conditions,
    ladder: Ladder,
    rung: int,
    day: int,
    at: int,
    bands: Integers,
    sound: Lanes,
    work: _Work,
) -> None:
    """x' A^-1 b for each band's b: one solve serves them all, and gives the leverage too."""
    results, x = work.results, _design(wanted, ladder.models[rung], day, at)
    z = _solved(work, x)
    sound &= _dot(z, x) <= ladder.most_leverage
    pending = splat(False, WIDTH)
    for place in range(bands.size):
        index, right = (bands[place], day, 0), _five(work.right, place)
        value, served = _dot(z, right), load(results.served, index, WIDTH)
        taken = sound & (served == UNSERVED) & (value > PLAUSIBLE[0]) & (value < PLAUSIBLE[1])
        pending |= (served == UNSERVED) & ~taken
        store(results.served, index, where(taken, rung + 1, served))
        store(results.values, index, where(taken, value, load(results.values, index, WIDTH)))
        if len(results.parameters) and total(taken):
            u, v = _drivers(wanted, ladder.models[rung], day, at)
            iso, a0, a1, a2, a3 = _solved(work, right)
            found = iso, a0 * u + a1 * v, a2 * u + a3 * v, a0, a1, a2, a3
            _store_parameters(results.parameters, index, taken, found)
    store(work.pending, (day, 0), pending)


@inline
def _solved(work: _Work, right: tuple) -> tuple[Lanes, ...]:
    for term in range(_TERMS):
        set_entry(work.system, _TERMS, _TERMS, term, right[term])
    solve(work.system, _TERMS)
    return _five(work.system, _TERMS)


@inline
def _five(rows: Floats, row: int) -> tuple[Lanes, ...]:
    return (
        entry(rows, _TERMS, row, 0),
        entry(rows, _TERMS, row, 1),
        entry(rows, _TERMS, row, 2),
        entry(rows, _TERMS, row, 3),
        entry(rows, _TERMS, row, 4),
    )


@inline
def _dot(one: tuple, other: tuple) -> Lanes:
    early = one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
    return early + (one[3] * other[3] + one[4] * other[4])


@inline
def _store_parameters(parameters: Floats, index: tuple, taken: Lanes, found: tuple) -> None:
    for which in range(len(found)):
        if which < len(parameters):
            place = which, index[0], index[1], 0
            store(parameters, place, where(taken, found[which], load(parameters, place, WIDTH)))
