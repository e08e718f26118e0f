"""Weighted least squares for one window of a kernel-driven model, `WIDTH` pixels at a time.

    reflectance = f_iso + (a0 u + a1 v) k_vol + (a2 u + a3 v) k_geo

RTLSR has u = 1 and v = 0, the adjusted BF model u = 1 and v = a vegetation index, and RTLSR_MP
u = soil moisture (Gao et al. 2020, eq. 1 to 3). The extended form has u = 1, and adds
c0 v + s (c1 + c2 k_vol + c3 k_geo), where s is soil moisture.

A window's sums are the difference of two running totals, so an observation is added twice however
many windows hold it. The totals are float64, so nothing drifts; each system is solved in float32.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.cholesky import entry, factorise, set_entry, solve
from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.normalisation import Conditions

PUBLISHED_TERMS, EXTENDED_TERMS = 5, 9  # f_iso and a0 to a3; then c0 to c3
INDEX_TERMS, MOISTURE_TERMS = 0b000110100, 0b111000000  # a bit for each term that holds v, or s

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Integers = NDArray[np.int64]


class Observations(NamedTuple):
    values: Floats  # (band, observation, pixel); each band may have gaps of its own
    weights: Floats  # (observation, pixel), from 0 to 1
    conditions: Conditions
    own_gaps: NDArray[np.uint8]  # (band, pixel): whether it is ever missing where there is weight


class Sums(NamedTuple):
    """All flat. The totals are the count, the matrix and then each band's vector."""

    entered: Doubles  # over the rows before the window's end
    left: Doubles  # and before its start
    vectors: Floats  # each band's right-hand side over the window


def empty_sums(terms: int, bands: int) -> Sums:
    entered, left = aligned(2, (_matrix_at(terms, 0) + terms * bands) * WIDTH, dtype=np.float64)
    return Sums(entered, left, aligned(terms * bands * WIDTH, dtype=np.float32))


@inline
def finite(values: Lanes) -> Lanes:
    return abs(values) < np.inf


@inline
def drivers(conditions: Conditions, terms: int, moist: bool, row: int, at: int) -> tuple:
    """u, v and s."""
    one, v = splat(np.float32(1), WIDTH), load(conditions.greenness, (row, at), WIDTH)
    if not moist:
        return one, v, one * 0
    moisture = load(conditions.moisture, (row, at), WIDTH)
    return (moisture, v, one * 0) if terms == PUBLISHED_TERMS else (one, v, moisture)


@inline
def design(conditions: Conditions, terms: int, moist: bool, row: int, at: int) -> tuple:
    """x, of which the first `terms` count."""
    u, v, s = drivers(conditions, terms, moist, row, at)
    k_vol = load(conditions.k_vol, (row, at), WIDTH)
    k_geo = load(conditions.k_geo, (row, at), WIDTH)
    one = splat(np.float32(1), WIDTH)
    return one, k_vol * u, k_vol * v, k_geo * u, k_geo * v, v, s, k_vol * s, k_geo * s


@inline
def kernel_weights(system: Floats, terms: int, drivers: tuple) -> tuple[Lanes, Lanes, Lanes]:
    """f_iso, f_vol = a0 u + a1 v and f_geo = a2 u + a3 v, from a solved system."""
    (u, v, s), iso = drivers, solution(system, terms, 0)
    vol = solution(system, terms, 1) * u + solution(system, terms, 2) * v
    geo = solution(system, terms, 3) * u + solution(system, terms, 4) * v
    if terms == EXTENDED_TERMS:
        iso = iso + solution(system, terms, 5) * v + solution(system, terms, 6) * s
        vol, geo = vol + solution(system, terms, 7) * s, geo + solution(system, terms, 8) * s
    return iso, vol, geo


@inline
def add_row(
    seen: Observations, terms: int, moist: bool, row: int, at: int, bands: Integers, totals: Doubles
) -> None:
    """A += w x x' and b += w x reflectance, for `bands` that share their gaps."""
    weight, x = load(seen.weights, (row, at), WIDTH), design(seen.conditions, terms, moist, row, at)
    used = (weight > 0) & finite(x[1] + x[2] + x[3] + x[4] + x[6])
    used &= finite(load(seen.values, (bands[0], row, at), WIDTH))
    if not total(used):
        return
    w, one = _kept(used, weight), splat(1.0, WIDTH)
    x = (
        one, _kept(used, x[1]), _kept(used, x[2]), _kept(used, x[3]), _kept(used, x[4]),
        _kept(used, x[5]), _kept(used, x[6]), _kept(used, x[7]), _kept(used, x[8]),
    )  # fmt: skip
    _add_products(totals, 0, convert(used, np.float64), x, 1)
    for term in range(terms):
        _add_products(totals, _matrix_at(term, 0), w * x[term], x, term + 1)
    for place in range(bands.size):
        value = _kept(used, load(seen.values, (bands[place], row, at), WIDTH))
        _add_products(totals, _matrix_at(terms, terms * place), w * value, x, terms)


@inline
def close_window(sums: Sums, terms: int, bands: int) -> Lanes:
    """Set `sums.vectors`, and return the number of observations."""
    for place in range(bands * terms):
        store(sums.vectors, place * WIDTH, _in_window(sums, _matrix_at(terms, place)))
    return _in_window(sums, 0)


@inline
def factorise_window(
    sums: Sums, terms: int, left_out: int, least_pivot: float, system: Floats
) -> Lanes:
    """Which lanes' A is well conditioned, without the terms whose bits are in `left_out`."""
    for row in range(terms):
        for column in range(row + 1):
            value = _in_window(sums, _matrix_at(row, column))
            if left_out & (1 << row | 1 << column):
                value = splat(np.float32(row == column), WIDTH)
            set_entry(system, terms, row, column, value)
    return factorise(system, terms, least_pivot)


@inline
def leverage(system: Floats, terms: int, left_out: int, x: tuple) -> Lanes:
    """x' A^-1 x: the variance of a prediction over that of one observation."""
    for term in range(terms):
        _set_right(system, terms, left_out, term, x[term])
    solve(system, terms)
    result = solution(system, terms, 0)
    for term in range(1, terms):
        result = result + solution(system, terms, term) * x[term]
    return result


@inline
def solve_band(system: Floats, terms: int, left_out: int, sums: Sums, place: int) -> None:
    """Make A^-1 b the system's solution."""
    for term in range(terms):
        _set_right(system, terms, left_out, term, entry(sums.vectors, terms, place, term))
    solve(system, terms)


@inline
def solution(system: Floats, terms: int, term: int) -> Lanes:
    return entry(system, terms, terms, term)


@inline
def _set_right(system: Floats, terms: int, left_out: int, term: int, value: Lanes) -> None:
    kept = splat(np.float32(0), WIDTH) if left_out >> term & 1 else value
    set_entry(system, terms, terms, term, kept)


@inline
def _matrix_at(row: int, column: int) -> int:
    """The place of an entry among the totals. Row `terms` holds the vectors."""
    return 1 + row * (row + 1) // 2 + column


@inline
def _kept(used: Lanes, values: Lanes) -> Lanes:
    return convert(where(used, values, 0.0), np.float64)


@inline
def _add_products(totals: Doubles, first: int, factor: Lanes, x: tuple, count: int) -> None:
    for term in range(count):
        at = (first + term) * WIDTH
        store(totals, at, load(totals, at, WIDTH) + factor * x[term])


@inline
def _in_window(sums: Sums, place: int) -> Lanes:
    at = place * WIDTH
    return convert(load(sums.entered, at, WIDTH) - load(sums.left, at, WIDTH), np.float32)
