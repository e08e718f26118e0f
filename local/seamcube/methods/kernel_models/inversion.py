"""The inversion engine: a ladder of sliding-window fits, each serving what the last could not."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.kernel_models import kernel_fit as fit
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
PLAUSIBLE = (-0.05, 1.6)  # a prediction outside this is a failed fit
_AHEAD = 6  # rows to prefetch: a pixel's series strides further than the processor foresees

Bytes = NDArray[np.uint8]


class Ladder(NamedTuple):
    """The last rung must be the adjusted BF model. Plain RTLSR in its windows follows it."""

    moist: NDArray[np.bool_]  # (rung,): RTLSR_MP, or else the adjusted BF model
    starts: Integers  # (rung, day): each window's first row; it never moves backwards
    stops: Integers
    min_observations: float
    least_pivot: float  # the share of each term that those before it must leave unexplained
    most_leverage: float  # the variance of a prediction over that of one observation


class Results(NamedTuple):
    planes: Floats  # (the first few of `PLANES`, band, day, pixel); NaN where no fit served
    rungs: Bytes  # (day, pixel): the last rung, from 1, that served any band; 0 for none
    wanting: Bytes  # (day, pixel): whether any band is NaN


class _Work(NamedTuple):
    """Of the `WIDTH` pixels in hand."""

    sums: Sums
    system: Floats
    plain_system: Floats
    pending: Bytes  # (day, lane): whether any of the bands in hand is NaN
    rungs: Bytes
    wanting: Bytes
    planes: Floats  # of all pixels


def invert(seen: Observations, wanted: Conditions, ladder: Ladder, planes: int) -> Results:
    """Predict each band on each day. No model serves a day whose greenness is NaN."""
    bands, (days, pixels) = len(seen.values), wanted.k_vol.shape
    values = aligned(planes, bands, days, pixels, dtype=np.float32)
    results = Results(values, *np.empty((2, days, pixels), np.uint8))
    systems = empty_system(fit.TERMS, np.float32), empty_system(fit.TERMS, np.float32)
    pending, rungs, wanting = aligned(3, days, WIDTH, dtype=np.uint8)
    work = _Work(fit.empty_sums(bands), *systems, pending, rungs, wanting, values)
    _invert(seen, wanted, ladder, results, work)
    return results


@kernel
def _invert(
    seen: Observations, wanted: Conditions, ladder: Ladder, results: Results, work: _Work
) -> None:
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
    work.sums.entered.fill(0)
    work.sums.left.fill(0)
    moist, tries = ladder.moist[rung], 2 if rung == ladder.moist.size - 1 else 1
    start = stop = factorised = 0
    enough = sound = plain_sound = splat(False, WIDTH)
    for day in range(len(work.pending)):
        _begin_day(wanted, rung, day, at, bands, work.planes)
        if not total(_open_lanes(wanted, moist, day, at, work)):
            continue
        if ladder.starts[rung, day] != start or ladder.stops[rung, day] != stop:
            _add_rows(seen, moist, stop, ladder.stops[rung, day], at, bands, work.sums.entered)
            _add_rows(seen, moist, start, ladder.starts[rung, day], at, bands, work.sums.left)
            start, stop, factorised = ladder.starts[rung, day], ladder.stops[rung, day], 0
            enough = fit.close_window(work.sums, bands.size) >= ladder.min_observations
        for attempt in range(tries):
            lanes, plain = enough & _open_lanes(wanted, moist, day, at, work), attempt == 1
            if not total(lanes):
                break
            system = work.plain_system if plain else work.system
            if attempt == factorised:
                found = fit.factorise_window(work.sums, plain, ladder.least_pivot, system)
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
    moist: bool,
    start: int,
    stop: int,
    at: int,
    bands: Integers,
    totals: Doubles,
) -> None:
    for row in range(start, stop):
        _fetch_conditions(seen.conditions, row + _AHEAD, at)
        _fetch_lanes(seen.weights, row + _AHEAD, at)
        for place in range(bands.size):
            _fetch_lanes(seen.values[bands[place]], row + _AHEAD, at)
        fit.add_row(seen, moist, row, at, bands, totals)


@inline
def _open_lanes(wanted: Conditions, moist: bool, day: int, at: int, work: _Work) -> Lanes:
    u, v = fit.drivers(wanted, moist, day, at)
    return (load(work.pending, (day, 0), WIDTH) != 0) & finite(u + v)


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
    """x' A^-1 b for each band's b: one solve serves them all, and gives the leverage too."""
    planes, x = work.planes, fit.design(wanted, ladder.moist[rung], day, at)
    z = fit.solved(system, plain, x)
    lanes &= fit.dot(z, x) <= ladder.most_leverage
    pending = served = splat(False, WIDTH)
    for place in range(bands.size):
        index, vector = (0, bands[place], day, at), fit.five(work.sums.vectors, place)
        value, before = fit.dot(z, vector), load(planes, index, WIDTH)
        taken = lanes & (before != before) & (value > PLAUSIBLE[0]) & (value < PLAUSIBLE[1])
        store(planes, index, where(taken, value, before))
        pending, served = pending | (before != before) & ~taken, served | taken
        if len(planes) > 1 and total(taken):
            drivers = fit.drivers(wanted, ladder.moist[rung], day, at)
            _store_model(planes, index, taken, fit.solved(system, plain, vector), drivers)
    store(work.pending, (day, 0), pending)
    last = load(work.rungs, (day, 0), WIDTH)
    store(work.rungs, (day, 0), where(served, maximum(last, rung + plain + 1), last))


@inline
def _store_model(
    planes: Floats, index: tuple, taken: Lanes, coefficients: fit.Five, drivers: tuple
) -> None:
    (iso, a0, a1, a2, a3), (u, v) = coefficients, drivers
    found = iso, a0 * u + a1 * v, a2 * u + a3 * v, a0, a1, a2, a3
    for which in range(len(found)):
        if which + 1 < len(planes):
            place = which + 1, index[1], index[2], index[3]
            store(planes, place, where(taken, found[which], load(planes, place, WIDTH)))


@inline
def _fetch_conditions(conditions: Conditions, row: int, at: int) -> None:
    _fetch_lanes(conditions.k_vol, row, at)
    _fetch_lanes(conditions.k_geo, row, at)
    _fetch_lanes(conditions.greenness, row, at)


@inline
def _fetch_lanes(array: Floats, row: int, at: int) -> None:
    prefetch(array, (row, at))
    prefetch(array, (row, at + WIDTH - 1))
