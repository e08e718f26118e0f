"""What a fit's scores say about the next fit: outliers, how restless the surface is, and steps."""

from typing import NamedTuple

import numpy as np

from seamcube.numerics.bayes.blocks import (
    TINY,
    Block,
    get,
    get2,
    new_columns,
    new_series,
    put,
    put2,
    same,
    sum_nearby,
    zero_series,
)
from seamcube.numerics.bayes.departure import Filter, Smoothed
from seamcube.numerics.elementary import clip, exp, log, maximum, minimum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import Lanes, sqrt, where

_MEAN_SIZE = float(np.sqrt(2 / np.pi))  # of a standard normal value
_LARGEST_SQUARE = 6.0  # of a score, in the averages that one accident must not rule
_LEAST_SUPPORT = 0.3  # a step can excuse an outlier only if other rows inform this part of it
_PEAK_FADE = 0.9  # a step hides weaker ones, by this much less with each observation between
_LARGEST_STEP = 25.0  # variance


class ScaleRule(NamedTuple):
    prior: float  # a band's scale before any observation
    prior_count: float
    absorbed: float  # observations' worth of noise that the fixed terms take up


class OutlierRule(NamedTuple):
    freedom: float  # Student's degrees of freedom, for each independent band
    excuse: float  # the squared score that it costs to explain an outlier by a step instead


class PaceRule(NamedTuple):
    """How the departure's drift adapts to the scores, over the pixel and over nearby weeks."""

    response: float
    usual: float  # the ratio of step scores to outlier scores that leaves the drift as it is
    pixel_prior: float  # effective steps that the pixel's and the nearby averages start from
    nearby_prior: float


class StepRule(NamedTuple):
    threshold: float  # mean squared score over the bands
    confirmations: float  # weight of the observations needed on each side, a sound one being 1
    longest_gap_days: float  # a change across a longer gap is not called abrupt


class Scores(NamedTuple):
    """Squared scores over each band's scale, averaged over the bands. Each is (row, lane)."""

    outlier: Block
    step: Block
    excused: Block  # the outlier's, or less where a step just before or after explains it


@kernel
def band_scales(smoothed: Smoothed, present: Block, weights: Block, rule: ScaleRule) -> Block:
    """(band, lane): by how much each band's deviations exceed the model's."""
    rows, bands = present.shape[:2]
    sizes, counts = zero_series(bands), zero_series(bands)
    for row in range(rows):
        counted = where(get(weights, row) > 0, 1.0, 0.0)
        for band in range(bands):
            put(sizes, band, get(sizes, band) + abs(get2(smoothed.outlier_score, row, band)))
            put(counts, band, get(counts, band) + counted * get2(present, row, band))
    for band in range(bands):
        count = get(counts, band)
        summed = get(sizes, band) * (1 / _MEAN_SIZE) + rule.prior * rule.prior_count
        free = count * sqrt(count / (count + rule.absorbed))
        put(sizes, band, summed / (free + rule.prior_count))
    return sizes


@kernel
def pool_scores(
    smoothed: Smoothed, present: Block, scales: Block, known: Filter, rule: OutlierRule
) -> Scores:
    rows, bands = present.shape[:2]
    scores, inverse = (
        Scores(new_series(rows), new_series(rows), new_series(rows)),
        new_series(bands),
    )
    for band in range(bands):
        put(inverse, band, 1 / (get(scales, band) * get(scales, band)))
    for row in range(rows):
        following = min(row + 1, rows - 1)
        count = own = before = after = with_before = with_after = same(0)
        for band in range(bands):
            weight = get2(present, row, band) * get(inverse, band)
            outlier = get2(smoothed.outlier_score, row, band)
            step_in = get2(smoothed.step_score, row, band)
            step_out = get2(smoothed.step_score, following, band)
            count, own = count + get2(present, row, band), own + weight * outlier * outlier
            before, with_before = (
                before + weight * step_in * step_in,
                with_before + weight * step_in * outlier,
            )
            after, with_after = (
                after + weight * step_out * step_out,
                with_after + weight * step_out * outlier,
            )
        mean = 1 / maximum(count, 1.0)
        link_in, link_out = _step_links(known, row)
        given_step = minimum(
            _unexplained(own, with_before, before, link_in),
            _unexplained(own, with_after, after, link_out),
        )
        put(scores.outlier, row, own * mean)
        put(scores.step, row, before * mean)
        put(scores.excused, row, minimum(own * mean, given_step * mean + rule.excuse))
    return scores


@inline
def _step_links(known: Filter, row: int) -> tuple[Lanes, Lanes]:
    """The correlations of a row's outlier score with the scores of steps into and out of it."""
    precision, later = get(known.precision, row), same(0)
    if row + 1 < known.decay.size:
        later = get(known.information, row + 1) * (known.decay[row + 1] * known.decay[row + 1])
    gain, left_out = get(known.spread, row) * precision, get(known.left_out, row) + TINY
    shared = precision - gain * (1 - gain) * later
    return shared / sqrt(left_out * get(known.information, row)), -gain * sqrt(later / left_out)


@inline
def _unexplained(outlier: Lanes, product: Lanes, step_square: Lanes, link: Lanes) -> Lanes:
    """The squared outlier score, once a step is fitted beside it."""
    support = 1 - link * link
    left = (outlier - 2 * link * product + link * link * step_square) / support
    return where(support > _LEAST_SUPPORT, abs(left), np.inf)


@kernel
def reweight(
    scores: Scores, known: Filter, weights: Block, nominal: Block, rule: OutlierRule
) -> Block:
    """(row, lane): Student's weights, judging each row as if it still had its nominal weight."""
    updated = new_series(weights.shape[0])
    for row in range(weights.shape[0]):
        weight, full = get(weights, row), get(nominal, row)
        widened = maximum(1 - get(known.left_out, row) * (1 / weight - 1 / full), 1e-4)
        square = get(scores.excused, row) / widened
        put(updated, row, where(full > 0, full * (rule.freedom + 1) / (rule.freedom + square), 0.0))
    return updated


@kernel
def adapt_drift(
    scores: Scores, known: Filter, weights: Block, drift: Block, nearby: Block, rule: PaceRule
) -> Block:
    """(row, lane): more drift where steps score higher than outliers, as the likelihood asks."""
    rows = weights.shape[0]
    evidence, sums, adapted = new_columns(rows, 2), new_columns(rows, 2), new_series(rows)
    pace, noise = _gather_pace(scores, known, weights, drift, rule, evidence)
    sum_nearby(evidence, nearby, sums)
    for row in range(rows):
        local = get2(sums, row, 0) + rule.nearby_prior * pace
        local /= (get2(sums, row, 1) + rule.nearby_prior) * noise * rule.usual
        put(adapted, row, get(drift, row) * exp(rule.response * clip(log(local), -2.0, 2.0)))
    return adapted


@step
def _gather_pace(
    scores: Scores, known: Filter, weights: Block, drift: Block, rule: PaceRule, into: Block
) -> tuple[Lanes, Lanes]:
    """The pixel's mean squared step and outlier scores, each weighted by what it can tell."""
    steps, step_count = same(rule.pixel_prior * rule.usual), same(rule.pixel_prior)
    outliers, outlier_count = same(rule.pixel_prior), same(rule.pixel_prior)
    telling = same(0)
    for row in range(weights.shape[0]):
        weight = get(weights, row)
        telling += get(drift, row) * get(known.information, row)
        counted = where(weight > 0, telling, 0.0)  # a gap's steps all have its last row's score
        telling -= counted
        square = counted * minimum(get(scores.step, row), _LARGEST_SQUARE)
        put2(into, row, 0, square)
        put2(into, row, 1, counted)
        steps, step_count = steps + square, step_count + counted
        noisy = where(weight > 0, get(known.left_out, row) / weight, 0.0)
        outliers += noisy * minimum(get(scores.outlier, row), _LARGEST_SQUARE)
        outlier_count += noisy
    return steps / step_count, outliers / outlier_count


@kernel
def add_steps(
    scores: Scores,
    known: Filter,
    weights: Block,
    nominal: Block,
    days: Block,
    drift: Block,
    rule: StepRule,
) -> Block:
    """Widen `drift` at each confirmed step. Returns (row, lane), 1 where one is first seen.

    A step fell at some time between two observations, so its variance is spread over that gap.
    """
    rows = days.size
    found, gaps, since = new_series(rows), new_series(rows), new_series(rows)
    _measure_gaps(weights, days, gaps, since)
    _find_steps(scores, weights, nominal, rule, found)
    widening = same(0)
    for row in range(rows - 1, -1, -1):
        variance = minimum(get(found, row) / get(known.information, row), _LARGEST_STEP)
        widening = where(get(weights, row) > 0, variance / get(gaps, row), widening)
        put(drift, row, get(drift, row) + widening)
        abrupt = (get(found, row) > 0) & (get(since, row) <= rule.longest_gap_days)
        put(found, row, where(abrupt, 1.0, 0.0))
    return found


@step
def _measure_gaps(weights: Block, days: Block, rows: Block, since: Block) -> None:
    """How many rows and days each row lies after the observation before it."""
    last_row, last_day = same(-1), same(days[0])
    for row in range(days.size):
        put(rows, row, row - last_row)
        put(since, row, days[row] - last_day)
        seen = get(weights, row) > 0
        last_row, last_day = (
            where(seen, same(row), last_row),
            where(seen, same(days[row]), last_day),
        )


@step
def _find_steps(
    scores: Scores, weights: Block, nominal: Block, rule: StepRule, into: Block
) -> None:
    """Keep the step scores that are peaks, with sound observations on both sides; zero the rest."""
    rows = weights.shape[0]
    for backwards in range(2):
        best = latest = second = third = same(0)
        for turn in range(rows):
            row = rows - 1 - turn if backwards else turn
            seen, score = get(weights, row) > 0, get(scores.step, row)
            trust = minimum(get(weights, row) / get(nominal, row), 1.0)
            support = latest + second + (trust if backwards else third)
            kept = seen & (score > maximum(best, rule.threshold)) & (support > rule.confirmations)
            put(into, row, where(kept, get(into, row) if backwards else score, 0.0))
            best = where(seen, maximum(best * _PEAK_FADE + TINY, score), best)
            third, second = where(seen, second, third), where(seen, latest, second)
            latest = where(seen, trust, latest)
