"""The inversion engine: a ladder of sliding-window fits, each serving what the last could not."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.kernel_models import kernel_fit as fit
from seamcube.methods.kernel_models.bounds import Bounds, within
from seamcube.methods.kernel_models.kernel_fit import (
    Conditions,
    Doubles,
    Floats,
    Integers,
    Observations,
    Sums,
    finite,
)
from seamcube.numerics.cholesky import empty_system
from seamcube.numerics.elementary import maximum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.prefetch import prefetch

PLANES = ("value", "iso", "vol", "geo", "a0", "a1", "a2", "a3")
_AHEAD = 6  # rows to prefetch: a pixel's series strides further than the processor foresees

Bytes = NDArray[np.uint8]


class Ladder(NamedTuple):
    terms: tuple[int, ...]  # one for each unknown: a tuple's length is a constant to the compiler
    moist: NDArray[np.bool_]  # (rung,): RTLSR_MP, or else the adjusted BF model
    starts: Integers  # (rung, day): each window's first row; it never moves backwards
    stops: Integers
    ends_in_rtlsr: bool  # whether plain RTLSR follows the last rung, a BF model, in its windows
    min_observations: float
    least_pivot: float  # the share of each term that those before it must leave unexplained
    most_leverage: float
    bounds: Bounds


class Results(NamedTuple):
    # (the first few of `PLANES`, band, day, pixel); NaN where no fit served. The value is infinite
    # where it is refused: the last rung's fit was sound, but out of bounds.
    planes: Floats
    rungs: Bytes  # (day, pixel): the last rung, from 1, that served any band; 0 for none
    wanting: Bytes  # (day, pixel): whether any band is NaN
    refusing: Bytes  # (band, group of `WIDTH` pixels): whether any value is refused


class _Work(NamedTuple):
    """Of the `WIDTH` pixels in hand."""

    sums: Sums
    system: Floats
    plain_system: Floats
    pending: Bytes  # (day, lane): whether any of the bands in hand is NaN
    rungs: Bytes
    wanting: Bytes
    planes: Floats  # of all pixels
    refusing: Bytes


def invert(seen: Observations, wanted: Conditions, ladder: Ladder, planes: int) -> Results:
    """Predict each band on each day. No model serves a day whose greenness is NaN."""
    bands, (days, pixels) = len(seen.values), wanted.k_vol.shape
    values = aligned(planes, bands, days, pixels, dtype=np.float32)
    terms, refusing = len(ladder.terms), np.zeros((bands, pixels // WIDTH), np.uint8)
    rungs, wanting = np.empty((2, days, pixels), np.uint8)
    results = Results(values, rungs, wanting, refusing)
    systems = empty_system(terms, np.float32), empty_system(terms, np.float32)
    pending, rungs, wanting = aligned(3, days, WIDTH, dtype=np.uint8)
    sums = fit.empty_sums(terms, bands)
    work = _Work(sums, *systems, pending, rungs, wanting, values, refusing)
    _invert(seen, wanted, ladder, results, work)
    return results


@kernel
def _invert(
    seen: Observations, wanted: Conditions, ladder: Ladder, results: Results, work: _Work
) -> None:
    """reflectance = f_iso + f_vol k_vol + f_geo k_geo, from the first rung that can give it."""
    bands = np.empty(len(seen.values), np.int64)
    for at in range(0, seen.weights.shape[1], WIDTH):
        work.rungs.fill(0)
        work.wanting.fill(0)
        start = 0
        for stop in range(max(_sort_bands(seen, at, bands), 1), bands.size + 1):
            work.pending.fill(1)
            for rung in range(ladder.moist.size):
                _slide(seen, wanted, ladder, rung, at, bands[start:stop], work)
            for day in range(len(work.wanting)):
                still = load(work.pending, (day, 0), WIDTH) | load(work.wanting, (day, 0), WIDTH)
                store(work.wanting, (day, 0), still)
            start = stop
        for day in range(len(work.rungs)):
            store(results.rungs, (day, at), load(work.rungs, (day, 0), WIDTH))
            store(results.wanting, (day, at), load(work.wanting, (day, 0), WIDTH))


@step
def _sort_bands(seen: Observations, at: int, bands: Integers) -> int:
    """List the bands with no gap of their own first, and count them. The rest go one by one."""
    complete = 0
    for band in range(bands.size):
        bands[band] = band
        if not total(load(seen.own_gaps, (band, at), WIDTH) != 0):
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
) -> None:
    """One rung, for bands that share their gaps and so their factorisation."""
    sums = work.sums
    sums.entered.fill(0)
    sums.left.fill(0)
    moist, terms = ladder.moist[rung], len(ladder.terms)
    tries = 2 if ladder.ends_in_rtlsr and rung == ladder.moist.size - 1 else 1
    start = stop = factorised = 0
    enough = sound = plain_sound = splat(False, WIDTH)
    for day in range(len(work.pending)):
        _begin_day(wanted, rung, day, at, bands, work.planes)
        if not total(_open_lanes(wanted, terms, moist, day, at, work)):
            continue
        if ladder.starts[rung, day] != start or ladder.stops[rung, day] != stop:
            _add_rows(seen, terms, moist, (stop, ladder.stops[rung, day]), at, bands, sums.entered)
            _add_rows(seen, terms, moist, (start, ladder.starts[rung, day]), at, bands, sums.left)
            start, stop, factorised = ladder.starts[rung, day], ladder.stops[rung, day], 0
            enough = fit.close_window(sums, terms, bands.size) >= ladder.min_observations
        for attempt in range(tries):
            lanes, plain = enough & _open_lanes(wanted, terms, moist, day, at, work), attempt == 1
            if not total(lanes):
                break
            system = work.plain_system if plain else work.system
            if attempt == factorised:
                found = fit.factorise_window(
                    sums, terms, _left_out(moist, plain), ladder.least_pivot, system
                )
                sound, plain_sound = (sound, found) if plain else (found, plain_sound)
                factorised += 1
            lanes &= plain_sound if plain else sound
            _predict(wanted, ladder, rung, plain, day, at, bands, lanes, system, work)


@inline
def _begin_day(
    wanted: Conditions, rung: int, day: int, at: int, bands: Integers, planes: Floats
) -> None:
    _fetch_conditions(wanted, day + _AHEAD, at)
    for plane in range(len(planes) if rung == 0 else 0):
        for place in range(bands.size):
            prefetch(planes, (plane, bands[place], day + _AHEAD, at))
            store(planes, (plane, bands[place], day, at), splat(np.float32(np.nan), WIDTH))


@inline
def _add_rows(
    seen: Observations,
    terms: int,
    moist: bool,
    rows: tuple[int, int],
    at: int,
    bands: Integers,
    totals: Doubles,
) -> None:
    for row in range(rows[0], rows[1]):
        _fetch_conditions(seen.conditions, row + _AHEAD, at)
        _fetch_lanes(seen.weights, row + _AHEAD, at)
        for place in range(bands.size):
            _fetch_lanes(seen.values[bands[place]], row + _AHEAD, at)
        fit.add_row(seen, terms, moist, row, at, bands, totals)


@inline
def _open_lanes(
    wanted: Conditions, terms: int, moist: bool, day: int, at: int, work: _Work
) -> Lanes:
    u, v, s = fit.drivers(wanted, terms, moist, day, at)
    return (load(work.pending, (day, 0), WIDTH) != 0) & finite(u + v + s)


@inline
def _left_out(moist: bool, plain: bool) -> int:
    """Without the index, BF's sums give plain RTLSR."""
    return fit.MOISTURE_TERMS * (not moist) | fit.INDEX_TERMS * plain


@inline
def _predict(
    wanted: Conditions,
    ladder: Ladder,
    rung: int,
    plain: bool,
    day: int,
    at: int,
    bands: Integers,
    lanes: Lanes,
    system: Floats,
    work: _Work,
) -> None:
    """Serve each band that is still NaN in `lanes`, from the factorised `system`."""
    planes, terms, moist = work.planes, len(ladder.terms), ladder.moist[rung]
    left_out, x = _left_out(moist, plain), fit.design(wanted, terms, moist, day, at)
    lanes &= fit.leverage(system, terms, left_out, x) <= ladder.most_leverage
    drivers = fit.drivers(wanted, terms, moist, day, at)
    k_vol, k_geo = load(wanted.k_vol, (day, at), WIDTH), load(wanted.k_geo, (day, at), WIDTH)
    pending = served = splat(False, WIDTH)
    for place in range(bands.size):
        band = bands[place]
        before = load(planes, (0, band, day, at), WIDTH)
        offered = lanes & (before != before)
        if not total(offered):
            pending = pending | (before != before)
            continue
        fit.solve_band(system, terms, left_out, work.sums, place)
        iso, vol, geo = weights = fit.kernel_weights(system, terms, drivers)
        value = iso + vol * k_vol + geo * k_geo
        taken = offered & within(ladder.bounds, band, day, at, value, weights)
        after = where(taken, value, before)
        if rung == ladder.moist.size - 1 and total(offered & ~taken):
            after = where(offered & ~taken, np.inf, after)
            work.refusing[band, at // WIDTH] = 1
        store(planes, (0, band, day, at), after)
        pending, served = pending | (after != after), served | taken
        if len(planes) > 1 and total(taken):
            _store_model(planes, (band, day, at), taken, weights, system, terms)
    store(work.pending, (day, 0), pending)
    last = load(work.rungs, (day, 0), WIDTH)
    store(work.rungs, (day, 0), where(served, maximum(last, rung + plain + 1), last))


@inline
def _store_model(
    planes: Floats, cell: tuple, taken: Lanes, weights: tuple, system: Floats, terms: int
) -> None:
    for plane in range(1, len(planes)):
        found = weights[plane - 1] if plane < 4 else fit.solution(system, terms, plane - 3)
        index = plane, cell[0], cell[1], cell[2]
        store(planes, index, where(taken, found, load(planes, index, WIDTH)))


@inline
def _fetch_conditions(conditions: Conditions, row: int, at: int) -> None:
    _fetch_lanes(conditions.k_vol, row, at)
    _fetch_lanes(conditions.k_geo, row, at)
    _fetch_lanes(conditions.greenness, row, at)


@inline
def _fetch_lanes(array: Floats, row: int, at: int) -> None:
    prefetch(array, (row, at))
    prefetch(array, (row, at + WIDTH - 1))
