"""Outlier removal and gap filling for one band and season (section 3.3)."""

from seamcube.numerics.elementary import clip, maximum, minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where
from seamcube.numerics.sdc500.arrays import (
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
from seamcube.numerics.sdc500.phenology import GAIN_RANGE, fit_phenology, phenology, ramp
from seamcube.numerics.sdc500.splines import (
    factorise,
    piece,
    project_days,
    project_samples,
    project_spline,
    solve,
    value_of,
)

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
    alone, combined, of_curve = scratch.splines[0], scratch.splines[1], scratch.splines[2]
    for turn in range(settings.outlier_rounds + 1):
        if turn == 0 or turn == settings.outlier_rounds:  # again, without the outliers
            phenology(shapes, samples, calendar, scratch)
            fit_phenology(samples, calendar, scratch)
            project_days(scratch.series, settings.fill_weight, calendar, day_sums)
        factorise(samples, calendar, scratch.gram, sample_sums)
        solve(scratch.gram, sample_sums, day_sums, calendar.span, alone)
        if turn < settings.outlier_rounds:
            _mark_outliers(samples, alone, mean, calendar, settings.outlier_factor, scratch)
    # By Frisch-Waugh, eq. 6 is the spline of its samples, whose predicted days are now eq. 5's,
    # plus a7 times the detail of F that a spline misses.
    project_spline(alone, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, combined)
    project_samples(scratch.phenology, samples, calendar, sample_sums)
    project_days(scratch.phenology, settings.fill_weight, calendar, day_sums)
    solve(scratch.gram, sample_sums, day_sums, calendar.span, of_curve)
    _sum_detail(samples, calendar, settings.fill_weight, scratch)
    _combine(combined, calendar, scratch)


@step
def _mark_outliers(
    samples: Samples,
    spline: Floats,
    mean: Lanes,
    calendar: Calendar,
    factor: float,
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
def _sum_detail(samples: Samples, calendar: Calendar, fill_weight: float, scratch: Scratch) -> None:
    """Leave F's detail, and each interval's sums of it times itself and times the residual."""
    basis, details = calendar.basis, scratch.detail
    for knot in range(calendar.span[0], calendar.span[1]):
        first, ff, fr = knot * len(basis), zeros(), zeros()
        alone, combined = piece(scratch.splines[0], knot), piece(scratch.splines[1], knot)
        of_curve = piece(scratch.splines[2], knot)
        a, b = alone[0] - combined[0], alone[1] - combined[1]
        residual = a, b, alone[2] - combined[2], alone[3] - combined[3]
        for since in range(len(basis)):
            detail = at(scratch.phenology, first + since) - value_of(of_curve, basis, since)
            ff, fr = ff + detail * detail, fr + detail * value_of(residual, basis, since)
            put(details, first + since, detail)
        ff, fr = ff * fill_weight, fr * fill_weight
        for index in samples_after(samples, knot):
            day, weight = samples.day[index], at(samples.kept, index)
            rest = at(samples.value, index) - value_of(combined, basis, day - first)
            detail = at(details, day)
            ff, fr = ff + weight * detail * detail, fr + weight * detail * rest
        store(scratch.sums, (knot, 0, 0), ff)
        store(scratch.sums, (knot, 1, 0), fr)


@step
def _combine(spline: Floats, calendar: Calendar, scratch: Scratch) -> None:
    """Eq. 6 within the span, with each knot's a7 from the year around it."""
    series, gains, basis, span = scratch.series, scratch.line[1], calendar.basis, calendar.span
    for knot in range(span[0], span[1] + 1):
        ff = summed(scratch.sums, 0, knot, calendar.half_year, span)
        fr = summed(scratch.sums, 1, knot, calendar.half_year, span)
        put(gains, knot, clip(where(ff > 0, fr / ff, 0.0), GAIN_RANGE[0], GAIN_RANGE[1]))
    first, last = span[0] * len(basis), span[1] * len(basis) - 1
    before, after = at(series, first), at(series, last)
    for knot in range(span[0], span[1]):
        (gain, growth), local = ramp(gains, knot, len(basis)), piece(spline, knot)
        for since in range(len(basis)):
            day = knot * len(basis) + since
            put(series, day, value_of(local, basis, since) + gain * at(scratch.detail, day))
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
