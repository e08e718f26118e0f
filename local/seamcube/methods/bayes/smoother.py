"""The Gaussian process: fixed terms plus a departure, solved exactly in linear time.

The departure is an Ornstein-Uhlenbeck process. Its scalar Kalman filter whitens the terms and the
bands alike, as columns of one matrix, and one small system then gives the coefficients. The
backward pass is de Jong's (1989, doi:10.1080/01621459.1989.10478879). Every coefficient has a
standard normal prior, since its standard deviation is part of its column.
"""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import PLACES, TINY, Floats, item, same, scratch
from seamcube.methods.bayes.matrices import TILE, load_rows, multiply_wide, store_tile, transposed
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, sqrt, store, where
from seamcube.numerics.seasons import BANDS


class Filter(NamedTuple):
    """By observation. The first three are given, and `run_filter` derives the rest."""

    decay: Floats  # a_i, since the observation before; 0 at the first and past the last
    process: Floats  # s_i^2, the variance that the departure tends to over that interval
    weight: Floats  # 1 / var(eps_i)
    spread: Floats  # P_i, the variance of the departure given the observations before
    variance: Floats  # V_i, the same given this one too
    root: Floats  # 1 / standard deviation of the innovation
    gain: Floats
    information: Floats  # precision of a step just before the observation; 0 past the last
    left_out: Floats  # precision of the observation, given all the others

    @staticmethod
    def allocate(rows: int) -> "Filter":
        return Filter(*(scratch(rows) for _ in Filter._fields))


class Columns(NamedTuple):
    """The terms come first in each row, and the bands are the last `BANDS` columns."""

    seen: Floats  # (observation, column)
    filtered: Floats  # each column as the filter follows it
    white: Floats  # its innovations, over their standard deviation
    system: Floats  # (column, column)
    # (term, column): a root of the coefficients' covariance, then minus each band's coefficients

    solution: Floats

    @staticmethod
    def allocate(rows: int, columns: int) -> "Columns":
        return Columns(*(scratch(size, columns) for size in (rows, rows, rows, columns, columns)))


@step
def run_filter(known: Filter, count: int) -> None:
    """The Kalman variances of d (eq. 2), before and after observation i.

    P_i = a_i^2 V_(i-1) + s_i^2 (1 - a_i^2), and V_i = P_i / (1 + P_i / var(eps_i)).
    They depend on no value, so all terms and bands share them.
    """
    one, variance = np.float32(1), np.float32(0)
    for at in range(count):
        kept = item(known.decay, at) * item(known.decay, at)
        known.spread[at] = spread = variance * kept + item(known.process, at) * (one - kept)
        known.variance[at] = variance = spread / (one + spread * item(known.weight, at))
    for at in range(0, count, WIDTH):
        weight, spreads = load(known.weight, at, WIDTH), load(known.spread, at, WIDTH)
        precision = weight / (1 + spreads * weight)
        store(known.root, at, sqrt(precision))
        store(known.gain, at, spreads * precision)
    known.information[count] = information = np.float32(0)
    for at in range(count - 1, -1, -1):
        own, gain = item(known.root, at) * item(known.root, at), item(known.gain, at)
        kept = item(known.decay, at + 1) * item(known.decay, at + 1)
        known.left_out[at] = own + gain * gain * kept * information
        known.information[at] = information = own + (one - gain) * (one - gain) * kept * information


@step
def solve(columns: Columns, known: Filter, count: int, terms: int) -> None:
    """The beta of eq. 1: (I + X' K^-1 X) beta = X' K^-1 y, with K the covariance of d + eps.

    Fill all of `columns` from `seen`, using only its first `terms` terms.
    """
    white, size = columns.white, columns.seen.shape[1]
    for first in range(0, size, WIDTH):
        _whiten(columns, known, count, first)
    for row in range(0, terms, TILE):
        for first in range(row // WIDTH * WIDTH, size, WIDTH):
            if first < terms or first == size - WIDTH:
                store_tile(
                    columns.system, row, first, multiply_wide(white, row, white, first, count)
                )
    _eliminate(columns.system, terms)
    _write_solution(columns.system, terms, columns.solution)


@step
def _whiten(columns: Columns, known: Filter, count: int, first: int) -> None:
    state = same(0)
    for at in range(count):
        seen, gain = load(columns.seen, (at, first), WIDTH), item(known.gain, at)
        decay = item(known.decay, at)
        store(columns.white, (at, first), (seen - decay * state) * item(known.root, at))
        state = (decay - decay * gain) * state + (gain * seen + TINY)
        store(columns.filtered, (at, first), state)


@step
def _eliminate(system: Floats, terms: int) -> None:
    """Gaussian elimination of the upper triangle plus the prior, in place.

    It leaves the pivots on the diagonal, and below it what the same steps make of the identity.
    The lanes are one pixel's columns, where those of `numerics.cholesky` are pixels: here each
    pixel has its own observations and number of terms.
    """
    size = system.shape[1]
    for pivot in range(terms):
        # The prior keeps each pivot above 1, whatever rounding says.
        system[pivot, pivot] = diagonal = np.float32(1) + max(system[pivot, pivot], np.float32(0))
        for first in range(0, size, WIDTH):
            places = load(PLACES, 0, WIDTH) + first
            taken = where(places == pivot, 1.0, load(system, (pivot, first), WIDTH)) / diagonal
            used = (places < terms) | (places >= size - BANDS)
            taken, kept = where(used & (abs(taken) > TINY), taken, 0.0), places != pivot
            for row in range(pivot + 1, terms):
                _subtract_row(system, row, pivot, first, taken, kept)
            for row in range(size - BANDS, size if first < terms else 0):
                _subtract_row(system, row, pivot, first, taken, kept)


@inline
def _subtract_row(
    system: Floats, row: int, pivot: int, first: int, taken: Lanes, kept: Lanes
) -> None:
    before = where(kept, load(system, (row, first), WIDTH), 0.0)
    store(system, (row, first), before - item(system, (pivot, row)) * taken)


@step
def _write_solution(system: Floats, terms: int, into: Floats) -> None:
    """What is never written here stays 0."""
    size = system.shape[1]
    for column in range(terms):
        into[column, column] = scale = np.float32(1) / np.sqrt(system[column, column])
        for row in range(column):
            store(into, (row, column), load(system, (column, row), 1) * scale)
    for row in range(0, terms, TILE):
        tile = load_rows(system[size - BANDS :], PLACES, 0, row)
        store_tile(into, row, size - BANDS, transposed(tile))


@step
def accumulate_back(white: Floats, known: Filter, count: int, first: int) -> None:
    """Turn whitened innovations into the smoothing cumulants, de Jong's r."""
    cumulant = same(0)
    for at in range(count - 1, -1, -1):
        carried = (np.float32(1) - item(known.gain, at)) * item(known.decay, at + 1)
        cumulant = carried * cumulant + (
            item(known.root, at) * load(white, (at, first), WIDTH) + TINY
        )
        store(white, (at, first), cumulant)
