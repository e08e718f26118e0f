"""From the fits of the two surface states to each day's value and standard deviation."""

from typing import NamedTuple

from seamcube.numerics.bayes.blocks import (
    Block,
    Indices,
    get,
    get2,
    new_columns,
    new_series,
    put,
    put2,
    sum_nearby,
)
from seamcube.numerics.bayes.observations import SHIFT, Mask, Noise, Observations, log_noise
from seamcube.numerics.bayes.snow import Cover
from seamcube.numerics.elementary import clip, exp, minimum
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import Lanes, sqrt, store, where

_LARGEST_SQUARE = 9.0
_LOG_RANGE = (-5.0, 0.5)  # a little beyond that of reflectance


class SpreadRule(NamedTuple):
    """Factors on the variances that make errors on withheld observations match them."""

    surface: float
    noise: float
    nearby_prior: float  # observations that the average of nearby scores starts from


class Estimate(NamedTuple):
    """One surface state, in the units of `Observations.values`. Each is (day, band, lane)."""

    mean: Block  # NaN where the state has no observation of the band
    variance: Block


@kernel
def noise_variance(
    squares: Block,
    weights: Block,
    nearby: Block,
    features: Block,
    rows: Indices,
    noise: Noise,
    rule: SpreadRule,
) -> Block:
    """(day, lane): of a new, clear observation, going by the outlier scores of nearby weeks."""
    evidence, sums = new_columns(nearby.size, 2), new_columns(nearby.size, 2)
    for row in range(nearby.size):
        put2(evidence, row, 0, minimum(get(squares, row), _LARGEST_SQUARE))
        put2(evidence, row, 1, where(get(weights, row) > 0, 1.0, 0.0))
    sum_nearby(evidence, nearby, sums)
    variance = new_series(rows.size)
    for day, row in enumerate(rows):
        local = (get2(sums, row, 0) + rule.nearby_prior) / (get2(sums, row, 1) + rule.nearby_prior)
        usual = exp(log_noise(features, day, noise)) * (noise.deviation * noise.deviation)
        put(variance, day, rule.noise * local * usual)
    return variance


@kernel
def complete(
    fixed: Block, departure: Block, variance: Block, scales: Block, rows: Indices
) -> Estimate:
    """Add the departure to `fixed`, in place, and give each band its scale. NaN scales spread."""
    scaled = new_columns(rows.size, fixed.shape[1])
    for day, row in enumerate(rows):
        for band in range(fixed.shape[1]):
            scale = get(scales, band)
            put2(fixed, day, band, get2(fixed, day, band) + get2(departure, row, band) + 0 * scale)
            put2(scaled, day, band, get(variance, day) * scale * scale)
    return Estimate(fixed, scaled)


@kernel
def mix_states(
    ground: Estimate,
    snow: Estimate,
    cover: Cover,
    seen: Observations,
    logged: Mask,
    rows: Indices,
    into: Block,
    at: int,
) -> None:
    """Write the mixture's mean and standard deviation to `into`, shaped (2, band, day, pixel)."""
    for band in range(logged.size):
        centre, unit = get(seen.centre, band), get(seen.unit, band)
        for day, row in enumerate(rows):
            bare, bare_variance = _in_units(ground, day, band, centre, unit, logged[band])
            white, white_variance = _in_units(snow, day, band, centre, unit, logged[band])
            share, apart = get(cover.probability, row), white - bare
            mean = bare + share * apart
            variance = bare_variance + share * (white_variance - bare_variance)
            variance += get(cover.doubt, row) * apart * apart
            mean = where(white == white, where(bare == bare, mean, white), bare)
            variance = where(bare == bare, variance, white_variance)
            store(into, (0, band, day, at), mean)
            store(into, (1, band, day, at), sqrt(where(white == white, variance, bare_variance)))


@inline
def _in_units(
    state: Estimate, day: int, band: int, centre: Lanes, unit: Lanes, logged: bool
) -> tuple[Lanes, Lanes]:
    value = centre + unit * get2(state.mean, day, band)
    if logged:
        unit = exp(clip(value, _LOG_RANGE[0], _LOG_RANGE[1]))
        value = unit - SHIFT
    return value, get2(state.variance, day, band) * unit * unit
