"""The weighted Savitzky-Golay filter of order 2 (section 3.4)."""

import numpy as np

from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, load, store
from seamcube.numerics.sdc500.arrays import Floats, Samples, Scratch, at, zeros
from seamcube.numerics.seasons import BANDS

_TWO_DAYS = 2 * BANDS


def filter_powers(window_days: int) -> Floats:
    """(distance, 4): each distance from the centre, scaled to end at 1, to the powers 1 to 4."""
    reach = window_days // 2
    return ((np.arange(1, reach + 1) / reach)[:, None] ** np.arange(1, 5)).astype(np.float32)


@step
def add_observations(samples: Samples, fill_weight: float, scratch: Scratch) -> None:
    """Turn `series` into each day's weighted sum of its prediction and its kept observation."""
    series, weights = scratch.series, scratch.weights
    for day in range(len(series)):
        store(weights, (day, 0), zeros() + fill_weight)
        store(series, (day, 0), at(series, day) * fill_weight)
    for index in range(samples.starts[-1]):
        day, weight = samples.day[index], at(samples.kept, index)
        store(weights, (day, 0), weight + fill_weight)
        store(series, (day, 0), at(series, day) + weight * at(samples.value, index))


@inline
def smooth_pair(sums: Floats, weights: Floats, powers: Floats, day: int) -> Lanes:
    """The local parabolas' values on a day and the next, in one wide vector. Arrays are flat."""
    m0, b0 = _pair(weights, day), _pair(sums, day)
    m1 = m2 = m3 = m4 = b1 = b2 = m0 * 0
    for row in range(len(powers)):
        t, t2, t3, t4 = powers[row, 0], powers[row, 1], powers[row, 2], powers[row, 3]
        after, before = _pair(weights, day + row + 1), _pair(weights, day - row - 1)
        even, odd = after + before, after - before
        m0, m1, m2, m3, m4 = m0 + even, m1 + odd * t, m2 + even * t2, m3 + odd * t3, m4 + even * t4
        after, before = _pair(sums, day + row + 1), _pair(sums, day - row - 1)
        even, odd = after + before, after - before
        b0, b1, b2 = b0 + even, b1 + odd * t, b2 + even * t2
    c0, c1, c2 = m2 * m4 - m3 * m3, m2 * m3 - m1 * m4, m1 * m3 - m2 * m2
    return (c0 * b0 + c1 * b1 + c2 * b2) / (c0 * m0 + c1 * m1 + c2 * m2)


@inline
def _pair(daily: Floats, day: int) -> Lanes:
    return load(daily, day * BANDS, _TWO_DAYS)
