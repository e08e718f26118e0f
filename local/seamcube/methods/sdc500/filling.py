"""Outlier removal and gap filling for one band and season (section 3.3)."""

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
from seamcube.methods.sdc500.phenology import FLAT, GAIN_PRECISION, fit_phenology, phenology, ramp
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
ROUNDING = 1e-5  # its place in the plain form


@step
def fill_gaps(
    shapes: Shapes,
    samples: Samples,
    mean: Lanes,
    calendar: Calendar,
    settings: Settings,
    scratch: Scratch,
) -> None:
    """Mark outliers in `samples.kept`, and leave y3 for every day in `scratch.series`.

    The fits are y1 (eq. 4), y2 (eq. 5) and y3 (eq. 6), each from the one before.
    """
    sample_sums, day_sums = scratch.right_sides[0], scratch.right_sides[1]
    of_samples, of_curve, spline = scratch.splines[0], scratch.splines[1], scratch.splines[2]
    for turn in range(settings.outlier_rounds + 1):
        if turn == 0 or turn == settings.outlier_rounds:  # again, without the outliers
            phenology(shapes, samples, mean, calendar, settings, scratch)
            fit_phenology(samples, calendar, settings.plain, scratch)
            project_days(scratch.series, settings.fill_weight, calendar, day_sums)
        factorise(samples, calendar, scratch.gram, sample_sums)
        solve(scratch.gram, sample_sums, day_sums, calendar.span, spline)
        if turn < settings.outlier_rounds:
            _mark_outliers(samples, spline, mean, calendar, settings, scratch)
    # By Frisch-Waugh, eq. 6 is the spline of its samples, whose predicted days are now eq. 5's,
    # plus a7 times the detail of F that a spline misses.
    project_spline(spline, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, of_samples)
    project_samples(scratch.phenology, samples, calendar, sample_sums)
    project_days(scratch.phenology, settings.fill_weight, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, of_curve)
    _fit_detail(samples, calendar, settings, scratch)
    _combine(calendar, scratch)


@step
def _mark_outliers(
    samples: Samples,
    spline: Floats,
    mean: Lanes,
    calendar: Calendar,
    settings: Settings,
    scratch: Scratch,
) -> None:
    """Judge every sample afresh: |y - y2| against its mean in the year around it.

    Unless plain, one that agrees with y1 stays: the spline is too stiff for a crop's peak.
    """
    errors, sums, basis, span = samples.kept, scratch.sums, calendar.basis, calendar.span
    smallest = abs(mean) * (ROUNDING if settings.plain else SMALLEST_OUTLIER)
    for knot in range(span[0], span[1]):
        sizes, counts, local = zeros(), zeros(), piece(spline, knot)
        for index in samples_after(samples, knot):
            day, value = samples.day[index], at(samples.value, index)
            present = at(samples.weight, index) > 0
            error = where(
                present, abs(value - value_of(local, basis, day - knot * len(basis))), 0.0
            )
            least = minimum(error, abs(value - at(scratch.series, day)))
            put(errors, index, error if settings.plain else least)
            sizes, counts = sizes + error, counts + where(present, 1.0, 0.0)
        store(sums, (knot, 0, 0), sizes)
        store(sums, (knot, 1, 0), counts)
    for knot in range(span[0], span[1]):
        sizes = summed(sums, 0, knot, calendar.half_year, span)
        counts = summed(sums, 1, knot, calendar.half_year, span)
        limit = maximum(settings.outlier_factor * sizes / counts, smallest)
        for index in samples_after(samples, knot):
            kept = where(at(errors, index) > limit, 0.0, at(samples.weight, index))
            put(samples.kept, index, kept)


@step
def _fit_detail(samples: Samples, calendar: Calendar, settings: Settings, scratch: Scratch) -> None:
    """Turn each knot's a1 into the a7 of eq. 6: a ridge regression towards a1, over its year.

    Predicted days have no say, since a spline holds none of the detail. a7 stays below a1,
    or it would magnify the noise that a pixel's own F shares with its samples.
    The plain form is least squares over the samples and the predicted days, y2.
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
        for since in range(len(basis) if settings.plain else 0):
            f = at(scratch.phenology, knot * len(basis) + since) - value_of(of_curve, basis, since)
            r = value_of(piece(scratch.splines[2], knot), basis, since)
            r -= value_of(of_samples, basis, since)
            ff, fr = ff + settings.fill_weight * f * f, fr + settings.fill_weight * f * r
        for column, moment in enumerate((n, ff, fr, rr)):
            store(sums, (knot, column, 0), moment)
    reach = calendar.half_year
    for knot in range(span[0], span[1] + 1):
        n, ff = summed(sums, 0, knot, reach, span), summed(sums, 1, knot, reach, span)
        fr, rr = summed(sums, 2, knot, reach, span), summed(sums, 3, knot, reach, span)
        if settings.plain:
            put(gains, knot, where(ff > FLAT * rr, fr / ff, 0.0))
        else:
            a1, spread = at(gains, knot), ff + GAIN_PRECISION * rr / n
            put(gains, knot, clip(a1 + where(spread > 0, (fr - a1 * ff) / spread, 0.0), 0.0, a1))


@step
def _combine(calendar: Calendar, scratch: Scratch) -> None:
    """Eq. 6 within the span: y3 = sum of c_k B_k + a7 F."""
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
