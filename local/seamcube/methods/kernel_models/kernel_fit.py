"""Weighted least squares for one window of a kernel-driven model, `WIDTH` pixels at a time.

    reflectance = f_iso + (a0 u + a1 v) k_vol + (a2 u + a3 v) k_geo

RTLSR has u = 1 and v = 0, the adjusted BF model u = 1 and v = a vegetation index, and RTLSR_MP
u = soil moisture (Gao et al. 2020, eq. 1 to 3). A window's sums are the difference of two running
totals, so an observation is added twice however many windows hold it. The totals are float64,
so nothing drifts; each window's system is solved in float32.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.cholesky import entry, factorise, set_entry, solve
from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.normalisation import Conditions

TERMS = 5
_INDEX_TERMS = (2, 4)  # those that plain RTLSR lacks
_COUNT = TERMS * (TERMS + 1) // 2  # the sums are the matrix, the count, then each band's vector

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]
Five = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


class Observations(NamedTuple):
    values: Floats  # (band, observation, pixel); each band may have gaps of its own
    weights: Floats  # (observation, pixel), from 0 to 1
    conditions: Conditions
    own_gaps: NDArray[np.uint8]  # (band, pixel): whether it is ever missing where there is weight


class Sums(NamedTuple):
    """All flat."""

    entered: Doubles  # over the rows before the window's end
    left: Doubles  # and before its start
    vectors: Floats  # each band's right-hand side over the window


def empty_sums(bands: int) -> Sums:
    entered, left = aligned(2, (_COUNT + 1 + TERMS * bands) * WIDTH, dtype=np.float64)
    return Sums(entered, left, aligned(TERMS * bands * WIDTH, dtype=np.float32))


@inline
def finite(values: Lanes) -> Lanes:
    return abs(values) < np.inf


@inline
def drivers(conditions: Conditions, moist: bool, row: int, at: int) -> tuple[Lanes, Lanes]:
    """u and v."""
    u = load(conditions.moisture, (row, at), WIDTH) if moist else splat(np.float32(1), WIDTH)
    return u, load(conditions.greenness, (row, at), WIDTH)


@inline
def design(conditions: Conditions, moist: bool, row: int, at: int) -> Five:
    u, v = drivers(conditions, moist, row, at)
    k_vol = load(conditions.k_vol, (row, at), WIDTH)
    k_geo = load(conditions.k_geo, (row, at), WIDTH)
    return splat(np.float32(1), WIDTH), k_vol * u, k_vol * v, k_geo * u, k_geo * v


@inline
def add_row(
    seen: Observations, moist: bool, row: int, at: int, bands: Integers, totals: Doubles
) -> None:
    """Add one observation of `bands`, which must share their gaps."""
    weight, x = load(seen.weights, (row, at), WIDTH), design(seen.conditions, moist, row, at)
    used = (weight > 0) & finite(x[1] + x[2] + x[3] + x[4])
    used &= finite(load(seen.values, (bands[0], row, at), WIDTH))
    if not total(used):
        return
    w, one = _kept(used, weight), splat(1.0, WIDTH)
    x = one, _kept(used, x[1]), _kept(used, x[2]), _kept(used, x[3]), _kept(used, x[4])
    _add_products(totals, 0, w, x, 1)
    _add_products(totals, 1, w * x[1], x, 2)
    _add_products(totals, 3, w * x[2], x, 3)
    _add_products(totals, 6, w * x[3], x, 4)
    _add_products(totals, 10, w * x[4], x, 5)
    _add_products(totals, _COUNT, convert(used, np.float64), x, 1)
    for place in range(bands.size):
        value = _kept(used, load(seen.values, (bands[place], row, at), WIDTH))
        _add_products(totals, _COUNT + 1 + TERMS * place, w * value, x, TERMS)


@inline
def close_window(sums: Sums, bands: int) -> Lanes:
    """Set `sums.vectors`, and return the number of observations."""
    for place in range(bands * TERMS):
        store(sums.vectors, place * WIDTH, _in_window(sums, _COUNT + 1 + place))
    return _in_window(sums, _COUNT)


@inline
def factorise_window(sums: Sums, plain: bool, least_pivot: float, system: Floats) -> Lanes:
    """Which lanes are well conditioned. `plain` leaves the index out: BF's sums then give RTLSR."""
    for row in range(TERMS):
        for column in range(row + 1):
            value = _in_window(sums, row * (row + 1) // 2 + column)
            if plain and (_of_index(row) or _of_index(column)):
                value = splat(np.float32(row == column), WIDTH)
            set_entry(system, TERMS, row, column, value)
    return factorise(system, TERMS, least_pivot)


@inline
def solved(system: Floats, plain: bool, vector: Five) -> Five:
    for term in range(TERMS):
        value = splat(np.float32(0), WIDTH) if plain and _of_index(term) else vector[term]
        set_entry(system, TERMS, TERMS, term, value)
    solve(system, TERMS)
    return five(system, TERMS)


@inline
def five(rows: Floats, row: int) -> Five:
    return (
        entry(rows, TERMS, row, 0),
        entry(rows, TERMS, row, 1),
        entry(rows, TERMS, row, 2),
        entry(rows, TERMS, row, 3),
        entry(rows, TERMS, row, 4),
    )


@inline
def dot(one: Five, other: Five) -> Lanes:
    early = one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
    return early + (one[3] * other[3] + one[4] * other[4])


@inline
def _of_index(term: int) -> bool:
    return term == _INDEX_TERMS[0] or term == _INDEX_TERMS[1]


@inline
def _kept(used: Lanes, values: Lanes) -> Lanes:
    return convert(where(used, values, 0.0), np.float64)


@inline
def _add_products(totals: Doubles, first: int, factor: Lanes, x: Five, count: int) -> None:
    for term in range(count):
        at = (first + term) * WIDTH
        store(totals, at, load(totals, at, WIDTH) + factor * x[term])


@inline
def _in_window(sums: Sums, place: int) -> Lanes:
    at = place * WIDTH
    return convert(load(sums.entered, at, WIDTH) - load(sums.left, at, WIDTH), np.float32)
