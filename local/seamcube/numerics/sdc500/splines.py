"""Weighted least squares on uniform cubic B-splines.

A fit spans the knots of `span`. Its samples are the observations, and a predicted value of low
weight on every day. Coefficient `k` belongs to the first of the four splines after knot `k`.
"""

import numpy as np

from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store
from seamcube.numerics.sdc500.arrays import Floats, Samples, Span, at, part, zeros


def spline_basis(knot_days: int) -> Floats:
    """(day, 4): the splines that are not zero between two knots."""
    t = (np.arange(knot_days) + 0.5) / knot_days
    pieces = [(1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3]
    return (np.stack(pieces, -1) / 6).astype(np.float32)


@inline
def spline_at(coefficients: Floats, basis: Floats, knot: int, since: int) -> Lanes:
    early = basis[since, 0] * at(coefficients, knot) + basis[since, 1] * at(coefficients, knot + 1)
    late = basis[since, 2] * at(coefficients, knot + 2)
    return early + (late + basis[since, 3] * at(coefficients, knot + 3))


@step
def factorise(samples: Samples, fill: Floats, basis: Floats, span: Span, gram: Floats) -> None:
    """The normal matrix as L D L': `gram[k]` is 1 / D, then L's three entries below it.

    `fill` is the (4, 4) normal matrix of one interval's predicted values.
    """
    a0 = a1 = a2 = b0 = b1 = c0 = zeros()  # the 4 x 4 block in hand, row by row from its diagonal
    for knot in range(span[0], span[1] + 3):
        a3 = b2 = c1 = d0 = zeros()
        if knot < span[1]:
            a0, a1, a2, a3 = a0 + fill[0, 0], a1 + fill[0, 1], a2 + fill[0, 2], a3 + fill[0, 3]
            b0, b1, b2 = b0 + fill[1, 1], b1 + fill[1, 2], b2 + fill[1, 3]
            c0, c1, d0 = c0 + fill[2, 2], c1 + fill[2, 3], d0 + fill[3, 3]
            for index in range(samples.starts[knot], samples.starts[knot + 1]):
                p, q, r, s = _splines(basis, samples.day[index] - knot * len(basis))
                weight = at(samples.kept, index)
                wp, wq, wr = weight * p, weight * q, weight * r
                a0, a1, a2, a3 = a0 + wp * p, a1 + wp * q, a2 + wp * r, a3 + wp * s
                b0, b1, b2 = b0 + wq * q, b1 + wq * r, b2 + wq * s
                c0, c1, d0 = c0 + wr * r, c1 + wr * s, d0 + weight * s * s
        inverse = 1 / a0
        l1, l2, l3 = a1 * inverse, a2 * inverse, a3 * inverse
        for column, entry in enumerate((inverse, l1, l2, l3)):
            store(gram, (knot, column, 0), entry)
        second = b0 - l1 * a1, b1 - l1 * a2, b2 - l1 * a3
        b0, b1, c0 = c0 - l2 * a2, c1 - l2 * a3, d0 - l3 * a3
        a0, a1, a2 = second


@step
def project_days(daily: Floats, weight: float, basis: Floats, span: Span, sums: Floats) -> None:
    """The right-hand side that comes from a predicted value on every day."""
    a = b = c = zeros()
    for knot in range(span[0], span[1] + 3):
        d = zeros()
        for since in range(len(basis) if knot < span[1] else 0):
            p, q, r, s = _splines(basis, since)
            value = at(daily, knot * len(basis) + since)
            a, b, c, d = a + value * p, b + value * q, c + value * r, d + value * s
        store(sums, (knot, 0), a * weight)
        a, b, c = b, c, d


@step
def solve(
    samples: Samples,
    values: Floats,
    day_sums: Floats,
    gram: Floats,
    basis: Floats,
    span: Span,
    coefficients: Floats,
) -> None:
    """The spline through `values` at the samples, and the days behind `day_sums`."""
    a = b = c = zeros()
    for knot in range(span[0], span[1] + 3):
        a, d = a + at(day_sums, knot), zeros()
        if knot < span[1]:
            for index in range(samples.starts[knot], samples.starts[knot + 1]):
                p, q, r, s = _splines(basis, samples.day[index] - knot * len(basis))
                value = at(samples.kept, index) * at(values, index)
                a, b, c, d = a + value * p, b + value * q, c + value * r, d + value * s
        store(coefficients, (knot, 0), a * part(gram, knot, 0))
        a, b, c = (
            b - a * part(gram, knot, 1),
            c - a * part(gram, knot, 2),
            d - a * part(gram, knot, 3),
        )
    a = b = c = zeros()
    for knot in range(span[1] + 2, span[0] - 1, -1):
        later = c * part(gram, knot, 3) + b * part(gram, knot, 2) + a * part(gram, knot, 1)
        a, b, c = at(coefficients, knot) - later, a, b
        store(coefficients, (knot, 0), a)


@inline
def _splines(basis: Floats, since: int) -> tuple[float, float, float, float]:
    since = np.uintp(since)
    return basis[since, 0], basis[since, 1], basis[since, 2], basis[since, 3]
