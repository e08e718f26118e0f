"""The weighted Savitzky-Golay filter of order 2 (section 3.4).

The window's moments slide along a block of days, about the block's middle. Blocks are as short
as the window, since float32 moments about a distant day would cancel, and are tied to the knots.
"""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    Floats,
    Integers,
    Samples,
    Scratch,
    Settings,
    all_samples,
    at,
    put,
    zeros,
)
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, where

Moments = tuple  # of the weights, to the power 4, then of the weighted values, to the power 2


def filter_powers(window_days: int, knot_days: int) -> Floats:
    """(day of a block and its margins, 4): time from the middle, to the powers 1 to 4."""
    block = -(-knot_days // max(round(knot_days / window_days), 1))
    time = np.arange(block + window_days - 1, dtype=float)
    time = (time - time.mean()) / (window_days // 2)
    return (time[:, None] ** np.arange(1, 5)).astype(np.float32)


@step
def add_observations(samples: Samples, fill_weight: float, plain: bool, scratch: Scratch) -> None:
    """Turn y3 in `series` into its weighted sum with each day's kept observation.

    In the plain form the observation takes its place.
    """
    sums, weights = scratch.series, scratch.phenology
    for day in range(len(sums)):
        put(weights, day, zeros() + fill_weight)
        put(sums, day, at(sums, day) * fill_weight)
    for index in all_samples(samples):
        day, weight = samples.day[index], at(samples.kept, index)
        share = where((weight > 0) & plain, 0.0, zeros() + 1)
        put(weights, day, weight + share * fill_weight)
        put(sums, day, share * at(sums, day) + weight * at(samples.value, index))


@step
def smooth(wanted: Integers, knot_days: int, settings: Settings, scratch: Scratch) -> None:
    """Fit a weighted parabola to the window around each day, into `smoothed`."""
    sums, weights, reach = scratch.series, scratch.phenology, settings.filter_reach
    block = len(settings.powers) - 2 * reach
    for knot_day in range(0, wanted.size, knot_days):
        for start in range(knot_day, knot_day + knot_days, block):
            stop = min(start + block, knot_day + knot_days)
            while stop > start and not wanted[stop - 1]:
                stop -= 1
            if stop > start:
                _smooth_block(sums, weights, settings.powers, reach, start, stop, scratch.smoothed)


@inline
def _smooth_block(
    sums: Floats, weights: Floats, powers: Floats, reach: int, start: int, stop: int, out: Floats
) -> None:
    moments, origin = (
        (zeros(), zeros(), zeros(), zeros(), zeros(), zeros(), zeros(), zeros()),
        start - reach,
    )
    for day in range(max(origin, 0), min(start + reach, len(sums))):
        moments = _add(moments, at(weights, day), at(sums, day), powers, day - origin)
    for day in range(start, stop):
        enters, leaves = day + reach, day - reach
        if enters < len(sums):
            moments = _add(moments, at(weights, enters), at(sums, enters), powers, enters - origin)
        put(out, day, _parabola(moments, powers[np.uintp(day - origin), 0]))
        if leaves >= 0:
            moments = _add(moments, -at(weights, leaves), -at(sums, leaves), powers, day - start)


@inline
def _add(m: Moments, weight: Lanes, value: Lanes, powers: Floats, row: int) -> Moments:
    day = np.uintp(row)
    t, t2, t3, t4 = powers[day, 0], powers[day, 1], powers[day, 2], powers[day, 3]
    higher = m[2] + weight * t2, m[3] + weight * t3, m[4] + weight * t4
    return (
        m[0] + weight,
        m[1] + weight * t,
        *higher,
        m[5] + value,
        m[6] + value * t,
        m[7] + value * t2,
    )


@inline
def _parabola(moments: Moments, t: float) -> Lanes:
    """The weighted least-squares parabola at `t`: the constant is eliminated, then Cramer."""
    m0, m1, m2, m3, m4, b0, b1, b2 = moments
    inverse = 1 / m0
    mean, square, level = m1 * inverse, m2 * inverse, b0 * inverse
    a, b, c = m2 - mean * m1, m3 - mean * m2, m4 - square * m2
    p, q = b1 - mean * b0, b2 - square * b0
    slope, bend = c * p - b * q, a * q - b * p
    return level + (slope * (t - mean) + bend * (t * t - square)) / (a * c - b * b)
