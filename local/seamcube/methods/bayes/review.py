"""What a fit says about the next one: outliers, how restless the surface is, and steps.

The scores are the tests of de Jong and Penzer (1998, doi:10.1080/01621459.1998.10473731), for an
outlier at each observation and a step just before it. Each has unit variance under the model.
"""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import TINY, Floats, Integers, each_band, item, scratch
from seamcube.methods.bayes.matrices import TILE, multiply, store_tile
from seamcube.methods.bayes.smoother import Columns, Filter
from seamcube.numerics.elementary import clip, exp, log, maximum, minimum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, sqrt, store, total, where
from seamcube.numerics.seasons import BANDS

MEAN_SIZE = float(np.sqrt(2 / np.pi))  # of a standard normal value
LEAST_SCALE = 0.1  # no sensor is better; rounded values that seldom change only seem so

_LARGEST_SQUARE = 6.0  # of a score, in the averages that one accident must not rule
_LEAST_SUPPORT = 0.3  # a step can explain an outlier only if other observations inform this part
_PEAK_FADE = 0.2  # to hide another, a step must be this much stronger for each observation between
_LARGEST_STEP = 9.0  # variance
_LEAST_WEIGHT = 2e-4
_ODD = 0.3  # the part of an error, against a cloud's or a shadow's signs, that rules both out


class ScaleRule(NamedTuple):
    prior: float  # a band's scale before any observation
    prior_count: float
    absorbed: float  # observations' worth of noise that the fixed terms take up


class OutlierRule(NamedTuple):
    freedom: float  # Student's degrees of freedom, for each independent band
    step_cost: float  # the squared score that it costs to explain an outlier by a step instead
    # The part of the agreement that widens an observation's tolerance: where a cloud or a shadow
    # could explain its error, and where neither could.
    tolerance: tuple[float, float]
    cloud_score: float  # the squared score from which the weight falls faster than Student's


class ProcessRule(NamedTuple):
    """How the departure's variance adapts to the scores, over the pixel and over nearby weeks."""

    response: float
    limit: float  # of the change in its log
    usual: float  # the ratio of step scores to outlier scores that leaves it as it is
    pixel_prior: float  # effective steps that the pixel's and the nearby averages start from
    nearby_prior: float
    agreement: float  # the part of it that is added to the variance
    cloudlike: float  # the part of that which counts where the error looks like a cloud or shadow
    least_agreement: float  # which is taken off first, times that variance


class StepRule(NamedTuple):
    threshold: float  # mean squared score over the bands
    confirmations: float  # the weight of nearby observations on each side, a sound one having 1


class Scores(NamedTuple):
    """By observation. Squares and products are over each band's scale, averaged over the bands."""

    errors: Floats  # (observation, band): the outlier scores, not yet over their deviation
    cumulants: Floats  # the same for steps
    residuals: Floats  # (observation, band): the values less the fixed terms
    outlier: Floats
    step: Floats
    product: Floats  # of the two scores
    agreement: Floats  # the residual times what the other observations predict of it
    oddness: Floats  # from 0 to 1: how little the error looks like a cloud or a shadow
    found: Floats  # the score of a confirmed step, or 0
    nearby: Floats  # (observation, 2): sums over nearby weeks of a value and its weight
    scales: Floats  # (band,): by how much each band's deviations exceed the model's

    @staticmethod
    def allocate(rows: int) -> "Scores":
        arrays = [scratch(rows, BANDS) for _ in range(3)] + [scratch(rows) for _ in range(6)]
        return Scores._make([*arrays, scratch(rows, 2), scratch(BANDS)])


@step
def score(
    columns: Columns,
    known: Filter,
    count: int,
    terms: int,
    group: Lanes,
    rule: ScaleRule,
    into: Scores,
) -> None:
    """The squared scores z_i^2 of an outlier and u_i^2 of a step, and each band's scale.

    `group` is 1 for the bands that were fitted and 0 for the rest.
    """
    size = columns.white.shape[1]
    for row in range(0, count, TILE):
        fitted = multiply(columns.white, row, columns.solution, size - BANDS, terms)
        store_tile(into.errors, row, 0, fitted)
    for at in range(0, count, WIDTH):
        store(into.outlier, at, 1 / sqrt(load(known.left_out, at, WIDTH) + TINY))
    cumulant, sizes, used = each_band(0), each_band(0), 0
    for at in range(count - 1, -1, -1):
        residual = load(columns.white, (at, size - BANDS), BANDS) + load(
            into.errors, (at, 0), BANDS
        )
        own = item(known.root, at) * residual
        store(into.residuals, (at, 0), residual)
        gain, decay = item(known.gain, at), item(known.decay, at + 1)
        error, cumulant = own - (gain * decay) * cumulant, own + (decay - gain * decay) * cumulant
        store(into.errors, (at, 0), error)
        store(into.cumulants, (at, 0), cumulant)
        sizes, used = sizes + abs(error) * item(into.outlier, at), used + (gain > 0)
    free = used * np.sqrt(used / (used + rule.absorbed)) + rule.prior_count
    scales = (sizes * (1 / MEAN_SIZE) + rule.prior * rule.prior_count) / free
    store(into.scales, 0, maximum(scales, LEAST_SCALE))
    departure = each_band(0)
    for at in range(count):
        root, gain, decay = item(known.root, at), item(known.gain, at), item(known.decay, at)
        innovation = load(into.residuals, (at, 0), BANDS) * (1 / root if root > 0 else root)
        store(into.residuals, (at, 0), innovation + decay * departure)
        departure = decay * departure + (gain * innovation + TINY)
    _pool(known, count, pooling(into, group), into)


@inline
def pooling(scores: Scores, group: Lanes) -> Lanes:
    """The weights of a mean over the group's bands, each over its scale."""
    scales = load(scores.scales, 0, BANDS)
    return group / (scales * scales * total(group))


@step
def _pool(known: Filter, count: int, weights: Lanes, scores: Scores) -> None:
    for at in range(count):
        error, cumulant = (
            load(scores.errors, (at, 0), BANDS),
            load(scores.cumulants, (at, 0), BANDS),
        )
        scores.outlier[at] = total(weights * error * error)
        scores.step[at] = total(weights * cumulant * cumulant)
        scores.product[at] = total(weights * error * cumulant)
    for at in range(0, count, WIDTH):
        left_out = load(known.left_out, at, WIDTH) + TINY
        information = load(known.information, at, WIDTH) + TINY
        store(scores.outlier, at, load(scores.outlier, at, WIDTH) / left_out)
        store(scores.step, at, load(scores.step, at, WIDTH) / information)
        store(scores.product, at, load(scores.product, at, WIDTH) / sqrt(left_out * information))


@step
def compare_with_others(
    known: Filter, sound: Floats, count: int, weights: Lanes, signs: Floats, scores: Scores
) -> None:
    """Set `agreement` and `oddness`. `signs` (2, band) say how a cloud and a shadow move a band."""
    cloud, shadow = load(signs, (0, 0), BANDS), load(signs, (1, 0), BANDS)
    for at in range(count):
        error = load(scores.errors, (at, 0), BANDS) / np.float32(item(known.left_out, at) + TINY)
        residual, squares = load(scores.residuals, (at, 0), BANDS), weights * error * error
        scores.agreement[at] = item(sound, at) * max(
            total(weights * residual * (residual - error)), 0
        )
        unlike_cloud = total(where(cloud * error > 0, 0.0, squares))
        scores.oddness[at] = min(unlike_cloud, total(where(shadow * error > 0, 0.0, squares)))
    for at in range(0, count, WIDTH):
        odd = load(scores.oddness, at, WIDTH) * load(known.left_out, at, WIDTH)
        odd /= _ODD * load(scores.outlier, at, WIDTH) + TINY
        store(scores.oddness, at, minimum(odd * odd, 1.0))


@step
def judge_outliers(
    scores: Scores, known: Filter, nominal: Floats, count: int, rule: OutlierRule, robust: Floats
) -> None:
    """The robust weights of eq. 3: w_i = (nu + 1) / (nu + z_i^2), and less for a likely cloud.

    Each observation is judged as if it still had its `nominal` weight.
    """
    for at in range(0, count, WIDTH):
        square = minimum(
            load(scores.outlier, at, WIDTH), _beside_step(scores, known, at) + rule.step_cost
        )
        weight = load(known.weight, at, WIDTH)
        added_noise = 1 / weight - 1 / load(nominal, at, WIDTH)
        odd, (usual, unusual) = load(scores.oddness, at, WIDTH), rule.tolerance
        allowed = (usual + odd * (unusual - usual)) * load(scores.agreement, at, WIDTH)
        left_out = load(known.left_out, at, WIDTH)
        square /= maximum(1 - left_out * added_noise, 1e-4) + left_out * allowed
        cloud = (1 - odd) * square * (1 / rule.cloud_score)
        kept = (rule.freedom + 1) / ((rule.freedom + square) * (1 + cloud * cloud))
        store(robust, at, where(weight > 0, maximum(kept, _LEAST_WEIGHT), 1.0))


@inline
def _beside_step(scores: Scores, known: Filter, at: int) -> Lanes:
    """The squared outlier score, once a step is fitted just before or just after."""
    outlier, before = load(scores.outlier, at, WIDTH), load(scores.step, at, WIDTH)
    root, gain = load(known.root, at, WIDTH), load(known.gain, at, WIDTH)
    decay, left_out = load(known.decay, at + 1, WIDTH), load(known.left_out, at, WIDTH) + TINY
    later = load(known.information, at + 1, WIDTH) * decay * decay
    information, product = (
        load(known.information, at, WIDTH) + TINY,
        load(scores.product, at, WIDTH),
    )
    link = (root * root - gain * (1 - gain) * later) / sqrt(left_out * information)
    given_before = _unexplained(outlier, product, before, link)
    # An observation's cumulant is its error plus what remains of the next one's cumulant.
    after = where(later > 0, load(scores.step, at + 1, WIDTH), 0.0)
    product = (product * sqrt(information) - outlier * sqrt(left_out)) / sqrt(later + TINY)
    given_after = _unexplained(outlier, product, after, -gain * sqrt(later / left_out))
    return minimum(given_before, where(later > 1e-3 * left_out, given_after, np.inf))


@inline
def _unexplained(outlier: Lanes, product: Lanes, step_square: Lanes, link: Lanes) -> Lanes:
    """`link` is the correlation of the two scores."""
    support = 1 - link * link
    left = (outlier - 2 * link * product + link * link * step_square) / support
    return where(support > _LEAST_SUPPORT, abs(left), np.inf)


@step
def sum_nearby(pairs: Floats, days: Integers, count: int, fading: Floats, spare: Floats) -> None:
    """Sum each pair with all the others, which count for `fading` at their distance in days."""
    summed = load(pairs, (0, 0), 2)
    store(spare, (0, 0), summed)
    for at in range(1, count):
        fade = item(fading, item(days, at) - item(days, at - 1))
        summed = fade * summed + (load(pairs, (at, 0), 2) + TINY)
        store(spare, (at, 0), summed)
    summed = load(pairs, (count - 1, 0), 2)
    store(pairs, (count - 1, 0), load(spare, (count - 1, 0), 2))
    for at in range(count - 2, -1, -1):
        summed = item(fading, item(days, at + 1) - item(days, at)) * summed + TINY
        own = load(pairs, (at, 0), 2)
        store(pairs, (at, 0), load(spare, (at, 0), 2) + summed)
        summed += own


@step
def adapt_process_variance(
    scores: Scores,
    known: Filter,
    days: Integers,
    robust: Floats,
    count: int,
    fading: Floats,
    rule: ProcessRule,
) -> None:
    """Raise s_i^2 of eq. 2 where steps score higher than outliers, as the likelihood asks."""
    steps, step_count = rule.pixel_prior * rule.usual, rule.pixel_prior
    outliers, outlier_count = rule.pixel_prior, rule.pixel_prior
    for at in range(count):
        decay, weight = item(known.decay, at), item(known.weight, at)
        telling = item(known.process, at) * (1 - decay * decay) * item(known.information, at)
        square = telling * min(item(scores.step, at), _LARGEST_SQUARE)
        scores.nearby[at, 0], scores.nearby[at, 1] = square, telling
        steps, step_count = steps + square, step_count + telling
        telling = item(known.left_out, at) / weight if weight > 0 else 0.0
        outliers += telling * min(item(scores.outlier, at), _LARGEST_SQUARE)
        outlier_count += telling
    sum_nearby(scores.nearby, days, count, fading, scores.cumulants)
    start, usual = rule.nearby_prior * steps / step_count, rule.usual * outliers / outlier_count
    for at in range(count):
        counted = (item(scores.nearby, (at, 1)) + rule.nearby_prior) * usual
        scores.found[at] = (item(scores.nearby, (at, 0)) + start) / counted
    for at in range(0, count, WIDTH):
        change = clip(rule.response * log(load(scores.found, at, WIDTH)), -rule.limit, rule.limit)
        store(known.process, at, load(known.process, at, WIDTH) * exp(change))
    last = 0.0
    for at in range(count):
        agreed = max(item(scores.agreement, at) - rule.least_agreement * item(known.process, at), 0)
        agreed *= (
            rule.agreement
            * min(item(robust, at), 1)
            * (rule.cloudlike + (1 - rule.cloudlike) * item(scores.oddness, at))
        )
        known.process[at] += max(agreed, last)
        last = agreed


@step
def add_steps(
    scores: Scores, known: Filter, robust: Floats, sound: Floats, count: int, rule: StepRule
) -> bool:
    """Free eta_i of eq. 2 across each confirmed step, and leave its u_i^2 in `scores.found`."""
    any_found = False
    for at in range(count):
        scores.found[at] = 0
    for at in range(1, count):
        square, decay = item(scores.step, at), item(known.decay, at)
        if not square > rule.threshold or decay == 1:
            continue
        if _is_peak(scores.step, known.decay, count, at) and _is_confirmed(
            robust, sound, known.decay, count, at, rule.confirmations
        ):
            scores.found[at], any_found = square, True
            variance = min(square / known.information[at], _LARGEST_STEP)
            known.process[at] += variance / (1 - decay * decay)
    return any_found


@inline
def _is_peak(squares: Floats, decays: Floats, count: int, at: int) -> bool:
    for other in range(max(at - 16, 0), min(at + 17, count)):
        margin = 1 + _PEAK_FADE * max(abs(other - at) - 1, 0)
        if decays[other] < 1 and squares[other] > margin * squares[at]:  # no step within a day
            return False
    return True


@inline
def _is_confirmed(
    robust: Floats, sound: Floats, decays: Floats, count: int, at: int, needed: float
) -> bool:
    """On each side, the nearest observation needs others near enough to bear it out."""
    before = after = 0.0
    back = ahead = 1.0
    for offset in range(1, 4):
        if at > offset:
            back *= decays[at - offset]
            before += back * min(robust[at - 1 - offset], 1.0) * sound[at - 1 - offset]
        if at + offset < count:
            ahead *= decays[at + offset]
            after += ahead * min(robust[at + offset], 1.0) * sound[at + offset]
    return min(before, after) > needed
