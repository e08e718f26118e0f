"""From a strip's observations to one band and season's normalised samples (section 3.2)."""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    DOUBTFUL,
    Calendar,
    Days,
    Floats,
    Group,
    Integers,
    Observations,
    Samples,
    Shapes,
    all_samples,
    at,
    part,
    put,
    whole,
    zeros,
)
from seamcube.numerics.elementary import clip
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, total, where

# Under a low sun, a kernel model with strong shape factors can fall to zero or below.
FACTOR_RANGE = (0.25, 4.0)
# A pixel's footprint grows with the view zenith, so its weight falls.
SWATH_EDGE, WEIGHT_AT_EDGE = 65.0, 0.3


@step
def read_group(
    seen: Observations, first: int, doubtful_weight: np.float32, group: Group, days: Days
) -> None:
    """Copy and weigh the entries, and give each day the kind of its best.

    That is the preferred sensor's, unless only another's is beyond doubt.
    """
    _read(seen.k_vol, seen.row, first, group.k_vol)
    _read(seen.k_geo, seen.row, first, group.k_geo)
    _read(seen.vza, seen.row, first, group.weight)
    for day in range(len(days.kind)):
        best = whole(0)
        for entry in range(seen.starts[day], seen.starts[day + 1]):
            kind = convert(load(seen.kind, (entry, first), WIDTH), np.int32)
            best = where((kind > 0) & _is_better(kind, best), kind, best)
            edge = at(group.weight, entry) * (1 / SWATH_EDGE)
            weight = 1 - (1 - WEIGHT_AT_EDGE) * where(edge * edge < 1, edge * edge, 1.0)
            put(group.weight, entry, where(kind >= DOUBTFUL, weight * doubtful_weight, weight))
            put(group.kind, entry, kind)
        put(days.kind, day, best)
        put(days.balance, day, whole(0))


@inline
def read_band(seen: Observations, band: int, first: int, into: Floats) -> None:
    _read(seen.values[band], seen.row, first, into)


@step
def _read(source: Floats, rows: Integers, first: int, into: Floats) -> None:
    for entry in range(rows.size):
        put(into, entry, load(source, (rows[entry], first), WIDTH))


@step
def list_samples(days: Days, season: int, knot_days: int, samples: Samples) -> None:
    count = 0
    for knot in range(samples.starts.size - 1):
        for day in range(knot * knot_days, (knot + 1) * knot_days):
            samples.day[count] = day
            count += total(at(days.kind, day) & season > 0)
        samples.starts[knot + 1] = count


@step
def normalise(
    group: Group,
    starts: Integers,
    season: int,
    days: Days,
    shapes: Shapes,
    calendar: Calendar,
    samples: Samples,
) -> None:
    """Each day's best value in the season, over the denominator of eq. 3."""
    for index in all_samples(samples):
        day = samples.day[index]
        value, weight, best = zeros(), zeros(), whole(0)
        for entry in range(starts[day], starts[day + 1]):
            kind, k_vol, k_geo = (
                at(group.kind, entry),
                at(group.k_vol, entry),
                at(group.k_geo, entry),
            )
            found = at(group.value, entry) / brdf_factor(shapes, calendar, day, k_vol, k_geo)
            taken = (kind & at(days.kind, day) & season > 0) & (abs(found) < np.inf)
            taken &= _is_better(kind, best)
            value, best = where(taken, found, value), where(taken, kind, best)
            weight = where(taken, at(group.weight, entry), weight)
        put(samples.value, index, value)
        put(samples.weight, index, weight)


@step
def centre(samples: Samples, min_observations: int) -> Lanes:
    """Remove the mean, which float32 sums need, and return it: NaN where there are too few."""
    values = weights = counts = zeros()
    for index in all_samples(samples):
        weight = at(samples.weight, index)
        values, weights = values + weight * at(samples.value, index), weights + weight
        counts += where(weight > 0, 1.0, 0.0)
    mean = where(counts >= min_observations, values / weights, np.nan)
    for index in all_samples(samples):
        put(samples.value, index, at(samples.value, index) - mean)
        put(samples.kept, index, at(samples.weight, index))
    return mean


@inline
def brdf_factor(shapes: Shapes, calendar: Calendar, day: int, k_vol: Lanes, k_geo: Lanes) -> Lanes:
    """1 + w_vol k_vol + w_geo k_geo. A variable with no shape needs no angles."""
    w_vol, w_geo = zeros() + shapes.w_vol, zeros() + shapes.w_geo
    if shapes.known:
        w_vol = _from_prior(shapes.curve, 1, calendar, day, w_vol)
        w_geo = _from_prior(shapes.curve, 2, calendar, day, w_geo)
    factor = clip(1 + w_vol * k_vol + w_geo * k_geo, FACTOR_RANGE[0], FACTOR_RANGE[1])
    return where((w_vol == 0) & (w_geo == 0), 1.0, factor)


@inline
def _from_prior(curve: Floats, parameter: int, calendar: Calendar, day: int, other: Lanes) -> Lanes:
    before = part(curve, calendar.slot[day], parameter)
    after = part(curve, calendar.slot[day] + 1, parameter)
    return where(before == before, before + calendar.share[day] * (after - before), other)


@inline
def _is_better(kind: Lanes, best: Lanes) -> Lanes:
    return (best == 0) | ((best >= DOUBTFUL) & (kind < DOUBTFUL))
