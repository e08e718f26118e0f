"""The phenology curve F, and its fit to the observations (eq. 4)."""

from seamcube.methods.sdc500.arrays import (
    Calendar,
    Floats,
    Samples,
    Scratch,
    Settings,
    Shapes,
    all_samples,
    at,
    part,
    put,
    samples_after,
    summed,
    zeros,
)
from seamcube.methods.sdc500.shapes import has_prior
from seamcube.numerics.elementary import clip, maximum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where
from seamcube.numerics.seasons import SLOTS

GAIN_RANGE = (0.0, 3.0)  # of a1
DRIFT = 0.5  # the variance of the usual year's step between slots, over an observation's
WHOLE_SERIES_WEIGHT = 2.0  # in each year's fit, so that a year with no observation has one
GAIN_PRECISION = 10.0  # 1 / variance of a1 about 1, and of a7 about a1
FLAT = 1e-4  # of the variance of what it leaves: with less, F has no least-squares coefficient


@step
def phenology(
    shapes: Shapes,
    samples: Samples,
    mean: Lanes,
    calendar: Calendar,
    settings: Settings,
    scratch: Scratch,
) -> None:
    """F = g P + U on every day, less the samples' mean.

    P is the prior's curve, or 0. U is the usual year of what g P leaves of the samples, so the
    pixel has its way wherever it has been seen. In the plain form F is P.
    """
    weights, sums, year, curve = (
        scratch.ring[0],
        scratch.ring[1],
        scratch.ring[2],
        scratch.phenology,
    )
    own_share = zeros() + 1
    if shapes.known:
        level, gain = _fit_prior(shapes.expected, samples, mean)
        if settings.plain:
            gain, own_share = own_share, where(has_prior(shapes), 0.0, own_share)
        for day in range(len(curve)):
            put(
                curve, day, where(has_prior(shapes), gain * (at(shapes.expected, day) - level), 0.0)
            )
    _sum_by_slot(samples, curve, shapes.known, calendar, weights, sums)
    _smooth_ring(weights, sums, scratch.ring[3:], year)
    for day in range(len(curve)):
        before, after = at(year, calendar.slot[day]), at(year, calendar.slot[day] + 1)
        usual = before + calendar.share[day] * (after - before)
        put(curve, day, at(curve, day) + own_share * usual if shapes.known else usual)


@step
def _fit_prior(expected: Floats, samples: Samples, mean: Lanes) -> tuple[Lanes, Lanes]:
    """The mean of P over the samples, and g: a ridge regression towards the ratio of the means.

    g stays below that ratio, so that a season which only the prior has seen stays positive.
    """
    n = p = y = pp = py = yy = zeros()
    for index in all_samples(samples):
        weight, value = at(samples.kept, index), at(samples.value, index)
        prior = at(expected, samples.day[index]) - mean
        n, p, y = n + weight, p + weight * prior, y + weight * value
        pp, py = pp + weight * prior * prior, py + weight * prior * value
        yy += weight * value * value
    pp, py, yy = pp - p * p / n, py - p * y / n, yy - y * y / n
    level = mean + p / n
    ratio = clip(mean / level, GAIN_RANGE[0], GAIN_RANGE[1])
    ridge = GAIN_PRECISION * maximum(yy - 2 * ratio * py + ratio * ratio * pp, 0.0) / n
    gain = ratio + where(pp + ridge > 0, (py - ratio * pp) / (pp + ridge), 0.0)
    return level, clip(gain, 0.0, ratio)


@inline
def _sum_by_slot(
    samples: Samples, curve: Floats, known: bool, calendar: Calendar, weights: Floats, sums: Floats
) -> None:
    """Of the samples, less `curve` if that is `known`."""
    for slot in range(SLOTS):
        put(weights, slot, zeros())
        put(sums, slot, zeros())
    for index in all_samples(samples):
        day, weight, value = samples.day[index], at(samples.kept, index), at(samples.value, index)
        slot, rest = calendar.nearest_slot[day], value - at(curve, day) if known else value
        put(weights, slot, at(weights, slot) + weight)
        put(sums, slot, at(sums, slot) + weight * rest)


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
def fit_phenology(samples: Samples, calendar: Calendar, plain: bool, scratch: Scratch) -> None:
    """Eq. 4, y1 = a0 + a1 F, into `series`. Each knot has its own a0 and a1, from its year."""
    offsets, gains, sums = scratch.line[0], scratch.line[1], scratch.sums
    knot_days, last = len(calendar.basis), samples.starts.size - 1
    _sum_by_interval(samples, scratch.phenology, sums)
    share = WHOLE_SERIES_WEIGHT / summed(sums, 0, 0, last, (0, last))
    for column in range(6):
        store(sums, (last, column, 0), share * summed(sums, column, 0, last, (0, last)))
    for knot in range(last + 1):
        offset, gain = _line(sums, knot, calendar.half_year, plain)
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
def _line(sums: Floats, knot: int, reach: int, plain: bool) -> tuple[Lanes, Lanes]:
    """Ridge regression of r on F, which draws a1 towards 1 where F says little."""
    n = _moment(sums, 0, knot, reach)
    f, r = _moment(sums, 1, knot, reach) / n, _moment(sums, 2, knot, reach) / n
    ff = _moment(sums, 3, knot, reach) / n - f * f
    fr = _moment(sums, 4, knot, reach) / n - f * r
    rr = _moment(sums, 5, knot, reach) / n - r * r
    if plain:
        gain = 1 + where(ff > FLAT * rr, fr / ff, 0.0)
    else:
        spread = ff + GAIN_PRECISION * rr / n
        gain = clip(1 + where(spread > 0, fr / spread, 0.0), GAIN_RANGE[0], GAIN_RANGE[1])
    return r + (1 - gain) * f, gain


@inline
def _moment(sums: Floats, column: int, knot: int, reach: int) -> Lanes:
    """Of the year around a knot, with the whole series' share from the last row."""
    last = len(sums) - 1
    return summed(sums, column, knot, reach, (0, last)) + part(sums, last, column)
