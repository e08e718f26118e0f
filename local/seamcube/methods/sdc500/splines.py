"""Weighted least squares on uniform cubic B-splines: the c_k of eq. 5 and 6.

A fit's samples are the observations, and a predicted value of low weight on every day of the
calendar's span. Coefficient `k` belongs to the first of the four splines that follow knot `k`.
"""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    Calendar,
    Floats,
    Samples,
    Span,
    at,
    part,
    put,
    samples_after,
    zeros,
)
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store

Piece = tuple[Lanes, Lanes, Lanes, Lanes]  # the coefficients that matter between two knots


def spline_basis(knot_days: int) -> Floats:
    """(day, 4): the splines that are not zero between two knots."""
    t = (np.arange(knot_days) + 0.5) / knot_days
    pieces = [(1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3]
    return (np.stack(pieces, -1) / 6).astype(np.float32)


@inline
def piece(spline: Floats, knot: int) -> Piece:
    return at(spline, knot), at(spline, knot + 1), at(spline, knot + 2), at(spline, knot + 3)


@inline
def value_of(coefficients: Piece, basis: Floats, since: int) -> Lanes:
    p, q, r, s = _splines(basis, since)
    return coefficients[0] * p + coefficients[1] * q + coefficients[2] * r + coefficients[3] * s


@step
def factorise(samples: Samples, calendar: Calendar, gram: Floats, sums: Floats) -> None:
    """The normal matrix as L D L', and in `sums` the observations' right-hand side.

    `gram[k]` is 1 / D, then L's three entries below it. Rows a to d are the 4 x 4 block in hand,
    each from its diagonal on.
    """
    basis, fill, (first, last) = calendar.basis, calendar.fill_gram, calendar.span
    a0 = a1 = a2 = b0 = b1 = c0 = ya = yb = yc = zeros()
    for knot in range(first, last + 3):
        a3 = b2 = c1 = d0 = yd = zeros()
        if knot < last:
            a0, a1, a2, a3 = a0 + fill[0, 0], a1 + fill[0, 1], a2 + fill[0, 2], a3 + fill[0, 3]
            b0, b1, b2 = b0 + fill[1, 1], b1 + fill[1, 2], b2 + fill[1, 3]
            c0, c1, d0 = c0 + fill[2, 2], c1 + fill[2, 3], d0 + fill[3, 3]
            for index in samples_after(samples, knot):
                p, q, r, s = _splines(basis, samples.day[index] - knot * len(basis))
                weight, y = at(samples.kept, index), at(samples.value, index)
                wp, wq, wr, ws = weight * p, weight * q, weight * r, weight * s
                a0, a1, a2, a3 = a0 + wp * p, a1 + wp * q, a2 + wp * r, a3 + wp * s
                b0, b1, b2 = b0 + wq * q, b1 + wq * r, b2 + wq * s
                c0, c1, d0 = c0 + wr * r, c1 + wr * s, d0 + ws * s
                ya, yb, yc, yd = ya + wp * y, yb + wq * y, yc + wr * y, yd + ws * y
        put(sums, knot, ya)
        ya, yb, yc = yb, yc, yd
        inverse = 1 / a0
        l1, l2, l3 = a1 * inverse, a2 * inverse, a3 * inverse
        for column, entry in enumerate((inverse, l1, l2, l3)):
            store(gram, (knot, column, 0), entry)
        second = b0 - l1 * a1, b1 - l1 * a2, b2 - l1 * a3
        b0, b1, c0 = c0 - l2 * a2, c1 - l2 * a3, d0 - l3 * a3
        a0, a1, a2 = second


@step
def project_days(daily: Floats, weight: np.float32, calendar: Calendar, sums: Floats) -> None:
    """The right-hand side that comes from a value on every day."""
    basis, (first, last) = calendar.basis, calendar.span
    a = b = c = zeros()
    for knot in range(first, last + 3):
        d = zeros()
        for since in range(len(basis) if knot < last else 0):
            p, q, r, s = _splines(basis, since)
            value = at(daily, knot * len(basis) + since)
            a, b, c, d = a + value * p, b + value * q, c + value * r, d + value * s
        put(sums, knot, a * weight)
        a, b, c = b, c, d


@step
def project_samples(daily: Floats, samples: Samples, calendar: Calendar, sums: Floats) -> None:
    """The right-hand side that comes from `daily` on the days of the kept samples."""
    basis, (first, last) = calendar.basis, calendar.span
    a = b = c = zeros()
    for knot in range(first, last + 3):
        d = zeros()
        if knot < last:
            for index in samples_after(samples, knot):
                p, q, r, s = _splines(basis, samples.day[index] - knot * len(basis))
                value = at(samples.kept, index) * at(daily, samples.day[index])
                a, b, c, d = a + value * p, b + value * q, c + value * r, d + value * s
        put(sums, knot, a)
        a, b, c = b, c, d


@step
def project_spline(spline: Floats, calendar: Calendar, sums: Floats) -> None:
    """`project_days` of a spline at the fill weight, from its coefficients."""
    first, last = calendar.span
    for knot in range(first, last + 3):
        put(sums, knot, zeros())
    for knot in range(first, last):
        for row in range(4):
            share = value_of(piece(spline, knot), calendar.fill_gram, row)
            put(sums, knot + row, at(sums, knot + row) + share)


@step
def solve(gram: Floats, sample_sums: Floats, day_sums: Floats, span: Span, spline: Floats) -> None:
    """The c_k, by substitution in the banded factors."""
    a = b = c = zeros()
    for knot in range(span[0], span[1] + 3):
        a += at(sample_sums, knot) + at(day_sums, knot)
        put(spline, knot, a * part(gram, knot, 0))
        a, b, c = b - a * part(gram, knot, 1), c - a * part(gram, knot, 2), -a * part(gram, knot, 3)
    a = b = c = zeros()
    for knot in range(span[1] + 2, span[0] - 1, -1):
        later = c * part(gram, knot, 3) + b * part(gram, knot, 2) + a * part(gram, knot, 1)
        a, b, c = at(spline, knot) - later, a, b
        put(spline, knot, a)


@inline
def _splines(basis: Floats, since: int) -> tuple[float, float, float, float]:
    row = np.uintp(since)
    return basis[row, 0], basis[row, 1], basis[row, 2], basis[row, 3]
