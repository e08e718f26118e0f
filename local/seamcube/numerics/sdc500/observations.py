"""From a pixel's observations to one season's normalised samples (section 3.2)."""

import numpy as np

from seamcube.numerics.elementary import clip
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, splat, store, where
from seamcube.numerics.sdc500.arrays import (
    DOUBTFUL,
    NO_ROW,
    Calendar,
    Days,
    Observations,
    Samples,
    Settings,
    Shapes,
    at,
    part,
    zeros,
)
from seamcube.numerics.seasons import BANDS

# Under a low sun, a kernel model with strong shape factors can fall to zero or below.
FACTOR_RANGE = (0.25, 4.0)
SWATH_EDGE = 65.0  # degrees; the footprint grows towards it, and the weight falls to a half


@step
def choose_observations(seen: Observations, pixel: int, days: Days) -> int:
    """One a day: the preferred sensor's, unless only another's is beyond doubt.

    Returns the bits of all their kinds together.
    """
    days.kind[:] = 0
    column, count, kinds = min(pixel, seen.day.shape[1] - 1), 0, 0
    for row in seen.order:  # without a branch, which clouds would make unpredictable
        days.usable[count] = row
        count += seen.kind[row, pixel] > 0
    for row in days.usable[:count]:
        day, kind = seen.day[row, column], seen.kind[row, pixel]
        if not days.kind[day]:
            days.row[day], days.spare[day], days.kind[day] = row, NO_ROW, kind
        elif kind & DOUBTFUL < days.kind[day] & DOUBTFUL:
            days.row[day], days.spare[day], days.kind[day] = row, days.row[day], kind
        elif days.spare[day] == NO_ROW:
            days.spare[day] = row
        kinds |= days.kind[day]
    return kinds


@step
def gather(
    seen: Observations, pixel: int, days: Days, season: int, knot_days: int, samples: Samples
) -> None:
    """Copy the observations that show this season."""
    count = 0
    for knot in range(samples.starts.size - 1):
        for day in range(knot * knot_days, (knot + 1) * knot_days):
            samples.day[count] = day
            count += days.kind[day] & season > 0
        samples.starts[knot + 1] = count
    for index in range(count):
        _copy_bands(seen, days.row[samples.day[index]], pixel, samples, index)


@step
def normalise(
    seen: Observations,
    pixel: int,
    days: Days,
    shapes: Shapes,
    calendar: Calendar,
    settings: Settings,
    samples: Samples,
) -> None:
    """Divide by the denominator of eq. 3. Its numerator multiplies the finished series."""
    for index in range(samples.starts[-1]):
        day = samples.day[index]
        row, spare = days.row[day], days.spare[day]
        factor = brdf_factor(shapes, calendar, day, seen.k_vol[row, pixel], seen.k_geo[row, pixel])
        value = at(samples.value, index) / factor
        weight = splat(_weight(seen, row, pixel, settings), BANDS)
        if spare != NO_ROW and seen.kind[spare, pixel] & days.kind[day] & ~DOUBTFUL:
            _copy_bands(seen, spare, pixel, samples, index)
            k_vol, k_geo = seen.k_vol[spare, pixel], seen.k_geo[spare, pixel]
            other = at(samples.value, index) / brdf_factor(shapes, calendar, day, k_vol, k_geo)
            weight = where(abs(value) < np.inf, weight, _weight(seen, spare, pixel, settings))
            value = where(abs(value) < np.inf, value, other)
        store(samples.weight, (index, 0), where(abs(value) < np.inf, weight, 0.0))
        store(samples.value, (index, 0), where(abs(value) < np.inf, value, 0.0))


@step
def centre(samples: Samples, min_observations: int) -> Lanes:
    """Remove the mean, which float32 sums need, and return it: NaN for a band with too few."""
    values = weights = counts = zeros()
    for index in range(samples.starts[-1]):
        weight = at(samples.weight, index)
        values, weights = values + weight * at(samples.value, index), weights + weight
        counts += where(weight > 0, 1.0, 0.0)
    mean = where(counts >= min_observations, values / weights, np.nan)
    for index in range(samples.starts[-1]):
        store(samples.value, (index, 0), at(samples.value, index) - mean)
        store(samples.kept, (index, 0), at(samples.weight, index))
    return mean


@inline
def brdf_factor(shapes: Shapes, calendar: Calendar, day: int, k_vol: float, k_geo: float) -> Lanes:
    """1 + w_vol k_vol + w_geo k_geo. A variable with no shape needs no angles."""
    w_vol, w_geo = at(shapes.fixed, 0), at(shapes.fixed, 1)
    if shapes.known:
        w_vol = _from_prior(shapes, 1, calendar, day, w_vol)
        w_geo = _from_prior(shapes, 2, calendar, day, w_geo)
    factor = clip(1 + w_vol * k_vol + w_geo * k_geo, FACTOR_RANGE[0], FACTOR_RANGE[1])
    return where((w_vol == 0) & (w_geo == 0), 1.0, factor)


@inline
def _from_prior(
    shapes: Shapes, parameter: int, calendar: Calendar, day: int, other: Lanes
) -> Lanes:
    before = part(shapes.curve, calendar.slot[day], parameter)
    after = part(shapes.curve, calendar.slot[day] + 1, parameter)
    return where(before == before, before + calendar.share[day] * (after - before), other)


@inline
def _copy_bands(seen: Observations, row: int, pixel: int, samples: Samples, index: int) -> None:
    store(samples.value, (index, 0), zeros() + np.nan)
    for band in range(min(len(seen.values), BANDS)):
        samples.value[index, band] = seen.values[band, row, pixel]


@inline
def _weight(seen: Observations, row: int, pixel: int, settings: Settings) -> np.float32:
    one, edge = np.float32(1), (seen.vza[row, pixel] * np.float32(1 / SWATH_EDGE)) ** 2
    weight = one - np.float32(0.5) * (edge if edge < one else one)
    return weight * (settings.doubtful_weight if seen.kind[row, pixel] & DOUBTFUL else one)
