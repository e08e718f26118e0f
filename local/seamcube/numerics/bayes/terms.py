"""The fixed terms: generalised least squares, with the departure's filter as the whitener.

Every coefficient has a standard normal prior, since its standard deviation is part of its factor.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.bayes.blocks import (
    TINY,
    Block,
    Indices,
    get,
    get2,
    new_columns,
    new_series,
    put,
    put2,
    same,
    zero_series,
)
from seamcube.numerics.bayes.departure import Filter
from seamcube.numerics.cholesky import factorise, solve
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, sqrt, total

Doubles = NDArray[np.float64]

_BATCH = 24  # whitened rows that are multiplied out together
_TILE = 4


class Design(NamedTuple):
    """Term k at a row is `factors[row, k] * features[row, kinds[k]]`."""

    features: Block  # (row, feature, lane): what differs between pixels, such as a BRDF kernel
    factors: Block  # (row, term): what they share: season, sensor and prior standard deviation
    kinds: Indices


@inline
def _term(design: Design, row: int, term: int) -> Lanes:
    return get2(design.features, row, design.kinds[term]) * design.factors[row, term]


@kernel
def fit_terms(values: Block, design: Design, known: Filter) -> tuple[Block, Doubles]:
    """The coefficients (band, term, lane), and the L D L' factors of their precision."""
    terms, bands = design.kinds.size, values.shape[1]
    columns = -(-(terms + bands) // _TILE) * _TILE
    sums = np.zeros((columns, columns, WIDTH))
    batch, states = new_columns(_BATCH, columns), zero_series(columns)
    batch.fill(0)
    _sum_products(values, design, known, states, batch, sums)
    for term in range(terms):
        put2(sums, term, term, get2(sums, term, term) + 1)
    factorise(sums, terms, 0.0)
    coefficients, vector = new_columns(bands, terms), np.empty((terms, WIDTH))
    for band in range(bands):
        for term in range(terms):
            put(vector, term, get2(sums, terms + band, term))
        solve(sums, terms, vector)
        for term in range(terms):
            put2(coefficients, band, term, get(vector, term))
    return coefficients, sums


@step
def _sum_products(
    values: Block, design: Design, known: Filter, states: Block, batch: Block, sums: Doubles
) -> None:
    terms, filled = design.kinds.size, 0
    for row in range(values.shape[0]):
        precision = get(known.precision, row)
        gain, root = get(known.spread, row) * precision, sqrt(precision)
        for column in range(terms + values.shape[1]):
            value = (
                _term(design, row, column) if column < terms else get2(values, row, column - terms)
            )
            expected = get(states, column) * known.decay[row] + TINY
            put(states, column, expected + gain * (value - expected))
            put2(batch, filled, column, (value - expected) * root)
        filled += total(precision > 0)
        # Batches end on fixed rows, so that a lane's rounding does not depend on the others.
        if (row + 1) % _BATCH == 0 or row + 1 == values.shape[0]:
            for first in range(0, batch.shape[1] if filled else 0, _TILE):
                for second in range(0, min(first + 1, terms), _TILE):
                    _add_tile(batch, filled, first, second, sums)
            filled = 0


@inline
def _add_tile(batch: Block, rows: int, first: int, second: int, sums: Doubles) -> None:
    a = b = c = d = (same(0), same(0), same(0), same(0))
    for row in range(rows):
        right = _four(batch, row, second)
        a = _add_multiple(a, get2(batch, row, first), right)
        b = _add_multiple(b, get2(batch, row, first + 1), right)
        c = _add_multiple(c, get2(batch, row, first + 2), right)
        d = _add_multiple(d, get2(batch, row, first + 3), right)
    _add_four(sums, first, second, a)
    _add_four(sums, first + 1, second, b)
    _add_four(sums, first + 2, second, c)
    _add_four(sums, first + 3, second, d)


@inline
def _four(block: Block, row: int, at: int) -> tuple:
    return (
        get2(block, row, at),
        get2(block, row, at + 1),
        get2(block, row, at + 2),
        get2(block, row, at + 3),
    )


@inline
def _add_multiple(to: tuple, factor: Lanes, of: tuple) -> tuple:
    return (
        to[0] + factor * of[0],
        to[1] + factor * of[1],
        to[2] + factor * of[2],
        to[3] + factor * of[3],
    )


@inline
def _add_four(sums: Doubles, row: int, at: int, four: tuple) -> None:
    put2(sums, row, at, get2(sums, row, at) + convert(four[0], np.float64))
    put2(sums, row, at + 1, get2(sums, row, at + 1) + convert(four[1], np.float64))
    put2(sums, row, at + 2, get2(sums, row, at + 2) + convert(four[2], np.float64))
    put2(sums, row, at + 3, get2(sums, row, at + 3) + convert(four[3], np.float64))


@kernel
def sum_terms(design: Design, coefficients: Block) -> Block:
    """(row, band, lane): the fixed terms, added up."""
    rows, (bands, terms) = design.factors.shape[0], coefficients.shape[:2]
    summed, columns = new_columns(rows + _TILE, bands), new_columns(terms, _TILE)
    for first in range(0, rows, _TILE):
        for place in range(_TILE):
            for term in range(terms):
                put2(columns, term, place, _term(design, min(first + place, rows - 1), term))
        for band in range(bands):
            four = (same(0), same(0), same(0), same(0))
            for term in range(terms):
                four = _add_multiple(four, get2(coefficients, band, term), _four(columns, term, 0))
            for place in range(_TILE):
                put2(summed, first + place, band, four[place])
    return summed[:rows]


@kernel
def term_variance(
    seen: Design, known: Filter, factors: Doubles, wanted: Design, rows: Indices
) -> Block:
    """(day, lane): what the doubt in the coefficients adds to the variance at `wanted`.

    The departure makes up for a wrong coefficient as far as it can. So what counts is each wanted
    term less the same term, as seen, smoothed like a series. `rows` is the row of each day.
    """
    terms = seen.kinds.size
    unexplained = new_columns(known.decay.size, terms)
    _smooth_terms(seen, known, zero_series(terms), zero_series(terms), unexplained)
    root, columns = new_columns(terms, terms), new_columns(terms, _TILE)
    _invert_root(factors, root)
    variance = new_series(rows.size + _TILE)
    for first in range(0, rows.size, _TILE):
        for place in range(_TILE):
            day = min(first + place, rows.size - 1)
            for term in range(terms):
                left = _term(wanted, day, term) - get2(unexplained, rows[day], term)
                put2(columns, term, place, left)
        _put_norms(root, columns, variance, first)
    return variance[: rows.size]


@step
def _smooth_terms(design: Design, known: Filter, states: Block, pulls: Block, into: Block) -> None:
    rows, terms = into.shape[:2]
    for row in range(rows):
        gain = get(known.spread, row) * get(known.precision, row)
        for term in range(terms):
            expected = get(states, term) * known.decay[row] + TINY
            put2(into, row, term, expected)
            put(states, term, expected + gain * (_term(design, row, term) - expected))
    for row in range(rows - 1, -1, -1):
        spread, precision = get(known.spread, row), get(known.precision, row)
        for term in range(terms):
            expected, pull = get2(into, row, term), get(pulls, term)
            pull += precision * (_term(design, row, term) - expected - spread * pull)
            put2(into, row, term, expected + spread * pull)
            put(pulls, term, pull * known.decay[row] + TINY)


@step
def _invert_root(factors: Doubles, root: Block) -> None:
    """The lower triangle R with R' R the covariance of the coefficients."""
    terms = root.shape[0]
    for row in range(terms):
        put2(root, row, row, same(1))
        for column in range(row):
            entry = same(0)
            for k in range(column, row):
                entry -= convert(get2(factors, row, k), np.float32) * get2(root, k, column)
            put2(root, row, column, entry)
    for row in range(terms):
        scale = convert(sqrt(get2(factors, row, row)), np.float32)
        for column in range(row + 1):
            put2(root, row, column, get2(root, row, column) * scale)


@step
def _put_norms(root: Block, columns: Block, into: Block, first: int) -> None:
    a = b = c = d = same(0)
    for row in range(root.shape[0]):
        four = (same(0), same(0), same(0), same(0))
        for term in range(row + 1):
            four = _add_multiple(four, get2(root, row, term), _four(columns, term, 0))
        a, b = a + four[0] * four[0], b + four[1] * four[1]
        c, d = c + four[2] * four[2], d + four[3] * four[3]
    put(into, first, a)
    put(into, first + 1, b)
    put(into, first + 2, c)
    put(into, first + 3, d)
