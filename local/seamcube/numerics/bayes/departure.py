"""The departure from the fixed terms: a scalar Kalman filter and smoother that bands share.

The state follows d[t] = decay[t] d[t - 1] + N(0, drift[t]), and is seen with variance 1 / weight.
The smoother is de Jong's (1989, doi:10.1080/01621459.1989.10478879). Its by-products test each
observation for an outlier and each interval for a step (de Jong and Penzer 1998,
doi:10.1080/01621459.1998.10473731).
"""

from typing import NamedTuple

from seamcube.numerics.bayes.blocks import (
    TINY,
    Block,
    get,
    get2,
    new_columns,
    new_series,
    put,
    put2,
    same,
    zero_series,
)
from seamcube.numerics.jit import kernel
from seamcube.numerics.lanes import sqrt


class Filter(NamedTuple):
    """What the filter and smoother know before they see a value. Each is (row, lane)."""

    decay: Block  # (row,)
    spread: Block  # variance of the state, given the rows before
    precision: Block  # of the innovation; 0 where there is no observation
    variance: Block  # of the state, given all rows
    left_out: Block  # precision of the observation, given all the others
    information: Block  # precision of a step into this row


class Smoothed(NamedTuple):
    """Each is (row, band, lane). Scores have unit variance under the model."""

    departure: Block
    outlier_score: Block
    step_score: Block


@kernel
def build_filter(weights: Block, decay: Block, drift: Block) -> Filter:
    rows = decay.size
    spreads, precisions = new_series(rows), new_series(rows)
    variance = same(0)
    for row in range(rows):
        spread, weight = variance * (decay[row] * decay[row]) + get(drift, row), get(weights, row)
        kept = 1 / (1 + spread * weight)
        put(spreads, row, spread)
        put(precisions, row, weight * kept)
        variance = spread * kept
    variances, left_out, informations = new_series(rows), new_series(rows), new_series(rows)
    later = same(0)
    for row in range(rows - 1, -1, -1):
        spread, precision = get(spreads, row), get(precisions, row)
        gain = spread * precision
        information = precision + (1 - gain) * (1 - gain) * later + TINY
        put(left_out, row, precision + gain * gain * later)
        put(informations, row, information)
        filtered = spread / (1 + spread * get(weights, row))
        put(variances, row, abs(filtered * (1 - filtered * later)))
        later = information * (decay[row] * decay[row])
    return Filter(decay, spreads, precisions, variances, left_out, informations)


@kernel
def smooth(values: Block, fixed: Block, known: Filter) -> Smoothed:
    """Smooth `values - fixed`, which must be finite even where there is no observation."""
    rows, bands = values.shape[:2]
    departure, outliers = new_columns(rows, bands), new_columns(rows, bands)
    steps, states, pulls = new_columns(rows, bands), zero_series(bands), zero_series(bands)
    for row in range(rows):
        gain = get(known.spread, row) * get(known.precision, row)
        for band in range(bands):
            expected = get(states, band) * known.decay[row] + TINY
            innovation = get2(values, row, band) - get2(fixed, row, band) - expected
            put2(departure, row, band, expected)
            put2(outliers, row, band, innovation)
            put(states, band, expected + gain * innovation)
    for row in range(rows - 1, -1, -1):
        spread, precision = get(known.spread, row), get(known.precision, row)
        outlier_unit = 1 / sqrt(get(known.left_out, row) + TINY)
        step_unit = 1 / sqrt(get(known.information, row))
        for band in range(bands):
            surprise = precision * (get2(outliers, row, band) - spread * get(pulls, band))
            pull = get(pulls, band) + surprise
            put2(departure, row, band, get2(departure, row, band) + spread * pull)
            put2(outliers, row, band, surprise * outlier_unit)
            put2(steps, row, band, pull * step_unit)
            put(pulls, band, pull * known.decay[row] + TINY)
    return Smoothed(departure, outliers, steps)
