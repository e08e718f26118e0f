"""The phenology curve F, and its fit to the observations (eq. 4)."""

from seamcube.methods.sdc500.arrays import (
    Calendar,
    Floats,
    Samples,
    Scratch,
    Shapes,
    all_samples,
    at,
    part,
    put,
    samples_after,
    summed,
    zeros,
)
from seamcube.numerics.elementary import clip
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, total, where
from seamcube.numerics.seasons import SLOTS

GAIN_RANGE = (0.0, 3.0)  # of a1
DRIFT = 0.5  # the variance of the usual year's step between slots, over an observation's
WHOLE_SERIES_WEIGHT = 2.0  # in each year's fit, so that a year with no observation has one
GAIN_PRECISION = 10.0  # 1 / variance of a1 about 1, and of a7 about a1


@step
def phenology(shapes: Shapes, samples: Samples, calendar: Calendar, scratch: Scratch) -> None:
    """F on every day: the prior's f_iso, or the pixel's usual year where it has none."""
    weights, sums, year = scratch.ring[0], scratch.ring[1], scratch.ring[2]
    level = part(shapes.curve, 0, 0)
    if not shapes.known or total(level != level):
        _sum_by_slot(samples, calendar, weights, sums)
        _smooth_ring(weights, sums, scratch.ring[3:], year)
    for slot in range(SLOTS + 1 if shapes.known else 0):
        prior = part(shapes.curve, slot, 0) - level  # centred, as the samples are
        put(year, slot, where(prior == prior, prior, at(year, slot)))
    for day in range(calendar.slot.size):
        before, after = at(year, calendar.slot[day]), at(year, calendar.slot[day] + 1)
        put(scratch.phenology, day, before + calendar.share[day] * (after - before))


@inline
def _sum_by_slot(samples: Samples, calendar: Calendar, weights: Floats, sums: Floats) -> None:
    for slot in range(SLOTS):
        put(weights, slot, zeros())
        put(sums, slot, zeros())
    for index in all_samples(samples):
        slot, weight = calendar.nearest_slot[samples.day[index]], at(samples.kept, index)
        put(weights, slot, at(weights, slot) + weight)
        put(sums, slot, at(sums, slot) + weight * at(samples.value, index))


@inline
def _smooth_ring(weights: Floats, sums: Floats, passes: Floats, year: Floats) -> None:
    """A random walk round the year, filtered both ways. The first lap only warms up.

    Across a gap it is a straight line, so it never overshoots.
    """
    w_up = s_up = w_down = s_down = zeros()
    for lap in range(2):
        for up in range(SLOTS):
            down = SLOTS - 1 - up
            w_up, s_up = w_up + at(weights, up), s_up + at(sums, up)
            if lap:
                put(passes[0], up, w_up)
                put(passes[1], up, s_up)
                put(passes[2], down, w_down)
                put(passes[3], down, s_down)
            w_up, s_up = _step_on(w_up, s_up)
            w_down, s_down = _step_on(w_down + at(weights, down), s_down + at(sums, down))
    for slot in range(SLOTS):
        weight = part(passes, 0, slot) + part(passes, 2, slot)
        put(year, slot, (part(passes, 1, slot) + part(passes, 3, slot)) / weight)
    put(year, SLOTS, at(year, 0))


@inline
def _step_on(weight: Lanes, weighted: Lanes) -> tuple[Lanes, Lanes]:
    """What is known of one slot, as it bears on the next."""
    fade = 1 / (1 + DRIFT * weight)
    return weight * fade, weighted * fade


@step
def fit_phenology(samples: Samples, calendar: Calendar, scratch: Scratch) -> None:
    """Leave a0 + a1 F in `series`. Each knot has its own a0 and a1, from the year around it."""
    offsets, gains, sums = scratch.line[0], scratch.line[1], scratch.sums
    knot_days, last = len(calendar.basis), samples.starts.size - 1
    _sum_by_interval(samples, scratch.phenology, sums)
    share = WHOLE_SERIES_WEIGHT / summed(sums, 0, 0, last, (0, last))
    for column in range(6):
        store(sums, (last, column, 0), share * summed(sums, column, 0, last, (0, last)))
    for knot in range(last + 1):
        offset, gain = _line(sums, knot, calendar.half_year)
        put(offsets, knot, offset)
        put(gains, knot, gain)
    for knot in range(last):
        offset, rise = ramp(offsets, knot, knot_days)
        gain, growth = ramp(gains, knot, knot_days)
        for day in range(knot * knot_days, (knot + 1) * knot_days):
            put(scratch.series, day, offset + gain * at(scratch.phenology, day))
            offset, gain = offset + rise, gain + growth


@inline
def ramp(by_knot: Floats, knot: int, knot_days: int) -> tuple[Lanes, Lanes]:
    """The value at a knot, and its daily change towards the next."""
    return at(by_knot, knot), (at(by_knot, knot + 1) - at(by_knot, knot)) / knot_days


@inline
def _sum_by_interval(samples: Samples, curve: Floats, sums: Floats) -> None:
    """Weighted moments of F and of r = value - F."""
    for knot in range(samples.starts.size - 1):
        n = f = r = ff = fr = rr = zeros()
        for index in samples_after(samples, knot):
            weight, usual = at(samples.kept, index), at(curve, samples.day[index])
            rest = at(samples.value, index) - usual
            n, f, r = n + weight, f + weight * usual, r + weight * rest
            ff, fr = ff + weight * usual * usual, fr + weight * usual * rest
            rr += weight * rest * rest
        for column, moment in enumerate((n, f, r, ff, fr, rr)):
            store(sums, (knot, column, 0), moment)


@inline
def _line(sums: Floats, knot: int, reach: int) -> tuple[Lanes, Lanes]:
    """Ridge regression of r on F, which draws a1 towards 1 where F says little."""
    n = _moment(sums, 0, knot, reach)
    f, r = _moment(sums, 1, knot, reach) / n, _moment(sums, 2, knot, reach) / n
    ff = _moment(sums, 3, knot, reach) / n - f * f
    fr = _moment(sums, 4, knot, reach) / n - f * r
    rr = _moment(sums, 5, knot, reach) / n - r * r
    spread = ff + GAIN_PRECISION * rr / n
    gain = clip(1 + where(spread > 0, fr / spread, 0.0), GAIN_RANGE[0], GAIN_RANGE[1])
    return r + (1 - gain) * f, gain


@inline
def _moment(sums: Floats, column: int, knot: int, reach: int) -> Lanes:
    """Of the year around a knot, with the whole series' share from the last row."""
    last = len(sums) - 1
    return summed(sums, column, knot, reach, (0, last)) + part(sums, last, column)
