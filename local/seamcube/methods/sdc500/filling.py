"""Outlier removal and gap filling for one band and season (section 3.3)."""

import numpy as np

from seamcube.methods.sdc500.arrays import (
    Calendar,
    Floats,
    Samples,
    Scratch,
    Settings,
    Shapes,
    at,
    put,
    samples_after,
    summed,
    zeros,
)
from seamcube.methods.sdc500.phenology import GAIN_PRECISION, fit_phenology, phenology, ramp
from seamcube.methods.sdc500.splines import (
    factorise,
    piece,
    project_days,
    project_samples,
    project_spline,
    solve,
    value_of,
)
from seamcube.numerics.elementary import clip, maximum, minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where

# Of the band's mean. Without it, a series with no noise would lose its turning points.
SMALLEST_OUTLIER = 0.05


@step
def fill_gaps(
    shapes: Shapes,
    samples: Samples,
    mean: Lanes,
    calendar: Calendar,
    settings: Settings,
    scratch: Scratch,
) -> None:
    """Mark outliers in `samples.kept`, and leave eq. 6 for every day in `scratch.series`."""
    sample_sums, day_sums = scratch.right_sides[0], scratch.right_sides[1]
    spline, of_curve = scratch.splines[0], scratch.splines[1]
    for turn in range(settings.outlier_rounds + 1):
        if turn == 0 or turn == settings.outlier_rounds:  # again, without the outliers
            phenology(shapes, samples, calendar, scratch)
            fit_phenology(samples, calendar, scratch)
            project_days(scratch.series, settings.fill_weight, calendar, day_sums)
        factorise(samples, calendar, scratch.gram, sample_sums)
        solve(scratch.gram, sample_sums, day_sums, calendar.span, spline)
        if turn < settings.outlier_rounds:
            _mark_outliers(samples, spline, mean, calendar, settings.outlier_factor, scratch)
    # By Frisch-Waugh, eq. 6 is the spline of its samples, whose predicted days are now eq. 5's,
    # plus a7 times the detail of F that a spline misses.
    project_spline(spline, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, spline)
    project_samples(scratch.phenology, samples, calendar, sample_sums)
    project_days(scratch.phenology, settings.fill_weight, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, of_curve)
    _fit_detail(samples, calendar, scratch)
    _combine(calendar, scratch)


@step
def _mark_outliers(
    samples: Samples,
    spline: Floats,
    mean: Lanes,
    calendar: Calendar,
    factor: np.float32,
    scratch: Scratch,
) -> None:
    """Judge every sample afresh against the mean error of the year around it.

    A sample that agrees with eq. 4 stays: the spline is too stiff for a crop's peak.
    """
    errors, sums, basis, span = samples.kept, scratch.sums, calendar.basis, calendar.span
    for knot in range(span[0], span[1]):
        sizes, counts, local = zeros(), zeros(), piece(spline, knot)
        for index in samples_after(samples, knot):
            day, value = samples.day[index], at(samples.value, index)
            present = at(samples.weight, index) > 0
            error = where(
                present, abs(value - value_of(local, basis, day - knot * len(basis))), 0.0
            )
            put(errors, index, minimum(error, abs(value - at(scratch.series, day))))
            sizes, counts = sizes + error, counts + where(present, 1.0, 0.0)
        store(sums, (knot, 0, 0), sizes)
        store(sums, (knot, 1, 0), counts)
    for knot in range(span[0], span[1]):
        sizes = summed(sums, 0, knot, calendar.half_year, span)
        counts = summed(sums, 1, knot, calendar.half_year, span)
        limit = maximum(factor * sizes / counts, SMALLEST_OUTLIER * abs(mean))
        for index in samples_after(samples, knot):
            kept = where(at(errors, index) > limit, 0.0, at(samples.weight, index))
            put(samples.kept, index, kept)


@step
def _fit_detail(samples: Samples, calendar: Calendar, scratch: Scratch) -> None:
    """Turn each knot's a1 into its a7: a ridge regression towards a1, over the year around it.

    Predicted days have no say, since a spline holds none of the detail. a7 stays below a1,
    or it would magnify the noise that a pixel's own F shares with its samples.
    """
    basis, span, sums, gains = calendar.basis, calendar.span, scratch.sums, scratch.line[1]
    for knot in range(span[0], span[1]):
        of_samples, of_curve = piece(scratch.splines[0], knot), piece(scratch.splines[1], knot)
        n = ff = fr = rr = zeros()
        for index in samples_after(samples, knot):
            day, weight = samples.day[index], at(samples.kept, index)
            f = at(scratch.phenology, day) - value_of(of_curve, basis, day - knot * len(basis))
            r = at(samples.value, index) - value_of(of_samples, basis, day - knot * len(basis))
            n, ff, fr, rr = (
                n + weight,
                ff + weight * f * f,
                fr + weight * f * r,
                rr + weight * r * r,
            )
        for column, moment in enumerate((n, ff, fr, rr)):
            store(sums, (knot, column, 0), moment)
    reach = calendar.half_year
    for knot in range(span[0], span[1] + 1):
        n, ff = summed(sums, 0, knot, reach, span), summed(sums, 1, knot, reach, span)
        fr, rr = summed(sums, 2, knot, reach, span), summed(sums, 3, knot, reach, span)
        a1, spread = at(gains, knot), ff + GAIN_PRECISION * rr / n
        put(gains, knot, clip(a1 + where(spread > 0, (fr - a1 * ff) / spread, 0.0), 0.0, a1))


@step
def _combine(calendar: Calendar, scratch: Scratch) -> None:
    """Eq. 6 within the span."""
    series, gains, basis, span = scratch.series, scratch.line[1], calendar.basis, calendar.span
    first, last = span[0] * len(basis), span[1] * len(basis) - 1
    before, after = at(series, first), at(series, last)
    for knot in range(span[0], span[1]):
        of_samples, of_curve = piece(scratch.splines[0], knot), piece(scratch.splines[1], knot)
        gain, growth = ramp(gains, knot, len(basis))
        for since in range(len(basis)):
            day = knot * len(basis) + since
            detail = at(scratch.phenology, day) - value_of(of_curve, basis, since)
            put(series, day, value_of(of_samples, basis, since) + gain * detail)
            gain += growth
    _fade(series, first, -1, len(basis), at(series, first) - before)
    _fade(series, last, 1, len(basis), at(series, last) - after)


@inline
def _fade(series: Floats, edge: int, direction: int, length: int, step_size: Lanes) -> None:
    """Beyond the span, eq. 4 stands. Spread the step to it over `length` days."""
    room = edge if direction < 0 else len(series) - 1 - edge
    for distance in range(1, min(length, room + 1)):
        day = edge + direction * distance
        put(series, day, at(series, day) + step_size * (1 - distance / length))
