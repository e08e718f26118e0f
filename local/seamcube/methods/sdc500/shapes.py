"""BRDF shape factors, and the two halves of eq. 3 (section 3.2)."""

from seamcube.methods.sdc500.arrays import (
    Calendar,
    Floats,
    Group,
    Integers,
    Shapes,
    at,
    part,
    put,
    zeros,
)
from seamcube.numerics.elementary import clip
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where

# Under a low sun, a kernel model with strong shape factors can fall to zero or below.
FACTOR_RANGE = (0.25, 4.0)
PAIR_DAYS = 16  # within which two observations are taken to show one surface
LARGEST_CHANGE = 0.3  # between the two, of their mean; the rest would be cloud
SHARE_PRECISION = 10.0  # 1 / variance of the fixed shape's share about 0


@inline
def brdf_factor(shapes: Shapes, calendar: Calendar, day: int, k_vol: Lanes, k_geo: Lanes) -> Lanes:
    """1 + omega1 K_vol + omega2 K_geo."""
    w_vol, w_geo = zeros() + shapes.w_vol, zeros() + shapes.w_geo
    if shapes.known:
        w_vol = _from_prior(shapes.curve, 1, calendar, day, w_vol)
        w_geo = _from_prior(shapes.curve, 2, calendar, day, w_geo)
    return _factor(w_vol, w_geo, k_vol, k_geo)


@step
def weigh_shapes(
    group: Group,
    starts: Integers,
    season: int,
    shapes: Shapes,
    calendar: Calendar,
) -> None:
    """Move the prior's omega1 and omega2 towards the fixed ones, as far as the pixel asks.

    Normalised by the right shape, successive observations agree. So their relative change z under
    the fixed shape is regressed on x, the change in the ratio of the prior's factor to the fixed.
    """
    n = xx = xz = zz = last_value = last_ratio = last_weight = last_day = zeros()
    for day in range(starts.size - 1):
        for entry in range(starts[day], starts[day + 1]):
            k_vol, k_geo = at(group.k_vol, entry), at(group.k_geo, entry)
            inverse = 1 / _fixed_factor(shapes, k_vol, k_geo)
            value = at(group.value, entry) * inverse
            ratio = brdf_factor(shapes, calendar, day, k_vol, k_geo) * inverse
            seen = (at(group.kind, entry) & season > 0) & (value > 0)
            paired = seen & (last_weight > 0) & (last_day >= day - PAIR_DAYS)
            weight = where(paired, at(group.weight, entry) * last_weight, 0.0)
            x = where(paired, 2 * (ratio - last_ratio) / (ratio + last_ratio), 0.0)
            z = where(paired, 2 * (value - last_value) / (value + last_value), 0.0)
            z = clip(z, -LARGEST_CHANGE, LARGEST_CHANGE)
            n, xx = n + weight, xx + weight * x * x
            xz, zz = xz + weight * x * z, zz + weight * z * z
            last_value, last_ratio = where(seen, value, last_value), where(seen, ratio, last_ratio)
            last_weight = where(seen, at(group.weight, entry), last_weight)
            last_day = where(seen, zeros() + day, last_day)
    spread = xx + SHARE_PRECISION * (zz - 2 * xz + xx) / n
    share = clip(where(spread > 0, (xx - xz) / spread, 0.0), 0.0, 1.0)
    for slot in range(len(shapes.curve)):
        w_vol, w_geo = part(shapes.curve, slot, 1), part(shapes.curve, slot, 2)
        store(shapes.curve, (slot, 1, 0), w_vol + share * (shapes.w_vol - w_vol))
        store(shapes.curve, (slot, 2, 0), w_geo + share * (shapes.w_geo - w_geo))


@step
def follow_prior(group: Group, shapes: Shapes, calendar: Calendar, plain: bool) -> None:
    """Each day's numerator of eq. 3, and the prior's curve in the units that this gives.

    A fixed shape's numerator is smooth, so it can wait until the end, which keeps an unchanging
    surface exact. What a prior adds to it comes first, and is smoothed with the observations.
    """
    for day in range(calendar.slot.size):
        k_vol, k_geo = at(group.nadir_vol, day), at(group.nadir_geo, day)
        f_iso = _from_prior(shapes.curve, 0, calendar, day, zeros())
        numerator = brdf_factor(shapes, calendar, day, k_vol, k_geo)
        if not plain:
            numerator /= _fixed_factor(shapes, k_vol, k_geo)
        numerator = where(has_prior(shapes), numerator, 1.0)
        put(shapes.numerator, day, numerator)
        put(shapes.expected, day, f_iso if plain else f_iso * numerator)


@inline
def has_prior(shapes: Shapes) -> Lanes:
    """Which lanes have a curve, if `shapes.known`."""
    return part(shapes.curve, 0, 0) == part(shapes.curve, 0, 0)


@inline
def _fixed_factor(shapes: Shapes, k_vol: Lanes, k_geo: Lanes) -> Lanes:
    return _factor(zeros() + shapes.w_vol, zeros() + shapes.w_geo, k_vol, k_geo)


@inline
def _factor(w_vol: Lanes, w_geo: Lanes, k_vol: Lanes, k_geo: Lanes) -> Lanes:
    """A variable with no shape needs no angles."""
    factor = clip(1 + w_vol * k_vol + w_geo * k_geo, FACTOR_RANGE[0], FACTOR_RANGE[1])
    return where((w_vol == 0) & (w_geo == 0), 1.0, factor)


@inline
def _from_prior(curve: Floats, parameter: int, calendar: Calendar, day: int, other: Lanes) -> Lanes:
    before = part(curve, calendar.slot[day], parameter)
    after = part(curve, calendar.slot[day] + 1, parameter)
    return where(before == before, before + calendar.share[day] * (after - before), other)
