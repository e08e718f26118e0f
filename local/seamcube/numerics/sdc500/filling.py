"""Outlier removal and gap filling for one season of one pixel (section 3.3)."""

from seamcube.numerics.elementary import clip, maximum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import Lanes, store, where
from seamcube.numerics.sdc500.arrays import (
    Calendar,
    Floats,
    Samples,
    Scratch,
    Settings,
    Shapes,
    Span,
    at,
    summed,
    zeros,
)
from seamcube.numerics.sdc500.phenology import GAIN_RANGE, fit_phenology, phenology, ramp
from seamcube.numerics.sdc500.splines import factorise, project_days, solve, spline_at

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
    day_sums, spline, basis = scratch.splines[0], scratch.splines[1], calendar.basis
    span = samples.day[0] // len(basis), samples.day[samples.starts[-1] - 1] // len(basis) + 1
    for turn in range(settings.outlier_rounds + 1):
        if turn == 0 or turn == settings.outlier_rounds:  # again, without the outliers
            phenology(shapes, samples, calendar, scratch)
            fit_phenology(samples, calendar, scratch)
            project_days(scratch.series, settings.fill_weight, basis, span, day_sums)
        factorise(samples, calendar.fill_gram, basis, span, scratch.gram)
        solve(samples, samples.value, day_sums, scratch.gram, basis, span, spline)
        if turn < settings.outlier_rounds:
            _mark_outliers(samples, spline, mean, calendar, span, settings.outlier_factor, scratch)
    _fit_both(samples, calendar, span, settings.fill_weight, scratch)
    _combine(calendar, span, scratch)


@step
def _mark_outliers(
    samples: Samples,
    spline: Floats,
    mean: Lanes,
    calendar: Calendar,
    span: Span,
    factor: float,
    scratch: Scratch,
) -> None:
    """Judge every sample afresh against the mean error of the year around it."""
    errors, sums, basis = scratch.by_sample, scratch.sums, calendar.basis
    for knot in range(span[0], span[1]):
        sizes = counts = zeros()
        for index in range(samples.starts[knot], samples.starts[knot + 1]):
            fitted = spline_at(spline, basis, knot, samples.day[index] - knot * len(basis))
            present = at(samples.weight, index) > 0
            error = where(present, abs(at(samples.value, index) - fitted), 0.0)
            store(errors, (index, 0), error)
            sizes, counts = sizes + error, counts + where(present, 1.0, 0.0)
        store(sums, (knot, 0, 0), sizes)
        store(sums, (knot, 1, 0), counts)
    for knot in range(span[0], span[1]):
        sizes = summed(sums, 0, knot, calendar.half_year, span)
        counts = summed(sums, 1, knot, calendar.half_year, span)
        limit = maximum(factor * sizes / counts, SMALLEST_OUTLIER * abs(mean))
        for index in range(samples.starts[knot], samples.starts[knot + 1]):
            kept = where(at(errors, index) > limit, 0.0, at(samples.weight, index))
            store(samples.kept, (index, 0), kept)


@step
def _fit_both(
    samples: Samples, calendar: Calendar, span: Span, fill_weight: float, scratch: Scratch
) -> None:
    """The splines of eq. 6's samples, whose predicted days are now eq. 5's, and of F.

    By Frisch-Waugh, eq. 6 is the first plus a7 times the detail of F that the second misses.
    This leaves that detail, and each interval's sums for a7.
    """
    day_sums, earlier = scratch.splines[0], scratch.splines[1]
    of_samples, of_curve = scratch.splines[2], scratch.splines[3]
    basis, gram = calendar.basis, scratch.gram
    _project_spline(earlier, calendar.fill_gram, span, day_sums)
    solve(samples, samples.value, day_sums, gram, basis, span, of_samples)
    for index in range(samples.starts[-1]):
        store(scratch.by_sample, (index, 0), at(scratch.phenology, samples.day[index]))
    project_days(scratch.phenology, fill_weight, basis, span, day_sums)
    solve(samples, scratch.by_sample, day_sums, gram, basis, span, of_curve)
    for knot in range(span[0], span[1] + 3):
        store(earlier, (knot, 0), at(earlier, knot) - at(of_samples, knot))
    for knot in range(span[0], span[1]):
        first, ff, fr = knot * len(basis), zeros(), zeros()
        for since in range(len(basis)):
            detail = at(scratch.phenology, first + since) - spline_at(of_curve, basis, knot, since)
            store(scratch.detail, (first + since, 0), detail)
            ff, fr = ff + detail * detail, fr + detail * spline_at(earlier, basis, knot, since)
        ff, fr = ff * fill_weight, fr * fill_weight
        for index in range(samples.starts[knot], samples.starts[knot + 1]):
            day, weight = samples.day[index], at(samples.kept, index)
            rest = at(samples.value, index) - spline_at(of_samples, basis, knot, day - first)
            detail = at(scratch.detail, day)
            ff, fr = ff + weight * detail * detail, fr + weight * detail * rest
        store(scratch.sums, (knot, 0, 0), ff)
        store(scratch.sums, (knot, 1, 0), fr)


@inline
def _project_spline(spline: Floats, fill_gram: Floats, span: Span, sums: Floats) -> None:
    """`project_days` of a spline, from its coefficients."""
    for knot in range(span[0], span[1] + 3):
        store(sums, (knot, 0), zeros())
    for knot in range(span[0], span[1]):
        for row in range(4):
            store(
                sums,
                (knot + row, 0),
                at(sums, knot + row) + spline_at(spline, fill_gram, knot, row),
            )


@step
def _combine(calendar: Calendar, span: Span, scratch: Scratch) -> None:
    """Eq. 6 within the span, with each knot's a7 from the year around it."""
    series, gains, basis = scratch.series, scratch.line[1], calendar.basis
    for knot in range(span[0], span[1] + 1):
        ff = summed(scratch.sums, 0, knot, calendar.half_year, span)
        fr = summed(scratch.sums, 1, knot, calendar.half_year, span)
        store(gains, (knot, 0), clip(where(ff > 0, fr / ff, 0.0), GAIN_RANGE[0], GAIN_RANGE[1]))
    first, last = span[0] * len(basis), span[1] * len(basis) - 1
    before, after, of_samples = at(series, first), at(series, last), scratch.splines[2]
    for knot in range(span[0], span[1]):
        gain, growth = ramp(gains, knot, len(basis))
        for since in range(len(basis)):
            day, spline = knot * len(basis) + since, spline_at(of_samples, basis, knot, since)
            store(series, (day, 0), spline + gain * at(scratch.detail, day))
            gain += growth
    _fade(series, first, -1, len(basis), at(series, first) - before)
    _fade(series, last, 1, len(basis), at(series, last) - after)


@inline
def _fade(series: Floats, edge: int, direction: int, length: int, step_size: Lanes) -> None:
    """Beyond the span, eq. 4 stands. Spread the step to it over `length` days."""
    room = edge if direction < 0 else len(series) - 1 - edge
    for distance in range(1, min(length, room + 1)):
        day = edge + direction * distance
        store(series, (day, 0), at(series, day) + step_size * (1 - distance / length))
