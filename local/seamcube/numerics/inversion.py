"""The inversion engine: a ladder of sliding-window fits, each serving what the last could not."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics import kernel_fit as fit
from seamcube.numerics.cholesky import empty_system, scratch
from seamcube.numerics.elementary import maximum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.kernel_fit import Conditions, Floats, Integers, Observations, Sums, finite
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, total, where
from seamcube.numerics.prefetch import prefetch

PLANES = ("value", "iso", "vol", "geo", "a0", "a1", "a2", "a3")
PLAUSIBLE = (-0.05, 1.6)  # a prediction outside this is a failed fit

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
    """Of `WIDTH` pixels, small enough to stay in the cache through the whole ladder."""

    sums: Sums
    system: Floats
    plain_system: Floats
    pending: Bytes  # (day, lane): whether any of the bands in hand is NaN
    results: Results


def invert(seen: Observations, wanted: Conditions, ladder: Ladder, planes: int) -> Results:
    """Predict each band on each day. No model serves a day whose greenness is NaN."""
    shape = (planes, len(seen.values), *wanted.k_vol.shape)
    results = Results(np.empty(shape, np.float32), *np.empty((2, *shape[2:]), np.uint8))
    pending, rungs, wanting = scratch((3, shape[2]), np.uint8)
    few = Results(scratch(shape[:-1], np.float32), rungs, wanting)
    systems = empty_system(fit.TERMS, np.float32), empty_system(fit.TERMS, np.float32)
    _invert(seen, wanted, ladder, results, _Work(fit.empty_sums(shape[1]), *systems, pending, few))
    return results


@kernel
def _invert(
    seen: Observations, wanted: Conditions, ladder: Ladder, results: Results, work: _Work
) -> None:
    bands, few = np.empty(len(seen.values), np.int64), work.results
    for at in range(0, seen.weights.shape[1], WIDTH):
        few.planes.fill(np.nan)
        few.rungs.fill(0)
        few.wanting.fill(0)
        start = 0
        for stop in range(max(_sort_bands(seen, at, bands), 1), bands.size + 1):
            work.pending.fill(1)
            for rung in range(ladder.moist.size):
                _slide(seen, wanted, ladder, rung, at, bands[start:stop], work, results.planes)
            for day in range(len(few.wanting)):
                still = load(work.pending, (day, 0), WIDTH) | load(few.wanting, (day, 0), WIDTH)
                store(few.wanting, (day, 0), still)
            start = stop
        _copy_out(few, results, at)


@step
def _sort_bands(seen: Observations, at: int, bands: Integers) -> int:
    """List the bands with no gap of their own first, and count them. The rest go one by one."""
    complete = 0
    for band in range(bands.size):
        gap = splat(False, WIDTH)
        for row in range(len(seen.weights)):
            value = load(seen.values, (band, row, at), WIDTH)
            gap |= ~finite(value) & (load(seen.weights, (row, at), WIDTH) > 0)
        bands[band] = band
        if not total(gap):
            bands[band], bands[complete] = bands[complete], band
            complete += 1
    return complete


@step
def _copy_out(few: Results, results: Results, at: int) -> None:
    for plane in range(few.planes.shape[0]):
        for band in range(few.planes.shape[1]):
            for day in range(len(few.rungs)):
                value = load(few.planes, (plane, band, day, 0), WIDTH)
                store(results.planes, (plane, band, day, at), value)
    for day in range(len(few.rungs)):
        store(results.rungs, (day, at), load(few.rungs, (day, 0), WIDTH))
        store(results.wanting, (day, at), load(few.wanting, (day, 0), WIDTH))


@step
def _slide(
    seen: Observations,
    wanted: Conditions,
    ladder: Ladder,
    rung: int,
    at: int,
    bands: Integers,
    work: _Work,
    destination: Floats,
) -> None:
    """One rung, for bands that share their gaps and so their factorisation."""
    work.sums.entered.fill(0)
    work.sums.left.fill(0)
    moist, tries = ladder.moist[rung], 2 if rung == ladder.moist.size - 1 else 1
    start = stop = factorised = 0
    enough = sound = plain_sound = splat(False, WIDTH)
    for day in range(len(work.pending)):
        if rung == 0:
            _fetch_ahead(seen, wanted, destination, day, at)
        if not total(_open_lanes(wanted, moist, day, at, work)):
            continue
        if ladder.starts[rung, day] != start or ladder.stops[rung, day] != stop:
            for row in range(stop, ladder.stops[rung, day]):
                fit.add_row(seen, moist, row, at, bands, work.sums.entered)
            for row in range(start, ladder.starts[rung, day]):
                fit.add_row(seen, moist, row, at, bands, work.sums.left)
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
    planes, x = work.results.planes, fit.design(wanted, ladder.moist[rung], day, at)
    z = fit.solved(system, plain, x)
    lanes &= fit.dot(z, x) <= ladder.most_leverage
    pending = served = splat(False, WIDTH)
    for place in range(bands.size):
        index, vector = (0, bands[place], day, 0), fit.five(work.sums.vectors, place)
        value, before = fit.dot(z, vector), load(planes, index, WIDTH)
        taken = lanes & (before != before) & (value > PLAUSIBLE[0]) & (value < PLAUSIBLE[1])
        store(planes, index, where(taken, value, before))
        pending, served = pending | (before != before) & ~taken, served | taken
        if len(planes) > 1 and total(taken):
            drivers = fit.drivers(wanted, ladder.moist[rung], day, at)
            _store_model(
                planes, bands[place], day, taken, fit.solved(system, plain, vector), drivers
            )
    store(work.pending, (day, 0), pending)
    last = load(work.results.rungs, (day, 0), WIDTH)
    store(work.results.rungs, (day, 0), where(served, maximum(last, rung + plain + 1), last))


@inline
def _store_model(
    planes: Floats, band: int, day: int, taken: Lanes, coefficients: fit.Five, drivers: tuple
) -> None:
    (iso, a0, a1, a2, a3), (u, v) = coefficients, drivers
    found = iso, a0 * u + a1 * v, a2 * u + a3 * v, a0, a1, a2, a3
    for which in range(len(found)):
        if which + 1 < len(planes):
            index = which + 1, band, day, 0
            store(planes, index, where(taken, found[which], load(planes, index, WIDTH)))


@inline
def _fetch_ahead(
    seen: Observations, wanted: Conditions, destination: Floats, day: int, at: int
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
        prefetch(destination, (0, band, day, at + WIDTH - 1))


@inline
def _fetch_conditions(conditions: Conditions, row: int, pixel: int) -> None:
    prefetch(conditions.k_vol, (row, pixel))
    prefetch(conditions.k_geo, (row, pixel))
    prefetch(conditions.greenness, (row, pixel))
