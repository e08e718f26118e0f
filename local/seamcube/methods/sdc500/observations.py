"""From a strip's observations to one band and season's normalised samples (section 3.2)."""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    DOUBTFUL,
    SNOW,
    SNOW_FREE,
    Calendar,
    Days,
    Floats,
    Group,
    Integers,
    Observations,
    Samples,
    Settings,
    Shapes,
    all_samples,
    at,
    put,
    whole,
    zeros,
)
from seamcube.methods.sdc500.shapes import brdf_factor
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, total, where

SWATH_EDGE = 65.0  # the view zenith there


@step
def read_group(
    seen: Observations, first: int, settings: Settings, group: Group, days: Days
) -> None:
    """Copy and weigh the entries, and give each day the kind of its best.

    That is the preferred sensor's, unless only another's is beyond doubt.
    """
    doubtful_weight, loss = settings.doubtful_weight, np.float32(1) - settings.edge_weight
    _read(seen.k_vol, seen.row, first, group.k_vol)
    _read(seen.k_geo, seen.row, first, group.k_geo)
    _read(seen.vza, seen.row, first, group.weight)
    for day in range(len(days.kind)):
        best = whole(0)
        for entry in range(seen.starts[day], seen.starts[day + 1]):
            kind = convert(load(seen.kind, (entry, first), WIDTH), np.int32)
            best = where((kind > 0) & _is_better(kind, best), kind, best)
            edge = at(group.weight, entry) * (1 / SWATH_EDGE)
            weight = 1 - loss * where(edge * edge < 1, edge * edge, 1.0)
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
    """The days on which any lane saw the season, grouped by knot."""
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
    """Eq. 3 for each day's best value in the season; see `follow_prior` for its numerator."""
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
        put(samples.value, index, value * at(shapes.numerator, day) if shapes.known else value)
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
def _is_better(kind: Lanes, best: Lanes) -> Lanes:
    """Clear comes before doubtful, and that before false snow, whatever their seasons."""
    return (best == 0) | (kind | SNOW | SNOW_FREE < best)
